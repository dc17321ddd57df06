"""Splits delimited text into records and fields, and keeps every character so that it can be put back."""

import functools
import re
from collections.abc import Callable, Iterable, Iterator, Mapping
from typing import NamedTuple

_LINE = re.compile(r"[^\r\n]*(?:\r\n|\r|\n)|[^\r\n]+")


class Record(NamedTuple):
    line: int  # where it starts, from 1
    text: str  # with its line ending

    @property
    def body(self) -> str:
        return self.text.rstrip("\r\n")

    @property
    def ending(self) -> str:
        return self.text[len(self.body) :]


class Delimited(NamedTuple):
    separator: str
    quotes_all: bool = False

    def records(self, text: str) -> Iterator[Record]:
        """Lines, joined where a quoted field holds a line break."""
        if '"' not in text:
            yield from lines(text)
            return
        line, position = 1, 0
        while found := _LINE.match(text, position):
            breaks = 1
            if '"' in found[0]:
                found = _patterns(self.separator).record.match(text, position)
                if found is None:
                    raise ValueError(
                        f'A quotation mark on line {line} is never closed. Close it, or write it twice ("").'
                    )
                breaks = len(_LINE.findall(found[0]))
            yield Record(line, found[0])
            line, position = line + breaks, found.end()

    def cells(self, record: Record) -> list[str]:
        """What the fields say."""
        fields = list(map(str.strip, self._split(record)))
        return list(map(unquoted, fields)) if '"' in record.text else fields

    def rewritten(self, record: Record, changes: Mapping[int, str]) -> str:
        """The record with numbers in some cells, and every other character as it was."""
        fields = self._split(record)
        fields += [""] * (max(changes) + 1 - len(fields))
        other = next((field for field in reversed(fields) if field.strip()), "")
        for col, cell in changes.items():
            model = fields[col] if fields[col].strip() else other  # whose spaces the new cell gets
            fields[col] = self._quoted(cell)
            if " " in model:
                fields[col] = " " * (model[0] == " ") + fields[col] + " " * (model[-1] == " ")
        return self.separator.join(fields) + record.ending

    def joined(self, cells: Iterable[str]) -> str:
        return self.separator.join(map(self._quoted, cells))

    def quoting_as(self, rows: Iterable[Record], is_missing: Callable[[str], bool]) -> "Delimited":
        """The dialect that writes as these rows do. Some programs quote every cell but the missing ones."""
        fields = (field.strip() for row in rows for field in self._split(row))
        return self._replace(quotes_all=all(field.startswith('"') or is_missing(field) for field in fields))

    def _split(self, record: Record) -> list[str]:
        """As they are written, with their quotes and spaces."""
        if '"' not in record.text:
            return record.body.split(self.separator)
        return _patterns(self.separator).field.findall(self.separator + record.body)

    def _quoted(self, cell: str) -> str:
        is_needed = self.separator in cell or '"' in cell or "\n" in cell or "\r" in cell
        return quoted(cell) if self.quotes_all or is_needed else cell


def lines(text: str) -> Iterator[Record]:
    return (Record(line, found[0]) for line, found in enumerate(_LINE.finditer(text), 1))


def quoted(cell: str) -> str:
    return '"' + cell.replace('"', '""') + '"'


def unquoted(field: str) -> str:
    is_quoted = len(field) > 1 and field[0] == field[-1] == '"'
    return field[1:-1].replace('""', '"').strip() if is_quoted else field


class _Patterns(NamedTuple):
    field: re.Pattern[str]
    record: re.Pattern[str]


@functools.cache
def _patterns(separator: str) -> _Patterns:
    """A quotation mark opens a field only at its start: elsewhere it is an inch."""
    mark, padding = re.escape(separator), "" if separator == " " else " *"
    other = rf"[^{mark}\r\n]" if len(separator) == 1 else rf"(?:(?!{mark})[^\r\n])"
    field = rf'(?:{padding}"(?:[^"]|"")*+"|(?!{padding}")){other}*+'
    return _Patterns(re.compile(rf"{mark}({field})"), re.compile(rf"{field}(?:{mark}{field})*+(?:\r\n|\r|\n|\Z)"))
