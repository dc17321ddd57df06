"""Derivatives of a cost on the fixed-rank manifold, and of its minimiser.

Unlike `geometry.gradient`, these call the cost only with factors of the point's own rank. That is a third of the
work, and allows costs such as the nuclear norm, which are smooth only on the manifold.
"""

from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array, ArrayLike, Float, Int

from jaxcomp.geometry import SVD, Cost, Tangent, from_products
from jaxcomp.linalg import cg, scalars, thin, trees
from jaxcomp.linalg.svd import keep_leading
from jaxcomp.matrices.low_rank import LowRank

MAX_SOLVE_STEPS = 5000  # enough for a Hessian with a condition number of 1e5
RESOLUTION = 16  # epsilons of the largest singular value: a few times what a retraction rounds it by


class Point(NamedTuple):
    svd: SVD
    cost: Float[Array, ""]
    gradient: Tangent
    steepness: Float[Array, ""]  # its norm, whose square would overflow or vanish long before the cost does

    @classmethod
    def at(cls, cost: Cost, svd: SVD, rank: ArrayLike) -> "Point":
        """Components past `rank`, and those lost in rounding, become zero. The gradient is that at the lower rank."""
        is_kept = (jnp.arange(len(svd.s)) < rank) & ~(svd.s <= RESOLUTION * scalars.epsilon(svd.s) * svd.s[0])
        svd = keep_leading(svd, is_kept.sum())
        value, by_factor = jax.value_and_grad(cost)(LowRank(svd.left, svd.right))
        # The factors' gradients are Z V and Zᵀ U Σ.
        left, right = (jnp.where(is_kept[None], part, 0) for part in (by_factor.left, by_factor.right))
        rough = from_products(svd, left, scalars.divide(right, svd.s[None]))
        # The two products round apart. At a minimum that leaves a part along V, in which the Hessian sees no curvature.
        gradient = Tangent(rough.core, rough.left, rough.right - thin.times(svd.v, thin.inner(svd.v, rough.right)))
        return cls(svd, value, gradient, scalars.norm(jnp.concatenate(jax.tree.leaves(gradient))))

    @property
    def descent(self) -> Tangent:
        """The steepest, of norm 1."""
        return self.gradient * scalars.divide(-1, self.steepness)

    @property
    def rank(self) -> Int[Array, ""]:
        return jnp.sum(self.svd.s > 0, dtype=jnp.int32)

    @property
    def size(self) -> Float[Array, ""]:
        return scalars.norm(self.svd.s)

    @property
    def weakest(self) -> Float[Array, ""]:
        return self.svd.s[self.rank - 1]

    @property
    def is_finite(self) -> Array:
        return jnp.isfinite(self.cost) & jnp.isfinite(self.steepness)


def norm(tangent: Tangent) -> Float[Array, ""]:
    return jnp.sqrt(trees.vdot(tangent, tangent))


def orthographic(point: SVD, tangent: Tangent) -> LowRank:
    """The orthographic retraction (Absil and Malick 2012), to second order. Zero components stay zero.

    It is a polynomial in the tangent, and the Hessian of a cost along it is the Riemannian one.
    """
    u, v, inverse = point.u, point.v, scalars.divide(1, point.s)[None]
    left = point.left + tangent.left + u @ (tangent.core - u.T @ tangent.left)
    right = (tangent.right - v @ (v.T @ tangent.right)) * inverse
    return LowRank(left * (inverse > 0), v + right - right @ tangent.core.T * inverse)


def hessian(cost: Cost, point: SVD) -> Callable[[Tangent], Tangent]:
    """The Riemannian Hessian. What its products have in common is computed once."""
    return jax.linearize(_gradient_around(cost, point), _zero(point))[1]


def with_implicit_derivative(cost: Cost, minimum: SVD) -> LowRank:
    """The same matrix, which moves with whatever the cost depends on so that the gradient stays zero."""

    def solve(hessian: Callable[[Tangent], Tangent], rhs: Tangent) -> Tangent:
        size, epsilon = scalars.norm(jnp.concatenate(jax.tree.leaves(rhs))), scalars.epsilon(minimum.s)
        unit = rhs * scalars.divide(1, size)
        change = cg.iterate(hessian, unit, lambda residual: residual, epsilon**0.6, MAX_SOLVE_STEPS)
        # Where the minimum is not isolated there is no solution, and no number would be right.
        return change * jnp.where(norm(hessian(change) - unit) <= epsilon**0.3, size, jnp.nan)

    def transposable(hessian: Callable[[Tangent], Tangent], rhs: Tangent) -> Tangent:
        return jax.lax.custom_linear_solve(hessian, rhs, solve, symmetric=True)

    root = jax.lax.custom_root(_gradient_around(cost, minimum), _zero(minimum), lambda _, zero: zero, transposable)
    return orthographic(minimum, root)


def _gradient_around(cost: Cost, point: SVD) -> Callable[[Tangent], Tangent]:
    return jax.grad(lambda tangent: cost(orthographic(point, tangent)))


def _zero(point: SVD) -> Tangent:
    return Tangent(*map(jnp.zeros_like, (jnp.diag(point.s), point.u, point.v)))
