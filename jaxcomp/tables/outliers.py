"""Finds the cells and the rows of a narrow table that look wrong, by how far the rest of a row misses a cell."""

from typing import NamedTuple

import numpy as np

from jaxcomp.tables import warping
from jaxcomp.tables.entries import Suspects
from jaxcomp.tables.gaussian import Rows
from jaxcomp.tables.warping import Sketch

FENCE = 3  # Tukey's "far out", in interquartile ranges
SUSPICIOUS = 5  # standard deviations of the column's errors, past which a cell is set aside until it is judged
MOST_IN_A_ROW = 4
# A row's own errors say how erratic it is. The table's count for this many cells beside them.
TYPICAL_CELLS = 4
REFITS = 2
LEAST_ERROR = 8  # upper quartiles of its column's errors, which for Gaussian ones are 9 standard deviations
VALLEY = 4  # an octave of errors with this many times fewer than a higher one
FEWEST_ERRORS = 10
# A row is erratic if most of its cells are missed by this many standard deviations, as one Gaussian cell in 15,000 is.
# Until it is judged, half as much sets it aside, since such rows widen the fit that they are part of.
ERRATIC = 4
FEWEST_IN_A_ROW = 3  # of two cells that disagree, one may be right


class Screen(NamedTuple):
    sketch: Sketch
    gross: np.ndarray  # a smaller error is no great matter, however closely the columns are tied
    suspicious: np.ndarray  # these two are in predicted standard deviations
    thresholds: np.ndarray

    def judge(self, values: np.ndarray) -> tuple[Suspects, np.ndarray]:
        """The cells that look wrong, and each row's misfit. A row is judged on its own."""
        is_aside, sizes, expected, raw = self._set_aside(self.sketch.standardise(values))
        rows, cols = cells = np.nonzero(is_aside & (sizes > self.thresholds))
        return Suspects(rows, cols, values[cells], self.sketch.restore(expected[cells], cols)), self._misfit(raw, 1)

    def _misfit(self, sizes: np.ndarray, least: float) -> np.ndarray:
        """The median of each row's errors, in their columns' typical deviations or `least` predicted ones."""
        counts, typical = np.sum(~np.isnan(sizes), 1), np.maximum(self.suspicious / SUSPICIOUS, least)
        medians = np.sort(sizes / typical, 1)[np.arange(len(sizes)), (counts - 1) // 2]
        return np.where(counts >= FEWEST_IN_A_ROW, medians, 0)

    def _set_aside(self, values: np.ndarray) -> tuple[np.ndarray, ...]:
        """The doubtful cells, each cell's error in its row's deviations, its prediction, and that error in the table's.

        A wrong cell makes its whole row look wrong, so a row gives up its worst cell and is looked at again.
        """
        kept, expected, sizes = values.copy(), np.empty_like(values), np.empty_like(values)
        rows = np.arange(len(values))
        for removed in range(MOST_IN_A_ROW + 1):
            expected[rows], variance = Rows(kept[rows]).leave_one_out(self.sketch.gaussian)
            errors, is_kept = np.abs(values[rows] - expected[rows]), ~np.isnan(kept[rows])
            sizes[rows] = errors / np.sqrt(variance)
            is_doubtful = is_kept & (errors > self.gross) & (sizes[rows] > self.suspicious)
            again = is_doubtful.any(1) & (is_kept.sum(1) > removed + (removed > 0)) & (removed < MOST_IN_A_ROW)
            rows = rows[again]
            kept[rows, np.argmax(np.where(is_doubtful[again], sizes[rows], 0), 1)] = np.nan
        is_kept = ~np.isnan(kept)
        squares = np.where(is_kept, sizes, 0) ** 2
        others = (TYPICAL_CELLS + squares.sum(1)[:, None] - squares) / (
            TYPICAL_CELLS + is_kept.sum(1)[:, None] - is_kept
        )
        is_aside = ~is_kept & (np.abs(values - expected) > self.gross)
        return is_aside, sizes / np.sqrt(np.maximum(others, 1)), expected, sizes


def fit(values: np.ndarray) -> tuple[Screen, np.ndarray, tuple[Sketch, Sketch]]:
    """The screen, the table without the cells and rows that look wrong, and the sketches of that."""
    # Wrong cells would widen the model until they fit it, so the far ones are left out from the start.
    left_out = at_first = np.stack([_is_far_out(column) for column in values.T], 1)
    # Only a power's curve carries on into a tail that it has not seen.
    sketches = warping.sketches(np.where(left_out, np.nan, values), only_powers=bool(left_out.any()))
    sketch = sketches[1]
    for refits in range(REFITS + 1):
        standardised = sketch.standardise(values)
        is_telling = np.stack([_is_telling(column) for column in values.T], 1)
        mean, variance = Rows(np.where(left_out, np.nan, standardised)).leave_one_out(sketch.gaussian)
        medians = np.array(
            [np.median(sizes) for sizes in _columns(abs(standardised - mean) / variance**0.5, is_telling)]
        )
        gross = np.array([_quartile_range(np.unique(column)) for column in _columns(standardised, ~np.isnan(values))])
        screen = Screen(sketch, gross, SUSPICIOUS * medians / 0.6745, np.zeros(0))
        is_aside, sizes, _, raw = screen._set_aside(standardised)
        doubted = is_aside | _whole_rows(values, screen._misfit(raw, 1 / 2) > ERRATIC)
        if refits == REFITS or np.array_equal(doubted, left_out):
            break
        left_out = doubted
        sketch = Sketch.of(np.where(left_out, np.nan, values), sketch.warp, sketch.gaussian)

    is_erratic = _whole_rows(values, screen._misfit(raw, 1) > ERRATIC)
    is_telling &= ~is_erratic
    screen = screen._replace(thresholds=np.array([_threshold(column) for column in _columns(sizes, is_telling)]))
    is_wrong = is_erratic | (is_aside & (sizes > screen.thresholds))
    sound = np.where(is_wrong, np.nan, values)
    return screen, sound, warping.sketches(sound, sketch.gaussian) if (is_wrong | at_first).any() else sketches


def _whole_rows(values: np.ndarray, chosen: np.ndarray) -> np.ndarray:
    """Their known cells, except in a column that would no longer vary without them."""
    rest = values[~chosen]
    varies = np.fmin.reduce(rest, initial=np.inf) < np.fmax.reduce(rest, initial=-np.inf)
    return ~np.isnan(values) & chosen[:, None] & varies


def _threshold(sizes: np.ndarray) -> float:
    """The size beyond which errors are wrong. A heavy tail thins out steadily, and wrong cells lie past a valley."""
    if len(sizes) < FEWEST_ERRORS:
        return np.inf
    sizes = np.sort(sizes)
    least = LEAST_ERROR * max(sizes[3 * len(sizes) // 4], 1)
    starts = np.r_[least / 2, sizes[sizes > least / 2]]
    counts = np.searchsorted(sizes, 2 * starts, "right") - np.searchsorted(sizes, starts, "right")
    is_valley = VALLEY * counts[:-1] <= np.maximum.accumulate(counts[:0:-1])[::-1]
    # Among rows that the fit has not seen, a heavy tail goes on.
    return float(2 * starts[np.argmax(is_valley)] if is_valley.any() else max(least, 4 * sizes[-1]))


def _columns(table: np.ndarray, chosen: np.ndarray) -> list[np.ndarray]:
    return [column[wanted] for column, wanted in zip(table.T, chosen.T, strict=True)]


def _quartile_range(levels: np.ndarray) -> float:
    return float(levels[-1 - len(levels) // 4] - levels[len(levels) // 4])


def _is_far_out(column: np.ndarray) -> np.ndarray:
    """By the distinct values, so that a column of mostly zeros has a range too."""
    levels = np.unique(column[~np.isnan(column)])
    reach = FENCE * _quartile_range(levels)
    return (column < levels[len(levels) // 4] - reach) | (column > levels[-1 - len(levels) // 4] + reach)


def _is_telling(column: np.ndarray) -> np.ndarray:
    """The errors at a value that most cells share, such as zero, say nothing of those at other values."""
    known = ~np.isnan(column)
    levels, counts = np.unique(column[known], return_counts=True)
    return known & (column != levels[np.argmax(counts)]) if 2 * counts.max() > known.sum() else known
