"""Random factors, as pure functions of a key."""

import jax
import jax.numpy as jnp
from jaxtyping import Array, Float, PRNGKeyArray

from jaxcomp.linalg import thin

Factors = tuple[Float[Array, "rows rank"], Float[Array, "cols rank"]]


def gaussian(key: PRNGKeyArray, shape: tuple[int, int], rank: int) -> Factors:
    """Orthonormal bases of the ranges of two Gaussian matrices."""
    left, right = jnp.split(jax.random.normal(key, (sum(shape) * rank,)).reshape(-1, rank), [shape[0]])
    return _orthonormal(left), _orthonormal(right)


def power_law(key: PRNGKeyArray, shape: tuple[int, int], rank: int, decay: Float[Array, ""]) -> Factors:
    """Gaussian factors whose row i is scaled by i^-decay, so that a few lines hold most of the matrix."""
    left, right = (basis * (jnp.arange(1.0, len(basis) + 1) ** -decay)[:, None] for basis in gaussian(key, shape, rank))
    return left, right


def sparse(key: PRNGKeyArray, shape: tuple[int, int], rank: int, densities: Float[Array, " 2"]) -> Factors:
    """Each number is uniform between 0 and 1 with its factor's density as probability, and otherwise zero."""
    left, right = jnp.split(jax.random.uniform(key, (sum(shape), rank)), [shape[0]])
    # A uniform number that falls below the density is uniform there.
    return jnp.maximum(1 - left / densities[0], 0), jnp.maximum(1 - right / densities[1], 0)


def _orthonormal(matrix: Array) -> Array:
    """With the signs fixed, the basis is uniformly distributed and the same on every kind of device."""
    q, r = thin.qr(matrix)
    return q * jnp.where(jnp.diagonal(r) < 0, -1, 1)[None]
