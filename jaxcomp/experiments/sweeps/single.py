"""Trials that run one at a time, from Python: those that are timed, and those that search for the rank.

Their entries are laid out as for `complete`, so no padding to the size of other trials is timed.
"""

import time
import warnings
from typing import Any

import jax
import numpy as np

from jaxcomp.diagnosis.pattern import Pattern
from jaxcomp.experiments.problems.generator import draw_trial
from jaxcomp.experiments.problems.measurements import for_solver
from jaxcomp.experiments.problems.problem import Problem, checksum
from jaxcomp.experiments.sweeps import batch
from jaxcomp.experiments.sweeps.cluster import Cluster
from jaxcomp.experiments.sweeps.dispatch import ROUND_SECONDS, Backlog, Deliver
from jaxcomp.experiments.sweeps.plan import Job
from jaxcomp.results.solution import Solution
from jaxcomp.results.status import Status
from jaxcomp.runtime import driver
from jaxcomp.runtime.selection.rank_search import learn_rank

FIRST_BURST = 8  # steps, before any have been timed


def run(backlog: Backlog, seed: int, cluster: Cluster, with_history: bool, timed: bool, deliver: Deliver) -> None:
    """In each round every process takes one trial."""
    job, runner = backlog.job, _Runner(backlog.job, with_history, timed)
    while backlog:
        tickets, outcome = backlog.take(cluster.processes), runner.blank
        for ticket in tickets[cluster.place : cluster.place + 1]:
            place, trial = divmod(int(ticket) - 1, backlog.trials)
            with jax.default_device(cluster.local[0]):
                problem = draw_trial(job.points[place], seed, trial, job.kind)
                outcome = runner.outcome(problem)._replace(ticket=ticket)
        same_types = jax.tree.map(lambda value, like: np.asarray(value, like.dtype), outcome, runner.blank)
        deliver(job, backlog.finished(cluster.stack(same_types)))


class _Runner:
    def __init__(self, job: Job, with_history: bool, timed: bool):
        self._solver, self._kind, self._with_history, self._timed = job.solver, job.kind, with_history, timed
        like = jax.eval_shape(lambda slot: batch.score(job.kind.rank, slot), job.slot)
        blank = jax.tree.map(lambda leaf: np.zeros(leaf.shape, leaf.dtype), like)
        self.blank = blank._replace(seconds=blank.error, time_history=blank.history) if timed else blank
        self._compiled: set[Any] = set()
        self._burst = FIRST_BURST

    def outcome(self, problem: Problem) -> batch.Outcome:
        """The search for a rank runs the solver under several bounds. The last gives the result, and all take time."""
        stamp = checksum(problem)[0] if self._kind.is_own else None
        try:
            observed, scale = driver.normalize(for_solver(self._kind.likelihood, problem.observed))
        except ValueError:  # no entries, or a fault of the caller's function, which is named on delivery
            return self.blank._replace(error=1, residual=1, status=int(Status.INVALID_INPUT), checksum=stamp)
        key, runs = jax.random.fold_in(problem.key, 0), []

        def solve(rank: int) -> tuple[Solution, jax.Array]:
            runs.append((rank, *self._timed_run(observed, rank, key)))
            ended = driver.outcome(self._solver, observed, runs[-1][1])
            return driver.conclude(ended, scale, self._solver.max_steps), ended.best.cost

        if self._kind.learns_rank:
            pattern = Pattern.of(observed)
            for warning in learn_rank(observed, pattern, solve, pattern.highest_testable_rank, 1)[1]:
                warnings.warn(warning, stacklevel=1)
        else:
            runs.append((self._kind.first_rank, *self._timed_run(observed, self._kind.first_rank, key)))
        rank, run, _, stepping = runs[-1]
        seconds = sum(beginning + stepping for *_, beginning, stepping in runs)
        slot, times = batch.Slot(self.blank.ticket, problem.truth, observed, scale, run, stamp, None), None
        if self._with_history:
            errors, shares = self._replay(slot, rank, key)
            slot, times = slot._replace(errors=errors), seconds - stepping * (1 - shares)
        outcome = batch.score(self._kind.rank, slot)
        return outcome._replace(seconds=seconds, time_history=times) if self._timed else outcome

    def _timed_run(self, observed: Any, rank: int, key: jax.Array) -> tuple[driver.Run, float, float]:
        """The run, and the seconds that it took to begin and to step. Between bursts Python answers Ctrl-C."""
        shapes = rank, jax.tree.structure(observed), *map(np.shape, jax.tree.leaves(observed))
        if shapes not in self._compiled:
            self._compiled.add(shapes)
            run = driver.begin(self._solver, observed, rank, key)
            for steps in (1, 2):  # the second call takes what the loop itself returns
                run = self._advance(observed, run, steps)[0]
        jax.block_until_ready((observed, key))
        began = time.perf_counter()
        run = jax.block_until_ready(driver.begin(self._solver, observed, rank, key))
        beginning, stepping = time.perf_counter() - began, 0.0
        while int(run.status) == driver.RUNNING:
            before = int(run.steps)
            run, seconds = self._advance(observed, run, before + self._burst)
            self._burst = int(np.clip((int(run.steps) - before) * ROUND_SECONDS / seconds, 1, self._solver.max_steps))
            stepping += seconds
        return run, beginning, stepping

    def _replay(self, slot: batch.Slot, rank: int, key: jax.Array) -> tuple[Any, np.ndarray]:
        """The error after each step, and the share of the steps' time that has passed.

        Stopping after each step slows a run, so this is a second one, and only its proportions are used.
        """
        steps, times = int(slot.run.steps), np.zeros(len(slot.run.history))
        slot = slot._replace(run=driver.begin(self._solver, slot.observed, rank, key), errors=self.blank.history)
        for step in range(steps):
            run, times[step] = self._advance(slot.observed, jax.block_until_ready(slot).run, step + 1)
            slot = slot._replace(run=run, errors=batch.note_error(self._solver, slot._replace(run=run)))
        return slot.errors, np.cumsum(times) / (times.sum() or 1)

    def _advance(self, observed: Any, run: driver.Run, until: int) -> tuple[driver.Run, float]:
        began = time.perf_counter()
        run = jax.block_until_ready(driver.advance(self._solver, observed, run, np.int32(until)))
        return run, time.perf_counter() - began
