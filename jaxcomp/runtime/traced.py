"""Runs a solver as one traced computation, as `jit`, `vmap` and `grad` need it."""

import math
from collections.abc import Callable

import equinox as eqx
import jax
import jax.numpy as jnp

from jaxcomp.backend.control import select, when
from jaxcomp.backend.precision import full_precision
from jaxcomp.matrices.observations import Observations
from jaxcomp.runtime import driver
from jaxcomp.runtime.attempts import Attempts, Stage
from jaxcomp.runtime.driver import RUNNING, Run
from jaxcomp.solvers.base import Solver, tracing


def run(attempts: Attempts, observed: Observations) -> Run:
    """The inputs must be frozen."""

    def finish(stage: Stage) -> Run:
        begun = driver.made_whole(stage.solver, observed, stage.begin(observed))
        return driver.advance(stage.solver, observed, begun, jnp.int32(stage.solver.max_steps))

    return attempts.best(finish)


def unroll(attempts: Attempts, observed: Observations) -> Run:
    """`run`, in loops of fixed length that reverse mode can pass through."""
    return attempts.best(lambda stage: _unroll(stage.solver, observed, stage.begin(observed)))


@eqx.filter_jit
@full_precision
def _unroll(solver: Solver, observed: Observations, run: Run) -> Run:
    """Two levels of checkpoints hold about 2 √max_steps states, and take each step three times."""

    run = run._replace(state=solver._made_whole(observed, run.state))

    def step(run: Run) -> Run:
        return driver.after_step(
            solver, observed, run._replace(state=tracing(solver)(solver.step)(observed, run.state))
        )

    def repeated(update: Callable[[Run], Run], length: int) -> Callable[[Run], Run]:
        return lambda run: jax.lax.scan(lambda run, _: (update(run), None), run, length=length)[0]

    def checkpointed(update: Callable[[Run], Run]) -> Callable[[Run], Run]:
        once = jax.checkpoint(lambda run: when(run.status == RUNNING, update, run), prevent_cse=False)
        return repeated(once, math.isqrt(max(solver.max_steps - 1, 0)) + 1)

    if solver._takes_all_steps:
        return select(run.status == RUNNING, repeated(step, solver.max_steps)(run), run)
    return checkpointed(checkpointed(step))(run)
