"""`minimize`: check the input, descend, judge the result, and give it its derivative."""

import warnings
from collections.abc import Callable
from typing import Any, Literal, NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, ArrayLike, Float, Int

from jaxcomp.backend.control import select
from jaxcomp.backend.cpu import executables
from jaxcomp.backend.precision import full_precision
from jaxcomp.geometry import SVD, Cost, transport
from jaxcomp.linalg.scalars import divide, epsilon
from jaxcomp.linalg.trees import frozen
from jaxcomp.matrices.low_rank import LowRank
from jaxcomp.minimization import components, methods
from jaxcomp.minimization.pullback import Point, norm, with_implicit_derivative
from jaxcomp.results.solution import Solution
from jaxcomp.results.status import ConvergenceWarning, Status
from jaxcomp.runtime.arguments import as_factors
from jaxcomp.runtime.bursts import Bursts
from jaxcomp.support import checks
from jaxcomp.support.tracing import is_traced

METHODS = {"cg": methods.conjugate_gradients, "trust-region": methods.trust_region}
DIGITS = 0.75  # the share of the dtype's digits that the default tolerance asks for. The rest may go to conditioning.
# The slower a run converges, the less one short step shows. So a share of all its steps in a row must be short.
CALM_SHARE = 1 / 8
PATIENCE = 10  # further steps, where they are short beside the matrix and rounding may keep them from getting shorter
REVIEW_STEPS = 32  # A search for new components follows this many, or a fall of the gradient by `components.SETTLED`.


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
    Status.DIVERGED: "ended where its numbers are about to overflow or vanish. Check that the cost has a minimum.",
    Status.SUSPECT: "stalled where the gradient is not zero, so the result may be no minimum. If the cost has kinks, "
    "smooth them, as sqrt(x² + δ²) does for |x|.",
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
    calm: Int[Array, " 2"]  # the steps in a row that were short beside the weakest component, and beside the matrix
    review_below: Float[Array, ""]  # the gradient's norm at which to search for new components
    is_due: Array  # for that search

    @property
    def has_settled(self) -> Array:
        return jnp.any(self.calm > CALM_SHARE * self.steps + jnp.array([0, PATIENCE])) | (self.state.point.rank == 0)

    @property
    def has_stopped(self) -> Array:
        return self.faults.any() | (~self.is_due & (self.has_settled | (self.steps == len(self.history))))


@executables.watched()
def minimize(
    cost: Callable[..., ArrayLike],
    start: LowRank | SVD | Solution,
    *args: Any,
    method: Literal["cg", "trust-region"] = "cg",
    max_steps: int = 1000,
    tolerance: ArrayLike | None = None,
) -> Solution:
    """Finds a local minimum of a smooth cost among the matrices that have at most the rank of `start`.

    It works under `jax.jit` and `jax.vmap`, where nothing raises or warns on values: read `status`. `jax.grad` gives
    the derivative of the minimum with respect to what the cost depends on, or NaN if the minimum is not isolated.

    Args:
        cost: `cost(matrix, *args)` is a scalar that depends on the `LowRank` only through the matrix that it stands
            for. It is compiled as by `jax.jit`, so data that change between calls belong in `args`.
        start: Its factors set the shape, the rank and the dtype. Its size does not matter.
        method: Riemannian conjugate gradients, or Newton's method in a trust region.
        tolerance: Stop once the steps move the matrix by less than this share of its weakest component, or by
            rounding error. By default 2e-12 in float64 and 6e-6 in float32.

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
        return _conclude(objective, tolerance, _finish(fixed, method, tolerance, run), is_differentiable=True)

    for fault in np.flatnonzero(run.faults):
        raise ValueError(FAULTS[fault])
    bursts = Bursts(4, most=max_steps)
    while not _has_stopped(run):
        if run.is_due:  # Most good starts never get here, and so do not compile it.
            run = _review(fixed, tolerance, run)
            continue
        before = int(run.steps)
        run = _advance(fixed, method, tolerance, run, np.int32(before + bursts.begin()))
        bursts.end(int(run.steps) - before)
    solution = _conclude(objective, tolerance, run, is_differentiable=False)
    if ending := ENDINGS.get(Status(int(solution.status))):
        warnings.warn(f"After {int(run.steps)} steps minimize {ending}", ConvergenceWarning, stacklevel=2)
    return solution


def _checked_start(start: Any) -> LowRank:
    left, right = jax.tree.leaves(as_factors("start", start, "a LowRank, an SVD or a Solution"))
    if left.ndim != 2 or right.ndim != 2:
        raise ValueError(f"start is a batch, with factors of shapes {left.shape} and {right.shape}. Use jax.vmap.")
    checks.rank(left.shape[1], (len(left), len(right)))
    return LowRank(*(jnp.asarray(factor, jnp.result_type(left, right)) for factor in (left, right)))


@eqx.filter_jit
@full_precision
def _begin(cost: Cost, start: LowRank, max_steps: int) -> Run:
    svd = start.svd()
    point = components.first_point(cost, svd)
    # A power of two rounds nothing, so a function of the matrix gives the same value twice.
    gauges = jnp.array([1, -2], point.cost.dtype)
    same = jax.lax.map(lambda gauge: cost(LowRank(svd.left * gauge, svd.right / gauge)), gauges)
    has_gauge = abs(same[1] - same[0]) > methods.SUMMING_ERROR * epsilon(same) * abs(same[0])
    is_usable = jnp.isfinite(svd.s).all() & (svd.s[0] > 0)
    faults = jnp.stack([~is_usable, ~jnp.isfinite(point.cost), ~point.is_finite, has_gauge])
    history = jnp.zeros(max_steps, same.dtype)
    calm, review_below = jnp.zeros(2, jnp.int32), components.SETTLED * point.steepness
    return Run(
        methods.State.first(point), jnp.int32(0), history, faults, calm, review_below, (point.rank == 0) & ~faults.any()
    )


def _beside_matrix(tolerance: Array, point: Point) -> Array:
    """The tolerance as a share of the whole matrix."""
    return jnp.maximum(tolerance * divide(point.weakest, point.size), epsilon(tolerance))


@eqx.filter_jit
@full_precision
def _advance(cost: Cost, method: str, tolerance: Array, run: Run, until: ArrayLike) -> Run:
    """Steps until the run stops or is due for a review, or has `until` steps."""

    def step(run: Run) -> Run:
        old, short = run.state.point, _beside_matrix(tolerance, run.state.point)
        # A component that has yet to enter may be the weakest by far, and shows only once the others' error is gone.
        shortest = jnp.where(old.rank < len(old.svd.s), epsilon(short), short)
        state = METHODS[method](cost, run.state, shortest)
        point = state.point
        is_short = ~(state.change > jnp.stack([shortest, jnp.maximum(short, epsilon(short) ** DIGITS)]))
        history, calm = run.history.at[run.steps].set(point.steepness), (run.calm + 1) * is_short
        run = run._replace(state=state, steps=run.steps + 1, history=history, calm=calm)
        is_due = run.has_settled | (point.steepness < run.review_below) | (run.steps % REVIEW_STEPS == 0)
        return run._replace(is_due=is_due & (point.rank < len(point.svd.s)))

    return jax.lax.while_loop(lambda run: ~run.has_stopped & ~run.is_due & (run.steps < until), step, run)


@eqx.filter_jit
@full_precision
def _review(cost: Cost, tolerance: Array, run: Run) -> Run:
    old = run.state.point
    length = jnp.maximum(run.state.change, _beside_matrix(tolerance, old)) * old.size
    new = components.grown(cost, old, length, run.has_settled)
    run = select(new.rank > old.rank, run._replace(state=methods.State.first(new), calm=0 * run.calm), run)
    return run._replace(review_below=components.SETTLED * new.steepness, is_due=jnp.array(False))


@eqx.filter_jit
def _finish(cost: Cost, method: str, tolerance: Array, run: Run) -> Run:
    """Under `vmap` both branches of a conditional run, so the review is kept out of the loop of steps."""

    def stage(run: Run) -> Run:
        run = _advance(cost, method, tolerance, run, np.int32(len(run.history)))
        return jax.lax.cond(run.is_due, lambda run: _review(cost, tolerance, run), lambda run: run, run)

    return jax.lax.while_loop(lambda run: ~run.has_stopped, stage, run)


_has_stopped = jax.jit(lambda run: run.has_stopped)


@eqx.filter_jit
@full_precision
def _conclude(cost: Cost, tolerance: Array, run: Run, is_differentiable: bool) -> Solution:
    """Steps also become short at a kink. So the gradient is compared with its change over a far longer step.

    That step is the cube root of the tolerance. The relative gradient is then about that root at a kink and about
    the tolerance at a minimum, and the line between them is their geometric mean.
    """
    point, rounding, tiny = run.state.point, epsilon(tolerance), jnp.finfo(tolerance.dtype).tiny
    distance, steepness = jnp.cbrt(_beside_matrix(tolerance, point)), point.steepness
    probe = methods.try_move(cost, point, point.descent, distance * point.size).point
    turn = (probe.gradient - transport(point.svd, point.gradient, probe.svd)) * divide(1, probe.steepness + steepness)
    curvature = norm(turn) * (probe.steepness + steepness) / distance
    history = jnp.append(jnp.where(jnp.arange(len(run.history)) < run.steps, run.history, steepness), steepness)
    # Where the cost falls for ever and ever more slowly, as on separable data, the gradient ends by underflowing.
    has_faded = jnp.any((history > 0) & (history < jnp.minimum(tiny / rounding, rounding**2 * history.max())))
    history = jnp.where(history == 0, 0, jnp.nan_to_num(history / curvature, nan=jnp.inf, posinf=jnp.inf))
    is_moving = ~run.has_settled
    cases = {
        Status.INVALID_INPUT: run.faults.any(),
        Status.CONVERGED: ~is_moving & ~has_faded & probe.is_finite & (history[-1] <= distance**2),
        Status.DIVERGED: has_faded | ~probe.is_finite | jnp.isinf(point.size**2),
        Status.MAX_STEPS: is_moving,
    }
    status = jnp.select([*cases.values()], [*map(np.int32, cases)], np.int32(Status.SUSPECT))

    svd = jax.tree.map(lambda part: jnp.where(run.faults.any(), 0, part), point.svd)
    rank = jnp.where(run.faults.any(), 0, point.rank)
    matrix = with_implicit_derivative(cost, svd) if is_differentiable else LowRank(svd.left, svd.right)
    return Solution(matrix, rank, run.steps, history[-1], None, status, history[:-1])
