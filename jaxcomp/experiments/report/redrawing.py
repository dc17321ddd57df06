"""Draws the problem of a row again, and makes sure that the caller's function or mask is the one that made it."""

import dataclasses
from typing import Any

import numpy as np

from jaxcomp.experiments.problems import designs, own
from jaxcomp.experiments.problems.generator import draw_trial
from jaxcomp.experiments.problems.points import Point
from jaxcomp.experiments.problems.problem import Problem, checksum
from jaxcomp.experiments.report import file_format, groups
from jaxcomp.experiments.report.groups import Columns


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
    if point.obstacle:
        raise ValueError(f"{own.name_of(source)} refuses the settings of a recorded trial: {point.obstacle}")

    problem = draw_trial(point, table["seed"].item(row), table["trial"].item(row))
    if point.problem:
        found, rounding = checksum(problem)
        if not abs(found - table["checksum"][row]) <= rounding:
            raise ValueError(f"{own.name_of(source)} draws another problem than the one that was recorded.")
    return problem


def spot_check(table: Columns, make: own.Make, file: str) -> None:
    """A function is known by what it draws, so its code may be tidied, and a changed global is noticed.

    Each draw is a compilation, so it is tried only at the two far corners of the grid.
    """
    ran = groups.subset(table, groups.is_possible(table))
    order = np.lexsort([np.unique(ran[name], return_inverse=True)[1] for name in file_format.settings(ran)])
    for row in {*order[:1], *order[-1:]}:
        try:
            redraw(ran, row, make)
        except ValueError as error:
            raise ValueError(
                f"{file} was made by another function: {error} Restore the function, or write to another file."
            ) from error
