"""Splits a sweep into jobs of one compilation each, and sizes their batches."""

import collections
import os
from typing import Any, NamedTuple

import equinox as eqx
import jax
import numpy as np

from jaxcomp.backend import limits
from jaxcomp.backend.host_memory import host_memory
from jaxcomp.experiments.problems.generator import Kind
from jaxcomp.experiments.problems.points import Point
from jaxcomp.experiments.sweeps import batch
from jaxcomp.experiments.sweeps.batch import Wanted, Widths
from jaxcomp.experiments.sweeps.cluster import Cluster
from jaxcomp.experiments.sweeps.functions import Function
from jaxcomp.solvers.base import Solver

# A step takes about rank² multiply-adds for each entry, and at low ranks no less than at this one.
LEAST_RANK, USUAL_STEPS = 8, 100
# Multiply-adds that a device does in the time of a compilation. Points share one unless padding would waste more.
COMPILING_ON_CPU, COMPILING_ELSEWHERE = 2.5e9, 1e12
PADDING = (
    1.5  # Lists that are within this factor always share one, so the number of trials seldom changes the rounding.
)
# A step holds its slots twice, and about as much again in temporaries, besides vectors gathered for each entry.
SLOT_COPIES = 4
VECTORS_PER_ENTRY = 8
# Entries on which an accelerator's kernels take far longer than their launches. One trial keeps a CPU's core busy.
BUSY_ENTRIES = 2**21
# A batch of this many groups nearly always holds a whole one with the same turn. So does a group, of inner solves.
GROUPS = 8
FALLBACK_MEMORY = 4 * 2**30


class Job(NamedTuple):
    """One solver on the points that share a compilation."""

    label: str
    solver: Solver | Function
    kind: Kind
    points: list[Point]
    wanted: Wanted
    lanes: int  # batches at once, each from its own thread
    widths: Widths = Widths()
    slot: Any = None  # the shapes and types of a `batch.Slot`, unless the solver is a plain function


def plan(
    solvers: dict[str, Solver | Function],
    points: list[Point],
    trials: int,
    cluster: Cluster,
    memory: float | None,
    batch_size: int | None,
    wanted: Wanted,
) -> list[Job]:
    """Traces the start of every job, so that what a solver or the memory refuses is refused before any work.

    Shapes follow from the whole sweep, not from what is left of it, so a resumed sweep rounds as the first did.
    """
    default = default_memory(cluster)  # all processes take part in this
    budget = cluster.least(int(default if memory is None else memory))
    if cluster.is_cpu and len(cluster.local) > 1 and (batch_size or 1) > GROUPS and jax.__version_info__ < (0, 11, 1):
        raise ValueError(
            f"In JAX {jax.__version__}, batched SVDs on several CPU devices at once can deadlock. Leave the batch "
            "size out, or upgrade JAX."
        )
    jobs, compiling = [], COMPILING_ON_CPU if cluster.is_cpu else COMPILING_ELSEWHERE
    for label, solver in solvers.items():
        steps = 1 if isinstance(solver, Function) else min(solver.max_steps, USUAL_STEPS)
        for kind, members in share_compilations(points, trials * steps / compiling).items():
            job = Job(label, solver, kind, members, wanted, batch_size or cores())
            is_sized = isinstance(solver, Function)
            jobs.append(job if is_sized else _sized(job, trials * len(members), cluster, budget, batch_size))
    return jobs


def _sized(job: Job, trials: int, cluster: Cluster, budget: int, batch_size: int | None) -> Job:
    kind = job.kind
    task = batch.Task(np.int32(1), np.zeros(2, np.uint32), kind.numbers(job.points[0]))  # type: ignore[arg-type]
    slot = eqx.filter_eval_shape(batch.start, job.solver, kind, job.wanted.history, task)
    busy = 1 if cluster.is_cpu else -(-BUSY_ENTRIES // kind.capacity)

    def widths(held: int) -> Widths:
        return Widths(held, max(held // GROUPS, min(busy, held)), min(busy, held))

    held = batch_size or (1 if cluster.is_cpu else min(GROUPS**2 * busy, -(-trials // len(cluster.devices))))
    while not batch_size and held > 1 and needed_bytes(kind, slot, widths(held)) > budget:
        held -= -(-held // GROUPS)
    if (size := needed_bytes(kind, slot, widths(held))) > budget:
        raise ValueError(
            f"{job.label} needs about {size / 2**30:.3g} GiB for {'a trial' if held == 1 else 'a batch'} on "
            f"a {kind.shape[0]} × {kind.shape[1]} matrix of rank {kind.rank} with {kind.capacity:,} entries, and "
            f"the budget is {budget / 2**30:.3g} GiB. Raise memory, or make the problem or the batch smaller."
        )
    is_threaded = cluster.is_cpu and len(cluster.devices) == 1 and widths(held).group == 1
    return job._replace(lanes=min(cores(), budget // size) if is_threaded else 1, widths=widths(held), slot=slot)


def share_compilations(points: list[Point], price: float) -> dict[Kind, list[Point]]:
    """Groups the points. In a group the scarcest come first, so that its slowest trials are not its last.

    `price` is the share of a compilation's time that one more multiply-add in each step of a point would take.
    """
    families = collections.defaultdict(list)
    for point in points:
        kind = Kind.of(point)
        families[kind._replace(capacity=0, sources=() if kind.is_own else kind.sources)].append(point)
    groups = collections.defaultdict(list)
    for kind, members in families.items():
        lengths = capacities([point.count for point in members], price * max(kind.first_rank, LEAST_RANK) ** 2)
        for point in sorted(members, key=lambda point: point.count):
            groups[kind._replace(capacity=min(length for length in lengths if length >= point.count))].append(point)
    return {
        kind._replace(
            sources=tuple(dict.fromkeys(point.source for point in members if point.source)),
            has_errors=any(point.noise or point.outliers for point in members),
        ): members
        for kind, members in groups.items()
    }


def capacities(counts: list[int], price: float) -> list[int]:
    """Some of the counts, to pad the others to. Each saves more than it costs: 1, where an entry costs `price`."""
    ordered = np.sort(counts)
    savings = (ordered[-1] - ordered) * np.arange(1, len(ordered) + 1) * price * (PADDING * ordered < ordered[-1])
    if savings.max() <= 1:
        return [int(ordered[-1])]
    is_below = ordered <= ordered[savings.argmax()]
    return [*capacities(ordered[is_below].tolist(), price), *capacities(ordered[~is_below].tolist(), price)]


def needed_bytes(kind: Kind, slot: Any, widths: Widths) -> int:
    """An estimate. XLA may keep a second copy of the slots that wait."""
    own = sum(leaf.size * leaf.dtype.itemsize for leaf in jax.tree.leaves(slot))
    stepping = SLOT_COPIES * own + VECTORS_PER_ENTRY * kind.capacity * kind.first_rank * slot.scale.dtype.itemsize
    return widths.group * stepping + 2 * (widths.held - widths.group) * own


def default_memory(cluster: Cluster) -> int:
    """Half of what one device has. CPU devices share the host's."""
    if not cluster.is_cpu:
        return (cluster.local[0].memory_stats() or {}).get("bytes_limit", 2 * FALLBACK_MEMORY) // 2
    shared = (host_memory() or 2 * FALLBACK_MEMORY) // (2 * cluster.devices_on_host())
    return int(min(shared, limits.on_host().limit / (2 * len(cluster.local))))  # `ulimit` binds each process


def cores() -> int:
    return len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count() or 1
