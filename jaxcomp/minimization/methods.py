"""One step of Riemannian conjugate gradients, and one of the trust-region method (Boumal 2023, chapters 4 and 6)."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array, Bool, Float

from jaxcomp.backend.control import select
from jaxcomp.geometry import Cost, Tangent, inner, retract, transport
from jaxcomp.linalg.scalars import divide, epsilon
from jaxcomp.linalg.trust_region import ACCEPTABLE, LOOSEST, next_radius, truncated_cg
from jaxcomp.minimization.pullback import Point, hessian, norm

ARMIJO, WOLFE = 1e-4, 0.1  # the strong Wolfe conditions, as Nocedal and Wright choose them for conjugate gradients
MARGIN = 0.1  # a trial keeps this share of the bracket from its ends, or without a bracket grows at most by its inverse
MAX_TRIALS = 30  # more than the powers of ten from a matrix's norm down to its rounding error
SMALLEST_COSINE = 0.01  # with the steepest descent. Below it a short step would not show that the gradient is small.
SUMMING_ERROR = 100  # of a cost with many terms, in epsilons
MAX_INNER_STEPS = 500  # past this a new Hessian gains more than further steps with the old one


class State(NamedTuple):
    point: Point
    direction: Tangent  # of the next line search, in units of the gradient's norm
    reach: Float[Array, ""]  # the length that the line search tries first, or the trust region's radius
    change: Float[Array, ""]  # the last step's length, relative to the matrix

    @classmethod
    def first(cls, point: Point) -> "State":
        return cls(point, point.descent, point.weakest, jnp.ones_like(point.size))


class Trial(NamedTuple):
    """A move along a direction of norm 1."""

    length: Float[Array, ""]
    point: Point
    direction: Tangent  # carried to the point
    slope: Float[Array, ""]  # of the cost, there
    decrease: Float[Array, ""]  # of the cost, over the matrix's norm. Minus infinity where the cost is not finite.


def try_move(cost: Cost, old: Point, direction: Tangent, length: Array) -> Trial:
    new = Point.at(cost, retract(old.svd, direction * length), old.rank)
    carried = transport(old.svd, direction, new.svd)
    slope, decrease, rounding = inner(new.gradient, carried), old.cost - new.cost, epsilon(length)
    # Near a minimum the difference of two costs is rounding error, while the slopes keep their digits (Hager and Zhang
    # 2005). The trapezoidal rule errs by the cube of the length, which sets where it takes over.
    is_lost = (length < rounding ** (1 / 3) * old.size) | (abs(decrease) < SUMMING_ERROR * rounding * abs(old.cost))
    by_slopes = -divide(length, old.size) * (inner(old.gradient, direction) + slope) / 2
    decrease = jnp.where(is_lost, by_slopes, divide(decrease, old.size))
    return Trial(length, new, carried, slope, jnp.where(new.is_finite, decrease, -jnp.inf))


def conjugate_gradients(cost: Cost, state: State, tolerance: Array) -> State:
    """With Polak and Ribière's rule, never negative."""
    old, span = state.point, norm(state.direction)
    along = state.direction * divide(1, span)
    slope = inner(old.gradient, along)
    found = _line_search(cost, Trial(0 * span, old, along, slope, 0 * old.cost), state.reach, tolerance * old.size)

    new, descent = found.point, found.point.descent
    beta = divide(inner(descent, transport(old.svd, old.gradient, new.svd) - new.gradient), old.steepness)
    direction = found.direction * (jnp.maximum(beta, 0) * span) + descent
    direction = select(inner(direction, descent) > SMALLEST_COSINE * norm(direction), direction, descent)
    # The next line is expected to curve as this one did.
    ratio = divide(divide(inner(direction, new.gradient), norm(direction)), slope - found.slope)
    reach = found.length * jnp.where(ratio > 0, jnp.minimum(ratio, 1 / MARGIN), 1)
    return State(new, direction, jnp.maximum(reach, tolerance * new.size), divide(found.length, old.size))


def trust_region(cost: Cost, state: State, tolerance: Array) -> State:
    """A step that is rejected counts too."""
    old, radius = state.point, state.reach
    curvature, steepness = hessian(cost, old.svd), old.steepness
    # The forcing term falls with the steps, for superlinear convergence, but asks for no digits past the tolerance.
    forcing = jnp.minimum(jnp.maximum(jnp.sqrt(state.change), tolerance / state.change), LOOSEST)
    # In units of the radius and of the gradient, no square overflows.
    descent, per_gradient = old.descent, divide(radius, steepness)
    step = truncated_cg(lambda move: curvature(move) * per_gradient, descent, 1, forcing, MAX_INNER_STEPS)
    share = norm(step.move)
    trial = try_move(cost, old, step.move * divide(1, share), share * radius)

    # Beside a tiny singular value the manifold's curvature promises a vast gain, which holds only as far as that value.
    promised = jnp.minimum(step.gain, inner(descent, step.move)) * steepness * divide(radius, old.size)
    agreement = divide(trial.decrease, promised)
    radius = next_radius(jnp.where(agreement > ACCEPTABLE, radius, trial.length), agreement, step.is_at_edge)
    new = select(agreement > ACCEPTABLE, trial.point, old)
    return State(new, state.direction, radius, divide(trial.length, old.size))


class _Bracket(NamedTuple):
    best: Trial
    low: Float[Array, " 2"]  # a length and its slope, short of the minimum
    high: Float[Array, " 2"]  # past it, or at an infinite length
    length: Float[Array, ""]  # to try next
    trials: Array
    is_done: Bool[Array, ""]


def _line_search(cost: Cost, origin: Trial, first: Array, shortest: Array) -> Trial:
    """The secant method on the slope, kept within a bracket. It returns the origin if no length lowers the cost."""

    def narrow(old: _Bracket) -> _Bracket:
        trial = try_move(cost, origin.point, origin.direction, old.length)
        is_lower = trial.decrease >= -ARMIJO * divide(trial.length, origin.point.size) * origin.slope
        is_flat = is_lower & (abs(trial.slope) <= -WOLFE * origin.slope)
        is_short, here = is_lower & (trial.slope < 0), jnp.stack([trial.length, trial.slope])
        low, high = jnp.where(is_short, here, old.low), jnp.where(is_short, old.high, here)

        within = jnp.where(high[1] > 0, jnp.clip(low[1] / (low[1] - high[1]), MARGIN, 1 - MARGIN), MARGIN)
        beyond = 1 / jnp.clip(1 - divide(low[1], origin.slope), MARGIN, 1 - MARGIN)
        length = jnp.where(jnp.isinf(high[0]), low[0] * beyond, low[0] + within * (high[0] - low[0]))
        best = select(is_flat | (is_lower & (trial.decrease > old.best.decrease)), trial, old.best)
        return _Bracket(best, low, high, length, old.trials + 1, is_flat | (high[0] - low[0] <= shortest))

    low = jnp.stack([origin.length, origin.slope])
    start = _Bracket(origin, low, low + jnp.inf, first, jnp.int32(0), origin.slope == 0)
    return jax.lax.while_loop(lambda now: ~now.is_done & (now.trials < MAX_TRIALS), narrow, start).best
