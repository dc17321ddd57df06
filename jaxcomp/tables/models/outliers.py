"""Finds the cells and the rows of a narrow table that look wrong, by how far the rest of a row misses a cell."""

from typing import NamedTuple

import numpy as np

from jaxcomp.tables.entries import Suspects
from jaxcomp.tables.models import warping
from jaxcomp.tables.models.gaussian import Rows
from jaxcomp.tables.models.warping import Sketch

MEDIAN_SIZE = 0.6745  # of a standard Gaussian
FENCE = 3  # Tukey's "far out", in interquartile ranges
SUSPICIOUS = 5  # standard deviations of the column's errors, past which a cell is set aside until it is judged
MOST_IN_A_ROW = 4
# A row's own errors say how erratic it is. The table's count for this many cells beside them.
TYPICAL_CELLS = 4
REFITS = 2
LEAST_ERROR = 8  # upper quartiles of its column's errors, which for Gaussian ones are 9 standard deviations
VALLEY = 4  # an octave of errors with this many times fewer than a higher one
FEWEST_ERRORS = 10
# A row is erratic if most of its cells are missed by this many standard deviations. They may all share one error,
# which must be rare among millions.
ERRATIC = 6
FEWEST_IN_A_ROW = 3  # of two cells that disagree, one may be right
# Such rows widen their own fit, so it is trimmed of rows with this many times the median row's error, a few times over.
TRIMMED, TRIMS = 2, 3


class Screen(NamedTuple):
    sketch: Sketch
    gross: np.ndarray  # a smaller error is no great matter, however closely the columns are tied
    suspicious: np.ndarray  # these two are in predicted standard deviations
    thresholds: np.ndarray

    @classmethod
    def of(cls, values: np.ndarray, sketch: Sketch, left_out: np.ndarray) -> "Screen":
        """Without its thresholds."""
        standardised = sketch.standardise(values)
        mean, variance = Rows(np.where(left_out, np.nan, standardised)).leave_one_out(sketch.gaussian)
        sizes = _columns(abs(standardised - mean) / variance**0.5, _is_telling(values))
        gross = np.array([_quartile_range(np.unique(column)) for column in _columns(standardised, ~np.isnan(values))])
        return cls(sketch, gross, SUSPICIOUS * np.array(list(map(np.median, sizes))) / MEDIAN_SIZE, np.zeros(0))

    def judge(self, values: np.ndarray) -> tuple[Suspects, np.ndarray]:
        """The cells that look wrong, and each row's misfit. A row is judged on its own."""
        is_aside, sizes, expected, raw = self._set_aside(self.sketch.standardise(values))
        rows, cols = cells = np.nonzero(is_aside & (sizes > self.thresholds))
        return Suspects(rows, cols, values[cells], self.sketch.restore(expected[cells], cols)), self._misfit(raw)

    def _misfit(self, sizes: np.ndarray) -> np.ndarray:
        """The median of each row's errors, in the predicted deviations or their columns' typical ones if larger."""
        counts, typical = np.sum(~np.isnan(sizes), 1), np.maximum(self.suspicious / SUSPICIOUS, 1)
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
    left_out, sketches = _first_look(values)
    if (is_erratic := _in_erratic_rows(values, sketches[1])).any():
        values = np.where(is_erratic, np.nan, values)
        left_out, sketches = _first_look(values)
    sketch, at_first = sketches[1], left_out
    for refits in range(REFITS + 1):
        screen = Screen.of(values, sketch, left_out)
        is_aside, sizes, *_ = screen._set_aside(sketch.standardise(values))
        if refits == REFITS or np.array_equal(is_aside, left_out):
            break
        left_out = is_aside
        sketch = Sketch.of(np.where(left_out, np.nan, values), sketch.warp, sketch.gaussian)

    screen = screen._replace(thresholds=np.array(list(map(_threshold, _columns(sizes, _is_telling(values))))))
    is_wrong = is_aside & (sizes > screen.thresholds)
    sound = np.where(is_wrong, np.nan, values)
    return screen, sound, warping.sketches(sound, sketch.gaussian) if (is_wrong | at_first).any() else sketches


def _first_look(values: np.ndarray) -> tuple[np.ndarray, tuple[Sketch, Sketch]]:
    """Wrong cells would widen the model until they fit it, so the far ones are left out from the start."""
    left_out = np.stack([_is_far_out(column) for column in values.T], 1)
    # Only a power's curve carries on into a tail that it has not seen.
    return left_out, warping.sketches(np.where(left_out, np.nan, values), only_powers=bool(left_out.any()))


def _in_erratic_rows(values: np.ndarray, sketch: Sketch) -> np.ndarray:
    """By concentration steps, as for the minimum covariance determinant (Rousseeuw and Van Driessen 1999)."""
    counts = np.sum(~np.isnan(values), 1)
    for _ in range(TRIMS):
        standardised = sketch.standardise(values)
        mean, variance = Rows(standardised).leave_one_out(sketch.gaussian)
        errors = np.sqrt(np.nansum((standardised - mean) ** 2 / variance, 1) / np.maximum(counts, 1))
        if errors.max() < TRIMMED:
            return np.zeros(values.shape, bool)
        left_out = _whole_rows(values, errors > max(TRIMMED * np.median(errors[counts > 0]), 1))
        sketch = Sketch.of(np.where(left_out, np.nan, values), sketch.warp, sketch.gaussian)
    screen = Screen.of(values, sketch, left_out)
    return _whole_rows(values, screen._misfit(screen._set_aside(sketch.standardise(values))[3]) > ERRATIC)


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


def _is_telling(values: np.ndarray) -> np.ndarray:
    """The errors at a value that most of a column shares, such as zero, say nothing of those at other values."""
    is_common = values == np.nanmedian(values, 0)
    return ~np.isnan(values) & ~(is_common & (2 * is_common.sum(0) > np.sum(~np.isnan(values), 0)))
