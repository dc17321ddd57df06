"""Tells the titles and the header of a delimited file from its first row of data."""

from typing import NamedTuple

import numpy as np

from jaxcomp.support.numerals import Notation
from jaxcomp.support.wording import listed
from jaxcomp.tables.identifiers import YEARS
from jaxcomp.tables.text.records import Record

# Fewer numbers than this may rise by chance.
SHORTEST_SCALE = 6


class Start(NamedTuple):
    first_row: int  # among the lines that are not blank
    has_header: bool
    names: list[str]
    numeric: list[int]  # the columns that hold mostly numbers near the top
    notes: list[str]


def find_start(head: list[tuple[Record, list[str]]], width: int, notation: Notation, has_header: bool | None) -> Start:
    lines = [cells for _, cells in head]
    numeric = _numeric_columns(lines, width, notation)
    top = _skip_titles(lines, width, numeric, notation)
    record, cells = head[top]
    notes = [f"Left alone as a title: {listed('line', [record.line for record, _ in head[:top]])}."] * (top > 0)

    if has_header is None:
        has_header = _is_header(record, cells, width, numeric, notation) or _is_unlike(lines[top:], numeric, notation)
        if not has_header:
            notes.append(f"Line {record.line} was read as data. If it names the columns, pass --header.")
        elif not any(notation.is_word(cells[col]) for col in numeric if col < len(cells)) and numeric:
            notes.append(f"Line {record.line} was read as the header. If it is data, pass --no-header.")
    if not has_header:
        return Start(top, False, [str(col + 1) for col in range(max(width, len(cells)))], numeric, notes)

    rows = [row for row in lines[top + 1 :] if len(row) == width]
    if len(cells) == width - 1 and any(row[-1] for row in rows):
        _require_row_names(record, rows, notation)
        cells = ["", *cells]
    # A separator at the end of each line makes no column.
    while len(cells) > 1 and not cells[-1] and not any(any(row[len(cells) - 1 :]) for row in lines[top + 1 :]):
        cells = cells[:-1]
    return Start(top + 1, True, cells, numeric, notes)


def _numeric_columns(lines: list[list[str]], width: int, notation: Notation) -> list[int]:
    rows = [cells for cells in lines if len(cells) >= width][1:] or lines
    counts = np.zeros((width, 2), int)
    for cells in rows:
        for col, cell in enumerate(cells[:width]):
            counts[col, int(notation.is_word(cell))] += not notation.is_missing(cell)
    return [col for col, (numbers, words) in enumerate(counts) if numbers and 2 * numbers >= words]


def _skip_titles(lines: list[list[str]], width: int, numeric: list[int], notation: Notation) -> int:
    """The place of the header, or of the first row if there is none."""

    def is_comment(cells: list[str]) -> bool:
        return cells[0].startswith("#") and len(cells) != width

    def fullness(cells: list[str]) -> int:
        return 0 if is_comment(cells) else sum(map(bool, cells))

    def is_data(cells: list[str]) -> bool:
        said = [cells[col] for col in numeric if col < len(cells) and not notation.is_missing(cells[col])]
        return len(cells) >= width and 2 * sum(map(notation.is_word, said)) < len(said)

    def is_title(place: int) -> bool:
        """Spreadsheets pad a title with separators, which leaves it far emptier than the header below it."""
        cells = lines[place]
        is_short = len(cells) < width - 1 or len(cells) == 1 < width
        if is_comment(cells) or (is_short and notation.is_word(cells[0])):
            return True
        is_sparse = fullness(cells) <= max(1, width // 2) and (not any(cells) or notation.is_word(cells[0]))
        below = lines[place + 1 : place + 12]
        names = next((other for other in below if fullness(other) > max(fullness(cells), width / 2)), None)
        is_named = names is not None and (not is_data(names) or _is_scale(names, numeric, notation))
        return (is_sparse and is_named) or names_groups(cells, below[0] if below else [])

    def names_groups(cells: list[str], names: list[str]) -> bool:
        """A line above the header may have a name for each group of columns, once or repeated."""
        has_no_number = all(map(notation.is_word, filter(None, cells + names)))
        return bool(numeric) and has_no_number and len({*cells} - {""}) < len({*names} - {""}) == width

    return next((place for place in range(len(lines)) if not is_title(place)), 0)


def _is_header(record: Record, cells: list[str], width: int, numeric: list[int], notation: Notation) -> bool:
    said = [cells[col] for col in numeric if col < len(cells) and not notation.is_missing(cells[col])]
    words = [cell for cell in said if notation.is_word(cell)]
    if not numeric or 2 * len(words) >= len(said) > 0 or _is_scale(cells, numeric, notation):
        return True
    if words and (words == cells[:1] or len(words) > 1):
        return True
    if words:
        raise ValueError(
            f"Line {record.line} holds numbers and the word {words[0]!r}, so it may be the header or a row with a "
            "stray word. Pass --header or --no-header."
        )
    return len(cells) == width - 1


def _is_scale(cells: list[str], numeric: list[int], notation: Notation) -> bool:
    """Whether the numbers in a line name the columns, as years, wavelengths and 0, 1, 2 do."""
    has_corner = not cells[0] or notation.is_word(cells[0])
    named = [cells[col] for col in numeric if col < len(cells) and (col or not has_corner)]
    values = notation.parse(named).values
    steps = np.diff(values)
    if len(values) < 2 or not (np.all(steps > 0) or np.all(steps < 0)):
        return False
    are_years = all(value in YEARS for value in values.tolist())
    is_count = bool(np.all(steps == 1)) and (values[0] == 0 or (values[0] == 1 and has_corner))
    return are_years or is_count or (has_corner and len(values) >= SHORTEST_SCALE)


def _is_unlike(lines: list[list[str]], numeric: list[int], notation: Notation) -> bool:
    """Whether the first line holds distinct whole numbers, such as those of items, that do not suit their columns."""
    first, *rows = (cells for cells in lines if len(cells) == len(lines[0]))
    cols = [col for col in numeric if col < len(first) and not notation.is_word(first[col]) and (col or first[0])]
    names = [first[col] for col in cols]
    if len(rows) < SHORTEST_SCALE or len(set(names)) < max(len(names), 2) or not all(map(str.isdecimal, names)):
        return False
    strangers = 0
    for col, name in zip(cols, map(int, names), strict=True):
        values = notation.parse([cells[col] for cells in rows]).values
        if len(values := values[~np.isnan(values)]):
            is_far = abs(name - np.median(values)) > 2 * np.ptp(values)
            strangers += is_far or np.mean(values != np.round(values)) > 0.8
    has_corner = not first[0] or notation.is_word(first[0])
    # A row of data may have one odd cell, and a list of triples starts with two odd labels.
    return strangers >= max(0.75 * len(cols), 2 if has_corner else 3)


def _require_row_names(header: Record, rows: list[list[str]], notation: Notation) -> None:
    """R leaves the column of row names out of the header."""
    firsts = [row[0] for row in rows]
    is_count = firsts == [str(number + 1) for number in range(len(firsts))]
    if not (is_count or all(map(notation.is_word, firsts))):
        raise ValueError(
            f"The header on line {header.line} has one cell fewer than the rows. Name every column, or, if commas "
            "are decimal marks, pass the true --separator."
        )
