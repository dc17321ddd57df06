"""Runs a solver from Python, in bursts of steps. Between them Python can show progress and answer Ctrl-C."""

import dataclasses
import time
from collections.abc import Callable

import jax
import numpy as np
from jaxtyping import Array

from jaxcomp.backend import limits
from jaxcomp.backend.compilation import Compiled
from jaxcomp.backend.precision import full_precision
from jaxcomp.matrices.observations import Observations
from jaxcomp.results.solution import Solution
from jaxcomp.runtime import arguments, driver
from jaxcomp.runtime.attempts import Attempts, Stage
from jaxcomp.runtime.driver import Run
from jaxcomp.runtime.empty_lines import Compaction
from jaxcomp.runtime.progress import Progress
from jaxcomp.solvers.base import Solver

# Each burst maps its working memory afresh, which can cost as much as a step.
BURST_SECONDS = 1.0
SHORTEST_BURST = 6
# Multiply-adds that take about one burst, for a first guess of its length.
BURST_WORK = 1e9


def _advance(solver: Solver, observed: Observations, until: Array, run: Run) -> Run:
    return driver.advance(solver, observed, run, until)


def _enter(solver: Solver, observed: Observations, stage: int, run: Run) -> Run:
    return run._replace(state=full_precision(solver._enter)(observed, run.state, stage))


def _is_fit(solver: Solver, observed: Observations, run: Run) -> Array | None:
    inference = solver._infer(driver.normalize(observed)[0], run.state)
    return inference and driver.is_fit(run, inference)


unit_values = Compiled(driver.unit_values, runs_once=True)
begin = Compiled(Stage.begin, runs_once=True)
advance = Compiled(_advance, consumes_last=True)
enter = Compiled(_enter, consumes_last=True)
outcome = Compiled(driver.outcome, runs_once=True)
is_fit = Compiled(_is_fit, runs_once=True)
conclude = Compiled(driver.conclude, runs_once=True)


def solve(attempts: Attempts, observed: Observations, show_progress: bool | None, steps: int | None = None) -> Solution:
    """`steps` cuts the run short with the compiled code of a whole one. The status then means nothing."""
    return solve_with_cost(attempts, observed, show_progress, steps)[0]


@full_precision
def solve_with_cost(
    attempts: Attempts, observed: Observations, show_progress: bool | None, steps: int | None = None
) -> tuple[Solution, Array]:
    """The cost is the solver's own, by which it ranks its iterates."""
    with limits.guard(*arguments.memory_need(attempts.solver, observed, attempts.rank)):
        if attempts.solver._learns_rank and (compaction := Compaction.of(observed, attempts.rank)) is not None:
            attempts = attempts._replace(init=compaction.shrink_start(attempts.init))
            solution, cost = solve_with_cost(attempts, compaction.shrink(observed), show_progress, steps)
            return compaction.expand(solution, observed), cost
        best, scale = _best(attempts, observed, show_progress, steps, outcome)
        return jax.block_until_ready(conclude(best, scale, attempts.solver.max_steps)), best.best.cost


@full_precision
def run_to_differentiate(attempts: Attempts, observed: Observations, show_progress: bool | None) -> tuple[Run, bool]:
    """The run with its state, and whether it has ended in an exact fit."""
    with limits.guard(*arguments.memory_need(attempts.solver, observed, attempts.rank)):
        best, _ = _best(attempts, observed, show_progress, None, lambda solver, observed, ended: ended)
    return best, bool(is_fit(attempts.solver, observed, best))


def _best(
    attempts: Attempts, observed: Observations, show_progress: bool | None, steps: int | None, summarise: Callable
) -> tuple[Run, Array]:
    """The best attempt, as `summarise` leaves each, and the scale that was divided out."""
    slots, scale = unit_values(observed)
    observed, solver = dataclasses.replace(observed, slots=slots, scale=scale), attempts.solver
    with Progress(type(solver).__name__, solver.max_steps, attempts.restarts + 1, show_progress) as progress:

        def finish(stage: Stage) -> Run:
            ended = _finish(stage, observed, progress, steps)
            return ended if stage.leads else summarise(solver, observed, ended)

        return attempts.for_unit_values(scale).best(finish, is_eager=True), scale


def _finish(stage: Stage, observed: Observations, progress: Progress, limit: int | None) -> Run:
    solver = stage.solver._in_stages(is_cold=stage.start is None)
    limit = min(solver.max_steps, limit or solver.max_steps)
    stage = dataclasses.replace(stage, solver=solver)
    run, steps = begin(stage, observed), 0
    burst = SHORTEST_BURST + int(BURST_WORK / (observed.slots.size * stage.rank**2 + 1e6))
    # Processes that share a problem must take the same bursts, so there the clock has no say.
    is_timed = observed.slots.is_fully_addressable
    while int(run.status) == driver.RUNNING and steps < limit:
        if number := int(solver._next_stage(run.state)):
            run = enter(solver, observed, number, run)
        began = time.perf_counter()
        run = advance(solver, observed, np.int32(min(steps + burst, limit)), run)
        steps = int(run.steps)
        if is_timed:
            burst = max(SHORTEST_BURST, min(4 * burst, int(burst * BURST_SECONDS / (time.perf_counter() - began))))
        progress.update(int(stage.number or 0), steps, float(np.array(run.history)[steps - 1]))  # type: ignore[arg-type]
    return run
