"""Rows as draws from a few Gaussians, which follow the clusters and the bends that one Gaussian misses."""

from typing import NamedTuple

import numpy as np
import scipy.special

from jaxcomp.tables.models.gaussian import Gaussian, Rows

MOST_ROWS = 2000
PRIOR_ROWS = 4  # the weight that the whole table's covariance has in each part's
CLUSTERING_STEPS = 3
STEPS = 2


class Mixture(NamedTuple):
    parts: list[Gaussian]
    sizes: np.ndarray

    @classmethod
    def of(cls, values: np.ndarray, whole: Gaussian, count: int) -> "Mixture":
        """From k-means on the rows as `whole` fills them, by a little expectation maximisation.

        The doubt about missing cells stays that of `whole`, which saves most of the work.
        """
        rows = Rows(values[np.random.default_rng(count).permutation(len(values))[:MOST_ROWS]])
        filled, doubt = rows.predict(whole)[0], rows.moments(whole)[1]
        doubt -= np.cov(filled.T, bias=True)
        centres = filled[:count]
        for _ in range(CLUSTERING_STEPS):
            shares = np.eye(len(centres))[np.argmin(np.sum(centres**2, 1) - 2 * filled @ centres.T, 1)].T
            centres = (shares @ filled + whole.mean) / (shares.sum(1, keepdims=True) + 1)

        def part(share: np.ndarray, own: np.ndarray) -> Gaussian:
            mean = (share @ own + whole.mean) / (share.sum() + 1)
            scatter = ((own - mean).T * share) @ (own - mean) + share.sum() * doubt
            return Gaussian(mean, (scatter + PRIOR_ROWS * whole.covariance) / (share.sum() + PRIOR_ROWS))

        mixture = cls([part(share, filled) for share in shares], shares.sum(1) + 0.5)
        for _ in range(STEPS - 1):
            shares, fills = mixture._explain(rows)
            mixture = cls(list(map(part, shares, fills)), shares.sum(1) + 0.5)
        return mixture

    def predict(self, rows: Rows) -> np.ndarray:
        return np.einsum("kn,knc->nc", *self._explain(rows))

    def _explain(self, rows: Rows) -> tuple[np.ndarray, np.ndarray]:
        """For each part, the probability that a row belongs to it, and the row as that part fills it."""
        fills, deviances = map(np.array, zip(*map(rows.explain, self.parts), strict=True))
        return scipy.special.softmax(np.log(self.sizes)[:, None] - deviances / 2, 0), fills
