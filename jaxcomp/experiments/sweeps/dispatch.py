"""The host's side of a sweep: hands out trials in rounds of about a second, and passes on what comes back."""

import concurrent.futures
import contextlib
import threading
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import numpy as np
from jax.sharding import Mesh, PartitionSpec

from jaxcomp.backend.compilation import Compiled
from jaxcomp.experiments.problems.generator import as_key, point_seed, trial_bits
from jaxcomp.experiments.problems.points import Point
from jaxcomp.experiments.sweeps import batch
from jaxcomp.experiments.sweeps.cluster import AXIS, Cluster
from jaxcomp.experiments.sweeps.plan import Job
from jaxcomp.runtime.bursts import Bursts
from jaxcomp.support.keys import as_plain, is_key
from jaxcomp.support.threads import in_background

QUEUE_LENGTH = 256  # beyond the batch's width: enough that a round of tiny trials outweighs its overhead


class Finished(NamedTuple):
    point: Point
    trial: int
    outcome: batch.Outcome


Deliver = Callable[[Job, list[Finished]], None]


class Backlog:
    """The trials of a job that have not started. A trial's ticket is 1 + its place in the points × trials table."""

    def __init__(self, job: Job, is_done: np.ndarray, seed: int):
        self.job, self.trials = job, is_done.shape[1]
        self._tickets = 1 + np.flatnonzero(~is_done).astype(np.int32)
        self._next = 0
        self._lock = threading.Lock()
        self._seeds = [point_seed(seed, point) for point in job.points]
        self._numbers = jax.tree.map(lambda *values: np.stack(values), *map(job.kind.numbers, job.points))
        self.compiling = threading.Lock()  # held in a program's first round, so that only one thread compiles it
        self.compiled: set[Any] = set()

    def __len__(self) -> int:
        return len(self._tickets) - self._next

    def take(self, most: int) -> np.ndarray:
        with self._lock:
            tickets = self._tickets[self._next : self._next + most].copy()
            self._next += len(tickets)
        return tickets

    def give_back(self, tickets: np.ndarray) -> None:
        with self._lock:
            self._next -= len(tickets)
            self._tickets[self._next : self._next + len(tickets)] = tickets

    def tasks(self, tickets: np.ndarray) -> batch.Task:
        points, trials = np.divmod(np.maximum(tickets - 1, 0), self.trials)
        bits = np.zeros((*tickets.shape, 2), np.uint32)
        for place in zip(*np.nonzero(tickets), strict=True):
            bits[place] = trial_bits(self._seeds[points[place]], trials[place])
        numbers = jax.tree.map(lambda values: values[points], self._numbers)
        return batch.Task(tickets, bits, numbers)  # type: ignore[arg-type]

    def finished(self, outcomes: batch.Outcome) -> list[Finished]:
        found: list[Finished] = []
        for place in zip(*np.nonzero(outcomes.ticket), strict=True):
            outcome = batch.Outcome._make(None if field is None else field[place] for field in outcomes)  # type: ignore[misc, index]
            point, trial = divmod(int(outcome.ticket) - 1, self.trials)
            found.append(Finished(self.job.points[point], trial, outcome))
        return found


def run(backlogs: list[Backlog], cluster: Cluster, with_history: bool, deliver: Deliver) -> None:
    """Runs every trial. `deliver` is called from worker threads, which end their round if this is interrupted."""
    lanes = min((backlog.job.lanes for backlog in backlogs), default=0)  # jobs overlap, so the largest decides
    x64, stop = jax.enable_x64.value, threading.Event()

    def lane() -> None:
        with jax.enable_x64(x64):  # the setting belongs to a thread
            for backlog in backlogs:
                _drain(backlog, cluster, with_history, deliver, stop)

    futures = []
    try:
        for _ in range(lanes):
            futures.append(in_background(lane, "jaxcomp-sweep"))
        for future in concurrent.futures.as_completed(futures):
            future.result()
    finally:
        stop.set()
        concurrent.futures.wait(futures)


def _drain(backlog: Backlog, cluster: Cluster, with_history: bool, deliver: Deliver, stop: threading.Event) -> None:
    """Keeps one batch on each device at work until the backlog is empty. All processes decide alike."""
    job, devices = backlog.job, len(cluster.devices)
    if not backlog:
        return
    length, bursts = job.width + QUEUE_LENGTH, Bursts(1)
    slots, running, quota, rare = cluster.deal(_empty_slots(job, devices)), 0, job.width, None
    # A trial that runs alone can wait for a rare phase to be compiled. In a batch, or beside other devices, it would
    # hold the others up.
    turn = jax.eval_shape(job.solver._turn, job.slot.run.state) if devices * job.width == 1 else None
    usual = jax.tree.map(lambda part: False if part.dtype == bool else None, turn)
    keys = tuple(is_key(leaf.dtype) for leaf in jax.tree.leaves(job.slot))
    while (running or backlog) and not stop.is_set():
        # Towards the end the shares shrink, so that all batches run out together.
        share = min(quota, length, max(len(backlog) // (2 * devices * job.lanes), job.width))
        tickets = backlog.take(0 if rare else devices * share)
        queues = np.pad(tickets, (0, devices * length - len(tickets))).reshape(length, devices).T
        steps = np.full(devices, cluster.leaders_number(bursts.begin()), np.int32)
        order = batch.Order(backlog.tasks(queues), steps, np.full(devices, not backlog))  # type: ignore[arg-type]

        work = (
            (batch.work_aside, job.solver, rare, usual)
            if rare
            else (batch.work, job.solver, job.kind, with_history, usual)
        )
        with contextlib.nullcontext() if rare in backlog.compiled else backlog.compiling:
            slots, report = _round(work, keys, cluster.mesh, slots, cluster.deal(order))
            backlog.compiled.add(rare)
        report = cluster.gather(report)
        bursts.end(int(report.steps.max()))

        if not rare:
            backlog.give_back(
                queues.T[(queues.T != batch.EMPTY) & (np.arange(length)[:, None] >= report.started[None])]
            )
            deliver(job, backlog.finished(report.outcomes))
            running, quota = int(report.running.sum()), max(2 * int(report.started.max()), job.width)
        rare = jax.tree.map(np.ndarray.item, report.turn) if report.is_waiting.any() else None


@Compiled
def _round(work: tuple, keys: tuple[bool, ...], mesh: Mesh, slots: Any, order: batch.Order) -> tuple[Any, batch.Report]:
    """One round on every device, of a function with its first arguments. `keys` marks the slots' random keys."""

    def on_one_device(*arguments: Any) -> Any:
        slots, order = jax.tree.map(lambda leaf: leaf[0], arguments)
        leaves, structure = jax.tree.flatten(slots)
        slots = jax.tree.unflatten(structure, [as_key(x) if key else x for x, key in zip(leaves, keys, strict=True)])
        return jax.tree.map(lambda leaf: as_plain(leaf)[None], work[0](*work[1:], slots, order))

    if mesh.size == 1:  # outside a mesh, the traces that planning has made serve again
        return on_one_device(slots, order)
    split = PartitionSpec(AXIS)
    return jax.shard_map(on_one_device, mesh=mesh, in_specs=split, out_specs=split, check_vma=False)(slots, order)


def _empty_slots(job: Job, devices: int) -> Any:
    plain = jax.eval_shape(lambda slot: jax.tree.map(as_plain, slot), job.slot)
    return jax.tree.map(lambda leaf: np.zeros((devices, job.width, *leaf.shape), leaf.dtype), plain)
