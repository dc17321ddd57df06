"""Columns of Python objects."""

import decimal
import numbers
import sys
import warnings
from collections.abc import Sequence
from typing import Any

import numpy as np

from jaxcomp.support.numerals import Notation
from jaxcomp.tables.containers.base import LARGEST_EXACT_INTEGER, TOO_LONG

DECIMAL_DIGITS = 38  # the most that Arrow's and polars' usual decimals hold


def is_number(item: Any) -> bool:
    return isinstance(item, numbers.Real | decimal.Decimal) and not isinstance(item, bool)


def is_absent(item: Any) -> bool:
    pandas = sys.modules.get("pandas")
    return item is None or item is np.ma.masked or (pandas is not None and (item is pandas.NA or item is pandas.NaT))


def read(name: Any, items: Sequence[Any] | np.ndarray) -> np.ndarray | str:
    """The numbers in the column, or the kind of thing that it holds instead."""
    values, others = np.full(len(items), np.nan), {}
    for row, item in enumerate(items):
        if isinstance(item, numbers.Integral) and abs(int(item)) >= LARGEST_EXACT_INTEGER:
            return TOO_LONG
        if is_number(item):
            values[row] = item
        elif not is_absent(item):
            others[row] = item
    notation = Notation()
    strays = [row for row, item in others.items() if not (isinstance(item, str) and notation.is_missing(item.strip()))]
    count = np.sum(~np.isnan(values))
    if not others or (count and not strays):
        return values
    if count >= max(len(strays), 1):
        raise TypeError(
            f"Row {strays[0]} of column {name!r} is {others[strays[0]]!r}, among numbers. Correct it, or replace it "
            "by NaN to have it filled."
        )
    # One word in a file makes a reader take the whole column for text.
    words = [row for row, item in others.items() if not isinstance(item, str) or not _is_numeral(item)]
    if 0 < len(words) <= len(others) / 2:
        warnings.warn(
            f"Column {name!r} is text and is not filled, though most of it reads as numbers: row {words[0]} is "
            f"{others[words[0]]!r}. To fill it, convert it to numbers.",
            stacklevel=2,
        )
    return "boolean" if all(isinstance(item, bool | np.bool_) for item in others.values()) else "text"


def are_floats(items: Sequence[Any] | np.ndarray) -> bool:
    """Whether float64 can take the place of these objects. Decimals are chosen to avoid it."""

    def is_float(item: Any) -> bool:
        if isinstance(item, numbers.Integral):
            return abs(int(item)) < LARGEST_EXACT_INTEGER
        return not isinstance(item, decimal.Decimal) and (item != item or float(item) == item)

    return all(map(is_float, filter(is_number, items)))


def merged(items: Sequence[Any] | np.ndarray, new: np.ndarray, is_new: np.ndarray, scale: int | None = None) -> Any:
    """The objects with some replaced: among decimals by decimals, of `scale` places if the column's type says so."""
    result = np.fromiter(items, object, len(items))
    fills = new[is_new].tolist()
    if scale is not None or any(isinstance(item, decimal.Decimal) for item in items):
        texts = (repr(fill) if scale is None else f"{round(fill, scale):.{max(scale, 0)}f}" for fill in fills)
        fills = [None if text == "nan" else decimal.Decimal(text) for text in texts]
    result[is_new] = fills
    return result


def _is_numeral(text: str) -> bool:
    return not Notation().is_word(text.strip()) and not Notation().is_missing(text.strip())
