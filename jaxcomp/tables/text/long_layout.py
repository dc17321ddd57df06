"""Fills a file that has one line for each cell: a row's label, a column's label and the value."""

import itertools
from collections.abc import Iterator

import numpy as np

from jaxcomp.support.wording import counted
from jaxcomp.tables import markers
from jaxcomp.tables.entries import Entries, by_column
from jaxcomp.tables.long import Long
from jaxcomp.tables.roles import Columns, Roles
from jaxcomp.tables.text import columns
from jaxcomp.tables.text.columns import Column
from jaxcomp.tables.text.digits import Precision
from jaxcomp.tables.text.outcome import Interval, Outcome, Request, as_text, option_for_marker, unpacked
from jaxcomp.tables.text.sheet import Sheet
from jaxcomp.tables.timed import Timeline

MAX_ADDED_PAIRS = 10_000_000


def fill(
    sheet: Sheet,
    parsed: list[Column],
    found: Columns,
    roles: Roles,
    by_label: dict[str, list[str]],
    request: Request,
    timeline: Timeline | None = None,
) -> Outcome:
    """Fills the lines that have no value. If all have one, it adds a line for each pair that is absent."""
    long = _read(sheet, parsed, found, roles, by_label)
    long = long if timeline else long.refolded(found, request.bounds)
    roles = long.roles
    is_blank = np.isnan(long.values)
    wanted = long.blanks if is_blank.any() else _absent(sheet, found, roles, long)
    findings = list(long.describe("pass --wide, or --row, --column and --value"))
    if others := [repr(name) for col, name in enumerate(sheet.names) if name and col not in roles.places]:
        findings.append(f"Passed through: {', '.join(others)}.")
    cautions = [*columns.describe_flags(sheet, parsed, [roles.value]), *long.describe_twins()]
    cautions += markers.describe(long.values[:, None], long.titles[2:], option_for_marker)

    bounds = long.bounds(request.bounds, long.titles[2])
    if timeline is None:
        guess = long.guess(wanted, request.rank, bounds, request.level, with_trial=len(wanted.rows) > 0)
    else:
        guess = timeline.guess(long, wanted, bounds, request.level)
    cautions += guess.cautions
    if len(wanted.rows) == 0:
        return Outcome(sheet.merged([]), [], [*findings, "Nothing to fill.", *cautions], guess.warnings)
    action = (
        f"{'Filled' if is_blank.any() else 'Added a line for each of'} {counted(len(wanted.rows), 'missing cell')}."
    )
    findings += [action, *guess.report, *cautions]

    estimates, known = guess.estimates, dict(by_column(long.variables(long.known)))
    values = long.known.values
    for variable, own in by_column(long.variables(wanted)):
        precision = Precision.of(values[known.get(variable, slice(None))])
        estimates[:, own] = bounds.clip(precision.rounded(estimates[:, own], request.level), wanted.cols[own])

    (style,) = columns.styles(sheet, parsed, [roles.value])
    texts = (style.write(value) for (value,) in unpacked(estimates[0]))
    intervals = (
        Interval(long.rows.names[row], long.cols.names[col], *numbers)
        for row, col, *numbers in unpacked(wanted.rows, wanted.cols, *estimates)
    )
    if not is_blank.any():
        lines = _with_added(sheet, _lines(sheet, found, roles, long, wanted, texts))
        return Outcome(lines, intervals, findings, guess.warnings)
    blanks = zip(itertools.compress(sheet.rows, is_blank), texts, strict=True)
    changed = ((row, sheet.dialect.rewritten(row, {roles.value: text})) for row, text in blanks)
    return Outcome(sheet.merged(changed), intervals, findings, guess.warnings)


def _read(sheet: Sheet, parsed: list[Column], found: Columns, roles: Roles, by_label: dict[str, list[str]]) -> Long:
    columns.require_numbers(sheet, roles.value, parsed[roles.value])
    for col in (*roles.rows, roles.col):
        for row in found.labels(col).gaps[:1]:
            raise ValueError(
                f"Line {sheet.rows[row].line} has no label in column {sheet.titles[col]!r}. Add it or remove the "
                "line, or pass --wide if the lines are not triples."
            )
    long = Long.of(found, roles, parsed[roles.value].values)
    for label, own in by_label.items():
        long.values[long.lines_of(label) & np.isin(long.values, sheet.notation.with_markers(own).marked)] = np.nan
    return long


def _absent(sheet: Sheet, found: Columns, roles: Roles, long: Long) -> Entries:
    given = long.lines
    height, width = given.shape
    if height * width - len(given.rows) > MAX_ADDED_PAIRS:
        col = np.setdiff1d(np.arange(width), given.cols[given.rows == 0])[:1]
        example = "".join(_lines(sheet, found, roles, long, given._replace(rows=0 * col, cols=col), iter(["NA"])))
        raise ValueError(
            f"No line lacks a value, and adding all {height:,} × {width:,} pairs would pass the limit of "
            f"{MAX_ADDED_PAIRS:,} lines. To ask for some pairs, add a line for each with NA for its value, and only "
            f"those are filled. {example and 'For example: '}{example}"
        )
    rows, cols = np.nonzero(~given.mask())
    return Entries(rows, cols, np.broadcast_to(np.nan, len(rows)), given.shape)


def _lines(
    sheet: Sheet, found: Columns, roles: Roles, long: Long, pairs: Entries, texts: Iterator[str]
) -> Iterator[str]:
    """A column that follows from either label, as a code does from a country, is carried along."""
    carried = []
    for col in (col for col in range(len(sheet.names)) if col != roles.value):
        own = found.labels(col)
        for side, labels in enumerate((long.rows, long.cols)):
            if labels.determines(own):
                names = [as_text(own.names[code] or "", sheet.notation.decimal) for code in own.codes[labels.firsts]]
                carried.append((col, side, names))
    cells = [""] * len(sheet.names)
    for pair, cells[roles.value] in zip(unpacked(pairs.rows, pairs.cols), texts, strict=False):
        for col, side, names in carried:
            cells[col] = names[pair[side]]
        yield sheet.dialect.joined(cells)


def _with_added(sheet: Sheet, lines: Iterator[str]) -> Iterator[str]:
    """They follow the last row, ahead of any footer."""
    last, newline = sheet.rows[-1], sheet.newline
    end = sheet.records.index(last)
    yield from (record.text for record in sheet.records[:end])
    yield from (line + newline for line in itertools.chain([last.body], lines))
    yield from (record.text for record in sheet.records[end + 1 :])
