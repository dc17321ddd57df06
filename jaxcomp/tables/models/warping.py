"""Chooses each column's curve by the likelihood of its values, alone or given the rest of their rows."""

from typing import NamedTuple

import numpy as np
import scipy.special

from jaxcomp.tables.models import covariances, curves
from jaxcomp.tables.models.curves import Power, Warp
from jaxcomp.tables.models.gaussian import VARIANCE_FLOOR, Gaussian, Rows
from jaxcomp.tables.units import Summary, Units

ROUNDS = 2
# A column is cut off if so many holes lie past all but this share of its known cells that chance would do it this
# rarely: in one column of a hundred, with the four tests of each.
TAIL, BY_CHANCE = 0.05, 0.002


class Menu:
    """The curves on offer for one column's known values."""

    def __init__(self, values: np.ndarray, only_powers: bool = False, is_cut: tuple[bool, bool] = (False, False)):
        line, *others = curves.candidates(values, is_cut)
        self.curves = [line, *(curve for curve in others if isinstance(curve, Power) or not only_powers)]
        images = np.array([curve.forward(values) for curve in self.curves])
        images -= images.mean(1, keepdims=True)
        spreads = np.maximum(images.std(1), VARIANCE_FLOOR)
        self._images = images / spreads[:, None]
        slopes = np.array([curve.log_slope(values).sum() for curve in self.curves])
        # The log-likelihood of the values, if their images are Gaussian, and the Bayesian criterion's price.
        self.likelihoods = slopes - len(values) * np.log(spreads)
        self.prices = np.log(len(values)) / 2 * np.array([curve.parameters for curve in self.curves])
        self.logarithm = int(len(self.curves) > 1 and (values.min() > 0 or (values.min() == 0 and not is_cut[0])))

    def alone(self) -> int:
        return int(np.argmax(self.likelihoods - self.prices))

    def given(self, predictions: np.ndarray, current: int) -> int:
        """The best curve if images are linear in `predictions`, which were made for the current one."""
        centred = predictions - predictions.mean()
        explained = (self._images @ centred) ** 2 / max(len(centred) * (centred @ centred), VARIANCE_FLOOR)
        scores = self.likelihoods - len(centred) / 2 * np.log(np.maximum(1 - explained, VARIANCE_FLOOR))
        return int(np.argmax(scores - self.price_of_change(current)))

    def price_of_change(self, current: int) -> np.ndarray:
        """Any change must pay, or columns on one common scale would leave it by chance."""
        return (np.arange(len(self.curves)) != current) * (self.prices + np.log(self._images.shape[1]) / 2)


class Sketch(NamedTuple):
    """A quick model of a narrow table under one warp."""

    warp: Warp
    units: Units
    gaussian: Gaussian

    @classmethod
    def of(cls, values: np.ndarray, warp: Warp, start: Gaussian | None = None) -> "Sketch":
        cols = np.arange(values.shape[1])
        images = warp.forward(values, cols)
        units = Summary.of_table(images).own_units
        rows = Rows(units.standardise(images, cols))
        return cls(warp, units, covariances.full_rank(rows, covariances.SKETCHED, start))

    def standardise(self, values: np.ndarray) -> np.ndarray:
        cols = np.arange(values.shape[1])
        return self.units.standardise(self.warp.forward(values, cols), cols)

    def restore(self, standardised: np.ndarray, cols: np.ndarray) -> np.ndarray:
        return self.warp.inverse(self.units.restore(standardised, cols), cols)

    def leave_one_out(self, values: np.ndarray) -> np.ndarray:
        """The prediction of each known cell, in order, from the rest of its row."""
        known = ~np.isnan(values)
        cols = np.nonzero(known)[1]
        mean, variance = (part[known] for part in Rows(self.standardise(values)).leave_one_out(self.gaussian))
        return self.warp.expected(self.units.restore(mean, cols), np.sqrt(variance) * self.units.scale[cols], cols)


def sketches(values: np.ndarray, start: Gaussian | None = None, only_powers: bool = False) -> tuple[Sketch, Sketch]:
    """Of a narrow table as it is, and under its likeliest warp, which may be the same.

    Columns that are tied closely hold each other on their present scale, so the search has three starts: no
    curves, logarithms, and each column's best on its own.
    """
    known = ~np.isnan(values)
    columns = [column[seen] for column, seen in zip(values.T, known.T, strict=True)]
    plain = Sketch.of(values, Warp(tuple(map(curves.line, columns))), start)
    menus = [Menu(column, only_powers, is_cut) for column, is_cut in zip(columns, _cuts(values, plain), strict=True)]
    found: dict[tuple[int, ...], tuple[float, Sketch]] = {}

    def attempt(choices: tuple[int, ...]) -> None:
        if choices not in found:
            pairs = list(zip(menus, choices, strict=True))
            warp = Warp(tuple(menu.curves[choice] for menu, choice in pairs))
            sketch = Sketch.of(values, warp, found[best()][1].gaussian) if found else plain
            # Logarithms for all columns are one choice, and pay once.
            price = min(
                sum(menu.prices[choice] for menu, choice in pairs),
                sum(menu.price_of_change(menu.logarithm)[choice] for menu, choice in pairs) + np.log(known.sum()) / 2,
            )
            own = sum(menu.likelihoods[choice] for menu, choice in pairs) - price
            found[choices] = own - Rows(sketch.standardise(values)).deviance(sketch.gaussian) / 2, sketch

    def best() -> tuple[int, ...]:
        return max(found, key=lambda choices: found[choices][0])

    straight = (0,) * len(menus)
    for choices in (straight, tuple(menu.logarithm for menu in menus), tuple(menu.alone() for menu in menus)):
        attempt(choices)
    for _ in range(ROUNDS):
        sketch = found[current := best()][1]
        predictions, _ = Rows(sketch.standardise(values)).leave_one_out(sketch.gaussian)
        parts = zip(menus, predictions.T, known.T, current, strict=True)
        attempt(tuple(menu.given(column[seen], choice) for menu, column, seen, choice in parts))
        if best() == current:
            break
    return plain, found[best()][1]


def _cuts(values: np.ndarray, plain: Sketch) -> list[tuple[bool, bool]]:
    """For each column, whether its holes crowd at the low end, and at the high end, as their rows predict them.

    A sketch is slow to follow a trend that only the holes' rows show, so the leading component predicts them too.
    """
    known, (predictions, _) = ~np.isnan(values), Rows(plain.standardise(values)).leave_one_out(plain.gaussian)
    leading = plain.gaussian.whitening[:, -1]

    def crowd(scores: np.ndarray) -> np.ndarray:
        in_tail = scores > np.nanquantile(np.where(known, scores, np.nan), 1 - TAIL, 0)
        return scipy.special.bdtrc(np.sum(in_tail & ~known, 0) - 1, in_tail.sum(0), np.mean(~known, 0)) < BY_CHANCE

    sides = (crowd(side * predictions) | crowd(side * np.outer(predictions @ leading, leading)) for side in (-1, 1))
    return list(zip(*sides, strict=True))
