"""The model of a table with many columns or few known cells: the default solver's, in float64."""

import warnings
from typing import NamedTuple

import jax
import numpy as np

from jaxcomp.completion import complete
from jaxcomp.matrices.observations import Observations
from jaxcomp.results.solution import Solution
from jaxcomp.results.status import UndeterminedWarning
from jaxcomp.tables.gaussian import VARIANCE_FLOOR


class WideModel(NamedTuple):
    solution: Solution  # with NumPy leaves, which keep their precision whatever JAX's setting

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

    def at(self, rows: np.ndarray, cols: np.ndarray, level: float) -> tuple[np.ndarray, np.ndarray]:
        """The value of cells in the fitted rows, and the half-width of their intervals."""
        with jax.enable_x64(True):
            low, high = map(np.asarray, jax.device_put(self.solution).interval(rows, cols, level))
        return low / 2 + high / 2, high / 2 - low / 2

    def predict(self, values: np.ndarray, level: float) -> tuple[np.ndarray, np.ndarray]:
        """The same for the missing cells of any rows."""
        with jax.enable_x64(True):
            extended = WideModel(jax.device_get(jax.device_put(self.solution).extend(values)))
        missing = np.isnan(values)
        rows, cols = np.nonzero(missing)
        mean, margin = values.copy(), np.zeros_like(values)
        mean[missing], margin[missing] = extended.at(rows, cols, level)
        return mean, margin


def fit(rows: np.ndarray, cols: np.ndarray, values: np.ndarray, shape: tuple[int, int], bound: int | None) -> WideModel:
    with jax.enable_x64(True), warnings.catch_warnings():
        # They number lines in a way that the caller never sees. The intervals say the same.
        warnings.simplefilter("ignore", UndeterminedWarning)
        observed = Observations.from_entries(rows, cols, values, shape, duplicates="mean")
        return WideModel(jax.device_get(complete(observed, None if bound is None else min(bound, *shape))))
