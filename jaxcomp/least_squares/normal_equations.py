"""Solves the normal equations of a fit over the tangent space at U S Vᵀ."""

from collections.abc import Callable

import jax
import jax.numpy as jnp
from jaxtyping import Array, ArrayLike, Float

from jaxcomp.backend.precision import full_precision
from jaxcomp.geometry import Tangent
from jaxcomp.linalg import blocks, cg, thin
from jaxcomp.linalg.scalars import epsilon
from jaxcomp.linalg.svd import SVD
from jaxcomp.linalg.trees import add_scaled, vdot
from jaxcomp.matrices.entries import Entries
from jaxcomp.matrices.low_rank import LowRank

# (A, B) for the tangent vector A Vᵀ + U Bᵀ. The core is counted twice, and in return the normal
# equations are nearly block diagonal, with one block for each row of A and of B.
Pair = tuple[Float[Array, "rows rank"], Float[Array, "cols rank"]]

# Epsilons. Below this tolerance, rounding error in the directions that a pair counts twice would be amplified.
TIGHTEST = 100


def as_tangent(point: SVD, pair: Pair) -> Tangent:
    a, b = pair
    a_along, b_along = thin.inner(point.u, a), thin.inner(point.v, b)
    return Tangent(a_along + b_along.T, a - thin.times(point.u, a_along), b - thin.times(point.v, b_along))


def guarded_grams(pattern: Entries, right: Array, ridge: ArrayLike) -> Float[Array, "rows rank rank"]:
    """Each row's block, with a trace of ridge added so that it can be inverted however few its entries."""
    grams = pattern.ones().row_grams(right)
    typical = blocks.diagonal(thin.mean(grams))
    guard = jnp.where(typical > 0, epsilon(right) ** 0.75 * typical, 1)
    return blocks.add_diagonal(grams, ridge + guard)


@full_precision
def row_inverses(
    observed: Entries, right: Float[Array, "cols rank"], ridge: ArrayLike = 0.0
) -> Float[Array, "rows rank rank"]:
    """(Σⱼ rightⱼ rightⱼᵀ + diag(ridge))⁻¹ for each row, summed over the row's observed columns.

    A trace of ridge is always added, so that rows with too few entries stay finite.
    """
    return blocks.inverse(guarded_grams(observed, right, ridge))


def solve_penalized(
    pattern: Entries,
    u: Array,
    v: Array,
    rhs: Pair,
    penalty: Callable[[Pair], Pair],
    penalty_diagonal: ArrayLike,
    tolerance: ArrayLike,
    max_steps: ArrayLike,
) -> Pair:
    """With any penalty added to the operator, by conjugate gradients preconditioned by each line's own block."""
    by_row, by_col = row_inverses(pattern, v, penalty_diagonal), row_inverses(pattern.T, u, penalty_diagonal)
    return cg.conjugate_gradient(
        lambda pair: add_scaled(pattern.normal(u, v, *pair), 1, penalty(pair)),
        rhs,
        precondition=lambda pair: (blocks.apply(by_row, pair[0]), blocks.apply(by_col, pair[1])),
        restrict=lambda pair: _without_gauge(u, v, pair),
        tolerance=jnp.maximum(tolerance, TIGHTEST * epsilon(u)),
        max_steps=max_steps,
    )


def solve_damped(
    pattern: Entries,
    u: Array,
    v: Array,
    rhs: Pair,
    damping: tuple[ArrayLike, ArrayLike],
    tolerance: ArrayLike,
    max_steps: ArrayLike,
) -> Pair:
    """With a multiple of the identity added to each side.

    Rows then couple only to columns, so the longer side is eliminated. A step on what remains costs as much
    as one of `solve_penalized`, and does the work of two.
    """
    if len(u) > len(v):
        return solve_damped(pattern.T, v, u, rhs[::-1], damping[::-1], tolerance, max_steps)[::-1]
    transposed = pattern.T
    by_row, by_col = row_inverses(pattern, v, damping[0]), row_inverses(transposed, u, damping[1])

    def best_b(a: Array, rhs_b: Array | float) -> Array:
        return blocks.apply(by_col, rhs_b - transposed.sample(LowRank(v, a)) @ u)

    def reduced(a: Array) -> Array:
        return pattern.normal(u, v, a, best_b(a, 0))[0] + damping[0] * a

    def solve(_: Callable, rhs: Pair) -> Pair:
        rhs_a, rhs_b = rhs = _without_gauge(u, v, rhs)
        a_alone, b_alone = blocks.apply(by_row, rhs_a), blocks.apply(by_col, rhs_b)
        a = cg.iterate(
            reduced,
            rhs_a - pattern.sample(LowRank(u, b_alone)) @ v,
            lambda a: blocks.apply(by_row, a),
            jnp.maximum(tolerance, TIGHTEST * epsilon(u)),
            max_steps,
            reference=vdot(rhs, (a_alone, b_alone)),
        )
        return a, best_b(a, rhs_b)

    def operator(pair: Pair) -> Pair:
        a, b = pattern.normal(u, v, *pair)
        return a + damping[0] * pair[0], b + damping[1] * pair[1]

    return jax.lax.custom_linear_solve(operator, rhs, solve, symmetric=True)


def _without_gauge(u: Array, v: Array, pair: Pair) -> Pair:
    """Removes (u R, −v Rᵀ), which stands for no tangent, and so cannot be solved for."""
    shift = (u.T @ pair[0] - pair[1].T @ v) / 2
    return pair[0] - u @ shift, pair[1] + v @ shift.T
