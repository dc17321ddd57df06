"""What filling a file asks for and gives back, in either layout."""

import itertools
import shlex
from collections.abc import Iterable, Iterator, Mapping
from typing import Any, NamedTuple

import numpy as np

from jaxcomp.support import numerals
from jaxcomp.tables.bounds import Pair
from jaxcomp.tables.text.digits import Style
from jaxcomp.tables.text.records import Delimited
from jaxcomp.tables.text.sheet import Sheet

# A spreadsheet runs a cell that starts with one of these as a formula.
FORMULA_STARTS = ("=", "+", "-", "@", "\t", "\r")
BLOCK = 1 << 16


class Request(NamedTuple):
    rank: int | None
    bounds: Pair | Mapping[str, Pair] | None
    level: float


class Interval(NamedTuple):
    row: str
    column: str
    value: float
    low: float
    high: float


class Outcome(NamedTuple):
    """The lines and the intervals are composed as they are read, once."""

    lines: Iterable[str]
    intervals: Iterable[Interval]
    report: list[str]
    warnings: list[Warning]


def unpacked(*arrays: np.ndarray) -> Iterator[tuple[Any, ...]]:
    """Like `zip`, of Python's own numbers, which are faster to use and too large to hold all at once."""
    for start in range(0, len(arrays[0]), BLOCK):
        yield from zip(*(array[start : start + BLOCK].tolist() for array in arrays), strict=True)


def as_text(label: str, decimal: str) -> str:
    """With the mark that keeps a spreadsheet from running it."""
    is_risky = label.startswith(FORMULA_STARTS) and numerals.read(label, decimal) is None
    return "'" * is_risky + label


def without_mark(label: str) -> str:
    return label[1:] if label.startswith("'") and label.startswith(FORMULA_STARTS, 1) else label


def interval_lines(sheet: Sheet, intervals: Iterable[Interval]) -> Iterator[str]:
    """A file with the sheet's own separator and decimal mark."""
    dialect, style = Delimited(sheet.dialect.separator), Style(sheet.notation.decimal)
    rows = (
        [as_text(row, style.decimal), as_text(column, style.decimal), *map(style.write, numbers)]
        for row, column, *numbers in intervals
    )
    return (dialect.joined(cells) + sheet.newline for cells in itertools.chain([list(Interval._fields)], rows))


def option_for_marker(text: str, name: str | None) -> str:
    return f"--missing {text if name is None else shlex.quote(f'{name}={text}')}"
