"""Brings the caller's weights, which may be of any size and far apart, to a size of about 1."""

from typing import NamedTuple

import jax.numpy as jnp
from jaxtyping import Array, Float

from jaxcomp.kernels.side import Slots
from jaxcomp.linalg.scalars import divide, epsilon
from jaxcomp.linalg.trees import frozen

# Times their geometric mean. Larger weights pin their entries, which must not then stand for all in a norm or a mean.
PINNED = 100


class Relative(NamedTuple):
    weights: Slots
    capped: Slots  # their mean is 1
    unit: Float[Array, ""]  # the caller's weight that has become 1


def relative(weights: Slots) -> Relative:
    """Those of 0 stay so, and are not counted."""
    is_used, largest = weights > 0, frozen(jnp.max(weights))
    count = jnp.sum(is_used, dtype=weights.dtype)
    # Within this range every precision and its inverse are finite.
    shares = jnp.where(is_used, jnp.maximum(divide(weights, largest), jnp.finfo(weights.dtype).tiny ** 0.5), 0)
    capped = jnp.minimum(shares, PINNED * jnp.exp(divide(jnp.log(jnp.where(is_used, shares, 1)).sum(), count)))
    mean = divide(capped.sum(), count)
    return Relative(jnp.minimum(divide(shares, mean), epsilon(weights) ** -2), divide(capped, mean), largest * mean)
