"""From a file's bytes to text, in a way that gives the same bytes back."""

import codecs
from typing import NamedTuple

# UTF-32's little-endian mark begins with UTF-16's, so it is tried first.
MARKS = {
    "utf-32-le": codecs.BOM_UTF32_LE,
    "utf-32-be": codecs.BOM_UTF32_BE,
    "utf-16-le": codecs.BOM_UTF16_LE,
    "utf-16-be": codecs.BOM_UTF16_BE,
    "utf-8": codecs.BOM_UTF8,
}
CODE_PAGES = ["cp1252", "cp1250", "cp1251", "cp1253", "cp1254", "cp1255", "cp1256", "cp932", "gbk", "cp949", "cp950"]
SAMPLE_BYTES = 1 << 16


class Encoding(NamedTuple):
    name: str
    mark: bytes = b""
    is_guess: bool = False


def decode(data: bytes, name: str | None = None) -> tuple[str, Encoding]:
    """The text and its encoding. A byte-order mark outranks `name`."""
    encoding = _marked(data) or (_named(name) if name else _guessed(data))
    try:
        text = str(memoryview(data)[len(encoding.mark) :], encoding.name)
    except UnicodeDecodeError as error:
        raise ValueError(
            f"Byte {error.start + len(encoding.mark):,} is not valid {encoding.name}. The file is cut off or in "
            "another encoding: name that with --encoding."
        ) from None
    if "\0" in text:
        raise ValueError("The file holds zero bytes, so it is not text. Save it as CSV, or name its --encoding.")
    return text, encoding


def _marked(data: bytes) -> Encoding | None:
    return next((Encoding(name, mark) for name, mark in MARKS.items() if data.startswith(mark)), None)


def _named(name: str) -> Encoding:
    try:
        "".encode(name)
    except LookupError:
        raise ValueError(f"{name!r} is not a known encoding. Try utf-8, utf-16-le or cp1252.") from None
    name = codecs.lookup(name).name
    # These three would add a mark that the file does not have.
    return Encoding({"utf-8-sig": "utf-8", "utf-16": "utf-16-le", "utf-32": "utf-32-le"}.get(name, name))


def _guessed(data: bytes) -> Encoding:
    # Digits and separators in UTF-16 have a zero in every other byte.
    even, odd = (data[start:SAMPLE_BYTES:2].count(0) for start in (0, 1))
    if max(even, odd) > 10 * min(even, odd) + min(len(data), SAMPLE_BYTES) / 8:
        return Encoding("utf-16-le" if odd > even else "utf-16-be")
    if data.isascii() or _round_trips(data, "utf-8"):
        return Encoding("utf-8")

    import charset_normalizer

    # Numbers say nothing of the language. A wrong guess changes no cell: it only misspells names in the report.
    words = b" ".join(word for word in data[: 16 * SAMPLE_BYTES].replace(b";", b",").split(b",") if not word.isascii())
    matches = list(charset_normalizer.from_bytes(words, cp_isolation=CODE_PAGES))
    matches.sort(key=lambda match: (round(match.chaos, 1), "cp1252" not in match.could_be_from_charset))
    names = ["cp1252" if "cp1252" in match.could_be_from_charset else match.encoding for match in matches]
    return Encoding(next(name for name in [*names, "cp1252", "latin-1"] if _round_trips(data, name)), is_guess=True)


def _round_trips(data: bytes, name: str) -> bool:
    try:
        return data.decode(name).encode(name) == data
    except UnicodeError:
        return False
