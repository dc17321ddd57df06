"""What a narrow table can say of columns that are never, or hardly ever, known in the same row.

The likelihood is flat in their partial covariance, so a fit leaves it at an arbitrary value: the problem of statistical
matching. Only the columns that both share rows with carry information from one to the other.
"""

from typing import NamedTuple

import numpy as np

from jaxcomp.tables.models.gaussian import Gaussian, Rows

# A few common rows count as none if holes at random would have left this many times more.
BELOW_CHANCE = 3
# An exact fit is precise to about this variance. A direction with less, as between tied columns, predicts nothing.
RIDGE = 1e-7
# What that ridge may add to the variance of a cell that is determined.
NEGLIGIBLE = 1e-4


class Overlap(NamedTuple):
    is_apart: np.ndarray  # for each pair of columns
    gaussian: Gaussian  # in which such columns are independent, given those between them

    @classmethod
    def of(cls, rows: Rows, fitted: Gaussian, rank: int) -> "Overlap | None":
        """None, if every pair of columns shares enough rows."""
        shared = rows.known.T.astype(float) @ rows.known
        by_chance = np.outer(np.diag(shared), np.diag(shared)) / len(rows.known)
        # A mean and `rank` slopes fit any rank + 1 rows.
        is_apart = (shared <= rank + 1) & (BELOW_CHANCE * shared < by_chance)
        return cls(is_apart, _completed(fitted, ~is_apart)) if is_apart.any() else None

    def temper(self, rows: Rows, mean: np.ndarray, variance: np.ndarray) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        """The fit's means and variances as far as shared columns bear them out, and the cells that depend on that."""
        safe_mean, safe_variance = rows.predict(self.gaussian)
        is_across = (rows.known.astype(float) @ self.is_apart > 0) & ~rows.known
        borne_out = np.divide(variance + NEGLIGIBLE, safe_variance, np.ones_like(variance), where=is_across)
        shift = np.minimum(borne_out, 1) * (mean - safe_mean)
        return safe_mean + shift, np.where(borne_out < 1, safe_variance + shift**2, variance), is_across


def _completed(fitted: Gaussian, is_linked: np.ndarray) -> Gaussian:
    """Regresses each column on the earlier ones that it is linked to (Vecchia's approximation).

    In the order of maximum cardinality search, that is the completion of greatest entropy if the graph is chordal.
    """
    width = len(is_linked)
    source, covariance, is_placed = (
        fitted.covariance + RIDGE * np.eye(width),
        np.zeros((width, width)),
        np.zeros(width, bool),
    )
    for _ in range(width):
        col = np.argmax(np.where(is_placed, -1, is_linked[:, is_placed].sum(1)))
        parents = np.flatnonzero(is_placed & is_linked[col])
        slopes = np.linalg.solve(source[np.ix_(parents, parents)], source[parents, col])
        covariance[col] = covariance[:, col] = slopes @ covariance[parents]
        covariance[col, col] = source[col, col] + slopes @ (covariance[parents, col] - source[parents, col])
        is_placed[col] = True
    return Gaussian(fitted.mean, covariance)
