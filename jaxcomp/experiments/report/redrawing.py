"""Draws the problem of a row again, and makes sure that the caller's function or mask is the one that made it."""

import collections
import dataclasses
import math
from typing import Any

import numpy as np

from jaxcomp.experiments.problems import designs, own
from jaxcomp.experiments.problems.generator import draw_trial
from jaxcomp.experiments.problems.points import Point
from jaxcomp.experiments.problems.problem import Problem, checksum
from jaxcomp.experiments.report import file_format, groups
from jaxcomp.experiments.report.groups import Columns

CHECKED_TRIALS = 20  # at each point: all of a default sweep, and a small share of a long one


def redraw(table: Columns, row: int, source: Any) -> Problem:
    if not groups.is_possible(table)[row]:
        raise ValueError(f"Row {row} is at an impossible point, so it has no problem.")
    point = Point.of_row(table, row, file_format.own_settings(table))
    is_design = point.pattern.startswith(designs.PREFIX)
    if source is None and (point.problem or is_design):
        raise ValueError(f"This problem came from {point.problem or 'a mask'}. Pass it: results.problem(row, source).")
    if point.problem:
        (point,) = own.with_calls([point], source)
    elif is_design:
        design = source if isinstance(source, designs.Design) else designs.Design.of(source)
        if design.name != point.pattern:
            raise ValueError(f"This row has the pattern {point.pattern}, and that mask is {design.name}.")
        point = dataclasses.replace(point, source=design)
    return _as_recorded(table, row, point, source)


def check_function(table: Columns, make: own.Make, file: str) -> None:
    """A function is known by what it draws, so its code may be tidied, and a changed global is noticed."""
    names = file_format.own_settings(table)
    rows: dict[Point, dict[int, int]] = collections.defaultdict(dict)  # one for each trial
    for row, trial in enumerate(table["trial"].tolist()):
        point = Point.of_row(table, row, names)
        # Other obstacles than the function's own say nothing of it.
        if not point.obstacle and not min(point.shape) < (point.solver_rank or 0) < math.inf:
            rows[dataclasses.replace(point, solver_rank=None)][trial] = row
    is_possible = groups.is_possible(table)
    for point in own.with_calls(list(rows), make):
        trials = list(rows[point].values())
        try:
            for row in {trials[place] for place in np.linspace(0, len(trials) - 1, CHECKED_TRIALS).astype(int)}:
                if is_possible[row]:
                    _as_recorded(table, row, point, make)
                elif not point.obstacle:
                    raise ValueError(f"{own.name_of(make)} accepts settings that are recorded as impossible.")
        except ValueError as error:
            where = groups.describe({"rank": point.rank, **dict(point.own)})
            raise ValueError(
                f"{file} was made by another function: at {where}, {error} Restore the function, or write to another "
                "file."
            ) from error


def _as_recorded(table: Columns, row: int, point: Point, source: Any) -> Problem:
    if point.obstacle:
        raise ValueError(f"{own.name_of(source)} refuses the settings of a recorded trial: {point.obstacle}")
    problem = draw_trial(point, table["seed"].item(row), table["trial"].item(row))
    if point.problem:
        found, rounding = checksum(problem)
        if not abs(found - table["checksum"][row]) <= rounding:
            raise ValueError(f"{own.name_of(source)} draws another problem than the one that was recorded.")
    return problem
