"""Columns of labels."""

import re
import unicodedata
from collections.abc import Hashable, Iterable, Sequence
from typing import Any, NamedTuple

import numpy as np

from jaxcomp.support.wording import NAMED_ITEMS

# Marks that a typist adds or drops. Those of 1.5, -1, A- and C# carry a meaning.
PUNCTUATION = re.compile(r"""[.,;:](?!\d)|[!?'"‘’“”]|(?<=[^\W\d])[-_](?=[^\W\d])""")


class Labels(NamedTuple):
    names: list[Any]  # in order of appearance, with None for a cell that has none
    codes: np.ndarray

    @classmethod
    def of(cls, cells: Iterable[Hashable]) -> "Labels":
        numbering: dict[Hashable, int] = {}
        codes = [numbering.setdefault(cell, len(numbering)) for cell in cells]
        return cls(list(numbering), np.array(codes, int))

    @classmethod
    def joined(cls, parts: Sequence["Labels"]) -> "Labels":
        """Several columns as one."""
        if len(parts) == 1:
            return parts[0]
        both = cls.of(zip(*(part.codes.tolist() for part in parts), strict=True))
        names = [" ".join(str(part.names[code]) for part, code in zip(parts, row, strict=True)) for row in both.names]
        return cls(names, both.codes)

    @property
    def gaps(self) -> np.ndarray:
        return np.flatnonzero(self.codes == (self.names.index(None) if None in self.names else -1))

    @property
    def firsts(self) -> np.ndarray:
        """The first line that has each label."""
        return np.unique(self.codes, return_index=True)[1]

    def determines(self, other: "Labels") -> bool:
        """As a country does its code."""
        return np.array_equal(other.codes[self.firsts][self.codes], other.codes)

    def describe_twins(self, column: Any) -> str | None:
        """A warning, if labels differ only in case, spacing, punctuation or Unicode form."""
        groups: dict[str, list[str]] = {}
        for name in (name for name in self.names if isinstance(name, str)):
            letters = PUNCTUATION.sub("", unicodedata.normalize("NFKC", name).casefold())
            visible = (letter for letter in letters if unicodedata.category(letter)[0] not in "CZ")
            groups.setdefault("".join(visible), []).append(name)
        twins = [_told_apart(group) for group in groups.values() if len(group) > 1]
        more = f"; and {len(twins) - NAMED_ITEMS:,} more" * (len(twins) > NAMED_ITEMS)
        if not twins:
            return None
        return (
            f"Column {column!r} has labels that differ only in case, spacing, punctuation or Unicode form, and were "
            f"kept apart: {'; '.join(twins[:NAMED_ITEMS])}{more}. If they mean the same, spell them alike."
        )


def _told_apart(names: list[str]) -> str:
    look_alike = len({unicodedata.normalize("NFC", name) for name in names}) < len(names)
    return " and ".join(map(ascii if look_alike else repr, names))
