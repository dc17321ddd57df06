"""The trials that are still to be run, and those that come back."""

import threading
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import numpy as np

from jaxcomp.experiments.problems.generator import point_seed, trial_bits
from jaxcomp.experiments.problems.points import Point
from jaxcomp.experiments.sweeps import batch
from jaxcomp.experiments.sweeps.plan import Job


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

    def trial_of(self, ticket: Any) -> tuple[Point, int]:
        place, trial = divmod(int(ticket) - 1, self.trials)
        return self.job.points[place], trial

    def finished(self, outcomes: batch.Outcome) -> list[Finished]:
        structure: Any
        leaves, structure = jax.tree.flatten(outcomes)
        members = zip(*(leaf[outcomes.ticket != batch.EMPTY] for leaf in leaves), strict=True)
        return [Finished(*self.trial_of(each.ticket), each) for each in map(structure.unflatten, members)]
