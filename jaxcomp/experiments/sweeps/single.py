"""Trials that run one at a time, from Python: those that are timed, and those that search for the rank.

They are laid out and run as by `complete`, so no padding to the size of other trials is timed.
"""

import time
import warnings

import jax
import numpy as np

from jaxcomp.backend.compilation import Compiled
from jaxcomp.backend.precision import full_precision
from jaxcomp.diagnosis.pattern import Pattern
from jaxcomp.experiments.problems.generator import draw_trial
from jaxcomp.experiments.problems.measurements import for_solver
from jaxcomp.experiments.problems.problem import Problem, checksum
from jaxcomp.experiments.sweeps import batch
from jaxcomp.experiments.sweeps.cluster import Cluster
from jaxcomp.experiments.sweeps.dispatch import Backlog, Deliver
from jaxcomp.experiments.sweeps.plan import Job
from jaxcomp.matrices.low_rank import LowRank
from jaxcomp.matrices.observations import Observations
from jaxcomp.results.solution import Solution
from jaxcomp.results.status import Status
from jaxcomp.runtime import driver, eager
from jaxcomp.runtime.attempts import Attempts, Stage
from jaxcomp.runtime.bursts import Bursts
from jaxcomp.runtime.selection.rank_search import learn_rank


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

    def outcome(self, problem: Problem) -> batch.Outcome:
        stamp = checksum(problem)[0] if self._kind.is_own else None
        try:
            observed = for_solver(self._kind.likelihood, problem.observed)
        except ValueError:  # no entries, or a fault of the caller's function, which is named on delivery
            return self.blank._replace(error=1, residual=1, status=int(Status.INVALID_INPUT), checksum=stamp)
        attempts = Attempts(self._solver, self._kind.first_rank, problem.key, None, 0)
        programs = Compiled.programs
        found, last, seconds = self._solve(attempts, jax.block_until_ready(observed))
        if self._timed and Compiled.programs > programs:  # Each phase is compiled when a trial first enters it.
            found, last, seconds = self._solve(attempts, observed)
        outcome = batch.outcome_of(self._kind.rank, found, observed, problem.truth)._replace(checksum=stamp)
        if self._with_history:
            errors, shares = self._replay(last, observed, problem.truth)
            history = np.resize(found._history, len(errors))
            times = sum(seconds) - seconds[-1] * (1 - shares) if self._timed else None
            outcome = outcome._replace(history=history, error_history=errors, time_history=times)
        return outcome._replace(seconds=sum(seconds)) if self._timed else outcome

    def _solve(self, attempts: Attempts, observed: Observations) -> tuple[Solution, Attempts, list[float]]:
        """The search for a rank makes several runs. This gives the result, the last run, and the seconds of each."""
        runs, seconds = [], []

        def solve(rank: int, last: LowRank | None) -> tuple[Solution, jax.Array]:
            runs.append(attempts._replace(rank=rank, init=last))
            began = time.perf_counter()
            found = eager.solve_with_cost(runs[-1], observed, show_progress=False)
            seconds.append(time.perf_counter() - began)
            return found

        if not self._kind.learns_rank:
            return solve(attempts.rank, None)[0], attempts, seconds
        pattern = Pattern.of(observed)
        found, findings = learn_rank(observed, pattern, solve, pattern.highest_testable_rank, 1)
        for warning in findings:
            warnings.warn(warning, stacklevel=1)
        return found, runs[-1], seconds

    @full_precision
    def _replay(self, attempts: Attempts, observed: Observations, truth: LowRank) -> tuple[np.ndarray, np.ndarray]:
        """The error after each step, and the share of the run's time that has passed.

        Stopping after each step slows a run, so this is a second one, and only its proportions are used.
        """
        observed, scale = driver.normalize(observed)
        start = attempts.for_unit_values(scale).init
        stage = Stage(self._solver, attempts.rank, attempts.key, None, start)  # type: ignore[arg-type]
        errors, times = np.zeros((2, len(self.blank.history)))
        began = time.perf_counter()
        for run, report in eager.in_bursts(stage, observed, Bursts(1, most=1)):
            if report.steps:
                times[report.steps - 1] = time.perf_counter() - began
                errors[report.steps - 1] = batch.error_of(self._solver, observed, run.state, scale, truth)
                began = time.perf_counter()
        return errors, np.cumsum(times) / (times.sum() or 1)
