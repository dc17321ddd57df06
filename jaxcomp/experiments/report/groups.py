"""Splits a sweep's rows for a table or a plot: along an axis, by solver, and by the other settings."""

from collections.abc import Iterator, Mapping, Sequence
from typing import Any, NamedTuple

import numpy as np

from jaxcomp.experiments.report import file_format
from jaxcomp.experiments.report.file_format import Columns as Columns
from jaxcomp.experiments.report.success import Success, recovered

Order = Mapping[str, list[Any]]  # the values of some columns, as the caller listed them

LIMIT = "any method"
DEFAULT_SOLVER = "message-passing"

# Settings that can be an axis, in order of preference, and whether larger values make a problem easier.
EASES = {
    "oversampling": True,
    "fraction": True,
    "nonzero_rate": True,
    "zero_rate": True,
    "rank": False,
    "condition": False,
    "noise": False,
    "decay": False,
    "left_density": True,
    "right_density": True,
    "rows": False,
    "cols": False,
    "outliers": False,
    "solver_rank": None,  # the trials must tell, as for the caller's own settings
}


class Counts(NamedTuple):
    x: np.ndarray
    successes: np.ndarray
    trials: np.ndarray


def subset(table: Columns, rows: np.ndarray) -> Columns:
    found = {name: column[rows] for name, column in table.items()}
    return found | {name: file_format.as_numbers(found[name]) for name in file_format.own_settings(found)}


def is_possible(table: Columns) -> np.ndarray:
    return table["status"] != file_format.IMPOSSIBLE


def possible(table: Columns) -> Columns:
    """The trials that ran."""
    if len(table["trial"]) and not is_possible(table).any():
        raise ValueError("All of these points are impossible, so there are no trials to show. Choose other rows.")
    return subset(table, is_possible(table))


def varying(table: Columns) -> list[str]:
    """The settings with several values. Of oversampling and fraction, only the one that was given."""
    derived = "oversampling" if "fraction" in table and not np.isnan(table["fraction"]).any() else "fraction"
    names = (name for name in (*file_format.settings(table), "precision") if name in table and name != derived)
    return [name for name in names if len(np.unique(table[name])) > 1]


def axis(table: Columns, name: str | None, besides: Sequence[str] = ()) -> str:
    """The named setting, checked, or the best one for an axis."""
    if not len(table["trial"]):
        raise ValueError("There are no trials yet. Wait for the sweep to finish some.")
    names = dict.fromkeys(["oversampling", "fraction", *file_format.own_settings(table), *EASES])
    numeric = (name for name in names if name in table and table[name].dtype != object)
    present = [name for name in numeric if np.isfinite(table[name]).any() and name not in besides]
    if name is None:
        changing = varying(table)
        return next((name for name in present if name in changing), present[0])
    if name.replace("-", "_") not in present:
        raise ValueError(f"{name} cannot be an axis of these results. Choose from {', '.join(present)}.")
    return name.replace("-", "_")


def is_logarithmic(name: str, values: np.ndarray) -> bool:
    return name in ("condition", "noise") and np.nanmin(values) > 0


def panels(table: Columns, axes: Sequence[str], order: Order | None = None) -> Iterator[tuple[dict[str, Any], Columns]]:
    """The rows for each combination of the settings that vary besides the axes."""
    for name in axes:
        table = subset(table, np.isfinite(table[name]))
    tied = {"oversampling", "fraction"} if {"oversampling", "fraction"} & set(axes) else set()
    if {"rows", "cols"} & set(axes) and all(_follows(table, *pair) for pair in (("rows", "cols"), ("cols", "rows"))):
        tied |= {"rows", "cols"}
    names = [name for name in varying(table) if name not in {*axes, *tied}]
    codes = np.array([_places(table[name], (order or {}).get(name, [])) for name in names])
    codes = codes.reshape(-1, len(table["trial"]))
    _, firsts, members = np.unique(codes.T, axis=0, return_index=True, return_inverse=True)
    for number, first in enumerate(firsts):
        settings = {name: table[name].item(first) for name in names}
        yield {name: value for name, value in settings.items() if value == value}, subset(table, members == number)


def solvers(table: Columns, order: Order | None = None) -> list[str]:
    labels = sorted(set(table["solver"]), key=lambda label: (label != DEFAULT_SOLVER, label))
    return list(dict.fromkeys([*(label for label in (order or {}).get("solver", ()) if label in labels), *labels]))


def by_solver(table: Columns, order: Order | None = None) -> Iterator[tuple[str, Columns]]:
    return ((label, subset(table, table["solver"] == label)) for label in solvers(table, order))


def success_counts(
    table: Columns, x: str, success: Success, order: Order | None = None
) -> Iterator[tuple[str, Counts]]:
    """For each solver, and if it was recorded, for the limit that the patterns set."""
    for label, rows in by_solver(table, order):
        yield label, _count(rows[x], recovered(rows, success))
    if "determined" in table and not np.isnan(table["determined"]).all():
        known = subset(table, ~np.isnan(table["determined"]))
        # All solvers saw the same patterns, and each must count once.
        identity = [known[name] for name in (x, "trial", "seed") if name in known]
        patterns = subset(known, np.unique(np.stack(identity, 1), axis=0, return_index=True)[1])
        yield LIMIT, _count(patterns[x], patterns["determined"])


def describe(settings: dict[str, Any]) -> str:
    text = ", ".join(f"{name} {value:{'g' if isinstance(value, float) else ''}}" for name, value in settings.items())
    return text.replace("solver_rank inf", "solver_rank learned")


def _places(column: np.ndarray, listed: list[Any]) -> np.ndarray:
    """Numbers that sort the values as listed, and after them the others."""

    def text(value: Any) -> str:
        try:
            return f"{float('nan' if value is None else value):.12g}"
        except ValueError:
            return value

    values, members = np.unique(column, return_inverse=True)
    known = list(dict.fromkeys(map(text, [*listed, *values])))
    return np.array([known.index(text(value)) for value in values], int)[members]


def _count(x: np.ndarray, is_success: np.ndarray) -> Counts:
    values, members = np.unique(x, return_inverse=True)
    return Counts(values, np.bincount(members, is_success), np.bincount(members))


def _follows(table: Columns, cause: str, effect: str) -> bool:
    return len(set(zip(table[cause], table[effect], strict=True))) == len(set(table[cause]))
