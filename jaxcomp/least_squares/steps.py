"""One function for each kind of step: by rows, along a line, of least norm, over the tangent space, and weighted."""

from typing import Literal, NamedTuple, get_args

import jax
import jax.numpy as jnp
from jaxtyping import Array, ArrayLike, Float

from jaxcomp.backend.precision import full_precision
from jaxcomp.geometry import Tangent, embed, project
from jaxcomp.least_squares.normal_equations import (
    Pair,
    as_tangent,
    guarded_grams,
    row_inverses,
    solve_damped,
    solve_penalized,
)
from jaxcomp.linalg import blocks
from jaxcomp.linalg.cg import conjugate_gradient
from jaxcomp.linalg.lsqr import lsqr
from jaxcomp.linalg.scalars import divide, epsilon, sqrt
from jaxcomp.linalg.svd import SVD
from jaxcomp.linalg.trees import add_scaled
from jaxcomp.matrices.entries import Entries
from jaxcomp.matrices.low_rank import Factored, LowRank
from jaxcomp.support import checks, shapes
from jaxcomp.weights import TwoSided

Scaling = Literal["none", "columns", "blocks", "block-columns"]


class SparsePlusLowRank(NamedTuple):
    """The matrix `sparse + low_rank`, which is never formed."""

    sparse: Entries
    low_rank: LowRank

    @property
    def T(self) -> "SparsePlusLowRank":
        return SparsePlusLowRank(self.sparse.T, self.low_rank.T)

    def __matmul__(self, columns: Float[Array, "cols k"]) -> Float[Array, "rows k"]:
        return self.sparse @ columns + self.low_rank @ columns


@full_precision
def fit_rows(observed: Entries, right: Float[Array, "cols rank"], ridge: ArrayLike = 0.0) -> Float[Array, "rows rank"]:
    """The left factor that minimises ‖P_Ω(left rightᵀ) − observed‖² + ridge ‖left‖², row by row.

    For the right factor, pass `observed.T`.
    """
    inverses = row_inverses(observed, right, ridge)
    left = blocks.apply(inverses, observed @ right)
    # One refinement removes the guard's bias and the error of the normal equations.
    return left + blocks.apply(inverses, observed.residual(LowRank(left, right)) @ right - ridge * left)


def line_step(residual: Entries, direction: Factored) -> Float[Array, ""]:
    """The t that minimises ‖t P_Ω(direction) − residual‖ (Vandereycken 2013, Algorithm 5)."""
    along = residual.sample(direction)
    return divide(along.inner(residual), along.inner(along))


@full_precision
def minimum_norm_step(
    observed: Entries,
    u: Float[Array, "rows rank"],
    v: Float[Array, "cols rank"],
    *,
    scaling: Scaling = "none",
    start: Pair | None = None,
    tolerance: ArrayLike = 0.0,
    max_steps: ArrayLike = 4000,
) -> Pair:
    """The (A, B) of least norm among those that minimise ‖P_Ω(A vᵀ + u Bᵀ) − observed‖, by LSQR.

    Args:
        scaling: "columns" scales the system's columns to unit norm, and the norm that is least with them.
            "blocks" preconditions each line and then removes (u R, −v Rᵀ), which changes no fit. That is
            the answer of "none", in far fewer steps, if the pattern determines the matrix.
            "block-columns" is to "columns" as "blocks" is to "none".
        start: A guess. Only those two can use one and keep the norm least.
        tolerance: The reduction of the gradient to reach. 0 runs to rounding error.
    """
    checks.one_of("scaling", scaling, *get_args(Scaling))
    reason = "The factors need one rank, and a row for each line of the entries."
    shapes.check(reason, u=(u, (observed.shape[0], None)), v=(v, (observed.shape[1], u.shape[-1])))
    if start is not None:
        shapes.check("The start is a pair with the shapes of u and v.", A=(start[0], u.shape), B=(start[1], v.shape))
    is_fast = scaling.startswith("block")
    roots = [_scaling_roots(side, crossing, scaling) for side, crossing in ((observed, v), (observed.T, u))]

    def unscale(pair: Pair) -> Pair:
        return blocks.apply(roots[0], pair[0]), blocks.apply(roots[1], pair[1])

    def sample(pair: Pair) -> Entries:
        return observed.sample(LowRank(pair[0], v) + LowRank(u, pair[1]))

    def adjoint(slots: Array) -> Pair:
        entries = observed.like(slots)
        return blocks.apply(roots[0].mT, entries @ v), blocks.apply(roots[1].mT, entries.T @ u)

    start = start if is_fast else None
    target = observed if start is None else observed - sample(start)
    found = unscale(lsqr(lambda x: sample(unscale(x)).slots, adjoint, target.slots, tolerance, max_steps))
    if not is_fast:
        return found
    costs = (observed.ones() @ v**2, observed.ones().T @ u**2) if scaling == "block-columns" else (1, 1)
    return _shortest_gauge(u, v, found if start is None else add_scaled(start, 1, found), costs)


def _shortest_gauge(u: Array, v: Array, pair: Pair, costs: tuple[ArrayLike, ArrayLike]) -> Pair:
    """Adds the (u R, −v Rᵀ) that leaves the least sum of squares, each times its cost."""

    def move(shift: Array) -> Pair:
        return u @ shift, -v @ shift.T

    def slope(pair: Pair) -> Array:
        return u.T @ (costs[0] * pair[0]) - (costs[1] * pair[1]).T @ v

    rank = u.shape[1]
    shift = conjugate_gradient(
        lambda shift: slope(move(shift)), -slope(pair), tolerance=100 * epsilon(u), max_steps=3 * rank**2
    )
    return add_scaled(pair, 1, move(shift))


def _scaling_roots(pattern: Entries, crossing: Array, scaling: str) -> Float[Array, "lines rank rank"]:
    """For each line, the matrix that takes LSQR's variables to the line's own."""
    identity = jnp.eye(crossing.shape[1], dtype=crossing.dtype)[None]
    if scaling.startswith("block"):
        return blocks.inverse_root(guarded_grams(pattern, crossing, 0.0)).mT
    if scaling == "columns":
        return identity * divide(1, sqrt(pattern.ones() @ crossing**2))[:, None]
    return jnp.broadcast_to(identity, (pattern.shape[0], *identity.shape[1:]))


@full_precision
def tangent_step(
    residual: Entries,
    point: SVD,
    damping: ArrayLike = 0.0,
    *,
    tolerance: ArrayLike = 1e-3,
    max_steps: ArrayLike = 300,
) -> Tangent:
    """The Gauss-Newton step: the tangent vector A Vᵀ + U Bᵀ that best fits `residual`.

    It minimises ‖P_Ω(A Vᵀ + U Bᵀ) − residual‖² + damping (‖A‖² + ‖B‖²) by preconditioned conjugate
    gradients, until their residual has shrunk by `tolerance`.
    """
    rhs = residual @ point.v, residual.T @ point.u
    return as_tangent(point, solve_damped(residual, point.u, point.v, rhs, (damping, damping), tolerance, max_steps))


@full_precision
def weighted_step(
    observed: Entries,
    weights: TwoSided,
    regularization: ArrayLike = 0.0,
    *,
    start: LowRank | None = None,
    tolerance: ArrayLike = 1e-2,
    max_steps: ArrayLike = 500,
) -> SparsePlusLowRank:
    """Minimises ⟨X, W X⟩ subject to P_Ω X = observed (Kümmerle and Mayrink Verdun 2021, Algorithm 2).

    With `regularization` λ > 0 it minimises λ ⟨X, W X⟩ + ‖P_Ω X − observed‖² instead. Conjugate
    gradients begin at `start`, usually the last step's `low_rank`, and shrink its error by `tolerance`.
    """
    point = weights.active
    softening = 1 + regularization * weights.largest
    # The diagonal of equation 14: ε² / (σᵢσⱼ − ε²) at p = 0 and λ = 0. Inactive parts stay zero anyway.
    diagonal = jax.tree.map(lambda w: softening * w / jnp.maximum(1 - w, 1e-3 * epsilon(w) ** 0.5), weights.relative)

    def weigh(tangent: Tangent) -> Pair:
        weighted = jax.tree.map(jnp.multiply, diagonal, tangent)
        return point.u @ weighted.core + weighted.left, point.v @ weighted.core.T + weighted.right

    guess = project(point, LowRank(point.left, point.right) if start is None else start)
    misfit = observed.residual(embed(point, guess))
    rhs = add_scaled((misfit @ point.v, misfit.T @ point.u), -1, weigh(guess))

    def penalty(pair: Pair) -> Pair:
        return weigh(as_tangent(point, pair))

    correction = solve_penalized(observed, point.u, point.v, rhs, penalty, diagonal.left[0], tolerance, max_steps)
    low_rank = embed(point, guess + as_tangent(point, correction))
    return SparsePlusLowRank(observed.residual(low_rank) / softening, low_rank)
