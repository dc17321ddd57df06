"""Derivatives of a cost on the fixed-rank manifold, and of its minimiser.

Unlike `geometry.gradient`, these call the cost only with factors of the point's own rank. That is a third of the
work, and allows costs such as the nuclear norm, which are smooth only on the manifold.
"""

from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array, Float

from jaxcomp.geometry import SVD, Cost, Tangent, from_products
from jaxcomp.linalg import cg, scalars, trees
from jaxcomp.matrices.low_rank import LowRank

MAX_SOLVE_STEPS = 5000  # enough for a Hessian with a condition number of 1e5


class Point(NamedTuple):
    svd: SVD
    cost: Float[Array, ""]
    gradient: Tangent

    @classmethod
    def at(cls, cost: Cost, svd: SVD) -> "Point":
        """The factors' gradients are Z V and Zᵀ U Σ, so singular values are kept from zero, at rounding level."""
        svd = svd._replace(s=jnp.maximum(svd.s, scalars.epsilon(svd.s) * svd.s[0]))
        value, by_factor = jax.value_and_grad(cost)(LowRank(svd.left, svd.right))
        return cls(svd, value, from_products(svd, by_factor.left, scalars.divide(by_factor.right, svd.s[None])))

    @property
    def size(self) -> Float[Array, ""]:
        return scalars.norm(self.svd.s)

    @property
    def is_finite(self) -> Array:
        return jnp.isfinite(self.cost) & jnp.isfinite(norm(self.gradient))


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
        size, epsilon = norm(rhs), scalars.epsilon(minimum.s)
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
