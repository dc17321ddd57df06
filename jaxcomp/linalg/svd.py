"""Thin singular value decompositions of matrices that are never formed.

JAX's derivatives of the SVD and of QR are NaN at equal or zero singular values and at dependent columns,
which is where solvers converge to. The derivatives here are finite there, and right for the matrix itself.
"""

import math
from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.custom_batching
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, ArrayLike, Float

from jaxcomp.backend.kernel import Kernel
from jaxcomp.backend.precision import full_precision
from jaxcomp.linalg import blocks, thin
from jaxcomp.linalg.scalars import divide, epsilon
from jaxcomp.support import checks

MOST_JACOBI = 48  # rows of a square matrix. On larger ones LAPACK is many times faster than the native kernel.


class SVD(NamedTuple):
    """The matrix `u @ diag(s) @ vt`, with orthonormal `u` and `v` and `s` in falling order."""

    u: Float[Array, "rows rank"]
    s: Float[Array, " rank"]
    vt: Float[Array, "rank cols"]

    @property
    def v(self) -> Float[Array, "cols rank"]:
        return self.vt.mT

    @property
    def left(self) -> Float[Array, "rows rank"]:
        """With `right`, the same matrix as two factors, so that it stands wherever a `LowRank` does."""
        return self.u * self.s[..., None, :]

    @property
    def right(self) -> Float[Array, "cols rank"]:
        return self.v

    def truncate(self, rank: int) -> "SVD":
        """The best approximation of that rank."""
        return SVD(self.u[..., :rank], self.s[..., :rank], self.vt[..., :rank, :])

    @full_precision
    def todense(self, *, max_bytes: float = checks.MAX_DENSE_BYTES) -> Float[Array, "rows cols"]:
        """The full matrix. Refuses one larger than `max_bytes`, 4 GiB by default."""
        size = math.prod(self.u.shape[:-1]) * self.vt.shape[-1] * self.u.dtype.itemsize
        what = f"A dense {self.u.shape[-2]} × {self.vt.shape[-1]} matrix"
        checks.fits_in_memory(what, size, "Work with the factors, or pass a larger max_bytes.", max_bytes)
        return self.left @ self.vt


def keep_leading(svd: SVD, count: ArrayLike) -> SVD:
    """Truncates to a traced rank: later singular values and vectors become zero, and shapes stay."""
    kept = jnp.arange(len(svd.s)) < count
    return SVD(svd.u * kept[None], svd.s * kept, svd.vt * kept[:, None])


def _svd(matrix: Array) -> SVD:
    *stack, rows, cols = matrix.shape
    size = min(rows, cols)
    shapes, is_in_cpp = (
        ((*stack, rows, size), (*stack, size), (*stack, size, cols)),
        not stack and rows == cols <= MOST_JACOBI,
    )
    return SVD(*Kernel("svd", _lapack_svd, shapes, 1, 20 * size**3, splits=False, is_in_cpp=is_in_cpp)(matrix))


def _lapack_svd(matrix: Array) -> SVD:
    """On a CPU a batch is taken one matrix at a time.

    jaxlib 0.9 spreads a batched SVD over the thread pool that is running it, and deadlocks if none is free.
    """

    def reduced(matrix: Array) -> tuple[Array, ...]:
        return tuple(jnp.linalg.svd(matrix, full_matrices=False))

    in_turn = jnp.vectorize(jax.custom_batching.sequential_vmap(reduced), signature="(m,n)->(m,k),(k),(k,n)")
    return SVD(*jax.lax.platform_dependent(matrix, cpu=in_turn, default=reduced))


@jax.custom_jvp
@full_precision
def svd_of_product(left: Float[Array, "rows rank"], right: Float[Array, "cols rank"]) -> SVD:
    (q_left, r_left), (q_right, r_right) = thin.qr(left), thin.qr(right)
    u, s, vt = _svd(r_left @ r_right.mT)
    if u.ndim == 2 and u.shape == vt.shape:
        return SVD(thin.times(q_left, u), s, thin.times(q_right, vt.T).T)
    return SVD(q_left @ u, s, vt @ q_right.mT)


@svd_of_product.defjvp
@full_precision
def _svd_of_product_jvp(factors: tuple[Array, Array], tangents: tuple[Array, Array]) -> tuple[SVD, SVD]:
    (left, right), (d_left, d_right) = factors, tangents
    svd = svd_of_product(left, right)
    times_v = d_left @ (right.mT @ svd.v) + left @ (d_right.mT @ svd.v)
    transposed_times_u = d_right @ (left.mT @ svd.u) + right @ (d_left.mT @ svd.u)
    return svd, _svd_tangent(svd, times_v, transposed_times_u)


def svd_on_host(left: ArrayLike, right: ArrayLike) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """`svd_of_product` as (u, s, v) in NumPy and float64, where a new shape costs no compilation."""
    (q_left, r_left), (q_right, r_right) = (np.linalg.qr(np.asarray(factor, float)) for factor in (left, right))
    u, s, vt = np.linalg.svd(r_left @ r_right.T)
    return q_left @ u, s, q_right @ vt.T


@jax.custom_jvp
def svd_of_matrix(matrix: Float[Array, "rows cols"]) -> SVD:
    return _svd(matrix)


@svd_of_matrix.defjvp
@full_precision
def _svd_of_matrix_jvp(matrix: tuple[Array], tangent: tuple[Array]) -> tuple[SVD, SVD]:
    svd = svd_of_matrix(matrix[0])
    return svd, _svd_tangent(svd, tangent[0] @ svd.v, tangent[0].mT @ svd.u)


def _svd_tangent(svd: SVD, times_v: Array, transposed_times_u: Array) -> SVD:
    """The change of the SVD for a change dX, given dX V and dXᵀ U.

    Vectors of equal singular values have no derivative. There U alone takes the whole change, so that
    the derivative of U Σ Vᵀ is still dX. Vectors of singular values at rounding level stay as they are.
    """
    u, s, v = svd.u, svd.s, svd.v
    core = u.mT @ times_v
    s_row, s_col = s[..., :, None], s[..., None, :]
    rounding = 10 * epsilon(s) * s_col[..., :1]
    inverse = divide(1, jnp.where(s_col > rounding, s_col, 0))
    is_tied = jnp.abs(s_col - s_row) <= jnp.maximum(epsilon(s) ** 0.5 * s_col, rounding)
    inverse_gap = divide(1, jnp.where(is_tied, 0, s_col - s_row))
    inverse_sum = divide(1, jnp.where(is_tied, 0, s_col + s_row))
    symmetric, skew = inverse_gap * (core + core.mT) / 2, inverse_sum * (core - core.mT) / 2
    is_other = jnp.broadcast_to(~jnp.eye(s.shape[-1], dtype=bool), core.shape)
    tied = (is_tied & is_other) * inverse * core
    d_u = u @ (symmetric + skew + tied) + (times_v - u @ core) * inverse
    d_v = v @ (symmetric - skew) + (transposed_times_u - v @ core.mT) * inverse
    return SVD(d_u, jnp.diagonal(core, axis1=-2, axis2=-1), d_v.mT)


@jax.custom_jvp
def orthonormal(columns: Float[Array, "rows rank"]) -> Float[Array, "rows rank"]:
    """An orthonormal basis of the columns. Its derivative is that of their span, so use nothing else of it."""
    return thin.qr(columns)[0]


@orthonormal.defjvp
@full_precision
def _orthonormal_jvp(columns: tuple[Array], tangent: tuple[Array]) -> tuple[Array, Array]:
    basis = orthonormal(columns[0])
    inverse = pseudo_inverse(basis.T @ columns[0], 10 * epsilon(basis))
    return basis, (tangent[0] - basis @ (basis.T @ tangent[0])) @ inverse


def pseudo_inverse(matrix: Float[Array, "rank rank"], cutoff: float) -> Float[Array, "rank rank"]:
    """Singular values at or below `cutoff` times the largest count as zero."""
    u, s, vt = svd_of_matrix(matrix)
    return vt.T * divide(1, jnp.where(s > cutoff * s[0], s, 0))[None] @ u.T


def divide_by_gram(matrix: Float[Array, "rows rank"], factor: Float[Array, "cols rank"]) -> Float[Array, "rows rank"]:
    """`matrix (factorᵀ factor)⁻¹`, where columns of the factor that are zero stay out of it."""
    gram = factor.T @ factor
    return matrix @ blocks.inverse(blocks.add_diagonal(gram, blocks.diagonal(gram) == 0))


def subspace_iteration(
    times: Callable[[Array], Array],
    transposed_times: Callable[[Array], Array],
    guess: Float[Array, "cols rank"],
    passes: int,
) -> SVD:
    """The leading singular triplets of an operator, refined from a guess of the right singular vectors."""

    def refine(_: int, factors: tuple[Array, Array]) -> tuple[Array, Array]:
        left = orthonormal(times(orthonormal(factors[1])))
        return left, transposed_times(left)

    left = jax.eval_shape(times, guess)
    return svd_of_product(*jax.lax.fori_loop(0, passes, refine, (jnp.zeros(left.shape, left.dtype), guess)))
