"""Limits on filled values and their intervals."""

import numbers
from collections.abc import Iterator, Mapping, Sequence
from typing import Any, NamedTuple

import numpy as np

Pair = tuple[float | None, float | None]


class Bounds(NamedTuple):
    """One pair for each column."""

    low: np.ndarray
    high: np.ndarray

    @classmethod
    def of(cls, given: Pair | Mapping[Any, Pair] | None, names: Sequence[Any]) -> "Bounds":
        """From one pair for all columns, or a pair for each of some. None stands for no limit."""
        pairs = np.tile([-np.inf, np.inf], (len(names), 1))
        if isinstance(given, Mapping):
            for name, pair in given.items():
                if name not in names:
                    raise ValueError(f"Bounds are given for {name!r}, but no column of numbers has that name.")
                pairs[[name == other for other in names]] = _checked(pair)
        elif given is not None:
            pairs[:] = _checked(given)
        return cls(*pairs.T)

    def clip(self, values: np.ndarray, cols: np.ndarray | int) -> np.ndarray:
        return np.clip(values, self.low[cols], self.high[cols])

    def pick(self, cols: np.ndarray) -> "Bounds":
        return Bounds(self.low[cols], self.high[cols])

    def outsiders(self, values: np.ndarray, cols: np.ndarray, names: Sequence[Any]) -> Iterator[Warning]:
        """A known value out of bounds is usually a code for a missing one, and would spoil the fit."""
        outside = (values < self.low[cols]) | (values > self.high[cols])
        if outside.any():
            first = np.unravel_index(np.argmax(outside), outside.shape)
            col = np.broadcast_to(cols, outside.shape)[first]
            yield UserWarning(
                f"Known values lie outside the bounds, such as {values[first]:g} in column {names[col]!r}. They are "
                "kept and learned from. If they stand for missing values, mark them as missing."
            )


def _checked(pair: Any) -> tuple[float, float]:
    is_pair = isinstance(pair, Sequence | np.ndarray) and len(pair) == 2
    if not is_pair or not all(limit is None or isinstance(limit, numbers.Real) for limit in pair):
        raise TypeError(f"Bounds must be a pair (low, high) of numbers or None, but they are {pair!r}.")
    low, high = (default if limit is None else limit for limit, default in zip(pair, (-np.inf, np.inf), strict=True))
    if not (low <= high and low < np.inf and high > -np.inf):
        raise ValueError(f"No number lies within the bounds {low:g} to {high:g}. Give the lower one first.")
    return low, high
