"""What was filled, and how well the same method does on cells that it was not shown."""

from collections.abc import Iterator, Sequence
from typing import Any, NamedTuple

import numpy as np

from jaxcomp.support.wording import counted, listed
from jaxcomp.tables import filler, held_out
from jaxcomp.tables.bounds import Bounds
from jaxcomp.tables.entries import Entries
from jaxcomp.tables.filler import Filled, Filler
from jaxcomp.tables.findings import by_name
from jaxcomp.tables.identifiers import GUESSED

# An error above this share of the means' error shows that the columns say next to nothing of each other.
NO_GAIN = 0.97


class Trial(NamedTuple):
    """Of held-out cells, beside the means of the others."""

    count: int  # type: ignore[assignment]
    error: float
    error_of_means: float
    coverage: float
    level: float
    in_deviations: bool

    @classmethod
    def of(
        cls, tested: Entries, estimates: np.ndarray, means: np.ndarray, spreads: np.ndarray | None, level: float
    ) -> "Trial":
        (guess, low, high), truth = estimates, tested.values
        scale = 1 if spreads is None else spreads[tested.cols]
        errors = (float(np.sqrt(np.mean(((each - truth) / scale) ** 2))) for each in (guess, means[tested.cols]))
        coverage = float(np.mean((low <= truth) & (truth <= high)))
        return cls(len(truth), next(errors), next(errors), coverage, level, spreads is not None)

    def __str__(self) -> str:
        unit = ", in standard deviations of each column" * self.in_deviations
        text = (
            f"Error on {counted(self.count, 'held-out cell')}: {self.error:.3g} (root mean square{unit}), against "
            f"{self.error_of_means:.3g} for column means. The {100 * self.level:g}% intervals covered "
            f"{self.coverage:.0%} of them."
        )
        return text + " Low rank gains little on this table." * (self.error > NO_GAIN * self.error_of_means)


def try_table(
    values: np.ndarray, fit: Filler, filled: Filled, rank: int | None, bounds: Bounds, level: float
) -> Trial | None:
    """Fits the table anew without known cells like the wanted ones. Those that look wrong take no part."""
    values, rows = filler.sample(values, filled.findings)
    hidden, is_tested = held_out.like_holes(values, filled.wanted[rows] & (fit.summary.spread > 0))
    if not is_tested.any():
        return None
    tested = Entries.of(np.where(is_tested, values, np.nan))
    values[hidden] = np.nan
    second = fit.refit(values, rank)
    estimates = second.fill(values, bounds, level, wanted=is_tested).estimates
    return Trial.of(tested, estimates, second.summary.mean, fit.summary.spread, level)


def describe_table(values: np.ndarray, names: Sequence[Any], rank: int, trial: Trial | None) -> Iterator[str]:
    known = ~np.isnan(values)
    holes = np.where(known.any(0), len(values) - known.sum(0), 0)
    if not holes.any():
        yield "Nothing to fill."
        return
    yield f"Filled {holes.sum():,} of {counted(values.size, 'cell')}, in {by_name(holes, names)}."
    yield from describe_fit(rank, trial)
    if empty_rows := int(np.sum(~known.any(1))):
        yield f"{counted(empty_rows, 'row')} had no values, and got typical ones."


def describe_fit(rank: int, trial: Trial | None) -> list[str]:
    measured = "There are too few values to hold some out and measure the error." if trial is None else str(trial)
    return [f"Rank: {rank}.", measured]


def describe_passed(passed: Sequence[tuple[Any, str]], option: str) -> Iterator[str]:
    """From the name and the kind of each column that was left alone."""
    if passed:
        advice = f" To fill such a column of numbers, name it in {option}." * any(kind in GUESSED for _, kind in passed)
        yield f"Passed through: {', '.join(f'{name!r} ({kind})' for name, kind in passed)}.{advice}"


def empty_columns(values: np.ndarray, names: Sequence[Any]) -> str | None:
    """A warning, if any column has no values."""
    empty = [repr(names[col]) for col in np.flatnonzero(np.isnan(values).all(0)).tolist()] if len(values) else []
    return f"There are no values in {listed('column', empty)}, so those cells stay missing." if empty else None


def no_numbers(names: Sequence[Any], kinds: dict[int, str]) -> str:
    columns = listed("column", [f"{names[place]!r} ({kind})" for place, kind in sorted(kinds.items())])
    advice = dict.fromkeys(GUESSED, " To fill a column of numbers, name it in use=.") | {
        "text": " Convert numbers held as text.",
        "boolean": " To fill booleans with the chance that they are true, convert them to floats.",
    }
    remedies = dict.fromkeys(advice.get(kind, "") for kind in kinds.values())
    return f"The table has no column of numbers to fill, only {columns}.{''.join(remedies)}"
