"""The host's side of a sweep: hands out trials in rounds of about a second, and passes on what comes back."""

import concurrent.futures
import contextlib
import threading
import time
from collections.abc import Callable
from typing import Any, NamedTuple

import equinox as eqx
import jax
import numpy as np
from jax.sharding import Mesh, PartitionSpec

from jaxcomp.backend.compilation import Compiled
from jaxcomp.experiments.problems.generator import Kind, point_seed, trial_bits
from jaxcomp.experiments.problems.points import Point
from jaxcomp.experiments.sweeps import batch
from jaxcomp.experiments.sweeps.cluster import AXIS, Cluster
from jaxcomp.experiments.sweeps.plan import Job
from jaxcomp.solvers.base import Solver
from jaxcomp.support.keys import as_like, as_plain
from jaxcomp.support.threads import in_background

ROUND_SECONDS = 0.5  # rows are written and Ctrl-C is answered between rounds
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
        self.compiling = threading.Lock()  # held in a thread's first round, so that only one of them compiles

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
        found = []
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
    length = job.width + QUEUE_LENGTH
    slots, running, quota, steps = None, 0, job.width, 1
    while (running or backlog) and not stop.is_set():
        # Towards the end the shares shrink, so that all batches run out together.
        share = min(quota, length, max(len(backlog) // (2 * devices * job.lanes), job.width))
        tickets = backlog.take(devices * share)
        queues = np.pad(tickets, (0, devices * length - len(tickets))).reshape(length, devices).T
        order = batch.Order(backlog.tasks(queues), np.full(devices, steps, np.int32), np.full(devices, not backlog))  # type: ignore[arg-type]

        began = time.perf_counter()
        with backlog.compiling if slots is None else contextlib.nullcontext():
            slots = cluster.deal(_empty_slots(job, devices)) if slots is None else slots
            slots, report = _round(job.solver, job.kind, with_history, cluster.mesh, slots, cluster.deal(order))
        report = cluster.gather(report)
        pace = ROUND_SECONDS / (time.perf_counter() - began)

        backlog.give_back(queues.T[(queues.T != batch.EMPTY) & (np.arange(length)[:, None] >= report.started[None])])
        deliver(job, backlog.finished(report.outcomes))
        running, quota = int(report.running.sum()), max(2 * int(report.started.max()), job.width)
        steps = cluster.leaders_number(int(np.clip(pace * report.steps.max(), 1, min(8 * steps, 2**30))))


@Compiled
def _round(
    solver: Solver, kind: Kind, with_history: bool, mesh: Mesh, slots: Any, order: batch.Order
) -> tuple[Any, batch.Report]:
    """One round on every device. The devices do not communicate."""

    def on_one_device(*arguments: Any) -> Any:
        slots, order = jax.tree.map(lambda leaf: leaf[0], arguments)
        task = jax.tree.map(lambda leaf: leaf[0], order.queue)
        slots = jax.tree.map(as_like, slots, eqx.filter_eval_shape(batch.start, solver, kind, with_history, task))
        slots, report = batch.work(solver, kind, with_history, slots, order)
        return jax.tree.map(lambda leaf: as_plain(leaf)[None], (slots, report))

    split = PartitionSpec(AXIS)
    return jax.shard_map(on_one_device, mesh=mesh, in_specs=split, out_specs=split, check_vma=False)(slots, order)


def _empty_slots(job: Job, devices: int) -> Any:
    plain = jax.eval_shape(lambda slot: jax.tree.map(as_plain, slot), job.slot)
    return jax.tree.map(lambda leaf: np.zeros((devices, job.width, *leaf.shape), leaf.dtype), plain)
