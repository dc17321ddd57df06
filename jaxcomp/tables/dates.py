"""Reads a column of dates, times or numbers. It refuses what could be read in two ways."""

import datetime
import numbers
import re
from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np

DAY = 86_400
_MONTHS = ["jan", "feb", "mar", "apr", "may", "jun", "jul", "aug", "sep", "oct", "nov", "dec"]
_CLOCK = re.compile(
    r"(?:^|[\sT,]+)(\d{1,2}):(\d\d)(?::(\d\d(?:[.,]\d+)?))?\s*([ap])?(?:\.?m\.?)?\s*(Z|UTC|GMT)?(?:([+-])(\d\d):?(\d\d)?)?$",
    re.IGNORECASE,
)
_WEEKDAY = re.compile(r"^(mon|tue|wed|thu|fri|sat|sun)[a-z]*\W+")
_COMPACT = re.compile(r"(1[89]\d\d|2[01]\d\d)(0[1-9]|1[0-2])(?:([0-3]\d)(?:([0-2]\d)([0-5]\d)?([0-5]\d)?)?)?")
_NUMBER = re.compile(r"[+-]?\d+([.,]\d+)?(e[+-]?\d+)?", re.IGNORECASE)
_EPOCH = datetime.date(1970, 1, 1)


class AmbiguousError(ValueError):
    """Dates could be day first or month first."""


class Times(NamedTuple):
    local: np.ndarray  # seconds since 1970 on the wall clock, or the plain numbers
    offsets: np.ndarray | None = None  # from UTC, in seconds, if every time has one
    are_dates: bool = True


def read(labels: Sequence[Any], name: Any) -> Times:
    texts = [f"{label:.17g}" if isinstance(label, numbers.Real) else str(label).strip() for label in labels]
    if all(compact := [_COMPACT.fullmatch(text) for text in texts]):
        texts = ["{}-{}-{} {}:{}:{}".format(*_with_defaults(match)) for match in compact if match]
    elif all(map(_NUMBER.fullmatch, texts)):
        return Times(np.array([float(text.replace(",", ".")) for text in texts]), are_dates=False)

    dates, seconds, offsets = zip(*map(_split, texts), strict=True)
    distinct = list(dict.fromkeys(dates))
    readings = [{date: _day(date, is_day_first) for date in distinct} for is_day_first in (True, False)]
    valid = [reading for reading in readings if None not in reading.values()]
    if not valid:
        best = min(readings, key=lambda reading: list(reading.values()).count(None))
        text = next(text for text, date in zip(texts, dates, strict=True) if best[date] is None)
        raise ValueError(
            f"Column {name!r} has {text!r}, which is not a date or a time like the others. Write times as "
            "2024-01-31 13:30, or as numbers."
        )
    for text, date in zip(texts, dates, strict=True):
        if valid[0][date] != valid[-1][date]:
            raise AmbiguousError(
                f"The dates in column {name!r}, such as {text!r}, could be day first or month first. Write them as "
                "2024-01-31, or go by the order of the rows if they are equally spaced: time=True, or --time rows."
            )
    if None in offsets and set(offsets) != {None}:
        raise ValueError(
            f"Some times in column {name!r} have an offset from UTC, and {texts[offsets.index(None)]!r} has none. Give "
            "it for all or for none."
        )
    local = np.array([valid[0][date] for date in dates], float) * DAY + np.array(seconds)
    return Times(local, None if None in offsets else np.array(offsets, float))


def _with_defaults(match: re.Match[str]) -> list[str]:
    return [part or default for part, default in zip(match.groups(), ["", "", "01", "00", "00", "00"], strict=True)]


def _split(text: str) -> tuple[str, float, int | None]:
    """The date as text, the seconds since midnight, and the offset from UTC."""
    if (clock := _CLOCK.search(text)) is None:
        return text, 0, None
    hour, minute, second, half, zone, sign, hours, minutes = clock.groups()
    hour = int(hour) % 12 + 12 * (half.lower() == "p") if half else int(hour)
    offset = int(f"{sign}1") * (3600 * int(hours) + 60 * int(minutes or 0)) if sign else 0 if zone else None
    return text[: clock.start()], 3600 * hour + 60 * int(minute) + float((second or "0").replace(",", ".")), offset


def _day(text: str, is_day_first: bool) -> int | None:
    """Days since 1970, or None. A month or a quarter stands for its first day, and no date at all for day 0."""
    parts = re.findall(r"\d+|[^\W\d]+", re.sub(r"(?<=\d)(st|nd|rd|th)\b", "", _WEEKDAY.sub("", text.lower())))
    words, digits = [part for part in parts if not part.isdecimal()], [part for part in parts if part.isdecimal()]
    if not text:
        return 0
    if len(words) > 1 or len(digits) + (words != ["q"]) * len(words) not in (2, 3):
        return None
    is_year_first = len(digits[0]) == 4
    year = digits.pop(0 if is_year_first else -1)
    rest = list(map(int, digits))
    if words == ["q"]:
        rest = [3 * rest[0] - 2]
    elif words:
        rest = [_MONTHS.index(words[0][:3]) + 1 if words[0][:3] in _MONTHS else 0, *rest]
    elif is_day_first and not is_year_first:
        rest = rest[::-1]
    century = 0 if len(year) > 2 else 1900 if int(year) >= 69 else 2000  # as POSIX has it
    try:
        return (datetime.date(century + int(year), rest[0], [*rest, 1][1]) - _EPOCH).days
    except (ValueError, OverflowError):
        return None
