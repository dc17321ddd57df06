"""`minimize`: check the input, descend, judge the result, and give it its derivative."""

import time
import warnings
from collections.abc import Callable
from typing import Any, Literal, NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, ArrayLike, Float, Int

from jaxcomp.geometry import SVD, Cost, transport
from jaxcomp.linalg.scalars import divide, epsilon
from jaxcomp.linalg.svd import keep_leading
from jaxcomp.linalg.trees import frozen
from jaxcomp.matrices.low_rank import LowRank
from jaxcomp.minimization import methods
from jaxcomp.minimization.pullback import Point, norm, with_implicit_derivative
from jaxcomp.results.solution import Solution
from jaxcomp.results.status import ConvergenceWarning, Status
from jaxcomp.support import checks
from jaxcomp.support.precision import full_precision
from jaxcomp.support.tracing import is_traced

METHODS = {"cg": methods.conjugate_gradients, "trust-region": methods.trust_region}
DIGITS = 0.75  # the share of the dtype's digits that the default tolerance asks for. The rest may go to conditioning.
BURST_SECONDS = 0.5  # between bursts of steps Python answers Ctrl-C

FAULTS = (
    "start must be finite and not zero, which is a saddle point of most costs. Pass random factors.",
    "The cost is not finite at the start. Check the arguments for NaN, and start inside the cost's domain.",
    "The cost's gradient is not finite at the start. Look for a square root or a norm of zero, or for a NaN in the "
    "branch that jnp.where leaves out.",
    "The cost changes when one factor is scaled up and the other down, so it is no function of the matrix. In place "
    "of (‖left‖² + ‖right‖²) / 2, use its minimum over the factors, matrix.svd().s.sum().",
)
ENDINGS = {
    Status.MAX_STEPS: "ran out of steps. Raise max_steps, go on from this solution, or try the other method.",
    Status.DIVERGED: "ended where the matrix or the cost is about to overflow. Check that the cost has a minimum.",
    Status.SUSPECT: "stalled where the gradient is not zero, so the result may be no minimum. If the cost has kinks, "
    "smooth them, as sqrt(x² + δ²) does for |x|. If the result has spare components, lower the rank.",
}


class Objective(eqx.Module):
    """The caller's cost with its arguments."""

    function: Callable[..., ArrayLike]
    args: tuple

    def __call__(self, matrix: LowRank) -> Float[Array, ""]:
        value = self.function(matrix, *self.args)
        if not eqx.is_array_like(value) or jnp.shape(value) or not jnp.issubdtype(jnp.result_type(value), jnp.floating):
            found = jax.typeof(value).str_short() if eqx.is_array_like(value) else f"a {type(value).__name__}"
            raise TypeError(f"cost must return one real floating-point number, but it returns {found}. Sum its terms.")
        return jnp.asarray(value, matrix.left.dtype)


class Run(NamedTuple):
    state: methods.State
    steps: Int[Array, ""]
    history: Float[Array, " max_steps"]  # of the gradient's norm
    faults: Array  # whether the start has each of FAULTS
    has_stopped: Array


def minimize(
    cost: Callable[..., ArrayLike],
    start: LowRank | SVD | Solution,
    *args: Any,
    method: Literal["cg", "trust-region"] = "cg",
    max_steps: int = 1000,
    tolerance: ArrayLike | None = None,
) -> Solution:
    """Finds a local minimum of a smooth cost among the matrices that have the rank of `start`.

    It works under `jax.jit` and `jax.vmap`, where nothing raises or warns on values: read `status`. `jax.grad` gives
    the derivative of the minimum with respect to what the cost depends on, or NaN if the minimum is not isolated.

    Args:
        cost: `cost(matrix, *args)` is a scalar that depends on the `LowRank` only through the matrix that it stands
            for. It is compiled as by `jax.jit`, so data that change between calls belong in `args`.
        start: Its factors set the shape, the rank and the dtype.
        method: Riemannian conjugate gradients, or Newton's method in a trust region.
        tolerance: Stop once a step moves the matrix by less than this share of its norm. By default 2e-12 in
            float64 and 6e-6 in float32.

    Returns:
        A `Solution` whose `residual` and `history` hold the norm of the Riemannian gradient, divided by the cost's
        curvature and the norm of the result.

    Warns:
        ConvergenceWarning: The steps ran out, the cost has no minimum, or the method stalled short of one.
    """
    if not callable(cost):
        raise TypeError(f"cost must be a function of a LowRank, but it is a {type(cost).__name__}.")
    checks.one_of("method", method, *METHODS)
    max_steps, matrix = checks.whole_number("max_steps", max_steps), _checked_start(start)
    tolerance = epsilon(matrix.left) ** DIGITS if tolerance is None else tolerance
    checks.positive("tolerance", tolerance)
    checks.reachable("tolerance", tolerance, matrix.left.dtype)
    # Floats become arrays, so that another value needs no compilation.
    args = jax.tree.map(lambda leaf: jnp.asarray(leaf) if isinstance(leaf, float | np.ndarray) else leaf, args)
    # Traced values that the cost closes over become its leaves, so that the search can be kept from their derivatives.
    converted = full_precision(eqx.filter_closure_convert)(cost, matrix, *args)
    objective = Objective(converted if is_traced(converted) else cost, args)
    tolerance = frozen(jnp.asarray(tolerance, matrix.left.dtype))

    fixed = frozen(objective)
    run = _begin(fixed, frozen(matrix), max_steps)
    if is_traced(run, objective, tolerance):
        run = _advance(fixed, method, tolerance, run, np.int32(max_steps))
        return _conclude(objective, tolerance, run, is_differentiable=True)

    for fault in np.flatnonzero(run.faults):
        raise ValueError(FAULTS[fault])
    burst = 4
    while not run.has_stopped:
        began = time.perf_counter()
        run = jax.block_until_ready(_advance(fixed, method, tolerance, run, np.int32(int(run.steps) + burst)))
        burst = int(np.clip(burst * BURST_SECONDS / (time.perf_counter() - began), 1, max_steps))
    solution = _conclude(objective, tolerance, run, is_differentiable=False)
    if ending := ENDINGS.get(Status(int(solution.status))):
        warnings.warn(f"After {int(run.steps)} steps minimize {ending}", ConvergenceWarning, stacklevel=2)
    return solution


def _checked_start(start: Any) -> LowRank:
    matrix = start.matrix if isinstance(start, Solution) else start
    if not isinstance(matrix, LowRank | SVD):
        raise TypeError(
            f"start must be a LowRank, an SVD or a Solution, but it is a {type(start).__name__}. For two factors, "
            "pass LowRank(left, right)."
        )
    left, right = checks.real_array("start.left", matrix.left), checks.real_array("start.right", matrix.right)
    if left.ndim != 2 or right.ndim != 2:
        raise ValueError(f"start is a batch, with factors of shapes {left.shape} and {right.shape}. Use jax.vmap.")
    checks.rank(left.shape[1], (len(left), len(right)))
    return LowRank(*(jnp.asarray(factor, jnp.result_type(left, right)) for factor in (left, right)))


@eqx.filter_jit
@full_precision
def _begin(cost: Cost, start: LowRank, max_steps: int) -> Run:
    point = Point.at(cost, start.svd())
    # A power of two rounds nothing, so a function of the matrix gives the same value twice.
    gauges = jnp.array([1, -2], point.cost.dtype)
    same = jax.lax.map(lambda gauge: cost(LowRank(point.svd.left * gauge, point.svd.right / gauge)), gauges)
    has_gauge = abs(same[1] - same[0]) > methods.SUMMING_ERROR * epsilon(same) * abs(same[0])
    is_usable = jnp.isfinite(point.size) & (point.size > 0)
    faults = jnp.stack([~is_usable, ~jnp.isfinite(point.cost), ~point.is_finite, has_gauge])
    history = jnp.zeros(max_steps, same.dtype)
    return Run(methods.State.first(point), jnp.int32(0), history, faults, faults.any())


@eqx.filter_jit
@full_precision
def _advance(cost: Cost, method: str, tolerance: Array, run: Run, until: ArrayLike) -> Run:
    def step(run: Run) -> Run:
        state = METHODS[method](cost, run.state, tolerance)
        history = run.history.at[run.steps].set(norm(state.point.gradient))
        has_stopped = ~(state.change > tolerance) | (run.steps + 1 == len(history))
        return Run(state, run.steps + 1, history, run.faults, has_stopped)

    return jax.lax.while_loop(lambda run: ~run.has_stopped & (run.steps < until), step, run)


@eqx.filter_jit
@full_precision
def _conclude(cost: Cost, tolerance: Array, run: Run, is_differentiable: bool) -> Solution:
    """Steps also become short at a kink. So the gradient is compared with its change over a far longer step.

    That step is the cube root of the tolerance. The relative gradient is then about that root at a kink and about
    the tolerance at a minimum, and the line between them is their geometric mean.
    """
    point, distance = run.state.point, jnp.cbrt(tolerance)
    steepness = norm(point.gradient)
    probe = methods.try_move(cost, point, point.gradient * divide(-1, steepness), distance * point.size).point
    unit = norm(probe.gradient - transport(point.svd, point.gradient, probe.svd)) / distance
    history = jnp.append(jnp.where(jnp.arange(len(run.history)) < run.steps, run.history, steepness), steepness)
    history = jnp.where(history == 0, 0, jnp.nan_to_num(history / unit, nan=jnp.inf, posinf=jnp.inf))
    is_moving = run.state.change > tolerance
    cases = {
        Status.INVALID_INPUT: run.faults.any(),
        Status.CONVERGED: ~is_moving & probe.is_finite & (history[-1] <= distance**2),
        Status.DIVERGED: ~probe.is_finite | jnp.isinf(point.size**2),
        Status.MAX_STEPS: is_moving,
    }
    status = jnp.select([*cases.values()], [*map(np.int32, cases)], np.int32(Status.SUSPECT))

    svd = jax.tree.map(lambda part: jnp.where(run.faults.any(), 0, part), point.svd)
    # Ten times the default tolerance is what is left of a spare component.
    rank = jnp.sum(svd.s > 10 * epsilon(svd.s) ** DIGITS * svd.s[0], dtype=jnp.int32)
    svd = keep_leading(svd, rank)
    matrix = with_implicit_derivative(cost, svd) if is_differentiable else LowRank(svd.left, svd.right)
    return Solution(matrix, rank, run.steps, history[-1], None, status, history[:-1])
