"""Trials that run one at a time, from Python: those that are timed, that search for the rank, or of a plain function.

They are laid out and run as by `complete`, so no padding to the size of other trials is timed.
"""

import threading
import time
import warnings
from typing import Any

import jax
import numpy as np

from jaxcomp.backend.compilation import Compiled
from jaxcomp.backend.precision import full_precision
from jaxcomp.diagnosis.pattern import Pattern
from jaxcomp.experiments.problems.generator import draw_trial
from jaxcomp.experiments.problems.measurements import for_solver
from jaxcomp.experiments.problems.problem import Problem, checksum
from jaxcomp.experiments.sweeps import batch, functions
from jaxcomp.experiments.sweeps.backlog import Backlog, Deliver, Finished
from jaxcomp.experiments.sweeps.cluster import Cluster, in_lanes
from jaxcomp.experiments.sweeps.functions import Function
from jaxcomp.experiments.sweeps.plan import Job
from jaxcomp.matrices.low_rank import LowRank
from jaxcomp.matrices.observations import Observations
from jaxcomp.results.solution import Solution
from jaxcomp.results.status import Status
from jaxcomp.runtime import driver, eager
from jaxcomp.runtime.attempts import Attempts, Stage
from jaxcomp.runtime.bursts import Bursts
from jaxcomp.runtime.selection.rank_search import learn_rank
from jaxcomp.support.threads import one_blas_thread


def run(backlog: Backlog, seed: int, cluster: Cluster, timed: bool, deliver: Deliver) -> None:
    """Every lane takes one trial after another. Processes do so in step, and have one lane each."""
    job, runner = backlog.job, _Runner(backlog.job, timed)
    is_threaded = isinstance(job.solver, Function) and cluster.is_alone and not timed

    def lane(stop: threading.Event) -> None:
        while backlog and not stop.is_set():
            finished = []
            for ticket in backlog.take(cluster.processes)[cluster.place : cluster.place + 1]:
                point, trial = backlog.trial_of(ticket)
                with jax.default_device(cluster.local[0]):
                    outcome = runner.outcome(draw_trial(point, seed, trial, job.kind))
                finished.append((ticket, jax.device_get(outcome)))
            deliver(job, [Finished(*backlog.trial_of(ticket), found) for ticket, found in cluster.collect(finished)])

    if is_threaded and job.lanes > 1:
        with one_blas_thread():
            in_lanes(job.lanes, lane)
    else:
        lane(threading.Event())


class _Runner:
    def __init__(self, job: Job, timed: bool):
        self._solver: Any = job.solver
        self._kind, self._wanted, self._timed = job.kind, job.wanted, timed

    def outcome(self, problem: Problem) -> batch.Outcome:
        stamp = checksum(problem)[0] if self._kind.is_own else None
        try:
            observed = for_solver(self._kind.likelihood, problem.observed)
        except ValueError:  # no entries, or a fault of the caller's function, which is named on delivery
            return batch.Outcome(batch.EMPTY, 0, 1.0, 1.0, 0, int(Status.INVALID_INPUT), 0, 0.0, stamp)  # type: ignore[arg-type]
        if isinstance(self._solver, Function):
            found = functions.outcome(self._solver, problem, self._kind.rank, self._kind.first_rank, self._timed)
            return found._replace(checksum=stamp, result=found.result if self._wanted.result else None)
        return self._of_solver(problem, observed)._replace(checksum=stamp)

    def _of_solver(self, problem: Problem, observed: Observations) -> batch.Outcome:
        attempts = Attempts(self._solver, self._kind.first_rank, problem.key, None, 0)
        programs = Compiled.programs
        found, last, seconds = self._solve(attempts, jax.block_until_ready(observed))
        if self._timed and Compiled.programs > programs:  # Each phase is compiled when a trial first enters it.
            found, last, seconds = self._solve(attempts, observed)
        outcome = batch.outcome_of(self._kind.rank, found, observed, problem.truth)
        if self._wanted.result:
            outcome = outcome._replace(result=(found.matrix.left, found.matrix.right))
        if self._wanted.history:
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
        errors, times = np.zeros((2, max(self._solver.max_steps, 1)))
        began = time.perf_counter()
        for run, report in eager.in_bursts(stage, observed, Bursts(1, most=1)):
            if report.steps:
                times[report.steps - 1] = time.perf_counter() - began
                errors[report.steps - 1] = batch.error_of(self._solver, observed, run.state, scale, truth)
                began = time.perf_counter()
        return errors, np.cumsum(times) / (times.sum() or 1)
