"""Each solver's threshold, and the table that closes a sweep."""

from collections.abc import Iterator
from typing import Any, NamedTuple

import numpy as np

from jaxcomp.experiments.report import groups, statistics
from jaxcomp.experiments.report.file_format import FAILED
from jaxcomp.experiments.report.groups import Columns, Counts
from jaxcomp.experiments.report.success import Success, criterion


class Threshold(NamedTuple):
    """Where a solver recovers half of the matrices, with a 95% interval from `low` to `high`.

    A value is -inf or inf if it lies outside the swept range, and NaN if only one point was swept.
    """

    solver: str
    settings: dict[str, Any]  # the others that vary
    value: float
    low: float
    high: float
    recovered: int
    trials: int


def thresholds(table: Columns, x: str | None, success: Success) -> list[Threshold]:
    table = groups.possible(table)
    return [threshold for threshold, _ in _with_counts(table, groups.axis(table, x), success)]


def table(rows: Columns, x: str | None, success: Success) -> str:
    impossible, rows = np.sum(~groups.is_possible(rows)), groups.possible(rows)
    x = groups.axis(rows, x)
    lines = [["solver", "settings", "recovered", f"50% at {x}", "95% interval"]]
    for found, counts in _with_counts(rows, x, success):
        value, low, high = (_bounded(number, counts.x) for number in (found.value, found.low, found.high))
        interval = f"{low} to {high}" if low != high else low
        lines.append(
            [found.solver, groups.describe(found.settings), f"{found.recovered}/{found.trials}", value, interval]
        )
    shown = [column for column in zip(*lines, strict=True) if any(column[1:])]
    padded = [[cell.ljust(max(map(len, column))) for cell in column] for column in shown]
    notes = [f"Recovered: {criterion(rows, success)}."]
    if any(line[0] == groups.LIMIT for line in lines):
        notes.append(f'"{groups.LIMIT}" counts the patterns that determine the matrix.')
    if impossible:
        notes.append(f"{impossible} trials at impossible points are left out.")
    return "\n".join(
        ["   ".join(line).rstrip() for line in zip(*padded, strict=True)] + [" ".join(notes), *_failures(rows)]
    )


def _failures(rows: Columns) -> Iterator[str]:
    for label, own in groups.by_solver(rows):
        if len(failed := np.flatnonzero([status.startswith(FAILED) for status in own["status"]])):
            reason = own.get("reason", own["status"])[failed[0]] or own["status"][failed[0]]
            yield f"{label} raised in {len(failed)} trials, which count as not recovered. The first: {reason}"


def _with_counts(table: Columns, x: str, success: Success) -> list[tuple[Threshold, Counts]]:
    return [
        (
            Threshold(label, settings, *_crossing(x, counts), int(counts.successes.sum()), int(counts.trials.sum())),
            counts,
        )
        for settings, rows in groups.panels(table, [x])
        for label, counts in groups.success_counts(rows, x, success)
    ]


def _crossing(name: str, counts: Counts) -> tuple[float, float, float]:
    if len(counts.x) < 2:
        return np.nan, np.nan, np.nan
    is_logarithmic = groups.is_logarithmic(name, counts.x)
    if (eases := groups.EASES.get(name)) is None:
        eases = counts.successes @ (counts.x - np.average(counts.x, weights=counts.trials)) >= 0
    rising = counts.successes if eases else counts.trials - counts.successes
    found = statistics.crossing(np.log(counts.x) if is_logarithmic else counts.x, rising, counts.trials)
    value, low, high = (float(np.exp(each)) if is_logarithmic and np.isfinite(each) else each for each in found)
    return value, low, high


def _bounded(value: float, swept: np.ndarray) -> str:
    if np.isinf(value):
        return f"< {swept.min():g}" if value < 0 else f"> {swept.max():g}"
    return "" if np.isnan(value) else f"{value:#.3g}".rstrip(".")
