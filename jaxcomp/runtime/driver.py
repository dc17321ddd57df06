"""The one loop of all solvers: scaling, stopping, history, the best iterate and the status.

A run is begun, advanced and concluded by three pure functions. Advancing it in bursts gives the same
result as advancing it at once, which lets a caller show progress and answer Ctrl-C between bursts.
"""

import dataclasses
from typing import Any, NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, ArrayLike, Bool, Float, Int, PRNGKeyArray

from jaxcomp.backend.control import select
from jaxcomp.backend.precision import full_precision
from jaxcomp.linalg import scalars, thin
from jaxcomp.matrices.low_rank import LowRank
from jaxcomp.matrices.observations import Observations
from jaxcomp.results.posterior import Posterior, in_place_of, of_fit
from jaxcomp.results.solution import Solution
from jaxcomp.results.status import Status
from jaxcomp.solvers import starts, stopping
from jaxcomp.solvers.base import Inference, Solver

RUNNING = -1

# A residual this many times the values' norm will not come back before it overflows.
BLOW_UP = 1e8


class Iterate(NamedTuple):
    matrix: LowRank
    cost: Float[Array, ""]
    residual: Float[Array, ""]  # its norm, relative to the values'
    noise: Float[Array, ""] | None

    @property
    def unexplained(self) -> Float[Array, ""]:
        """The residual, less that of outliers."""
        return self.residual if self.noise is None else jnp.minimum(self.residual, self.noise)

    def fits(self, solver: Solver) -> Bool[Array, ""]:
        return stopping.fits(solver, self.residual, self.matrix, self.noise is not None)


class Run(NamedTuple):
    state: Any
    misfit: Array | None  # the last residual, entry by entry, unless the solver itself tells when it has settled
    best: Iterate
    steps: Int[Array, ""]
    history: Float[Array, " max_steps"]
    status: Int[Array, ""]
    posterior: Posterior | None = None  # of a run that has stopped


def normalize(observed: Observations) -> tuple[Observations, Float[Array, ""]]:
    """The observations with a root mean square of 1, and the scale that was divided out."""
    slots, scale = unit_values(observed)
    return dataclasses.replace(observed, slots=slots, scale=scale), scale


def unit_values(observed: Observations) -> tuple[Array, Float[Array, ""]]:
    scale = scalars.norm(observed.slots / jnp.sqrt(jnp.maximum(observed.count, 1).astype(observed.dtype)))
    scale = jnp.where(scale > 0, scale, scalars.epsilon(scale))  # zeros show no noise either
    return observed.slots / scale, scale


@eqx.filter_jit
@full_precision
def begin(
    solver: Solver,
    observed: Observations,
    rank: int,
    key: PRNGKeyArray,
    start: LowRank | None = None,
    attempt: Int[Array, ""] | None = None,
) -> Run:
    """A run at step 0. Every `attempt` after number 0 is a restart, which ignores `start`."""
    if start is not None:
        start = starts.with_columns(start, rank)

    def init(start: LowRank | None) -> Any:
        if attempt is None:
            return solver.init(observed, rank, key, start)
        return solver._init_attempt(observed, rank, key, start, attempt)

    if start is None:
        state = init(None)
    else:
        # Zero is a saddle point. It stands for no start, as on the first call of a warm-started layer.
        is_cold = jnp.all(start.left == 0) | jnp.all(start.right == 0) | (attempt is not None and attempt > 0)
        state = jax.lax.cond(is_cold, lambda: init(None), lambda: init(start))
    # Python scalars in a first state would change type in the loop and force a second compilation.
    state = jax.tree.map(lambda leaf: _strongly_typed(leaf, observed.dtype), state)

    iterate, misfit, settled = _read(solver, observed, state)
    zero = jax.tree.map(jnp.zeros_like, iterate)
    is_zero = observed.inner(observed) == 0
    fallback = zero._replace(cost=zero.cost + jnp.inf, residual=(~is_zero).astype(observed.dtype))
    usable = observed.valid & ~is_zero & _is_finite(iterate)
    status = _first_that_holds(
        (~observed.valid, Status.INVALID_INPUT),
        (is_zero | (usable & iterate.fits(solver)), Status.CONVERGED),
        (~usable, Status.DIVERGED),
        (solver.max_steps == 0, Status.MAX_STEPS),
    )
    history = jnp.zeros(max(solver.max_steps, 1), observed.dtype)
    return Run(
        state, misfit if settled is None else None, select(usable, iterate, fallback), jnp.int32(0), history, status
    )


@full_precision
def step(solver: Solver, observed: Observations, run: Run) -> Run:
    """One step of a run that has not stopped."""
    state = solver.step(observed, run.state)
    iterate, misfit, settled = _read(solver, observed, state)
    if run.misfit is not None:
        change = observed.like(misfit - run.misfit).norm() / observed.norm()
        settled = stopping.has_settled(solver, change, iterate.residual)
        settled |= stopping.is_at_rounding(iterate.residual, run.best.residual)

    assert settled is not None
    finite = _is_finite(iterate)
    status = _first_that_holds(
        (~finite | (iterate.residual > BLOW_UP), Status.DIVERGED),
        (iterate.fits(solver), Status.CONVERGED),
        (settled & stopping.may_stop(solver), Status.SETTLED),
        (run.steps + 1 >= solver.max_steps, Status.MAX_STEPS),
    )
    # The cost is flat at a minimum, so of iterates that tie the last has the most digits.
    is_trusted = solver.trusts_its_limit | (iterate.cost <= run.best.cost * (1 + scalars.epsilon(misfit) ** 0.5))
    converged = (status == int(Status.CONVERGED)) | ((status == int(Status.SETTLED)) & is_trusted)
    best = select(converged | (finite & (iterate.cost <= run.best.cost)), iterate, run.best)
    history = run.history.at[run.steps].set(jnp.where(finite, iterate.residual, jnp.inf))
    return Run(state, None if run.misfit is None else misfit, best, run.steps + 1, history, status)


@eqx.filter_jit
def advance(solver: Solver, observed: Observations, run: Run, until: ArrayLike) -> Run:
    """Steps until the run stops, pauses before a stage, or has taken `until` steps in all."""
    return jax.lax.while_loop(
        lambda run: (run.status == RUNNING) & (run.steps < until) & (solver._next_stage(run.state) == 0),
        lambda run: step(solver, observed, run),
        run,
    )


@eqx.filter_jit
@full_precision
def outcome(solver: Solver, observed: Observations, run: Run, inference: Inference | None = None) -> Run:
    """The run with its posterior and without its working memory: all that `is_better` and `conclude` need."""
    inference = inference or solver._infer(observed, run.state)
    run = run._replace(state=None, misfit=None)
    if inference is None:
        return run
    matrix, posterior, doubted = run.best.matrix, inference.posterior, inference.posterior.doubted
    assert doubted is not None
    is_useless = inference.is_useless
    if (is_exact := is_fit(run, inference)) is not None:
        is_useless &= ~is_exact
        rank, sides = jnp.sum(jnp.any(matrix.right != 0, 0)), zip(inference.trusted.sides, doubted, strict=True)
        rows, cols = ((side.degrees >= rank) & ~flags for side, flags in sides)
        fitted = in_place_of(posterior, of_fit(matrix, run.best.unexplained, (rows, cols)))
        posterior = select(is_exact, fitted, posterior)
    is_suspect = (run.status == int(Status.SETTLED)) & (jnp.concatenate(doubted).any() | is_useless)
    return run._replace(status=jnp.where(is_suspect, int(Status.SUSPECT), run.status), posterior=posterior)


def is_fit(run: Run, inference: Inference) -> Bool[Array, ""] | None:
    """Whether the result is an exact fit, and not the mean of the solver's beliefs. None if it cannot be."""
    if inference.is_exact is None:
        return None
    rests_on_features = inference.posterior.explained is not None
    return inference.is_exact | ((run.status == int(Status.CONVERGED)) & (not rests_on_features))


def is_better(second: Run, first: Run) -> Bool[Array, ""]:
    """Whether it has the lower cost. Costs that tie go to the run that converged."""
    tie = 1 + scalars.epsilon(first.history) ** 0.5

    def score(run: Run) -> Array:
        cost = run.best.cost * jnp.where(run.status == int(Status.SETTLED), 1, tie)
        return jnp.where(run.status == int(Status.CONVERGED), -jnp.inf, cost)

    return score(second) < score(first)


@eqx.filter_jit
@full_precision
def conclude(run: Run, scale: Float[Array, ""], max_steps: int) -> Solution:
    """The solution of a run that has stopped, in the units of the data."""
    best = run.best
    sizes = jax.lax.stop_gradient(best.matrix).svd().s
    rank = jnp.sum(sizes > resolution(run) * sizes[0], dtype=jnp.int32)

    last = jnp.where(run.steps > 0, run.history[jnp.maximum(run.steps - 1, 0)], best.residual)
    history = jnp.where(jnp.arange(len(run.history)) < run.steps, run.history, last)[:max_steps]
    noise = None if best.noise is None else best.noise * scale
    posterior = None if run.posterior is None else dataclasses.replace(run.posterior, scale=scale)
    return Solution(rescale(best.matrix, scale), rank, run.steps, best.residual, noise, run.status, history, posterior)


def resolution(run: Run) -> Float[Array, ""]:
    """The share of the largest component below which another is what is left of a spare one."""
    rounding = scalars.epsilon(run.history)
    exact = stopping.at_rounding(run.best.matrix, run.best.noise is not None, stopping.ROUNDING_RESIDUAL)
    # Off the observed entries an exact fit errs by many times its residual.
    return jnp.where(run.best.unexplained <= exact, jnp.maximum(10 * run.best.unexplained, exact), 10 * rounding)


def rescale(matrix: LowRank, scale: ArrayLike) -> LowRank:
    """The matrix times `scale`, shared between the factors so that neither overflows."""
    root = jnp.sqrt(scale)
    return LowRank(matrix.left * root, matrix.right * root)


def _read(solver: Solver, observed: Observations, state: Any) -> tuple[Iterate, Array, Array | None]:
    estimate = solver.estimate(observed, state)
    matrix = LowRank(estimate.matrix.left, estimate.matrix.right)
    misfit = observed.residual(matrix) if estimate.residual is None else estimate.residual
    residual = scalars.divide(misfit.norm(), observed.norm())
    cost = residual if estimate.cost is None else estimate.cost
    return Iterate(matrix, cost, residual, estimate.noise), misfit.slots, estimate.settled


def _strongly_typed(leaf: ArrayLike, dtype: jnp.dtype) -> Array:
    array = jnp.asarray(leaf)
    if not jax.typeof(array).weak_type:
        return array
    return array.astype(dtype if array.dtype.kind == "f" else array.dtype)


def _is_finite(iterate: Iterate) -> Bool[Array, ""]:
    return jnp.isfinite(thin.total(iterate.matrix.left) + thin.total(iterate.matrix.right) + iterate.residual).all()


def _first_that_holds(*cases: tuple[ArrayLike, Status]) -> Int[Array, ""]:
    status = jnp.int32(RUNNING)
    for condition, code in reversed(cases):
        status = jax.lax.select(condition, np.int32(code), status)
    return status
