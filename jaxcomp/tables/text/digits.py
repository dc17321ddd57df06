"""Writes new numbers as the cells of their column are written."""

import math
import re
from collections.abc import Iterable
from typing import NamedTuple

import numpy as np
import scipy.special

from jaxcomp.support.numerals import Unit

# No number is written to more digits of its column's spread than this.
DIGITS = 6
# A fill keeps its digits if rounding would move it by more than this many of its standard deviations.
LOST = 5
SAMPLE_VALUES = 1000
_GROUPS = re.compile(r"[0-9]([^0-9eE+-])[0-9]{3}(?![0-9])")


class Precision(NamedTuple):
    """Of a column's values."""

    decimals: int  # the most that any has
    figures: int  # the same, of significant ones
    finest: int  # the decimals past which nothing matters

    @classmethod
    def of(cls, values: np.ndarray) -> "Precision":
        values = values[~np.isnan(values)]
        values = np.unique(values[:: 1 + len(values) // (10 * SAMPLE_VALUES)])
        values = values[:: 1 + len(values) // SAMPLE_VALUES]
        parts = [f"{abs(value):.14e}".split("e") for value in values.tolist() if value]
        sizes = np.array([(len(digits.rstrip("0")) - 1, int(power)) for digits, power in parts] or [(1, 0)])
        figures, powers = sizes.T
        decimals, largest = max(int(np.max(figures - 1 - powers)), 0), np.abs(values).max(initial=0)
        spread = largest * (values / largest).std() if len(values) > 1 else 0
        finest = DIGITS - math.floor(math.log10(spread)) if spread else decimals + DIGITS
        # Small numbers of many decimals beside large ones of few were cut to a number of figures.
        is_cut = figures.max() < powers.max() + 1 + decimals and np.mean(figures == figures.max()) > 0.5
        return cls(decimals, int(figures.max()) if is_cut else 17, finest)

    def rounded(self, estimates: np.ndarray, level: float) -> np.ndarray:
        """Values to the column's digits, unless that would lose an exact one, and intervals that still hold them."""
        fine = _rounded(estimates, np.full(estimates.shape[1], self.finest))
        powers = np.floor(np.log10(np.where(fine[0], np.abs(fine[0]), 1))).astype(int)
        coarse = _rounded(estimates[0], np.minimum(np.clip(self.figures - 1 - powers, 0, self.decimals), self.finest))
        deviation = (estimates[2] - estimates[1]) / 2 / scipy.special.ndtri((1 + level) / 2)
        value = np.where(np.abs(coarse - estimates[0]) > LOST * deviation, fine[0], coarse)
        return np.array([value, np.minimum(fine[1], value), np.maximum(fine[2], value)])


class Style(NamedTuple):
    """Of a column's text."""

    decimal: str
    unit: Unit = Unit()
    decimals: int = 0  # to which zeros are added
    group: str = ""  # between thousands
    exponent: str = ""  # its letter, if every cell has one

    @classmethod
    def of(cls, cells: Iterable[str], decimal: str, unit: Unit) -> "Style":
        """From some cells that hold numbers."""
        cells = list(cells)
        wholes, _, rests = zip(*(cell.partition(decimal) for cell in cells or [""]), strict=True)
        counts = {len(rest) - len(rest.lstrip("0123456789")) for rest in rests}
        group = next((found[1] for found in map(_GROUPS.search, wholes) if found), "")
        exponent = next((letter for letter in "eE" if cells and all(re.search(rf"\d{letter}", c) for c in cells)), "")
        return cls(decimal, unit, min(counts) if len(counts) == 1 else min(*counts, 1), group, exponent)

    def write(self, value: float) -> str:
        decimal, (before, after, _), decimals, group, exponent = self
        if (
            not (before or group or exponent)
            and float(text := f"{value + 0.0:.{decimals}f}") == value
            and len(text) < 17
        ):
            return text.replace(".", decimal) + after  # the usual case, and the fast one
        text = np.format_float_scientific(abs(value), trim="-") if exponent else repr(abs(value))
        if "e" in text and not exponent and decimals > 1:
            text = np.format_float_positional(abs(value))
        digits, _, power = text.partition("e")
        whole, _, part = digits.partition(".")
        whole = f"{int(whole):,}".replace(",", group) if group else whole
        part = part.rstrip("0").ljust(decimals, "0")
        return f"{'-' * (value < 0)}{before}{whole}{part and decimal}{part}{power and (exponent or 'e')}{power}{after}"


def _rounded(values: np.ndarray, decimals: np.ndarray) -> np.ndarray:
    """NumPy's rounding is exact only while a float holds the power of ten."""
    if np.all(np.abs(decimals) <= 22):
        up, down = 10.0 ** np.maximum(decimals, 0), 10.0 ** np.maximum(-decimals, 0)
        return np.rint(values * up / down) * down / up
    return np.vectorize(lambda value, count: round(float(value), int(count)), otypes=[float])(values, decimals)
