"""Rising curves that bring a column's values nearer to a Gaussian, and their inverses."""

from typing import NamedTuple

import numpy as np
import scipy.special

from jaxcomp.tables.entries import by_column

# Fewer values say nothing of a distribution's shape.
FEWEST_VALUES = 10
LARGEST_EXPONENT = 300
# A fill is the mean of what the cell may be, but at most this many deviations above or below the median. The
# mean of a long tail is far from any likely value, and this much adds at most 3% to the error on the warped scale.
LEAN = 0.25


class Power(NamedTuple):
    """Box and Cox's curve of the distance from `origin`: the logarithm, if `power` is 0."""

    origin: float
    scale: float  # negative if the values lie below the origin
    power: float
    edge: float  # nearer to the origin the curve goes on straight, so that any new value has an image

    @property
    def parameters(self) -> int:
        return 1 + (self.origin != 0) + (self.power != 0)

    def forward(self, values: np.ndarray) -> np.ndarray:
        distance = (values - self.origin) / self.scale
        beyond = np.minimum(distance - self.edge, 0) * self.edge ** (self.power - 1)
        return np.sign(self.scale) * (scipy.special.boxcox(np.maximum(distance, self.edge), self.power) + beyond)

    def inverse(self, images: np.ndarray) -> np.ndarray:
        images = np.sign(self.scale) * images
        if self.power == 0:
            return self.origin + self.scale * np.exp(np.minimum(images, LARGEST_EXPONENT))
        return self.origin + self.scale * np.maximum(1 + self.power * images, 0) ** (1 / self.power)

    def log_slope(self, values: np.ndarray) -> np.ndarray:
        return (self.power - 1) * np.log((values - self.origin) / self.scale) - np.log(abs(self.scale))


class Polyline(NamedTuple):
    """Straight between its knots, and beyond them."""

    knots: np.ndarray
    images: np.ndarray

    @property
    def parameters(self) -> int:
        return 0 if len(self.knots) == 2 else len(self.knots)

    def forward(self, values: np.ndarray) -> np.ndarray:
        piece = self._piece(values)
        along = (values - self.knots[piece]) / np.diff(self.knots)[piece]
        return self.images[piece] + along * np.diff(self.images)[piece]

    def inverse(self, images: np.ndarray) -> np.ndarray:
        return Polyline(self.images, self.knots).forward(images)

    def log_slope(self, values: np.ndarray) -> np.ndarray:
        slopes = np.log(np.diff(self.images)) - np.log(np.diff(self.knots))
        # A value on a knot, as all of an ordinal column's are, lies between two slopes.
        return (slopes[self._piece(values)] + slopes[self._piece(values, "left")]) / 2

    def _piece(self, values: np.ndarray, side: str = "right") -> np.ndarray:
        return np.searchsorted(self.knots[1:-1], values, side)  # type: ignore[call-overload]


Curve = Power | Polyline


class Warp(NamedTuple):
    """A curve for each column, or one for all."""

    curves: tuple[Curve, ...]

    @property
    def is_straight(self) -> bool:
        return not any(curve.parameters for curve in self.curves)

    def forward(self, values: np.ndarray, cols: np.ndarray) -> np.ndarray:
        """`cols` names the column of each place on the last axis, as it does for `Units`."""
        return self._apply("forward", values, cols)

    def inverse(self, images: np.ndarray, cols: np.ndarray) -> np.ndarray:
        return self._apply("inverse", images, cols)

    def expected(self, mean: np.ndarray, deviation: np.ndarray, cols: np.ndarray) -> np.ndarray:
        """The values to fill in, for Gaussian images."""
        steps = np.array([0, -(3**0.5), 3**0.5, -LEAN, LEAN])[:, None]
        median, below, above, least, most = self.inverse(mean + steps * deviation, cols)
        return np.clip(median + (below - median) / 6 + (above - median) / 6, least, most)  # Gauss-Hermite

    def _apply(self, method: str, values: np.ndarray, cols: np.ndarray) -> np.ndarray:
        if len(self.curves) == 1:
            return getattr(self.curves[0], method)(values)
        result = np.empty_like(values)
        for col, places in by_column(cols):
            result[..., places] = getattr(self.curves[col], method)(values[..., places])
        return result


def line(values: np.ndarray) -> Polyline:
    return Polyline(np.array([values.min(), values.max()]) if np.ptp(values) else np.arange(2.0), np.arange(2.0))


def candidates(values: np.ndarray, is_cut: tuple[bool, bool] = (False, False)) -> list[Curve]:
    """The straight line comes first, and the normal scores last.

    Where the holes have cut off the low or the high values, the skew and the ends of the rest are artefacts. Only
    curves that start from zero are offered then.
    """
    levels, counts = np.unique(values, return_counts=True)
    found: list[Curve] = [line(values)]
    if len(levels) < 3 or len(values) < FEWEST_VALUES:
        return found

    def just_past(end: float) -> float:
        """For counts from 0 it is -1, which gives log(1 + x)."""
        gaps = values[values != end] - end
        return float(end - gaps[np.argsort(np.abs(gaps))[len(gaps) // 10]])

    ends = levels[[0, -1]] if not any(is_cut) else [0.0] * bool(levels[0] == 0 and not is_cut[0])
    for origin in [0.0] * bool(levels[0] > 0) + list(map(just_past, ends)):
        scale = float(levels[len(levels) // 2] - origin)
        if (nearest := float(np.min((levels - origin) / scale))) > 0:
            found += [Power(origin, scale, power, nearest / 10) for power in (0, 1 / 4, 1 / 2)]
    return found if any(is_cut) else [*found, _normal_scores(levels, counts)]


def _normal_scores(levels: np.ndarray, counts: np.ndarray) -> Polyline:
    """The transform of a Gaussian copula, through as many knots as a histogram would have bins."""
    scores = scipy.special.ndtri((np.cumsum(counts) - counts / 2) / counts.sum())
    wanted = np.linspace(scores[0], scores[-1], 2 + round(counts.sum() ** (1 / 3)))
    chosen = np.unique(np.round(np.interp(wanted, scores, np.arange(len(levels)))).astype(int))
    return Polyline(levels[chosen], scores[chosen])
