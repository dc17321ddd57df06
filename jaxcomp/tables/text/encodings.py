"""From a file's bytes to text, in a way that gives the same bytes back."""

import codecs
import contextlib
import io
import itertools
import re
from collections.abc import Iterator
from typing import NamedTuple

import charset_normalizer

from jaxcomp.support.numerals import Notation

MARK = "\ufeff"
# The guess rests on the first lines and on later ones that are not ASCII. All of 100 MB would take most of a minute.
FIRST_LINES, SAMPLE_LINES, SAMPLE_BYTES = 20, 200, 1 << 14


class Encoding(NamedTuple):
    name: str
    mark: bytes
    is_guess: bool


def decode(data: bytes, name: str | None = None) -> tuple[str, Encoding]:
    """The text without its byte-order mark, in the encoding `name` or else in the likeliest one."""
    for codec in map(_codec, [name] if name else _readings(data)):
        if codec in ("utf-16", "utf-32"):  # these would write a mark of their own before each line
            codec += "-be" if data.startswith(MARK.encode(f"{codec}-be")) else "-le"
        with contextlib.suppress(UnicodeError):
            if "\0" not in (text := data.decode(codec)) and text.encode(codec) == data:
                mark = MARK.encode(codec) if text.startswith(MARK) else b""
                return text.removeprefix(MARK), Encoding(codec, mark, not name and not codec.startswith("utf"))
    raise ValueError(
        f"The file cannot be read as {name or 'text'} and written back unchanged. It is cut off, holds zero "
        "bytes, or has another encoding. Save it as CSV in UTF-8, or name its --encoding: latin-1 keeps any letters."
    )


def _codec(name: str) -> str:
    try:
        "".encode(name)
    except LookupError:
        raise ValueError(f"{name!r} is not a known encoding. Try utf-8, utf-16-le or cp1252.") from None
    return codecs.lookup(name).name.removesuffix("-sig")


def _readings(data: bytes) -> Iterator[str]:
    """The library judges prose. In a table, the best reading is the one in which most cells, like `5 €`, are values."""
    yield "utf-8"
    lines = (line for number, line in enumerate(io.BytesIO(data)) if number < FIRST_LINES or not line.isascii())
    sample = data if b"\0" in data else b"".join(itertools.islice(lines, SAMPLE_LINES))  # UTF-16 has no lines in bytes
    # Johab would swallow a semicolon that follows an accent.
    found = charset_normalizer.from_bytes(sample, threshold=1, cp_exclusion=["johab"], preemptive_behaviour=False)
    matches = {name: match for match in found for name in match.could_be_from_charset}

    def merit(name: str) -> tuple[bool, int, float, bool]:
        cells = set(re.split(r'[,;|"\t\r\n]|  ', sample[:SAMPLE_BYTES].decode(name, "replace")))
        values = sum(not Notation().is_word(cell.strip()) for cell in cells)
        # A few accents fit many code pages equally well, so a tie goes to the most common one.
        return matches[name].bom, values, -round(matches[name].chaos, 1), name == "cp1252"

    yield from sorted(matches, key=merit, reverse=True)
