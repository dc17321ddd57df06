"""Finds what stands between the cells of a file."""

import collections
import itertools
import re

from jaxcomp.support.numerals import is_numeral
from jaxcomp.tables.text import records
from jaxcomp.tables.text.aligned import Aligned
from jaxcomp.tables.text.records import Delimited, Record

Dialect = Delimited | Aligned

# On a tie the earlier wins: commas occur inside cells far more often than the others do.
SEPARATORS = ("\t", ";", "|", "::", ",")
SPACES = "spaces"  # any number of them
SAMPLE_RECORDS = 200
_DECLARATION = re.compile(r'"?sep=(.)"?[\r\n]', re.IGNORECASE)  # Excel's first line


def declared_separator(text: str) -> str | None:
    declaration = _DECLARATION.match(text)
    return declaration[1] if declaration else None


def find(text: str, separator: str | None) -> Dialect:
    """The dialect that splits the most records into the same number of cells. Spaces are the last resort."""
    sample = [record for record in itertools.islice(records.lines(text), SAMPLE_RECORDS) if record.text.strip()]
    if separator is not None:
        return Aligned.of(sample) if separator == SPACES else Delimited(separator)
    best = max(map(Delimited, SEPARATORS), key=lambda dialect: _agreement(dialect, text))
    agreement = _agreement(best, text)
    if 2 * agreement <= len(sample) or (best.separator == "," and _are_commas_in_numbers(sample)):
        # One space between all cells, of which some may be empty, or else any number.
        aligned = Aligned.of(sample)
        is_single = _agreement(Delimited(" "), text) >= max(_agreement(aligned, text), 0.9 * len(sample))
        is_padded = aligned.columns and all("  " in record.text for record in sample)
        spaced = Delimited(" ") if is_single and not is_padded else aligned
        is_one_column = all(is_numeral(record.text.strip()) for record in sample[1:])  # with spaces between thousands
        if 2 * _agreement(spaced, text) > len(sample) and not (is_one_column and len(sample[0].text.split()) == 1):
            return spaced
    return best if agreement else Delimited(",")


def _agreement(dialect: Dialect, text: str) -> int:
    widths: collections.Counter[int] = collections.Counter()
    try:
        for record in itertools.islice(dialect.records(text), SAMPLE_RECORDS):
            widths[len(dialect.cells(record))] += bool(record.text.strip(" \r\n"))
    except ValueError:
        pass  # reading the whole file will name the open quote
    most = max((count for width, count in widths.items() if width > 1), default=0)
    # Decimal commas split records evenly too, but leave the true separator in every one of them.
    return widths.total() if dialect.separator not in ", " and not widths[1] else most


def _are_commas_in_numbers(sample: list[Record]) -> bool:
    words = [word for record in sample for word in record.text.split() if "," in word]
    return all(word[-1] != "," and is_numeral(word) for word in words)
