"""Steers XLA's CPU backend, which is several times slower on these kernels if left alone."""

import functools

import jax
import jax.numpy as jnp
from jaxtyping import Array

# XLA rewrites a longer reduction as a tree, which it does not fuse.
MAX_FUSED = 32


@functools.partial(jax.custom_jvp, nondiff_argnums=(1,))
def fused_sum(terms: Array, axis: int) -> Array:
    """`terms.sum(axis)` for a short axis, computed in one pass without writing the terms out.

    XLA hands sums that it recognises to a library, and first writes out their gathers and products.
    It does not recognise a − (−b).
    """
    return jax.lax.reduce(terms, jnp.zeros((), terms.dtype), lambda a, b: a - (-b), (axis,))


@fused_sum.defjvp
def _fused_sum_jvp(axis: int, terms: tuple[Array], tangents: tuple[Array]) -> tuple[Array, Array]:
    return fused_sum(terms[0], axis), jnp.sum(tangents[0], axis)


def pieces(length: int, longest: int = MAX_FUSED) -> list[slice]:
    """Splits an axis into even runs, by default such as `fused_sum` can take."""
    count = max(-(-length // longest), 1)
    return [slice(length * k // count, length * (k + 1) // count) for k in range(count)]


def stored(array: Array) -> Array:
    """Computes the array once. Fused into a reader that uses each number r times, it would be r times."""
    return jax.lax.optimization_barrier(array)
