"""Problems with known answers, to check a device by. They are drawn and scored in NumPy, and so owe it nothing."""

import time
from collections.abc import Callable, Iterator
from typing import Any, NamedTuple

import jax
import numpy as np
from jaxtyping import ArrayLike

from jaxcomp.completion import complete
from jaxcomp.matrices.low_rank import LowRank
from jaxcomp.matrices.observations import Observations

OVERSAMPLING = 5
NOISE = 0.1  # At this oversampling the error should be about half of it.
OUTLIER_SHARE, OUTLIER_SIZE = 0.02, 10


class Finding(NamedTuple):
    name: str
    error: float  # relative
    limit: float
    first: float  # seconds
    later: float


class Checks:
    def __init__(self, size: int, rank: int):
        self.rank, self.entries = rank, OVERSAMPLING * rank * (2 * size - rank)
        self.dtype = jax.dtypes.canonicalize_dtype(float)
        self._random = np.random.default_rng(0)
        self._left, self._right = self._random.standard_normal((2, size, rank)) / rank**0.25
        self._rows, self._cols = np.divmod(self._random.choice(size**2, self.entries, replace=False), size)
        self._exact = self._sample(self._left)
        self._observed = Observations.from_entries(self._rows, self._cols, self._exact, (size, size))
        self._jitted: Any = jax.jit(self._solve)

    def run(self) -> Iterator[Finding]:
        rounding = float(np.finfo(self.dtype).eps) ** 0.5
        noisy = self._exact + NOISE * self._random.standard_normal(self.entries)
        gross = OUTLIER_SIZE * self._random.standard_normal(self.entries)
        spoilt = self._exact + gross * (self._random.random(self.entries) < OUTLIER_SHARE)
        for name, solve, values, limit in [
            ("Exact", self._solve, self._exact, rounding),
            ("Noisy", self._solve, noisy, NOISE),
            ("Outliers", self._solve, spoilt, rounding),
            ("Exact, under jit", self._jitted, self._exact, rounding),
            ("Noisy, under jit", self._jitted, noisy, NOISE),
        ]:
            matrix, *times = self._timed(solve, values)
            yield Finding(name, self._error(matrix), limit, *times)
        yield self._gradient(rounding**0.5)

    def _gradient(self, limit: float) -> Finding:
        """Values that move with the left factor keep their rank, so the whole matrix must move with it too."""
        move = self._random.standard_normal(self._left.shape)
        pulls = move.astype(self.dtype), self._right.astype(self.dtype)

        def overlap(observed: Observations, values: ArrayLike) -> jax.Array:
            return (pulls[0] * (self._solve(observed, values) @ pulls[1])).sum()

        gradient, *times = self._timed(jax.jit(jax.grad(overlap, 1)), self._exact)
        error = gradient @ self._sample(move) / _norm(move, self._right) ** 2 - 1
        return Finding("Gradient", abs(error), limit, *times)

    def _solve(self, observed: Observations, values: ArrayLike) -> LowRank:
        return complete(observed.with_values(values), self.rank, progress=False).matrix

    def _timed(self, function: Callable, values: np.ndarray) -> tuple[Any, float, float]:
        times = []
        for _ in range(3):
            began = time.perf_counter()
            result = jax.device_get(function(self._observed, values.astype(self.dtype)))
            times.append(time.perf_counter() - began)
        return result, times[0], min(times[1:])

    def _sample(self, left: np.ndarray) -> np.ndarray:
        return np.einsum("kr,kr->k", left[self._rows], self._right[self._cols])

    def _error(self, matrix: LowRank) -> float:
        difference = np.hstack([matrix.left, -self._left]), np.hstack([matrix.right, self._right])
        return _norm(*difference) / _norm(self._left, self._right)


def _norm(left: np.ndarray, right: np.ndarray) -> float:
    return float(np.linalg.norm(left @ np.transpose(np.linalg.qr(right, mode="r"))))
