"""The manifold of matrices of one rank, as in Vandereycken (2013), section 2.

A point is an `SVD`, X = U Σ Vᵀ, which `LowRank.svd()` gives. Every function is pure and forms nothing
of size rows × columns.
"""

from collections.abc import Callable
from typing import NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
from jaxtyping import Array, ArrayLike, Float, PRNGKeyArray

from jaxcomp.backend.precision import full_precision
from jaxcomp.linalg import thin, trees
from jaxcomp.linalg.scalars import divide, epsilon
from jaxcomp.linalg.svd import SVD
from jaxcomp.matrices.entries import Entries
from jaxcomp.matrices.low_rank import LowRank
from jaxcomp.support import shapes

__all__ = [
    "SVD",
    "Tangent",
    "TaylorCheck",
    "embed",
    "gradient",
    "hessian",
    "inner",
    "project",
    "retract",
    "taylor_check",
    "transport",
]

Ambient = Entries | LowRank | Float[Array, "rows cols"]
# A smooth function of the matrix alone: it must accept any factors of it, with any number of columns.
Cost = Callable[[LowRank], Float[Array, ""]]


class Tangent(eqx.Module):
    """The matrix U core Vᵀ + left Vᵀ + U rightᵀ, with Uᵀ left = 0 and Vᵀ right = 0.

    Tangents at the same point add, subtract and scale.
    """

    core: Float[Array, "rank rank"]
    left: Float[Array, "rows rank"]
    right: Float[Array, "cols rank"]

    def __add__(self, other: "Tangent") -> "Tangent":
        return jax.tree.map(jnp.add, self, other)

    def __sub__(self, other: "Tangent") -> "Tangent":
        return jax.tree.map(jnp.subtract, self, other)

    def __neg__(self) -> "Tangent":
        return jax.tree.map(jnp.negative, self)

    def __mul__(self, factor: ArrayLike) -> "Tangent":
        return jax.tree.map(lambda part: part * factor, self)

    __rmul__ = __mul__


@full_precision
def project(point: SVD, matrix: Ambient) -> Tangent:
    """The orthogonal projection P_T of a sparse, factored or dense matrix on the tangent space."""
    shapes.check("It needs the shape of the point.", matrix=(matrix, (len(point.u), len(point.v))))
    return from_products(point, matrix @ point.v, matrix.T @ point.u)


@full_precision
def embed(point: SVD, tangent: Tangent) -> LowRank:
    """The tangent vector as a matrix, of twice the rank."""
    _check_tangent(tangent, point.u, point.v)
    left = jnp.hstack([thin.times(point.u, tangent.core) + tangent.left, point.u])
    return LowRank(left, jnp.hstack([point.v, tangent.right]))


@full_precision
def inner(first: Tangent, second: Tangent) -> Float[Array, ""]:
    """The Frobenius inner product of two tangents at the same point."""
    _check_tangent(second, first.left, first.right)
    return trees.vdot(first, second)


def retract(point: SVD, tangent: Tangent) -> SVD:
    """The closest point of the manifold to X + tangent.

    [U, left] is orthogonalised as a whole: trusting Uᵀ left = 0 lets orthogonality drift.
    """
    _check_tangent(tangent, point.u, point.v)
    moved = Tangent(jnp.diag(point.s) + tangent.core, tangent.left, tangent.right)
    return embed(point, moved).svd().truncate(len(point.s))


def transport(origin: SVD, tangent: Tangent, target: SVD) -> Tangent:
    """Carries a tangent at `origin` to `target` by projection."""
    return project(target, embed(origin, tangent))


@full_precision
def gradient(cost: Cost, point: SVD) -> Tangent:
    """The Riemannian gradient, by automatic differentiation of the cost."""
    return from_products(point, *_gradient_times(cost, LowRank(point.left, point.right), point.u, point.v))


@full_precision
def hessian(cost: Cost, point: SVD, tangent: Tangent) -> Tangent:
    """The Riemannian Hessian applied to a tangent (Proposition 2.3), by automatic differentiation."""
    here, along = LowRank(point.left, point.right), embed(point, tangent)

    def products(distance: Array) -> tuple[Array, Array]:
        return _gradient_times(cost, here + LowRank(distance * along.left, along.right), point.u, point.v)

    zero = jnp.zeros((), point.s.dtype)
    flat = jax.jvp(products, (zero,), (zero + 1,))[1]
    # The manifold bends by 1 / σ, and the part of the Euclidean gradient that is normal to it feels that.
    inverse = divide(1, point.s)[None]
    left, right = _gradient_times(cost, here, tangent.left * inverse, tangent.right * inverse)
    bent = Tangent(0 * tangent.core, left - point.u @ (point.u.T @ left), right - point.v @ (point.vt @ right))
    return from_products(point, *flat) + bent


class TaylorCheck(NamedTuple):
    """How fast the cost leaves its Taylor models along a random retracted ray."""

    gradient_slope: Float[Array, ""]  # of `linear_error` against `steps`, on log scales: 2 if the gradient is right
    hessian_slope: Float[Array, ""]  # of `quadratic_error`: 3 if the Hessian is right too
    steps: Float[Array, " steps"]
    linear_error: Float[Array, " steps"]
    quadratic_error: Float[Array, " steps"]


@full_precision
def taylor_check(
    cost: Cost,
    point: SVD,
    key: PRNGKeyArray,
    *,
    own_gradient: Callable[[SVD], Tangent] | None = None,
    own_hessian: Callable[[SVD, Tangent], Tangent] | None = None,
) -> TaylorCheck:
    """Tests a hand-written gradient and Hessian, or the automatic ones, against the cost itself.

    A slope is NaN if its model is exact to rounding at every step. Use float64.
    """
    sizes = len(point.u), len(point.v)
    left, right = (
        jax.random.normal(part, (size, len(point.s)), point.s.dtype)
        for part, size in zip(jax.random.split(key), sizes, strict=True)
    )
    ray = project(point, LowRank(left, point.v) + LowRank(point.u, right))
    ray = ray * (point.s[-1] / jnp.sqrt(inner(ray, ray)))
    slope = inner(gradient(cost, point) if own_gradient is None else own_gradient(point), ray)
    curvature = inner(hessian(cost, point, ray) if own_hessian is None else own_hessian(point, ray), ray)

    def along_ray(step: Array) -> Array:
        moved = retract(point, ray * step)
        return cost(LowRank(moved.left, moved.right))

    steps = jnp.logspace(-0.5, -8, 31, dtype=point.s.dtype)
    costs = jax.lax.map(along_ray, jnp.append(steps, 0))
    linear = costs[:-1] - costs[-1] - steps * slope
    errors = jnp.abs(linear), jnp.abs(linear - steps**2 / 2 * curvature)
    rounding = 1e3 * epsilon(steps) * jnp.max(jnp.abs(costs))

    def order(error: Array) -> Array:
        """Read off at the smallest steps above rounding error, where the leading term rules."""
        usable = error[1:] > rounding
        smallest = usable & (jnp.cumsum(usable[::-1])[::-1] <= 5)
        return jnp.nanmedian(jnp.where(smallest, jnp.diff(jnp.log(error)) / jnp.diff(jnp.log(steps)), jnp.nan))

    return TaylorCheck(order(errors[0]), order(errors[1]), steps, *errors)


def _check_tangent(tangent: Tangent, u: Array, v: Array) -> None:
    shapes.check(
        "A tangent needs the size and the rank of the point where it is used. `transport` carries it there.",
        core=(tangent.core, (u.shape[1], u.shape[1])),
        left=(tangent.left, u.shape),
        right=(tangent.right, v.shape),
    )


def from_products(point: SVD, times_v: Array, transposed_times_u: Array) -> Tangent:
    """The projection of the matrix Z, given Z V and Zᵀ U."""
    core = thin.inner(point.u, times_v)
    return Tangent(core, times_v - thin.times(point.u, core), transposed_times_u - thin.times(point.v, core.T))


def _gradient_times(cost: Cost, matrix: LowRank, left: Array, right: Array) -> tuple[Array, Array]:
    """Z right and Zᵀ left for the Euclidean gradient Z, which is never formed."""

    def moved(a: Array, b: Array) -> Array:
        return cost(matrix + LowRank(a, right) + LowRank(left, b))

    return jax.grad(moved, (0, 1))(jnp.zeros_like(left), jnp.zeros_like(right))
