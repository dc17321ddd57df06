"""Finds the table in a delimited file: its header, its rows, and the lines around them that are neither."""

import collections
import dataclasses
import functools
import itertools
import re
from collections.abc import Iterable, Iterator
from typing import BinaryIO, NamedTuple

import numpy as np

from jaxcomp.support import numerals
from jaxcomp.support.numerals import Notation
from jaxcomp.support.wording import listed
from jaxcomp.tables.text import dialects
from jaxcomp.tables.text.aligned import Aligned
from jaxcomp.tables.text.dialects import Dialect
from jaxcomp.tables.text.encodings import Encoding, decode
from jaxcomp.tables.text.header import find_start
from jaxcomp.tables.text.records import Delimited, Record

SAMPLE_CELLS = 5000
_SUMMARY = re.compile(r"(grand |sub)?(totals?|sum|mean|average)\W*", re.IGNORECASE)


class Hints(NamedTuple):
    """What the user has said about the file. The rest is found out."""

    encoding: str | None = None
    separator: str | None = None
    decimal: str | None = None
    has_header: bool | None = None
    markers: tuple[str, ...] = ()


@dataclasses.dataclass(frozen=True)
class Sheet:
    encoding: Encoding
    dialect: Dialect
    notation: Notation
    records: list[Record]  # the whole file
    rows: list[Record]  # those that hold data
    names: list[str]
    notes: list[str]  # of what was assumed in reading

    @property
    def newline(self) -> str:
        return self.records[0].ending or "\n"

    @functools.cached_property
    def titles(self) -> list[str]:
        return [name or str(col + 1) for col, name in enumerate(self.names)]

    def cells(self, row: Record) -> list[str]:
        """One for each name."""
        found, width = self.dialect.cells(row), len(self.names)
        return found if len(found) == width else found[:width] + [""] * (width - len(found))

    def merged(self, changed: Iterable[tuple[Record, str]]) -> Iterator[str]:
        """The whole file, with new text for some rows, which come in order."""
        remaining = iter(self.records)
        for row, text in changed:
            yield from (record.text for record in itertools.takewhile(row.__ne__, remaining))
            yield text
        yield from (record.text for record in remaining)

    def write(self, file: BinaryIO, lines: Iterable[str]) -> None:
        file.write(self.encoding.mark)
        file.writelines(line.encode(self.encoding.name) for line in lines)


def read(data: bytes, hints: Hints) -> Sheet:
    text, encoding = decode(data, hints.encoding)
    declared = dialects.declared_separator(text)
    dialect = dialects.find(text, hints.separator or declared)
    everything, separator = list(dialect.records(text)), dialect.separator
    content = [record for record in everything[bool(declared) :] if record.text.strip(" \r\n")]
    if not content:
        raise ValueError("The file is empty.")

    head = [(record, dialect.cells(record)) for record in content[: dialects.SAMPLE_RECORDS]]
    width = _usual_width([cells for _, cells in head])
    decimal = hints.decimal or numerals.find_decimal_mark(_marked(content, dialect), separator)
    notation = Notation(decimal).with_markers(hints.markers)
    start = find_start(head, width, notation, hints.has_header)
    if hints.separator is None and separator == "," and not start.has_header and start.first_row:
        _refuse_lone_decimals(head[start.first_row :])

    body = content[start.first_row :]
    if len(start.names) == 1 and body:  # where a blank line is a missing cell
        body = [record for record in everything if body[0].line <= record.line <= body[-1].line]
    rows, notes = _sort_lines(body, dialect, len(start.names), start.numeric, notation)
    if not rows:
        raise ValueError("The file has a header but no rows. If its first line is data, pass --no-header.")
    if isinstance(dialect, Delimited):
        dialect = dialect.quoting_as(rows, notation.is_missing)
    if encoding.is_guess:
        notes.append(f"The file is not UTF-8, and was read as {encoding.name}. If names look wrong, pass --encoding.")
    return Sheet(encoding, dialect, notation, everything, rows, start.names, [*start.notes, *notes])


def _usual_width(rows: list[list[str]]) -> int:
    widths = collections.Counter(map(len, rows))
    if sum(count for width, count in widths.items() if width > 1) >= 2:
        del widths[1]  # titles and notes
    return max(widths, key=lambda width: (widths[width], width))


def _marked(content: list[Record], dialect: Dialect) -> Iterator[tuple[int, str]]:
    """A sample of the cells that may show the decimal mark, with their lines."""
    has_mark = re.compile(r"[.,][0-9]" if dialect.separator != "," else r'\.[0-9]|"').search
    candidates = (record for record in content if has_mark(record.text))
    cells = ((record.line, cell) for record in candidates for cell in dialect.cells(record))
    return itertools.islice((item for item in cells if "." in item[1] or "," in item[1]), SAMPLE_CELLS)


def _refuse_lone_decimals(rows: list[tuple[Record, list[str]]]) -> None:
    """One column of decimal commas under its name looks like two columns under a title."""
    split = [record for record, cells in rows if len(cells) > 1]
    if split and all(re.fullmatch(r"-?[0-9]+,[0-9]+", record.body) for record in split):
        raise ValueError(
            f"{split[0].body!r} on line {split[0].line} may be one number or two. Pass --separator ';' for one, or "
            "--separator , for two."
        )


def _sort_lines(
    body: list[Record], dialect: Dialect, width: int, numeric: list[int], notation: Notation
) -> tuple[list[Record], list[str]]:
    """The rows of data, and notes on the other lines: comments, units, repeated headers and totals."""
    rows: list[Record] = []
    skipped, short = [], []
    labels = [col for col in range(width) if col not in numeric]
    for record in body:
        cells = dialect.cells(record)
        if len(cells) == width and any(numerals.read(cells[col], notation.decimal) for col in numeric):
            rows.append(record)  # as nearly all lines are
            continue
        if any(cells[width:]) and not record.text.startswith("#"):
            raise ValueError(
                f"Line {record.line} has {len(cells)} cells where the table has {width}. Put quotes around cells "
                f"that hold {dialect.separator!r}, or name another --separator."
            )
        if (
            labels
            and not any(cells[col] for col in labels if col < len(cells))
            and all(map(notation.is_missing, cells))
        ):
            continue  # a rule or a gap: a row without values would still have its label
        if width > 1 and (
            _is_remark(cells, width, numeric, notation) or (not rows and _are_units(cells, numeric, notation))
        ):
            skipped.append(record.line)
        elif len(cells) < width and isinstance(dialect, Aligned):
            raise ValueError(
                f"Line {record.line} has {len(cells)} cells where the table has {width}, and spaces do not show which "
                "are missing. Write NA in their place."
            )
        else:
            rows.append(record)
            short += [record.line] * (len(cells) < width)
    # A spreadsheet saves the empty rows below a table if they were ever formatted.
    is_empty = [not any(dialect.cells(row)) for row in rows[-2:]]
    while is_empty == [True, True] and rows and not any(dialect.cells(rows[-1])):
        rows.pop()
    while len(rows) > 2 and _SUMMARY.fullmatch(dialect.cells(rows[-1])[0]):
        skipped.append(rows.pop().line)

    notes = [f"Left alone as text or totals: {listed('line', np.sort(skipped))}."] if skipped else []
    return rows, notes + [f"Too short, and taken to end in missing cells: {listed('line', short)}."] * bool(short)


def _is_remark(cells: list[str], width: int, numeric: list[int], notation: Notation) -> bool:
    if cells[0].startswith("#") and len(cells) != width and not notation.is_missing(cells[0]):
        return True
    words = 0
    for cell in (cells[col] for col in numeric if col < len(cells)):
        if notation.is_word(cell):
            words += 1
        elif not notation.is_missing(cell):
            return False
    is_alone = not any(cells[1:]) and notation.is_word(cells[0])
    is_sentence = " " in cells[0] and (0 in numeric or ": " in cells[0])
    return words > max(1, len(numeric) / 2) or (is_alone and (len(cells) == 1 or is_sentence))


def _are_units(cells: list[str], numeric: list[int], notation: Notation) -> bool:
    """Below the header, a line without a number gives units, though only some columns, or none, may have one."""
    if all(cell and not cell.strip("-–—") for cell in cells):
        return True
    said = [col for col, cell in enumerate(cells) if not notation.is_missing(cell)]
    has_label = any(col not in numeric for col in said)
    return all(notation.is_word(cells[col]) for col in said) and sum(col in numeric for col in said) > has_label
