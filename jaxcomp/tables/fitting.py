"""One model of a table of numbers, on the table's own scale or on a warped one."""

from typing import Any, NamedTuple

import numpy as np
import scipy.special

from jaxcomp.tables.entries import Entries, Suspects
from jaxcomp.tables.models import narrow
from jaxcomp.tables.models.curves import Power, Warp
from jaxcomp.tables.models.gaussian import Gaussian
from jaxcomp.tables.units import Summary, Units

DEFAULT_LEVEL = 0.9
# A cell of a wide table is named if it is an outlier with this probability, and by this many quartile ranges.
SURELY_WRONG = 0.99
GROSS = 2


class TableFit(NamedTuple):
    """Its estimates have four parts: values, the two ends of their intervals, and 1 where a cell is undetermined."""

    summary: Summary  # this and `units` are of the warped values
    units: Units
    modelled: np.ndarray  # the columns that `model` covers; the others are constant or empty
    model: Any  # a `NarrowModel`, a `WideModel` or None
    warp: Warp | None = None

    @property
    def rank(self) -> int:
        return 0 if self.model is None else self.model.rank

    @property
    def warnings(self) -> tuple[Warning, ...]:
        """The solver's."""
        return getattr(self.model, "warnings", ())

    @property
    def is_straight(self) -> np.ndarray:
        """For each column, whether it or its logarithm is modelled. Other curves flatten at a guessed end."""
        curves = self.warp.curves if self.warp else ()
        found = [not one.parameters or (isinstance(one, Power) and one.origin == one.power == 0) for one in curves]
        return np.broadcast_to(found or True, len(self.summary.count))

    def standardise(self, values: np.ndarray, cols: np.ndarray) -> np.ndarray:
        return self.units.standardise(values if self.warp is None else self.warp.forward(values, cols), cols)

    def predict(self, values: np.ndarray, level: float) -> np.ndarray:
        """For the missing cells of any rows, in order."""
        standardised, missing = self.standardise(values, np.arange(values.shape[1])), np.isnan(values)
        found = np.zeros((3, *values.shape))
        found[1] = self._margin_of_constants(level)
        if self.model is not None:
            found[..., self.modelled] = self.model.predict(standardised[:, self.modelled], level)
        return self._restore(found[:, missing], np.nonzero(missing)[1], level)

    def at(self, rows: np.ndarray, cols: np.ndarray, level: float) -> np.ndarray:
        """For cells in the rows that a wide model was fitted to."""
        found = np.zeros((3, len(rows)))
        found[1] = self._margin_of_constants(level)[cols]
        if (covered := np.isin(cols, self.modelled)).any():
            places = np.searchsorted(self.modelled, cols[covered])
            found[:, covered] = self.model.at(rows[covered], places, level)
        return self._restore(found, cols, level)

    def suspects(self, known: Entries) -> Suspects:
        """Among the cells that a wide model was fitted to."""
        rows, cols, values, _ = known.pick(np.isin(known.cols, self.modelled))
        if len(rows) == 0:
            return Suspects()
        standardised = self.standardise(values, cols)
        chances = self.model.outlier_probability(rows, np.searchsorted(self.modelled, cols), standardised)
        means = Summary.of(cols, standardised, known.shape[1]).mean
        quartile_range = 2 * np.median(np.abs(standardised - means[cols]))
        rows, cols, values, standardised = (part[chances > SURELY_WRONG] for part in (rows, cols, values, standardised))
        expected = self.at(rows, cols, DEFAULT_LEVEL)[0]
        # The model has one noise level, so it also doubts the ordinary errors of a noisy column.
        is_gross = np.abs(standardised - self.standardise(expected, cols)) > GROSS * quartile_range
        return Suspects(*(part[is_gross] for part in (rows, cols, values, expected)))

    def _margin_of_constants(self, level: float) -> np.ndarray:
        """A constant column's next value is the same, and ever more surely the longer it has been."""
        return scipy.special.ndtri((1 + level) / 2) / np.maximum(self.summary.count, 1)

    def _restore(self, found: np.ndarray, cols: np.ndarray, level: float) -> np.ndarray:
        mean, margin, is_open = self.units.restore(found[0], cols), found[1] * self.units.scale[cols], found[2]
        if self.warp is None:
            return np.array([mean, mean - margin, mean + margin, is_open])
        value = self.warp.expected(mean, margin / scipy.special.ndtri((1 + level) / 2), cols)
        low, high = self.warp.inverse(np.array([mean - margin, mean + margin]), cols)
        return np.array([value, np.minimum(low, value), np.maximum(high, value), is_open])


def fit_narrow(
    values: np.ndarray, rank: int | None, warp: Warp | None, start: Gaussian | None = None, like: Any = None
) -> TableFit:
    """Of columns that all vary. `like` is a model whose rank and weights to take over."""
    cols = np.arange(values.shape[1])
    images = values if warp is None else warp.forward(values, cols)
    summary = Summary.of_table(images)
    standardised = summary.own_units.standardise(images, cols)
    standardised = standardised[~np.isnan(standardised).all(1)]
    model = narrow.fit(standardised, rank, start) if like is None else like.refit(standardised)
    return TableFit(summary, summary.own_units, cols, model, warp)


def fit_wide(known: Entries, rank: int | None, warp: Warp | None) -> TableFit:
    from jaxcomp.tables.models import wide  # loads JAX, which takes longer than most narrow tables do

    rows, cols, values, shape = known
    images = values if warp is None else warp.forward(values, cols)
    summary = Summary.of(cols, images, shape[1])
    if summary.differ_in_units:
        # A column without values has unknown units, for which all the values together must stand.
        overall = Summary.of(np.zeros_like(cols), images, 1).own_units
        units = Units(*(np.where(summary.count > 0, *pair) for pair in zip(summary.own_units, overall, strict=True)))
        modelled = np.flatnonzero(summary.spread > 0)
    else:
        units, modelled = summary.shared_units, np.arange(shape[1])
    used = np.isin(cols, modelled)
    places, standardised = np.searchsorted(modelled, cols[used]), units.standardise(images, cols)[used]
    model = wide.fit(rows[used], places, standardised, (shape[0], len(modelled)), rank)
    return TableFit(summary, units, modelled, model, warp)
