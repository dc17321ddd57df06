"""Fills a table that has a line for each cell: a row's label, a column's label and the value."""

from collections.abc import Iterator, Mapping
from typing import Any, NamedTuple

import numpy as np

from jaxcomp.support.wording import counted
from jaxcomp.tables import filler, fitting, folds, held_out, limits, report, scales
from jaxcomp.tables.bounds import Bounds, Pair
from jaxcomp.tables.entries import Entries
from jaxcomp.tables.findings import Findings
from jaxcomp.tables.labels import Labels
from jaxcomp.tables.roles import Columns, Roles

# Fewer values in a line do not show its units.
FEWEST_FOR_UNITS = 10
# A matrix up to this many times the size of its lines is formed, to hold out cells in its holes' pattern.
MOST_CELLS_PER_LINE = 10
# A guessed fold of three labels is poor if it leaves this share of the means' error. Two labels have no other fold.
POOR = 0.9


_Filled = tuple[np.ndarray, int, Findings, report.Trial | None]  # with the estimates and the rank first


class Guess(NamedTuple):
    estimates: np.ndarray  # values, and the two ends of their intervals
    report: list[str]
    warnings: list[Warning]
    cautions: list[str]  # about known cells


class Long(NamedTuple):
    rows: Labels
    cols: Labels
    values: np.ndarray
    titles: tuple[Any, Any, Any]
    roles: Roles

    @classmethod
    def of(cls, columns: Columns, roles: Roles, values: np.ndarray) -> "Long":
        row_title = " and ".join(columns.names[place] for place in roles.rows)
        titles = row_title, columns.names[roles.col], columns.names[roles.value]
        if np.isnan(values).all():
            raise ValueError(f"Column {titles[2]!r} has no values to learn from. Name another as the value.")
        rows = Labels.joined(list(map(columns.labels, roles.rows)))
        return cls(rows, columns.labels(roles.col), values, titles, roles)

    def refolded(self, columns: Columns, bounds: Pair | Mapping[Any, Pair] | None) -> "Long":
        """As held-out cells prefer. Bounds by label say which labels are the columns."""
        is_fixed = isinstance(bounds, Mapping) and self.titles[2] not in map(str, bounds)
        roles = self.roles if is_fixed else folds.best(columns, self.roles, self.values)
        return self if roles == self.roles else Long.of(columns, roles, self.values)

    @property
    def lines(self) -> Entries:
        return Entries(self.rows.codes, self.cols.codes, self.values, (len(self.rows.names), len(self.cols.names)))

    @property
    def known(self) -> Entries:
        return self.lines.pick(~np.isnan(self.values))

    @property
    def blanks(self) -> Entries:
        return self.lines.pick(np.isnan(self.values))

    def lines_of(self, label: Any) -> np.ndarray:
        for side in (self.cols, self.rows):
            if label in side.names:
                return side.codes == side.names.index(label)
        raise ValueError(f"A marker of missing cells is given for {label!r}, but no column or label has that name.")

    def bounds(self, given: Pair | Mapping[Any, Pair] | None, name: Any) -> Bounds:
        """By name, they are those of the column of values or of single labels."""
        return Bounds.of(given.get(name, given) if isinstance(given, Mapping) else given, self.cols.names)

    def guess(self, wanted: Entries, rank: int | None, bounds: Bounds, level: float, with_trial: bool) -> Guess:
        known, rows, cols = self.known, self.rows.names, self.cols.names
        warnings = list(bounds.outsiders(self.values, self.cols.codes, cols))
        if all(np.all(ends == ends[0]) for ends in bounds) and _are_rows_the_variables(known):
            known, wanted, rows, cols = known.transposed, wanted.transposed, cols, rows
            bounds = bounds.pick(np.zeros(len(cols), int))
        has_rivals, is_narrow = len(self.roles.rows) > 1, _is_narrow(known, wanted)
        with_trial |= self.roles.is_guessed and (has_rivals or is_narrow)
        fill = _fill_narrow if is_narrow else _fill_wide
        estimates, rank, findings, trial = fill(known, wanted, rank, bounds, level, with_trial)
        warnings += findings.of_fills(cols)
        if (
            self.roles.is_guessed
            and trial
            and trial.error > (POOR if has_rivals else report.NO_GAIN) * trial.error_of_means
        ):
            warnings.append(
                UserWarning(
                    f"The table was guessed to hold {self.titles[2]!r} by {self.titles[0]!r} and {self.titles[1]!r}, "
                    f"and then held-out cells are filled little better than by means: {trial.error:.3g} against "
                    f"{trial.error_of_means:.3g}. If it should be read otherwise, name the row, column and value."
                )
            )
        cautions = list(findings.of_known_cells(lambda row: repr(rows[row]), cols, ", "))
        return Guess(estimates[:3], [*report.describe_fit(rank, trial), *findings.of_limits(cols)], warnings, cautions)

    def variables(self, cells: Entries) -> np.ndarray:
        """A number for each cell, which is the same for cells in the same units."""
        known = self.known
        known, cells = (known.transposed, cells.transposed) if _are_rows_the_variables(known) else (known, cells)
        return cells.cols * known.summary.differ_in_units

    def describe(self, advice: str) -> Iterator[str]:
        (row, col, value), known = self.titles, self.known
        height, width = known.shape
        yield f"Read as triples: {value!r} by {row!r} ({height:,}) and {col!r} ({width:,}). If that is wrong, {advice}."
        if repeats := len(known.rows) - len(np.unique(known.places)):
            yield f"{counted(repeats, 'line')} repeated a pair, whose values were averaged for the fit."
        if unseen := height + width - len(np.unique(known.rows)) - len(np.unique(known.cols)):
            yield f"{counted(unseen, 'label')} had no values, and got typical ones with wide intervals."

    def describe_twins(self) -> Iterator[str]:
        return filter(None, map(Labels.describe_twins, (self.rows, self.cols), self.titles))


def _are_rows_the_variables(known: Entries) -> bool:
    """A short side makes the columns of a narrow table, unless only the given ones have units of their own."""
    if known.shape[0] >= min(known.shape[1], filler.MAX_NARROW_COLUMNS + 1):
        return False
    of_rows, of_cols = (
        summary.differ_in_units and np.median(summary.count) >= FEWEST_FOR_UNITS
        for summary in (known.transposed.summary, known.summary)
    )
    return bool(of_rows or not of_cols)


def _is_narrow(known: Entries, wanted: Entries) -> bool:
    # A table has no place for a second value in a cell, and gives none to an empty column.
    is_table = bool(known.summary.count.all()) and known.shape[1] <= filler.MAX_NARROW_COLUMNS
    return (
        is_table and filler.is_narrow(known.summary, known.shape[0]) and not np.isin(wanted.places, known.places).any()
    )


def _fill_narrow(
    known: Entries, wanted: Entries, rank: int | None, bounds: Bounds, level: float, with_trial: bool
) -> _Filled:
    table = known.table()
    fit, _ = filler.fit(table, rank)
    filled = fit.fill(table, bounds, level, wanted=wanted.mask())
    order = np.searchsorted(np.flatnonzero(filled.wanted), wanted.places)
    trial = report.try_table(table, fit, filled, rank, bounds, level) if with_trial else None
    return filled.estimates[:, order], fit.rank, filled.findings, trial


def _fill_wide(
    known: Entries, wanted: Entries, rank: int | None, bounds: Bounds, level: float, with_trial: bool
) -> _Filled:
    def estimate(model: fitting.TableFit, source: Entries, cells: Entries) -> np.ndarray:
        found = model.at(cells.rows, cells.cols, level)
        return limits.of(source, True, model.is_straight).apply(found, cells.cols, bounds, level)

    model, summary, trial = scales.of_wide(known, rank), known.summary, None
    suspects, estimates = model.suspects(known), estimate(model, known, wanted)
    if with_trial:
        hidden, is_tested = _held_out(known, wanted)
        tested = known.pick(is_tested & ~np.isin(known.places, suspects.places(known.shape)))
        if len(tested.rows):
            kept = known.pick(~hidden)
            found = estimate(fitting.fit_wide(kept, rank, model.warp), kept, tested)
            spreads = summary.own_units.scale if summary.differ_in_units else None
            trial = report.Trial.of(tested, found[:3], kept.summary.mean, spreads, level)
    undetermined, limited = (np.bincount(wanted.cols[marks > 0], minlength=known.shape[1]) for marks in estimates[3:])
    return estimates, model.rank, Findings(suspects, np.zeros(0, int), undetermined, limited, model.warnings), trial


def _held_out(known: Entries, wanted: Entries) -> list[np.ndarray]:
    """The lines to hide, and those to test."""
    if known.shape[0] * known.shape[1] > MOST_CELLS_PER_LINE * len(known.rows):
        return [held_out.at_random(known.cols, seed=1)] * 2
    table = known.table()
    return [mask[known[:2]] for mask in held_out.like_holes(table, wanted.mask() & np.isnan(table))]
