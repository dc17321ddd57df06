"""The limits that a column's own values show: no negative ones, or the ends of a scale."""

from typing import NamedTuple

import numpy as np
import scipy.special

from jaxcomp.tables.bounds import Bounds
from jaxcomp.tables.entries import Entries

# An extreme that so many cells share is the end of a scale, such as 1 to 5 or 100%.
FEWEST_AT_AN_END = 3
SHARE_AT_AN_END = 0.02
# A fill is exact if its interval is this narrow, in its column's standard deviations.
EXACT = 1e-3
# A limit is only a guess. It yields to a fill that lies this many standard deviations past it, which heavy tails
# hardly reach. It is dropped if some of a column's holes, and this share of them, lie two past it, as 2% might.
DISPROVED = 6
FEWEST_PAST, SHARE_PAST = 3, 0.1


class Limits(NamedTuple):
    ends: Bounds
    exact: np.ndarray  # the width of such an interval
    may_yield: np.ndarray | bool = False  # to a fill that is not exact

    def apply(self, estimates: np.ndarray, cols: np.ndarray, bounds: Bounds, level: float) -> np.ndarray:
        """Clips a fit's estimates, and adds a part that is 1 where a limit has moved a value.

        The caller's bounds replace the limits, and never yield.
        """
        value, low, high = found = estimates[:3]
        ends = Bounds(*(np.where(np.isinf(given), own, given) for given, own in zip(bounds, self.ends, strict=True)))
        clipped, past = ends.clip(found, cols), self._deviations_past(ends, found, cols, level)
        is_exact = (high - low < self.exact[cols]) & (np.abs(clipped[0] - value) > high - low)
        # An interval that lies wholly past a limit would shrink to a point, just where the fit is most in doubt.
        is_contested = (past > 0) & (clipped[1] == clipped[2])
        clipped[1:] = np.where(is_contested, [np.minimum(low, clipped[0]), np.maximum(high, clipped[0])], clipped[1:])
        result = bounds.clip(np.where(is_exact | (past > DISPROVED), found, clipped), cols)
        return np.vstack([result, estimates[3], result[0] != bounds.clip(value, cols)])

    def tested(self, estimates: np.ndarray, cols: np.ndarray, level: float) -> "Limits":
        """Without those that the estimates of a table's holes contradict."""
        width, is_past = len(self.exact), self._deviations_past(self.ends, estimates, cols, level) > 2
        enough = np.maximum(FEWEST_PAST, SHARE_PAST * np.bincount(cols, minlength=width))
        low, high = (
            np.where(
                np.bincount(cols, is_past & (side * estimates[0] > side * end[cols]), width) < enough,
                end,
                side * np.inf,
            )
            for side, end in zip((-1, 1), self.ends, strict=True)
        )
        return self._replace(ends=Bounds(low, high))

    def _deviations_past(self, ends: Bounds, estimates: np.ndarray, cols: np.ndarray, level: float) -> np.ndarray:
        """How far each value lies past a limit that may yield."""
        value, low, high = estimates[:3]
        distance = np.abs(ends.clip(value, cols) - value) * np.broadcast_to(self.may_yield, len(self.exact))[cols]
        deviation = (high - low) / (2 * scipy.special.ndtri((1 + level) / 2))
        return np.divide(distance, deviation, np.zeros_like(value), where=deviation > 0)


def of(known: Entries, is_wide: bool, may_yield: np.ndarray) -> Limits:
    """A wide table's column may have very few values. If units are shared, so are all limits but the sign."""
    summary, own = known.summary, _ends(known)
    if is_wide and not summary.differ_in_units:
        whole = _ends(known._replace(cols=np.zeros_like(known.cols), shape=(0, 1))).pick(np.zeros(known.shape[1], int))
        is_no_chance = np.mean(known.values >= 0) ** summary.count < 0.01
        own = Bounds(np.where((own.low >= 0) & is_no_chance, np.maximum(whole.low, 0), whole.low), whole.high)
    return Limits(own, EXACT * summary.spread, may_yield)


def extremes(known: Entries) -> Bounds:
    lowest, highest = np.full(known.shape[1], np.inf), np.full(known.shape[1], -np.inf)
    np.minimum.at(lowest, known.cols, known.values)
    np.maximum.at(highest, known.cols, known.values)
    return Bounds(lowest, highest)


def _ends(known: Entries) -> Bounds:
    (_, cols, values, (_, width)), (lowest, highest) = known, extremes(known)
    enough = np.maximum(FEWEST_AT_AN_END, SHARE_AT_AN_END * np.bincount(cols, minlength=width))

    def is_end(extreme: np.ndarray) -> np.ndarray:
        return (np.bincount(cols, values == extreme[cols], width) >= enough) & (lowest < highest)

    # A fill of 0 among positive values would be as wrong in ratio as a negative one.
    floor = np.where((lowest >= 0) & (lowest <= highest), lowest / 4, -np.inf)
    return Bounds(np.where(is_end(lowest), lowest, floor), np.where(is_end(highest), highest, np.inf))
