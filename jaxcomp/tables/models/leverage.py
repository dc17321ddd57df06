"""The error of a fill that comes from its row being unlike those in which its column is known."""

from typing import NamedTuple

import numpy as np

from jaxcomp.tables.models.gaussian import Gaussian, Rows

# A standardised cell is predicted exactly if its variance is below this.
EXACT = 1e-6
# Times the average of the known rows: the usual mark of a high leverage.
HIGH = 3
# The holes' total leverage is about the number of steps that expectation maximisation needs. Usual fits take these.
SLOW = 10


class Leverage(NamedTuple):
    """Each standardised column as a Bayesian regression on the leading principal components."""

    centre: np.ndarray
    components: np.ndarray  # whitened
    roots: np.ndarray  # of the posterior covariance of each column's intercept and slopes
    noise: np.ndarray  # the typical variance of a known cell, given the rest of its row
    attenuation: np.ndarray  # of the slopes, if a column's own values decide where it is missing
    ends: np.ndarray  # of the known values

    @classmethod
    def of(cls, rows: Rows, gaussian: Gaussian, rank: int) -> "Leverage":
        mean, variance = rows.leave_one_out(gaussian)
        components = gaussian.whitening[:, ::-1][:, :rank]
        design = _design(np.where(rows.known, rows.values, mean) - gaussian.mean, components)
        # A regression fits as many cells as it has coefficients whatever they are, so those do not show it exact.
        is_exact = rows.known & (variance < EXACT)
        weights = np.divide(rows.known, variance, 1.0 * rows.known, where=~is_exact | (is_exact.sum(0) > rank + 1))
        precisions, axes = np.linalg.eigh([(design.T * own) @ design for own in weights.T])
        roots = axes / np.sqrt(1 + np.maximum(precisions, 0))[:, None]
        noise = np.nanmedian(np.where(rows.known, variance, np.nan), 0)
        # Goldberger (1981): selection on the outcome flattens the slopes by the share of its variance that is lost,
        # times the share of the rest that is noise.
        lost = np.maximum(1 - np.nanvar(rows.values, 0) / np.diag(gaussian.covariance), 0)
        ends = np.array([np.nanmin(rows.values, 0), np.nanmax(rows.values, 0)])
        return cls(gaussian.mean, components, roots, noise, lost * np.minimum(noise, 1), ends)

    def of_slopes(self, filled: np.ndarray, missing: np.ndarray) -> np.ndarray:
        """The variance that each missing cell has from its column's coefficients."""
        design, variance = _design(filled - self.centre, self.components), np.zeros(filled.shape)
        for root, is_missing, own in zip(self.roots, missing.T, variance.T, strict=True):
            own[is_missing] = np.sum((design[is_missing] @ root) ** 2, 1)
        return variance

    def extrapolates(self, filled: np.ndarray, missing: np.ndarray) -> np.ndarray:
        """For each column, whether its holes have a high leverage, and so much of it that a fit is slow."""
        total = self.of_slopes(filled, missing).sum(0) / self.noise
        return total > np.maximum(HIGH * self.roots.shape[1] * missing.sum(0) / np.sum(~missing, 0), SLOW)

    def of_extrapolation(self, filled: np.ndarray) -> np.ndarray:
        """The variance from what the known cells cannot show: how they were selected, and a bend past their range.

        The line may bend by the noise for each standard deviation beyond, since it could have done so unseen within.
        """
        beyond = filled - np.clip(filled, *self.ends)
        return (self.attenuation * filled) ** 2 + self.noise * beyond**2


def _design(centred: np.ndarray, components: np.ndarray) -> np.ndarray:
    return np.c_[np.ones(len(centred)), centred @ components]
