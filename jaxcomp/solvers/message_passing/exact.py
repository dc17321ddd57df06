"""Damped Gauss-Newton on the fixed-rank manifold, which fits exact data to rounding error or gives up."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array, ArrayLike, Bool, Float, Int

from jaxcomp.backend.control import select
from jaxcomp.geometry import Tangent, retract
from jaxcomp.least_squares import tangent_step
from jaxcomp.linalg.scalars import SINGLE_RESOLUTION, divide, epsilon
from jaxcomp.linalg.svd import SVD, keep_leading
from jaxcomp.linalg.trees import in_dtype
from jaxcomp.matrices.entries import Entries
from jaxcomp.results.status import rounding
from jaxcomp.solvers.stopping import DEFAULT_TOLERANCE

# The damping is a multiplier × residual^1.5, relative to the normal operator. It must vanish with the
# residual: a line with only `rank` entries can have a nearly singular block, and would never be fitted.
FIRST_MULTIPLIER = 0.02
DAMPING_POWER = 1.5
# Near an exact fit each step cuts the residual many times over. One that does not halve it is poor.
GOOD_REDUCTION = 0.5
# A step that moves the residual's norm by less than this share has found a minimum that is not a fit.
STALLED = 0.01
LOOSEST_REDUCTION = 3e-3  # that the inner solve is asked for, except in the last step


class Fit(NamedTuple):
    point: SVD  # zero past `rank`
    rank: Int[Array, ""]
    residual: Float[Array, ""]  # relative; infinite until the first step
    noise: Float[Array, ""]  # its root mean square, in the units of the values
    multiplier: Float[Array, ""]
    poor_steps: Int[Array, ""]
    stalled: Bool[Array, ""]
    is_single: Bool[Array, ""]  # float32 finds the next step, as it does until one falls short

    @property
    def is_exact(self) -> Bool[Array, ""]:
        return self.residual < rounding(self.residual.dtype, self.rank.astype(self.residual.dtype))


def begin(point: SVD, rank: Int[Array, ""]) -> Fit:
    residual, multiplier = (jnp.array(x, point.s.dtype) for x in (jnp.inf, FIRST_MULTIPLIER))
    no, yes = jnp.array(False), jnp.array(True)
    return Fit(keep_leading(point, rank), rank, residual, residual, multiplier, jnp.int32(0), no, yes)


def step(
    observed: Entries, count: Array, fit: Fit, tolerance: ArrayLike | None, max_inner_steps: Array, tries_single: bool
) -> Fit:
    """Takes the Gauss-Newton step if it lowers the residual, and otherwise damps the next one more.

    A step needs only a few digits, whatever the matrix's condition number. Only a nearly singular pattern takes more.
    """
    misfit = observed.residual(fit.point)
    before = misfit.norm() / observed.norm()
    damping = jnp.maximum(fit.multiplier * before**DAMPING_POWER, epsilon(before) ** 0.85)
    # A step can at best square the residual, and the last need only reach the goal.
    goal = rounding(before.dtype, 1, DEFAULT_TOLERANCE) / 10 if tolerance is None else tolerance / 5
    reduction = jnp.maximum(jnp.minimum(before / 2, LOOSEST_REDUCTION), jnp.minimum(divide(goal, before), 0.1))
    damping = damping * count / float(observed.shape[0] * observed.shape[1])

    def solve(misfit: Entries, point: SVD, damping: Array, reduction: Array) -> Tangent:
        return tangent_step(misfit, point, damping, tolerance=reduction, max_steps=max_inner_steps)

    def solve_in_single(misfit: Entries, point: SVD, damping: Array, reduction: Array) -> Tangent:
        unit = jax.lax.stop_gradient(jnp.maximum(before, epsilon(before)))  # so that no square underflows
        found = solve(*in_dtype(jnp.float32, (misfit / unit, point, damping, reduction)))
        return jax.tree.map(lambda part: unit * part, found)

    problem = misfit, fit.point, damping, reduction
    direction = jax.lax.cond(fit.is_single, solve_in_single, solve, *problem) if tries_single else solve(*problem)
    candidate = keep_leading(retract(fit.point, direction), fit.rank)
    after = observed.residual(candidate).norm() / observed.norm()

    ratio = divide(after, before)
    accepted = after < before
    residual, is_good = jnp.where(accepted, after, before), ratio < GOOD_REDUCTION
    # Rounding may be why a step was poor, but not why the residual stays far above it.
    is_far = before > SINGLE_RESOLUTION
    is_fair = ~(tries_single & fit.is_single) | is_far
    return Fit(
        select(accepted, candidate, fit.point),
        fit.rank,
        residual,
        residual * observed.norm() / jnp.sqrt(count),
        fit.multiplier * jnp.where(accepted, 1 / 3, 100),
        fit.poor_steps + (~is_good & is_fair),
        (jnp.abs(ratio - 1) < STALLED) & is_fair,
        fit.is_single & is_good & (is_far | (ratio < LOOSEST_REDUCTION)),
    )
