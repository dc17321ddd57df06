"""What filling has found out about a table, as values. Only the public functions warn."""

from collections.abc import Callable, Iterator, Sequence
from typing import Any, NamedTuple

import numpy as np

from jaxcomp.results.status import UndeterminedWarning
from jaxcomp.support.wording import NAMED_ITEMS, counted, listed
from jaxcomp.tables.entries import Suspects


class Findings(NamedTuple):
    suspects: Suspects = Suspects()
    erratic: np.ndarray = np.zeros(0, int)  # rows
    undetermined: np.ndarray = np.zeros(0, int)  # for each column, the number of such fills
    limited: np.ndarray = np.zeros(0, int)  # the same, of fills that a guessed limit has moved
    of_solver: tuple[Warning, ...] = ()

    def of_fills(self, names: Sequence[Any]) -> Iterator[Warning]:
        yield from self.of_solver
        if self.undetermined.any():
            yield UndeterminedWarning(
                f"The known cells do not determine {counted(self.undetermined.sum(), 'fill')}, in "
                f"{by_name(self.undetermined, names)}: the rows in which such a column is known are too few, or too "
                "unlike those with its holes, in their values or in the columns that they have. These fills are "
                "guesses, with wide intervals. Add rows that link the two kinds."
            )

    def of_known_cells(self, row: Callable[[int], str], names: Sequence[Any], joint: str = " of ") -> Iterator[str]:
        if count := len(self.suspects.rows):
            first = zip(*(part[:NAMED_ITEMS].tolist() for part in self.suspects), strict=True)
            cells = [
                f"{row(i)}{joint}{names[j]!r} is {value:.15g}, not about {guess:.4g}" for i, j, value, guess in first
            ]
            verbs = "looks wrong, and stays as it is" if count == 1 else "look wrong, and stay as they are"
            yield f"{counted(count, 'known cell')} {verbs}: {_first(cells, count)}."
        if count := len(self.erratic):
            yield (
                f"{counted(count, 'row')} {'looks' if count == 1 else 'look'} wrong in most cells: "
                f"{_first(list(map(row, self.erratic[:NAMED_ITEMS].tolist())), count)}. Such rows stay as they are and "
                "are not learned from, and their fills have wide intervals."
            )

    def of_limits(self, names: Sequence[Any]) -> Iterator[str]:
        if self.limited.any():
            yield (
                f"Held {counted(self.limited.sum(), 'fill')} at a limit that the known values suggest, in "
                f"{by_name(self.limited, names)}. If values can lie beyond it, give bounds."
            )


def by_name(counts: np.ndarray, names: Sequence[Any]) -> str:
    return listed("column", [f"{names[col]!r} ({counts[col]:,})" for col in np.flatnonzero(counts).tolist()])


def _first(items: list[str], count: int) -> str:
    return "; ".join(items + [f"and {count - NAMED_ITEMS:,} more"] * (count > NAMED_ITEMS))
