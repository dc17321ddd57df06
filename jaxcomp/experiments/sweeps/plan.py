"""Splits a sweep into jobs of one compilation each, and sizes their batches."""

import collections
import itertools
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
from jaxcomp.experiments.sweeps.cluster import Cluster
from jaxcomp.solvers.base import Solver

# Points share a compilation while the longest list of entries is within this factor of the shortest.
# The factor grows until that leaves few enough lengths.
PADDING = 1.5
MAX_CAPACITIES = 4
# A step holds the slots twice, and about as much again in temporaries, besides vectors gathered for each entry.
SLOT_COPIES = 4
VECTORS_PER_ENTRY = 8
MAX_WIDTH = 1024  # fills an accelerator; the last slow trials of a job pay for a whole batch
FALLBACK_MEMORY = 4 * 2**30


class Job(NamedTuple):
    """One solver on the points that share a compilation."""

    label: str
    solver: Solver
    kind: Kind
    points: list[Point]
    slot: batch.Slot  # its shapes and types
    width: int  # trials in a device's batch
    lanes: int  # batches at once, each from its own thread


def plan(
    solvers: dict[str, Solver],
    points: list[Point],
    trials: int,
    cluster: Cluster,
    memory: float | None,
    batch_size: int | None,
    with_history: bool = False,
) -> list[Job]:
    """Traces the start of every job, so that what a solver or the memory refuses is refused before any work.

    Shapes follow from the whole sweep, not from what is left of it, so a resumed sweep rounds as the first did.
    """
    default = default_memory(cluster)  # all processes take part in this
    budget = cluster.least(int(default if memory is None else memory))
    if cluster.is_cpu and len(cluster.local) > 1 and (batch_size or 1) > 1 and jax.__version_info__ < (0, 11, 1):
        raise ValueError(
            f"In JAX {jax.__version__}, batched SVDs on several CPU devices at once can deadlock. Leave the batch "
            "size out, which is also faster on a CPU, or upgrade JAX."
        )
    jobs = []
    for (label, solver), (kind, members) in itertools.product(solvers.items(), share_compilations(points).items()):
        task = batch.Task(np.int32(1), np.zeros(2, np.uint32), kind.numbers(members[0]))  # type: ignore[arg-type]
        slot = eqx.filter_eval_shape(batch.start, solver, kind, with_history, task)
        size = trial_bytes(kind, slot)
        # On a CPU, vmap is slower than one trial after another, and the cores are used through threads.
        width = batch_size or (1 if cluster.is_cpu else max(min(budget // size, trials * len(members), MAX_WIDTH), 1))
        if width * size > budget:
            raise ValueError(
                f"{label} needs about {width * size / 2**30:.3g} GiB for {'a trial' if width == 1 else 'a batch'} on "
                f"a {kind.shape[0]} × {kind.shape[1]} matrix of rank {kind.rank} with {kind.capacity:,} entries, and "
                f"the budget is {budget / 2**30:.3g} GiB. Raise memory, or make the problem or the batch smaller."
            )
        is_threaded = cluster.is_cpu and len(cluster.devices) == 1 and width == 1
        jobs.append(Job(label, solver, kind, members, slot, width, min(cores(), budget // size) if is_threaded else 1))
    return jobs


def share_compilations(points: list[Point]) -> dict[Kind, list[Point]]:
    """Groups the points. In a group the scarcest come first, so that its slowest trials are not its last."""
    families = collections.defaultdict(list)
    for point in points:
        kind = Kind.of(point)
        families[kind._replace(capacity=0, sources=() if kind.is_own else kind.sources)].append(point)
    groups = collections.defaultdict(list)
    for kind, members in families.items():
        lengths = capacities([point.count for point in members])
        for point in sorted(members, key=lambda point: point.count):
            groups[kind._replace(capacity=min(length for length in lengths if length >= point.count))].append(point)
    return {
        kind._replace(
            sources=tuple(dict.fromkeys(point.source for point in members if point.source)),
            has_errors=any(point.noise or point.outliers for point in members),
        ): members
        for kind, members in groups.items()
    }


def capacities(counts: list[int], padding: float = PADDING) -> list[int]:
    """A few of the counts, so that each count is a little below one of them."""
    chosen = [max(counts)]
    for count in sorted(counts, reverse=True):
        if count * padding < chosen[-1]:
            chosen.append(count)
    return chosen if len(chosen) <= MAX_CAPACITIES else capacities(counts, 1.02 * padding)


def trial_bytes(kind: Kind, slot: Any) -> int:
    """An estimate of the memory that one trial takes while it steps."""
    held = sum(leaf.size * leaf.dtype.itemsize for leaf in jax.tree.leaves(slot))
    return SLOT_COPIES * held + VECTORS_PER_ENTRY * kind.capacity * kind.first_rank * slot.scale.dtype.itemsize


def default_memory(cluster: Cluster) -> int:
    """Half of what one device has. CPU devices share the host's."""
    if not cluster.is_cpu:
        return (cluster.local[0].memory_stats() or {}).get("bytes_limit", 2 * FALLBACK_MEMORY) // 2
    shared = (host_memory() or 2 * FALLBACK_MEMORY) // (2 * cluster.devices_on_host())
    return int(min(shared, limits.on_host().limit / (2 * len(cluster.local))))  # `ulimit` binds each process


def cores() -> int:
    return len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count() or 1
