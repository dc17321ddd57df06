"""Text whose cells stand between runs of spaces, as programs print tables."""

import dataclasses
import re
from collections.abc import Iterable, Iterator, Mapping

import numpy as np

from jaxcomp.support.numerals import is_numeral
from jaxcomp.tables.text import records
from jaxcomp.tables.text.records import Record

Span = tuple[int, int]
_WORD = re.compile(r'"(?:[^"]|"")*"(?!\S)|\S+')


@dataclasses.dataclass(frozen=True)
class Aligned:
    """It offers what `Delimited` does. Where words line up, their places show which cells are blank or have spaces."""

    columns: tuple[Span, ...] = ()  # none, if the words do not line up
    are_left: tuple[bool, ...] = ()  # whether each column is flush left

    separator = " "

    @classmethod
    def of(cls, sample: list[Record]) -> "Aligned":
        """The columns lie between the places that are blank in every line of numbers."""
        numbers = {record: _numbers(record) for record in sample if not record.text.startswith("#")}
        usual = np.median([len(own) for own in numbers.values() if own] or [1])
        rows = [record for record, own in numbers.items() if 2 * len(own) >= usual]
        words = np.array([word for record in rows for word in _words(record)], int).reshape(-1, 2)
        is_used = np.zeros(words.max(initial=0) + 1, bool)
        for start, end in words:
            is_used[start:end] = True
        starts, ends = np.flatnonzero(np.diff(is_used, prepend=False)).reshape(-1, 2).T
        homes = (np.searchsorted(starts, [start for start, _ in numbers[record]], "right") for record in rows)
        if any(len(set(own)) < len(own) for own in homes):
            return cls()  # two numbers in one column
        are_left = [
            np.sum(words[:, 0] == start) > np.sum(words[:, 1] == end) for start, end in zip(starts, ends, strict=True)
        ]
        return cls(tuple(zip(starts.tolist(), ends.tolist(), strict=True)), tuple(are_left))

    def records(self, text: str) -> Iterator[Record]:
        return records.lines(text)

    def cells(self, record: Record) -> list[str]:
        return [records.unquoted(record.text[start:end]) for start, end in self._places(record)]

    def rewritten(self, record: Record, changes: Mapping[int, str]) -> str:
        """A new cell takes its room from the spaces beside it, so that the others stay in line."""
        places, text = self._places(record), record.body
        for col in sorted(changes, reverse=True):
            (start, end), cell = places[col], _quoted(changes[col])
            before, after, growth = text.ljust(start)[:start], text[end:], len(cell) - (end - start)
            if self.columns and not self.are_left[col]:
                kept = before.rstrip(" ")
                before, growth = kept.ljust(max(start - growth, len(kept) + bool(kept))), growth - start
                growth += len(before)
            if self.columns and after.strip():
                after = after.lstrip(" ").rjust(max(len(after) - growth, len(after.lstrip(" ")) + 1))
            text = before + cell + after
        return text + record.ending

    def joined(self, cells: Iterable[str]) -> str:
        cells = [cell or "NA" for cell in cells]
        if len(cells) == len(self.columns):
            return self.rewritten(Record(0, ""), dict(enumerate(cells)))
        return " ".join(map(_quoted, cells))

    def _places(self, record: Record) -> list[Span]:
        words = _words(record)
        if not self.columns or record.text.startswith("#"):
            return words
        # Names of columns need not stand right above them.
        if len(words) == len(self.columns) and (min(map(_overlap, words, self.columns)) > 0 or not _numbers(record)):
            return words
        homes = [max(range(len(self.columns)), key=lambda col: _overlap(word, self.columns[col])) for word in words]
        places = [(span[not is_left],) * 2 for span, is_left in zip(self.columns, self.are_left, strict=True)]
        for col in set(homes):
            own = [word for word, home in zip(words, homes, strict=True) if home == col]
            places[col] = own[0][0], own[-1][1]
        return places  # type: ignore[return-value]


def _words(record: Record) -> list[Span]:
    return [found.span() for found in _WORD.finditer(record.text)]


def _numbers(record: Record) -> list[Span]:
    return [found.span() for found in _WORD.finditer(record.text) if is_numeral(found[0])]


def _overlap(first: Span, second: Span) -> int:
    """Negative for spans that lie apart."""
    return min(first[1], second[1]) - max(first[0], second[0])


def _quoted(cell: str) -> str:
    return records.quoted(cell) if re.search(r'[\s"]', cell) else cell
