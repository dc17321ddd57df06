"""A TPU pads an array's last axis to 128 numbers, and the one before to 8.

Its compiler is free to put the long axis last, except where an array meets a gather, a scatter or a batched product.
"""

from collections.abc import Callable

import jax
from jax.experimental import layout
from jaxtyping import Array

LANES = 128


def is_short(length: int) -> bool:
    """Whether the code being traced is for an accelerator, and a product along an axis of this length is so bound by
    memory that it is best fused with its neighbours. A library's product would need copies in its own order.
    """
    return 2 * length < LANES and jax.default_backend() != "cpu"


def pads(length: int) -> bool:
    """Whether the code being traced is for a TPU, and a last axis of this length would more than double an array."""
    return is_short(length) and jax.default_backend() == "tpu"


def on_flat_rows(function: Callable[..., Array], *arrays: Array) -> Array:
    """A gather or scatter of the arrays' rows. Where a TPU would pad each part of a row, the rows are made flat."""
    shape = arrays[0].shape[1:]
    if len(shape) < 2 or not pads(shape[-1]):
        return function(*arrays)
    # A reshape with the long axis first would itself be padded.
    found = function(*(array.T.reshape(-1, len(array)).T for array in arrays))
    return found.T.reshape(*shape[::-1], *found.shape[-2::-1]).T


def long_axis_last(array: Array) -> Array:
    """For a broadcast that leaves a branch, to which the compiler would give the default order."""
    if not pads(array.shape[-1]):
        return array
    return layout.with_layout_constraint(array, layout.Layout(tuple(reversed(range(array.ndim)))))
