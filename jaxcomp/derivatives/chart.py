"""Coordinates around a factored matrix in which neither its gauge nor its condition number shows."""

from typing import NamedTuple

from jaxtyping import Array, Bool, Float

from jaxcomp.least_squares.normal_equations import Pair
from jaxcomp.linalg.scalars import divide
from jaxcomp.linalg.trees import frozen
from jaxcomp.matrices.low_rank import LowRank


class Chart(NamedTuple):
    """A pair (A, B) stands for the change A vᵀ + u Bᵀ of the matrix.

    `u` and `v` are the singular vectors, but written as the factors times constants. So higher
    derivatives see smooth products and no decomposition. Spare components have zero columns.
    """

    u: Float[Array, "rows rank"]
    v: Float[Array, "cols rank"]
    to_u: Float[Array, "rank rank"]  # u = left @ to_u
    to_v: Float[Array, "rank rank"]
    sizes: Float[Array, " rank"]
    is_active: Bool[Array, " rank"]

    def factor_changes(self, pair: Pair) -> LowRank:
        """The changes of the two factors, in the shape of the matrix's own pytree."""
        return LowRank(pair[0] @ self.to_v.T, pair[1] @ self.to_u.T)


def chart_at(matrix: LowRank, resolution: Float[Array, ""]) -> Chart:
    """Components below `resolution` times the largest count as spare."""
    fixed = frozen(matrix)
    u, s, vt = fixed.svd()
    is_active = s > resolution * s[0]
    inverse = divide(1, s * is_active)[None]
    to_u, to_v = fixed.right.T @ vt.T * inverse, fixed.left.T @ u * inverse
    return Chart(matrix.left @ to_u, matrix.right @ to_v, to_u, to_v, s, is_active)
