"""The change of basis that gives two factors the same diagonal second moment (Moore 1981)."""

import jax.numpy as jnp
from jaxtyping import Array, Bool, Float

from jaxcomp.backend.kernel import Kernel
from jaxcomp.linalg import blocks
from jaxcomp.linalg.scalars import epsilon
from jaxcomp.linalg.svd import svd_of_matrix
from jaxcomp.linalg.trees import frozen

Square = Float[Array, "rank rank"]


def balance(of_u: Square, of_v: Square, is_kept: Bool[Array, " rank"]) -> tuple[Square, Square, Float[Array, " rank"]]:
    """From the second moments of U and V: A, B and s, where U A and V B both have the second moment diag(s).

    Their product is that of the kept components, and s falls. No result may depend on the basis: it has no derivative.
    """
    rank = len(is_kept)
    kernel = Kernel("balance", _balance, (of_u.shape, of_v.shape, (rank,)), 1, 20 * rank**3, splits=False, indices=1)
    first, second, sizes = kernel(is_kept, *frozen((of_u, of_v)))
    return first, second, sizes


def _balance(is_kept: Array, *moments: Array) -> tuple[Array, Array, Array]:
    root_u, root_v = (blocks.root(jnp.where(is_kept[:, None] & is_kept[None], moment, 0)) for moment in moments)
    left, sizes, right = svd_of_matrix(root_u.T @ root_v)
    # A component that rounding has lost is kept at that level, where it does no harm.
    sizes = jnp.where(jnp.arange(len(sizes)) < jnp.sum(is_kept), jnp.maximum(sizes, epsilon(sizes) * sizes[0]), 0)

    def basis(root: Array, rotation: Array) -> Array:
        return blocks.whitening(root).T @ (rotation * jnp.sqrt(sizes)[None])

    return basis(root_u, left), basis(root_v, right.T), sizes
