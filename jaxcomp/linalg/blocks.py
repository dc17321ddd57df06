"""Stacks of small symmetric positive definite matrices, one for each row or column."""

from collections.abc import Sequence

import jax
import jax.numpy as jnp
import numpy as np
from jax.scipy.linalg import solve_triangular
from jaxtyping import Array, ArrayLike, Float

from jaxcomp.backend import tpu
from jaxcomp.backend.kernel import Definition, Kernel, by_platform
from jaxcomp.backend.precision import full_precision
from jaxcomp.linalg.scalars import divide, epsilon


def diagonal(square: Float[Array, "r r"]) -> Float[Array, " r"]:
    """As a slice, which XLA fuses into its reader. `jnp.diagonal` is a gather."""
    return jax.lax.slice(square.ravel(), (0,), (square.size,), (len(square) + 1,))


def add_diagonal(blocks: Float[Array, "... r r"], added: ArrayLike) -> Float[Array, "... r r"]:
    """Adds a scalar, or a vector of length r, to each block's diagonal."""
    matrix = jnp.reshape(added, (1, -1)) * np.eye(blocks.shape[-1], dtype=blocks.dtype)
    return blocks + jnp.broadcast_to(matrix.astype(blocks.dtype), blocks.shape)


def cholesky(blocks: Float[Array, "... r r"]) -> Float[Array, "... r r"]:
    """Lower Cholesky factors."""
    return _cholesky(_inflated(blocks))


@jax.custom_jvp
def _cholesky(blocks: Array) -> Array:
    return _on_gpu("cholesky", lambda blocks: (jax.lax.linalg.cholesky(blocks),), blocks, blocks.shape)[0]


@_cholesky.defjvp
@full_precision
def _cholesky_jvp(blocks: tuple[Array], changes: tuple[Array]) -> tuple[Array, Array]:
    factor, size = _cholesky(blocks[0]), blocks[0].shape[-1]
    whiten, halved = inverse_triangle(factor), np.tri(size, dtype=factor.dtype) - np.eye(size, dtype=factor.dtype) / 2
    whitened = whiten @ ((changes[0] + changes[0].mT) / 2) @ whiten.mT
    return factor, factor @ (whitened * jnp.broadcast_to(halved, factor.shape))


@jax.custom_jvp
def inverse_triangle(lower: Float[Array, "... r r"]) -> Float[Array, "... r r"]:
    """By forward substitution."""

    def definition(lower: Array) -> tuple[Array]:
        return (
            solve_triangular(
                lower, jnp.broadcast_to(jnp.eye(lower.shape[-1], dtype=lower.dtype), lower.shape), lower=True
            ),
        )

    return _on_gpu("invert_triangles", definition, lower, lower.shape)[0]


@inverse_triangle.defjvp
@full_precision
def _inverse_triangle_jvp(lower: tuple[Array], changes: tuple[Array]) -> tuple[Array, Array]:
    found = inverse_triangle(lower[0])
    return found, -found @ jnp.tril(changes[0]) @ found


def whitening(root: Float[Array, "r r"]) -> Float[Array, "r r"]:
    """The inverse of a `root`, which is zero in the components that are fixed."""
    is_fixed = diagonal(root) == 0
    return jnp.where(is_fixed[None], 0, inverse_triangle(add_diagonal(root, is_fixed)))


def _on_gpu(name: str, definition: Definition, blocks: Array, *shapes: tuple[int, ...]) -> Sequence[Array]:
    """A CPU leaves these to LAPACK. On a GPU a library's call would keep the loop around it out of a graph."""
    return Kernel(name, definition, shapes, blocks.shape[-1], 0, is_in_cpp=False)(blocks)


def _inflated(blocks: Array) -> Array:
    """The diagonal is raised by its rounding error, which could make a factorisation fail."""
    size = blocks.shape[-1]
    inflation = 1 + 4 * size**0.5 * epsilon(blocks) * jnp.eye(size, dtype=blocks.dtype)
    return blocks * jnp.broadcast_to(inflation, blocks.shape)


def root(covariance: Float[Array, "r r"]) -> Float[Array, "r r"]:
    """The Cholesky factor of a covariance in which some components may be fixed. Their rows are zero."""
    is_fixed = diagonal(covariance) == 0
    return jnp.where(is_fixed[:, None], 0, cholesky(add_diagonal(covariance, is_fixed)))


def inverse_root(blocks: Float[Array, "... r r"]) -> Float[Array, "... r r"]:
    """The inverse of each block's Cholesky factor."""
    return inverse_triangle(cholesky(blocks))


@jax.custom_jvp
def inverse(blocks: Float[Array, "... r r"]) -> Float[Array, "... r r"]:
    rank = blocks.shape[-1]
    kernel = Kernel("invert_blocks", _inverse, (blocks.shape,), rank, 2 * max(rank, 8) * blocks.size, ((0, 0),))
    return kernel(blocks)[0]


@inverse.defjvp
@full_precision
def _inverse_jvp(blocks: tuple[Array], changes: tuple[Array]) -> tuple[Array, Array]:
    found = inverse(blocks[0])
    return found, -found @ ((changes[0] + changes[0].mT) / 2) @ found


def _inverse(blocks: Array) -> tuple[Array]:
    return (by_platform(_inverse_on, blocks.shape, blocks),)


def _inverse_on(platform: str | None, blocks: Array) -> Array:
    if not tpu.pads(platform, blocks.shape[-1]):
        factor = inverse_root(blocks)
        return factor.mT @ factor

    def eliminate(j: Array, old: tuple[Array, Array, Array]) -> tuple[Array, Array, Array]:
        """With column j of the Cholesky factor, and row j of its inverse, in all blocks at once."""
        rest, right, found = old
        scale = rest[..., j, j, None, None] ** -0.5
        column, row = rest[..., j, None] * scale, right[..., j, None, :] * scale
        return rest - column * column.mT, right - column * row, found + row.mT * row

    identity = add_diagonal(0 * blocks, 1)
    return jax.lax.fori_loop(0, blocks.shape[-1], eliminate, (_inflated(blocks), identity, 0 * blocks))[2]


def precision(covariance: Float[Array, "r r"]) -> Float[Array, "r r"]:
    """The inverse of a covariance, which is zero in the components that are fixed."""
    is_fixed = diagonal(covariance) == 0
    return jnp.where(is_fixed[None], 0, inverse(add_diagonal(covariance, is_fixed)))


def apply(blocks: Float[Array, "lines r r"], vectors: Float[Array, "lines r"]) -> Float[Array, "lines r"]:
    """Multiplies each vector by its own block."""
    return Kernel("apply_blocks", _apply, (vectors.shape,), vectors.shape[1], 2 * blocks.size)(blocks, vectors)[0]


def _apply(blocks: Array, vectors: Array) -> tuple[Array]:
    return (tpu.product(blocks, vectors[..., None])[..., 0],)


def eigh(blocks: Float[Array, "... r r"]) -> Sequence[Array]:
    """The rising eigenvalues of positive semi-definite matrices, and their vectors."""
    return _on_gpu("eigh", jnp.linalg.eigh, blocks, blocks.shape[:-1], blocks.shape)


def pseudo_inverse(blocks: Float[Array, "lines r r"]) -> Float[Array, "lines r r"]:
    """Zero in the directions in which a block is singular to rounding."""
    values, vectors = eigh(blocks)
    inverses = divide(1, jnp.where(values > 20 * epsilon(values) * values[:, -1:], values, 0))
    return (vectors * inverses[:, None]) @ vectors.mT
