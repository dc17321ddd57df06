"""Cells of a table, as lists."""

from collections.abc import Iterator
from typing import NamedTuple

import numpy as np

from jaxcomp.tables.units import Summary


class Entries(NamedTuple):
    rows: np.ndarray
    cols: np.ndarray
    values: np.ndarray
    shape: tuple[int, int]

    @classmethod
    def of(cls, table: np.ndarray) -> "Entries":
        """The known cells."""
        known = ~np.isnan(table)
        rows, cols = np.nonzero(known)
        return cls(rows, cols, table[known], (len(table), table.shape[1]))

    @property
    def summary(self) -> Summary:
        return Summary.of(self.cols, self.values, self.shape[1])

    @property
    def places(self) -> np.ndarray:
        return self.rows * self.shape[1] + self.cols

    @property
    def transposed(self) -> "Entries":
        return Entries(self.cols, self.rows, self.values, self.shape[::-1])

    def pick(self, which: np.ndarray) -> "Entries":
        return Entries(self.rows[which], self.cols[which], self.values[which], self.shape)

    def mask(self) -> np.ndarray:
        mask = np.zeros(self.shape, bool)
        mask[self.rows, self.cols] = True
        return mask

    def table(self) -> np.ndarray:
        """With NaN in the other cells, and the mean of a cell that repeats."""
        size = self.shape[0] * self.shape[1]
        counts = np.bincount(self.places, minlength=size)
        return (np.bincount(self.places, self.values, size) / np.where(counts, counts, np.nan)).reshape(self.shape)


class Suspects(NamedTuple):
    """Known cells that look wrong."""

    rows: np.ndarray = np.zeros(0, int)
    cols: np.ndarray = np.zeros(0, int)
    values: np.ndarray = np.zeros(0)
    expected: np.ndarray = np.zeros(0)

    @classmethod
    def joined(cls, parts: list["Suspects"]) -> "Suspects":
        return cls(*map(np.concatenate, zip(cls(), *parts, strict=True)))

    def places(self, shape: tuple[int, int]) -> np.ndarray:
        return self.rows * shape[1] + self.cols


def by_column(cols: np.ndarray) -> Iterator[tuple[int, np.ndarray]]:
    """Each column that occurs, with the places where it does."""
    order = np.argsort(cols, kind="stable")
    groups = np.split(order, np.flatnonzero(np.diff(cols[order])) + 1)
    return ((int(cols[group[0]]), group) for group in groups if len(group))
