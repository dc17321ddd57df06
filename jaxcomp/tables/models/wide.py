"""The model of a table with many columns or few known cells: the default solver's, in float64."""

from typing import NamedTuple

import jax
import numpy as np
import scipy.special

from jaxcomp.completion import complete_quietly
from jaxcomp.diagnosis.pattern import Pattern
from jaxcomp.matrices.observations import Observations
from jaxcomp.results.solution import Solution
from jaxcomp.results.status import UndeterminedWarning
from jaxcomp.tables.models.gaussian import VARIANCE_FLOOR
from jaxcomp.tables.models.narrow import MAGNIFIED, MUCH_LEFT
from jaxcomp.tables.units import Summary


class WideModel(NamedTuple):
    solution: Solution  # with NumPy leaves, which keep their precision whatever JAX's setting
    warnings: tuple[Warning, ...] = ()
    undetermined: float = np.inf  # the standard deviation from which a cell counts as that

    @property
    def rank(self) -> int:
        return int(self.solution.rank)

    def unexplained(self, values: np.ndarray) -> float:
        """The share of the values' variance that is noise, or 0 if the fit is exact."""
        share = float(np.asarray(self.solution.noise) ** 2 / max(values.var(), np.finfo(float).tiny))
        return share * (share > VARIANCE_FLOOR)

    def outlier_probability(self, rows: np.ndarray, cols: np.ndarray, values: np.ndarray) -> np.ndarray:
        with jax.enable_x64(True):
            return np.asarray(jax.device_put(self.solution).outlier_probability(rows, cols, values))

    def at(self, rows: np.ndarray, cols: np.ndarray, level: float) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        """The value of cells in the fitted rows, the half-width of their intervals, and which are undetermined."""
        with jax.enable_x64(True):
            low, high = map(np.asarray, jax.device_put(self.solution).interval(rows, cols, level))
        margin = high / 2 - low / 2
        return low / 2 + high / 2, margin, margin > self.undetermined * scipy.special.ndtri((1 + level) / 2)

    def predict(self, values: np.ndarray, level: float) -> np.ndarray:
        """The same for the missing cells of any rows."""
        with jax.enable_x64(True):
            extended = self._replace(solution=jax.device_get(jax.device_put(self.solution).extend(values)))
        found, (rows, cols) = np.zeros((3, *values.shape)), np.nonzero(np.isnan(values))
        found[:, rows, cols] = extended.at(rows, cols, level)
        return found


def fit(rows: np.ndarray, cols: np.ndarray, values: np.ndarray, shape: tuple[int, int], bound: int | None) -> WideModel:
    with jax.enable_x64(True):
        observed = Observations.from_entries(rows, cols, values, shape, duplicates="mean")
        solution, findings = complete_quietly(observed, None if bound is None else min(bound, *shape))
    # These number rows and columns in a way that the caller never sees, so the cells are marked in their place.
    model = WideModel(jax.device_get(solution), tuple(one for one in findings if type(one) is not UndeterminedWarning))
    if len(model.warnings) == len(findings):
        return model
    # Among noisy values, a short row or column only falls back on what is typical.
    pattern, unexplained = Pattern(rows, cols, shape), model.unexplained(values)
    if unexplained and pattern.blocks()[0] == 1 and not pattern.has_bottleneck():
        return model
    variance = np.mean((values - Summary.of(cols, values, shape[1]).mean[cols]) ** 2)
    return model._replace(undetermined=max(MAGNIFIED * unexplained * values.var(), MUCH_LEFT * variance) ** 0.5)
