"""Damped Gauss-Newton on the fixed-rank manifold, which fits exact data to rounding error or gives up."""

from typing import NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
from jaxtyping import Array, ArrayLike, Bool, Float, Int

from jaxcomp.geometry import Tangent, retract
from jaxcomp.least_squares import tangent_step
from jaxcomp.linalg.scalars import divide, epsilon
from jaxcomp.linalg.svd import SVD, keep_leading
from jaxcomp.linalg.trees import Tree, select
from jaxcomp.matrices.entries import Entries
from jaxcomp.results.status import EXACT_FIT

# The damping is a multiplier × residual^1.5, relative to the normal operator. It must vanish with the
# residual: a line with only `rank` entries can have a nearly singular block, and would never be fitted.
FIRST_MULTIPLIER = 0.02
DAMPING_POWER = 1.5
# Near an exact fit each step cuts the residual many times over. One that does not halve it is poor.
GOOD_REDUCTION = 0.5
# A step that moves the residual's norm by less than this share has found a minimum that is not a fit.
STALLED = 0.01
LOOSEST_REDUCTION = 3e-3  # that the inner solve is asked for, except in the last step
GOAL = 5  # epsilons, a tenth of the driver's default tolerance
# Below this rank an iteration is about as cheap as a step of descent, and below this many multiply-adds it is over
# before the fast path could be traced.
LEAST_EASY_RANK, LEAST_EASY_WORK = 8, 10**6


class Fit(NamedTuple):
    point: SVD  # zero past `rank`
    rank: Int[Array, ""]
    residual: Float[Array, ""]  # relative; infinite until the first step
    noise: Float[Array, ""]  # its root mean square, in the units of the values
    multiplier: Float[Array, ""]
    poor_steps: Int[Array, ""]
    stalled: Bool[Array, ""]
    is_easy: Bool[Array, ""]  # known to be so well conditioned that float32 can find each step

    @property
    def is_exact(self) -> Bool[Array, ""]:
        return self.residual < EXACT_FIT * epsilon(self.residual)


def begin(point: SVD, rank: Int[Array, ""]) -> Fit:
    residual, multiplier = (jnp.array(x, point.s.dtype) for x in (jnp.inf, FIRST_MULTIPLIER))
    no = jnp.array(False)
    return Fit(keep_leading(point, rank), rank, residual, residual, multiplier, jnp.int32(0), no, no)


def may_be_easy(observed: Entries, rank: int) -> bool:
    """Known from shapes alone, so that the fast path is traced only where it can pay. Features need the iteration."""
    if any(observed.features):
        return False
    has_room = observed.slots.size >= 2 * rank * max(observed.shape)
    return has_room and rank >= LEAST_EASY_RANK and observed.slots.size * rank**2 >= LEAST_EASY_WORK


def in_single(tree: Tree) -> Tree:
    return jax.tree.map(lambda x: x.astype(jnp.float32) if eqx.is_inexact_array(x) else x, tree)


def step(observed: Entries, count: Array, fit: Fit, tolerance: ArrayLike | None, max_inner_steps: Array) -> Fit:
    """Takes the Gauss-Newton step if it lowers the residual, and otherwise damps the next one more."""
    misfit = observed.residual(fit.point)
    before = misfit.norm() / observed.norm()
    damping = jnp.maximum(fit.multiplier * before**DAMPING_POWER, epsilon(before) ** 0.85)
    # A step can at best square the residual, and the last need only reach the goal.
    goal = GOAL * epsilon(before) if tolerance is None else tolerance / 5
    reduction = jnp.maximum(jnp.minimum(before / 2, LOOSEST_REDUCTION), jnp.minimum(divide(goal, before), 0.1))
    damping = damping * count / float(observed.shape[0] * observed.shape[1])

    def solve(misfit: Entries, point: SVD, damping: Array, reduction: Array) -> Tangent:
        return tangent_step(misfit, point, damping, tolerance=reduction, max_steps=max_inner_steps)

    def solve_in_single(misfit: Entries, point: SVD, damping: Array, reduction: Array) -> Tangent:
        unit = jax.lax.stop_gradient(jnp.maximum(before, epsilon(before)))  # so that no square underflows
        return jax.tree.map(lambda part: unit * part, solve(*in_single((misfit / unit, point, damping, reduction))))

    problem = misfit, fit.point, damping, reduction
    if observed.dtype != jnp.float32 and may_be_easy(observed, len(fit.point.s)):
        direction = jax.lax.cond(fit.is_easy, solve_in_single, solve, *problem)
    else:
        direction = solve(*problem)
    candidate = keep_leading(retract(fit.point, direction), fit.rank)
    after = observed.residual(candidate).norm() / observed.norm()

    ratio = divide(after, before)
    accepted = after < before
    residual = jnp.where(accepted, after, before)
    return Fit(
        select(accepted, candidate, fit.point),
        fit.rank,
        residual,
        residual * observed.norm() / jnp.sqrt(count),
        fit.multiplier * jnp.where(accepted, 1 / 3, 100),
        fit.poor_steps + ~(ratio < GOOD_REDUCTION),
        jnp.abs(ratio - 1) < STALLED,
        fit.is_easy,
    )
