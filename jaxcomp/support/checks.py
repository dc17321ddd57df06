"""Checks of what callers pass. Each error names the cause and the way out.

Types and shapes are always checked. Values are checked here only when they are known: the callers
turn bad traced values into a status.
"""

import numbers
import sys
import warnings
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from jaxcomp.backend.devices import whole
from jaxcomp.support.tracing import AnyArray, is_traced

MAX_DENSE_BYTES = 4 * 2**30
MAX_SIDE = 2**31 - 2  # indices are stored as int32
SMALLEST_TOLERANCE = 4  # epsilons: evaluating a residual errs by about this much
COARSEST = 10  # epsilons of their size. Values that vary by less keep one digit of it when they are rounded.
HOW_TO_USE_FLOAT64 = (
    'call jax.config.update("jax_enable_x64", True) at the start of the program, or set '
    "JAX_ENABLE_X64=1, and pass float64 values"
)


def place(where: AnyArray) -> tuple[tuple[int, ...], str]:
    """The first index at which `where` holds, and how to write it as a subscript."""
    index = tuple(int(i) for i in np.unravel_index(np.argmax(where), np.shape(where)))
    return index, f"[{', '.join(map(str, index))}]" if index else ""


def whole_number(name: str, value: Any, least: int = 1) -> int:
    if is_traced(value):
        raise TypeError(
            f"{name} sets the shapes of arrays, so it cannot be traced. Close over it, or name it in "
            "static_argnames of jax.jit."
        )
    if np.ndim(value) or np.asarray(value).dtype.kind not in "iu":
        raise TypeError(f"{name} must be an integer, but it is {value!r}.")
    if value < least:
        raise ValueError(f"{name} must be at least {least}, but it is {value}.")
    return int(value)


def rank(value: Any, shape: tuple[int, int]) -> int:
    rank = whole_number("rank", value)
    if rank > min(shape):
        raise ValueError(
            f"rank is {rank}, but a {shape[0]} × {shape[1]} matrix has rank at most {min(shape)}. Pass a lower rank."
        )
    return rank


def in_range(name: str, value: Any, low: float = 0, high: float = np.inf) -> None:
    """Checks a continuous option against closed bounds, unless it is traced."""
    if is_traced(value):
        return
    if np.ndim(value) or np.asarray(value).dtype.kind not in "iuf":
        raise TypeError(f"{name} must be a number, but it is {value!r}.")
    if not (np.isfinite(value) and low <= value <= high):
        allowed = f"finite and at least {low}" if high == np.inf else f"between {low} and {high}"
        raise ValueError(f"{name} must be {allowed}, but it is {value}.")


def positive(name: str, value: Any) -> None:
    in_range(name, value)
    if not is_traced(value) and value == 0:
        raise ValueError(f"{name} must be above 0, but it is {value}.")


def reachable(name: str, tolerance: Any, dtype: Any, how_to_use_float64: str = HOW_TO_USE_FLOAT64) -> None:
    smallest = SMALLEST_TOLERANCE * np.finfo(dtype).eps
    if tolerance is not None and not is_traced(tolerance) and 0 < tolerance < smallest:
        raise ValueError(
            f"{name} is {tolerance:g}, but {np.dtype(dtype)} cannot reach less than {smallest:.1e}. "
            f"Raise the tolerance{'' if np.dtype(dtype) == np.float64 else f', or {how_to_use_float64}'}."
        )


def one_of(name: str, value: Any, *choices: str) -> None:
    if not isinstance(value, str) or value not in choices:
        raise ValueError(f"{name} must be one of {', '.join(map(repr, choices))}, but it is {value!r}.")


def matrix_shape(shape: Any) -> tuple[int, int]:
    if not hasattr(shape, "__len__") or len(shape) != 2:
        raise ValueError(f"shape must be a pair (rows, cols), but it is {shape!r}.")
    rows, cols = (whole_number(f"shape[{axis}]", size) for axis, size in enumerate(shape))
    if max(rows, cols) > MAX_SIDE:
        raise ValueError(
            f"shape is {(rows, cols)}, but a side can be at most {MAX_SIDE}. If the indices are labels, "
            "number them from 0 with numpy.unique(labels, return_inverse=True)."
        )
    return rows, cols


def fits_in_memory(what: str, size: float, alternative: str, limit: float = MAX_DENSE_BYTES) -> None:
    if size > limit:
        needed = f"{size / 2**30:{',.0f' if size >= 2**37 else '.3g'}}"
        raise ValueError(f"{what} would need {needed} GiB, above the limit of {limit / 2**30:.3g} GiB. {alternative}")


def as_array(name: str, data: Any) -> AnyArray:
    """A NumPy array if the values are known, and otherwise a JAX array."""
    if is_traced(data):
        return jnp.asarray(data)
    if hasattr(data, "isna") and hasattr(data, "dtypes"):
        # NumPy would make Python objects of pandas' nullable numbers.
        dtypes = list(data.dtypes) if data.ndim == 2 else [data.dtypes]
        if all(dtype.kind in "biuf" for dtype in dtypes) and not all(isinstance(dtype, np.dtype) for dtype in dtypes):
            is_single = all(dtype.kind == "f" and dtype.itemsize <= 4 for dtype in dtypes)
            return data.to_numpy(np.float32 if is_single else float, na_value=np.nan)
    try:
        return np.ma.getdata(data, subok=False) if isinstance(data, np.ndarray) else np.asarray(data)
    except ValueError as error:
        raise ValueError(f"{name} is not rectangular. Pad its rows to one length with NaN.") from error


def refuse_complex(name: str, *arrays: AnyArray) -> None:
    if any(jnp.issubdtype(array.dtype, jnp.complexfloating) for array in arrays):
        raise TypeError(
            f"{name} holds complex numbers, and only real matrices are supported. The real matrix "
            "[[re, -im], [im, re]] holds the same information at twice the rank."
        )


def real_array(name: str, data: Any, hidden: AnyArray = False) -> AnyArray:
    """Real floating-point numbers. Whatever is not a number is an error, except where it is `hidden`."""
    array = as_array(name, data)
    refuse_complex(name, array)
    if array.dtype.kind in "OSUTMm":
        # NumPy turns every number of a list into text if one item is text.
        items = array if isinstance(data, np.ndarray) else np.asarray(data, dtype=object)
        array = _parse_objects(name, items, False if is_traced(hidden) else hidden)
    if not jnp.issubdtype(array.dtype, jnp.floating):
        return array.astype(jax.dtypes.canonicalize_dtype(float))
    return array.astype(np.float32) if array.dtype.itemsize < 4 else array


def _parse_objects(name: str, items: np.ndarray, hidden: AnyArray) -> np.ndarray:
    parsed = np.full(items.shape, np.nan)
    not_available = getattr(sys.modules.get("pandas"), "NA", None)
    for index, item in np.ndenumerate(items):
        if item is None or item is not_available or (np.shape(hidden) == items.shape and hidden[index]):
            continue
        is_real = isinstance(item, numbers.Number | np.bool_) and not isinstance(item, complex | np.timedelta64)
        if not is_real:
            shown = item.item() if isinstance(item, np.str_) else item
            raise TypeError(
                f"{name}{list(index) or ''} is {shown!r}, which is not a real number. Convert the values "
                "to numbers, with NaN for those that are missing."
            )
        parsed[index] = item
    return parsed


def finite_values(name: str, values: np.ndarray, kept: AnyArray) -> None:
    """Checks that the kept values are finite, and stay so in the precision that JAX will use."""
    bad = kept & ~np.isfinite(values)
    if bad.any():
        index, subscript = place(bad)
        raise ValueError(
            f"{name}{subscript} is {values[index]}, but observed values must be finite. Correct it, or "
            "leave that entry out."
        )
    limits = np.finfo(working_dtype(values))
    if limits.bits < 8 * values.dtype.itemsize and np.any(kept):
        sizes = np.where(kept, np.abs(values), 0)
        if sizes.max() > limits.max or 0 < sizes.max() < limits.tiny / limits.eps:
            index, subscript = place(sizes == sizes.max())
            raise ValueError(
                f"The largest value, {name}{subscript} = {values[index]:.3g}, is outside the range of "
                f"{limits.dtype}, in which JAX would compute. Rescale the values, or {HOW_TO_USE_FLOAT64}."
            )
        known = np.ma.masked_array(np.where(kept, values, 0), ~np.broadcast_to(kept, values.shape)) / (sizes.max() or 1)
        spread = min(float(np.ma.mean(known.std(axis))) for axis in range(values.ndim))
        if COARSEST * np.finfo(values.dtype).eps < spread < COARSEST * limits.eps:
            warnings.warn(lost_beside_offset(spread * sizes.max(), sizes.max(), limits.dtype), stacklevel=2)


def within_range(values: np.ndarray) -> np.ndarray:
    """In the precision that JAX will use, and rescaled if that could not hold the largest with all its digits."""
    limits, largest = np.finfo(working_dtype(values)), float(np.abs(values).max())
    if 0 < largest < np.inf and largest != (held := np.clip(largest, limits.tiny / limits.eps, limits.max)):
        values = values.astype(float) / largest * float(held)
    return values.astype(limits.dtype) if largest < np.inf else values


def lost_beside_offset(spread: float, size: float, dtype: Any) -> str:
    return (
        f"The values vary by about {spread:.2g} beside an offset of {size:.2g}, and {np.dtype(dtype)} cannot resolve "
        f"that, so the result loses some or all of it. Subtract the offset first"
        f"{'' if np.dtype(dtype) == np.float64 else f', or {HOW_TO_USE_FLOAT64}'}."
    )


def working_dtype(values: AnyArray) -> np.dtype:
    return jax.dtypes.canonicalize_dtype(np.float32 if values.dtype == np.float32 else np.float64)


def boolean_mask(mask: Any, shape: tuple[int, ...]) -> AnyArray:
    mask = as_array("mask", mask)
    if mask.shape != shape:
        raise ValueError(f"mask has shape {mask.shape}, but the values have shape {shape}. They must match.")
    if mask.dtype != bool and not is_traced(mask) and (bad := (mask != 0) & (mask != 1)).any():
        index, subscript = place(bad)
        raise ValueError(
            f"mask{subscript} is {mask[index]}, but a mask holds True where a value is observed and False elsewhere."
        )
    return mask.astype(bool)


def indices(name: str, data: Any, size: int, kept: AnyArray = True) -> AnyArray:
    """Integer indices below `size`, where they are `kept`. Elsewhere they may be anything."""
    index = as_array(name, data)
    if index.dtype.kind not in ("iu" if is_traced(index) else "iuf") and index.size:
        raise TypeError(
            f"{name} must hold integers, but its type is {index.dtype}. To number labels from 0, use "
            "numpy.unique(labels, return_inverse=True)."
        )
    if is_traced(index):
        index = index.astype(int)
        return jnp.where((index >= 0) & (index < size), index, size).astype(np.int32)
    good = (index >= 0) & (index < size)
    if index.dtype.kind == "f":
        good &= index == np.floor(index)
    if not is_traced(kept) and (bad := kept & ~good).any():
        first, subscript = place(bad)
        raise ValueError(
            f"{name}{subscript} is {index[first]}, but an index must be a whole number from 0 to {size - 1}. "
            "Indices start at 0 and do not wrap around: check them against the shape."
        )
    return np.where(good, index, size).astype(np.int32)


def values_at(values: Any, shape: tuple[int, ...], dtype: Any) -> jax.Array:
    """Values for positions of that shape."""
    array = real_array("values", values)
    try:
        np.broadcast_shapes(array.shape, shape)
    except ValueError:
        raise ValueError(
            f"values has shape {array.shape}, and the positions {shape}. Give one value for each."
        ) from None
    return jnp.asarray(array, dtype)


def query(rows: Any, cols: Any, shape: tuple[int, int]) -> tuple[jax.Array, jax.Array]:
    """Positions to read, broadcast together."""
    rows, cols = whole(rows, cols)
    rows, cols = indices("rows", rows, shape[0]), indices("cols", cols, shape[1])
    try:
        common = np.broadcast_shapes(rows.shape, cols.shape)
    except ValueError:
        raise ValueError(
            f"rows has shape {rows.shape} and cols has shape {cols.shape}, which do not broadcast. For a "
            "block, pass rows[:, None] and cols[None, :]."
        ) from None
    rows, cols = (index if is_traced(index) else jax.device_put(index) for index in (rows, cols))
    return jnp.broadcast_to(rows, common), jnp.broadcast_to(cols, common)
