"""The factors that one side's features can explain exactly. On the host, in SciPy and float64."""

import functools

import numpy as np
import scipy.linalg

from jaxcomp.matrices.side_information import Features


class Span:
    """Lines with a missing feature are not `described`, and stay as free as without any."""

    def __init__(self, features: Features):
        is_missing = np.asarray(features.is_missing)
        self._features = features
        self.described, self.has_any = np.asarray(~is_missing.any(1)), np.asarray(~is_missing.all(1))

    @functools.cached_property
    def basis(self) -> np.ndarray:
        """Orthonormal, and zero in the other lines."""
        design = np.asarray(self._features.design)[:, : self._features.given_columns]
        rounding = np.finfo(design.dtype).eps * design.shape[1]
        return scipy.linalg.orth(design.astype(float) * self.described[:, None], rounding)

    def project(self, factor: np.ndarray) -> np.ndarray:
        return np.where(self.described[:, None], self.basis @ (self.basis.T @ factor), factor)


Spans = tuple[Span | None, Span | None]


def spans_of(features: tuple[Features | None, Features | None]) -> Spans:
    rows, cols = (None if side is None or side.units is None else Span(side) for side in features)
    return rows, cols
