"""Weight operators of iteratively reweighted least squares (IRLS), and their smoothing schedules."""

import equinox as eqx
import jax.numpy as jnp
from jaxtyping import Array, ArrayLike, Float

from jaxcomp.backend.precision import full_precision
from jaxcomp.geometry import Tangent, embed, project
from jaxcomp.linalg.scalars import epsilon
from jaxcomp.linalg.svd import SVD, keep_leading
from jaxcomp.support import shapes

__all__ = ["OneSided", "TwoSided", "entrywise", "shrink_geometrically", "shrink_to_tail"]


class TwoSided(eqx.Module):
    """MatrixIRLS's weight operator (Kümmerle and Mayrink Verdun 2021, Definition 2.1).

    In the singular bases of `point` it multiplies coefficient (i, j) by
    (max(σᵢ, ε) max(σⱼ, ε))^(p/2 − 1). `p = 0` is the paper's log-det objective, and `0 < p ≤ 1` the
    Schatten-p quasi-norm. `point` must hold every singular value above ε, which is `smoothing`.
    """

    point: SVD
    smoothing: ArrayLike
    p: ArrayLike = 0.0

    @property
    def active(self) -> SVD:
        """The point with zeros for the triplets at or below ε. The weights differ only on its tangents."""
        return keep_leading(self.point, jnp.sum(self.point.s > self.smoothing))

    @property
    def largest(self) -> Array:
        """ε^(p − 2): the weight of everything outside the active tangent space."""
        return jnp.asarray(self.smoothing, self.point.s.dtype) ** (self.p - 2)

    @property
    def relative(self) -> Tangent:
        """The weights on the active tangent space over `largest`, shaped to multiply a `Tangent`."""
        side = jnp.power(self.smoothing / jnp.maximum(self.point.s, self.smoothing), 1 - self.p / 2)
        return Tangent(side[:, None] * side[None], side[None], side[None])

    @full_precision
    def __call__(self, matrix: Float[Array, "rows cols"]) -> Float[Array, "rows cols"]:
        """Applies the operator to a dense matrix. `least_squares.weighted_step` never needs to."""
        active, relative = self.active, self.relative
        part = project(active, matrix)
        relief = Tangent(
            (1 - relative.core) * part.core,
            (1 - relative.left) * part.left,
            (1 - relative.right) * part.right,
        )
        return self.largest * (matrix - embed(active, relief).todense())


class OneSided(eqx.Module):
    """W = (XᵀX + γ I)^(p/2 − 1), the weights of IRLS-p (Adams, Kassab and Needell, section 2.3).

    X is `point` and γ is `smoothing`. Singular values that `point` lacks count as zero.
    """

    point: SVD
    smoothing: ArrayLike
    p: ArrayLike = 1.0

    @property
    def largest(self) -> Array:
        """γ^(p/2 − 1): the weight of the directions that X does not have."""
        return jnp.asarray(self.smoothing, self.point.s.dtype) ** (self.p / 2 - 1)

    @full_precision
    def spared(self, matrix: Float[Array, "rows cols"]) -> Float[Array, "rows cols"]:
        """`matrix @ (I − W / largest)`: what a gradient step of size 1 / largest leaves of the matrix."""
        shapes.check("It needs as many columns as the point.", matrix=(matrix, (..., len(self.point.v))))
        relative = (self.smoothing / (self.point.s**2 + self.smoothing)) ** (1 - self.p / 2)
        return (matrix @ self.point.v) * (1 - relative)[None] @ self.point.vt

    def __call__(self, matrix: Float[Array, "rows cols"]) -> Float[Array, "rows cols"]:
        """`matrix @ W`."""
        return self.largest * (matrix - self.spared(matrix))


def entrywise(values: Array, smoothing: ArrayLike, q: ArrayLike = 1.0) -> Array:
    """(values² + ε)^(q/2 − 1): weights under which a sum of squares stands for the ℓ_q norm. ε is `smoothing`."""
    return (values**2 + smoothing) ** (q / 2 - 1)


def shrink_geometrically(smoothing: Array, ratio: ArrayLike) -> Array:
    """The schedule γ ← ratio γ for a squared quantity of unit size. It stops at rounding level."""
    return jnp.maximum(ratio * smoothing, epsilon(smoothing) ** 2)


def shrink_to_tail(smoothing: ArrayLike, singular_values: Float[Array, " k"], rank: int) -> Array:
    """MatrixIRLS's schedule, ε ← min(ε, σ_{rank+1}) (equation 6). A missing singular value counts as 0."""
    return jnp.minimum(smoothing, jnp.max(singular_values[rank:], initial=0))
