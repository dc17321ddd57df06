"""Vector arithmetic on pytrees of arrays."""

import equinox as eqx
import jax
import jax.numpy as jnp
from jaxtyping import Array, ArrayLike, DTypeLike

from jaxcomp.backend.control import Tree
from jaxcomp.linalg import thin


def vdot(first: Tree, second: Tree) -> Array:
    pairs = zip(jax.tree.leaves(first), jax.tree.leaves(second), strict=True)
    return jnp.asarray(sum(thin.dot(a, b) for a, b in pairs))


def add_scaled(base: Tree, factor: ArrayLike, direction: Tree) -> Tree:
    return jax.tree.map(lambda x, d: x + factor * d, base, direction)


def zeros_of(shapes: Tree) -> Tree:
    """Zeros of the shapes and dtypes that `jax.eval_shape` gives."""
    return jax.tree.map(lambda x: jnp.zeros(x.shape, x.dtype), shapes)


def frozen(tree: Tree) -> Tree:
    """`stop_gradient` on the floating-point arrays. Options that are Python numbers stay so."""
    return jax.tree.map(lambda x: jax.lax.stop_gradient(x) if eqx.is_inexact_array(x) else x, tree)


def in_dtype(dtype: DTypeLike, tree: Tree) -> Tree:
    """The floating-point arrays are converted."""
    return jax.tree.map(lambda x: x.astype(dtype) if eqx.is_inexact_array(x) else x, tree)
