"""The attempts at a problem: each is a run from a start, which another solver's run may provide."""

import functools
from collections.abc import Callable
from typing import Any, NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, ArrayLike, PRNGKeyArray

from jaxcomp.backend.control import select, when
from jaxcomp.linalg.trees import zeros_of
from jaxcomp.matrices.low_rank import LowRank
from jaxcomp.matrices.observations import Observations
from jaxcomp.results.status import Status
from jaxcomp.runtime import driver
from jaxcomp.runtime.driver import Run
from jaxcomp.solvers.base import Solver

Start = LowRank | Solver | None


class Stage(eqx.Module):
    """One solver's part in an attempt. `number` counts the attempts from 0, and is None if there is only one."""

    solver: Solver
    rank: int = eqx.field(static=True)
    key: PRNGKeyArray
    number: ArrayLike | None
    start: LowRank | None = None
    leads: bool = eqx.field(default=False, static=True)  # its result is the next stage's start
    follows: bool = eqx.field(default=False, static=True)

    def begin(self, observed: Observations) -> Run:
        key = jax.random.fold_in(self.key, 0 if self.number is None else self.number)
        key = jax.random.fold_in(key, 2) if self.leads else key
        attempt = None if self.number is None or self.follows else jnp.asarray(self.number)
        return driver.begin(self.solver, observed, self.rank, key, self.start, attempt)


class Attempts(NamedTuple):
    """What `complete` was asked to try."""

    solver: Solver
    rank: int
    key: PRNGKeyArray
    init: Start
    restarts: int

    def for_unit_values(self, scale: Array) -> "Attempts":
        return self._replace(init=driver.rescale(self.init, 1 / scale)) if isinstance(self.init, LowRank) else self

    def best(self, finish: Callable[[Stage], Run], *, is_eager: bool = False) -> Run:
        """`finish` takes a stage from its beginning to its end. An exact fit ends the attempts early."""

        def attempt(number: ArrayLike | None) -> Run:
            if not isinstance(self.init, Solver):
                return finish(Stage(self.solver, self.rank, self.key, number, self.init))
            start = finish(Stage(self.init, self.rank, self.key, number, leads=True)).best.matrix
            return finish(Stage(self.solver, self.rank, self.key, number, start, follows=True))

        def try_again(best: Run, number: Any) -> Run:
            def improve(best: Run) -> Run:
                run = attempt(number)
                wins = (number == 0) | driver.is_better(run, best)
                return (run if wins else best) if is_eager else select(wins, run, best)

            is_open = (best.status != int(Status.CONVERGED)) & (best.status != int(Status.INVALID_INPUT))
            if is_eager:
                return improve(best) if is_open else best
            return when((number == 0) | is_open, improve, best)

        if self.restarts == 0:
            return attempt(None)
        numbers = np.arange(self.restarts + 1, dtype=np.int32)
        if is_eager:
            return functools.reduce(try_again, numbers[1:], attempt(numbers[0]))
        # A blank stands before the first attempt, so that one copy of the solver is compiled.
        blank = zeros_of(jax.eval_shape(attempt, numbers[0]))
        return jax.lax.scan(lambda *carry: (try_again(*carry), None), blank, numbers)[0]
