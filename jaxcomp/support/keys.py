"""Checks random keys, which travel as their data wherever only plain arrays can go."""

from typing import Any

import jax
import numpy as np
from jaxtyping import PRNGKeyArray


def is_key(dtype: Any) -> bool:
    return jax.dtypes.issubdtype(dtype, jax.dtypes.prng_key)


def as_plain(array: Any) -> jax.Array:
    return jax.random.key_data(array) if is_key(array.dtype) else array


def checked_key(key: Any) -> PRNGKeyArray:
    dtype = getattr(key, "dtype", None)
    if dtype == np.uint32 and key.ndim == 1:
        return jax.random.wrap_key_data(key)
    if dtype is None or not is_key(dtype) or key.ndim:
        raise TypeError(f"key must be one JAX random key, such as jax.random.key(0), but it is {key!r}.")
    return key
