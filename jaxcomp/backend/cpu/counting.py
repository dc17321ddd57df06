"""Sorts known positions into slots with `cpp/packing.h`."""

import ctypes
import math

import numpy as np

from jaxcomp.backend.cpu import library

ALIGNMENT = 64  # bytes, at which JAX takes an array over without copying it

Side = tuple[np.ndarray, np.ndarray, tuple[int, ...]]  # each line's first slot, its length, and the slots' shape
Links = tuple[np.ndarray, np.ndarray]  # each slot's crossing line, and its twin


def degrees(line: np.ndarray, kept: np.ndarray, lines: int) -> np.ndarray:
    counts, line, kept = np.zeros(lines, np.int32), _plain(line), np.ascontiguousarray(kept, bool)
    library.function("count")(ctypes.c_int64(len(line)), line.ctypes, kept.ctypes, ctypes.c_int64(lines), counts.ctypes)
    if counts.sum() != np.count_nonzero(kept):
        raise ValueError(f"Some indices are not between 0 and {lines - 1}.")
    return counts


def link(rows: np.ndarray, cols: np.ndarray, kept: np.ndarray, *sides: Side) -> tuple[Links, Links, np.ndarray]:
    """Both sides' links, and the place in the list of each of the rows' slots. `degrees` must have counted them."""
    rows, cols, kept, source = _plain(rows), _plain(cols), np.ascontiguousarray(kept, bool), _full(sides[0][2], 0)
    by_row, by_col = ((_full(shape, -1), _full(shape, 0)) for *_, shape in sides)
    arrays = [
        (_plain(starts), _plain(lengths), np.empty(len(starts), np.int32), *links)
        for (starts, lengths, _), links in zip(sides, (by_row, by_col), strict=True)
    ]
    slots = (ctypes.byref(_Slots(len(own[0]), own[-1].size, tuple(x.ctypes.data for x in own))) for own in arrays)
    library.function("link")(ctypes.c_int64(len(rows)), rows.ctypes, cols.ctypes, kept.ctypes, *slots, source.ctypes)
    return by_row, by_col, source


class _Slots(ctypes.Structure):
    _fields_ = ("lines", ctypes.c_int64), ("slots", ctypes.c_int64), ("arrays", ctypes.c_void_p * 5)


def _plain(indices: np.ndarray) -> np.ndarray:
    return np.ascontiguousarray(indices, np.int32)


def _full(shape: tuple[int, ...], value: int) -> np.ndarray:
    memory = np.full(math.prod(shape) + ALIGNMENT, value, np.int32)
    return memory[-memory.ctypes.data % ALIGNMENT // memory.itemsize :][: math.prod(shape)].reshape(shape)
