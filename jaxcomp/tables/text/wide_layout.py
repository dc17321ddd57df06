"""Fills a file that has one line for each row and one column for each variable."""

import itertools
import operator
from collections.abc import Iterator

import numpy as np

from jaxcomp.tables import imputing, markers, report, timed
from jaxcomp.tables.bounds import Bounds
from jaxcomp.tables.entries import by_column
from jaxcomp.tables.text import columns
from jaxcomp.tables.text.columns import Column
from jaxcomp.tables.text.digits import Precision
from jaxcomp.tables.text.outcome import Interval, Outcome, Request, option_for_marker, unpacked
from jaxcomp.tables.text.records import Record
from jaxcomp.tables.text.sheet import Sheet


def fill(
    sheet: Sheet, parsed: list[Column], kinds: dict[int, str], request: Request, timeline: timed.Timeline | None = None
) -> Outcome:
    numeric = [col for col in range(len(parsed)) if col not in kinds and (sheet.names[col] or parsed[col].units)]
    for col in numeric:
        columns.require_numbers(sheet, col, parsed[col])
    passed = list(report.describe_passed([(sheet.titles[col], kind) for col, kind in kinds.items()], "--use"))
    if not any(parsed[col].units for col in numeric):
        raise ValueError(
            f"No column holds numbers to fill: split at {sheet.dialect.separator!r}, the first row is "
            f"{sheet.cells(sheet.rows[0])[:8]}. Check --separator and --decimal. {''.join(passed)}"
        )

    values, names = np.stack([parsed[col].values for col in numeric], 1), [sheet.titles[col] for col in numeric]
    bounds = Bounds.of(request.bounds, names)
    if timeline is None:
        filled, findings = imputing.fill_wide(values, names, request.rank, bounds, request.level, report=True)
        findings += timed.suggest(columns.for_roles(sheet, parsed, kinds), values, "--time {!r}")
    else:
        filled, findings = timeline.fill_wide(values, names, bounds, request.level)
    findings += [*passed, *columns.describe_flags(sheet, parsed, numeric)]
    if not timeline and (len(numeric) == 1 < len(kinds) or (len(parsed) in (3, 4) and not filled.wanted.any())):
        findings.append("If each line is one cell of a table, pass --triples, or --row, --column and --value.")
    findings += markers.describe(values, names, option_for_marker)
    findings += filled.findings.of_known_cells(lambda row: f"line {sheet.rows[row].line}", names)
    warnings = [*imputing.inspect(values, names, bounds), *filled.findings.of_fills(names)]

    (rows, cols), estimates = np.nonzero(filled.wanted), filled.estimates
    for col, own in by_column(cols):
        estimates[:, own] = bounds.clip(Precision.of(values[:, col]).rounded(estimates[:, own], request.level), col)

    def changed_rows() -> Iterator[tuple[Record, str]]:
        writers = [style.write for style in columns.styles(sheet, parsed, numeric)]
        for row, cells in itertools.groupby(unpacked(rows, cols, estimates[0]), operator.itemgetter(0)):
            changes = {numeric[col]: writers[col](value) for _, col, value in cells}
            yield sheet.rows[row], sheet.dialect.rewritten(sheet.rows[row], changes)

    def intervals() -> Iterator[Interval]:
        labels = _row_labels(sheet, kinds)
        for row, col, *numbers in unpacked(rows, cols, *estimates):
            yield Interval(labels[row], names[col], *numbers)

    return Outcome(sheet.merged(changed_rows()), intervals(), findings, warnings)


def _row_labels(sheet: Sheet, kinds: dict[int, str]) -> list[str]:
    """The first column that tells all rows apart, or else the rows' numbers from 1."""
    for col in kinds:
        labels = [sheet.cells(row)[col] for row in sheet.rows]
        if all(labels) and len(set(labels)) == len(labels):
            return labels
    return [str(row + 1) for row in range(len(sheet.rows))]
