"""The columns of a sweep's file, and how their cells are written and read.

A file of any format version must stay readable. Raise the version if a column changes its meaning or a
seed would draw other problems: a sweep extends only files of its own version. A new setting needs no new
version, only a place in `ADDED`.
"""

import codecs
import csv
import io
import itertools
from collections.abc import Collection, Iterable, Iterator, Sequence
from typing import Any

import numpy as np

Columns = dict[str, np.ndarray]

FORMAT = 1

POINT = {
    "rows": int,
    "cols": int,
    "rank": int,
    "condition": float,
    "oversampling": float,
    "fraction": float,
    "noise": float,
    "spectrum": str,
    "factors": str,
    "decay": float,
    "left_density": float,
    "right_density": float,
    "pattern": str,
    "zero_rate": float,
    "nonzero_rate": float,
    "outliers": float,
    "likelihood": str,
    "solver_rank": float,
    "problem": str,  # the columns of its settings follow it
}
OUTCOME = {"trial": int, "entries": int, "error": float, "residual": float, "steps": int, "status": str}
OUTCOME |= {"found_rank": float, "weakest_share": float, "reason": str}
OPTIONAL: dict[str, type] = {"checksum": float, "determined": bool, "seconds": float}
OPTIONAL |= {"history": list, "error_history": list, "time_history": list}
# The columns that the first files lack, in the order in which they came, with the value that those files' rows have.
ADDED = {"outliers": 0.0, "likelihood": "gaussian", "solver_rank": None, "found_rank": None, "error_history": None}
ADDED |= {"weakest_share": None, "reason": ""}
IMPOSSIBLE = "impossible"  # the status of the trials at a point where there can be none
RETURNED, FAILED = "returned", "failed"  # of a plain function's trials. It failed if it raised.
# `format` is last, and short: a row that has it is whole.
RECORD = {"seed": int, "precision": str, "options": str, "versions": str, "format": int}
TYPES = {"solver": str} | POINT | OUTCOME | OPTIONAL | RECORD
REQUIRED = ("solver", "rows", "cols", "rank", "condition", "oversampling", "noise", "trial", "error", "steps", "status")

_DTYPES = {int: np.int64, float: np.float64, bool: np.float64, str: object, list: object, object: object}
_TRUTHS = {"true": 1.0, "1": 1.0, "1.0": 1.0, "false": 0.0, "0": 0.0, "0.0": 0.0}
_MISSING = ("", "na", "n/a", "nan", "null", "none")
_CACHED_CELLS = 4096  # settings repeat from row to row, and are parsed and held once
_MAX_CELL = 2**31 - 1  # a history can be longer than the csv module's own limit


def header(
    determined: bool, history: bool, timed: bool = False, own: Sequence[str] | None = None, measures: Iterable[str] = ()
) -> list[str]:
    """`own` names the settings of the caller's function, if that makes the problems."""
    wanted = {"determined": determined, "seconds": timed, "history": history, "error_history": history}
    wanted |= {"time_history": history and timed, "problem": own is not None, "checksum": own is not None}
    names = [name for name in TYPES if wanted.get(name, True)]
    first, second = names.index("trial"), names.index("seed")
    own = [name for name in own or () if name not in POINT]
    return [*names[:first], *own, *names[first:second], *measures, *names[second:]]


def own_settings(names: Iterable[str]) -> list[str]:
    return _between(names, "problem", "trial")


def metrics(names: Iterable[str]) -> list[str]:
    return _between(names, "trial", "seed")


def _between(names: Iterable[str], first: str, last: str) -> list[str]:
    """The caller's own columns are known by their place."""
    names = list(names)
    found = names[names.index(first) : names.index(last)] if first in names and last in names else []
    return [name for name in found if name not in TYPES]


def settings(names: Collection[str]) -> list[str]:
    return [name for name in POINT if name in names] + own_settings(names)


def as_numbers(column: np.ndarray) -> np.ndarray:
    """The column of an own setting holds text only if some of its values are no numbers."""
    try:
        return column.astype(float)
    except ValueError:
        return column


def former_headers(header: list[str]) -> list[list[str]]:
    """The same header as earlier releases wrote it."""
    return [[name for name in header if name not in list(ADDED)[known:]] for known in range(len(ADDED))]


def encode(rows: list[list[Any]]) -> bytes:
    text = io.StringIO()
    csv.writer(text, lineterminator="\n").writerows([map(_cell, row) for row in rows])
    return text.getvalue().encode()


def _cell(value: Any) -> str:
    if isinstance(value, np.ndarray):
        return " ".join(f"{number:.3g}" for number in value.tolist())
    return "" if value is None else repr(value).removesuffix(".0") if isinstance(value, float) else str(value)


def decode(data: bytes, name: str) -> dict[str, np.ndarray]:
    """The known columns, also of a file that a spreadsheet or pandas has saved again. A torn last line is skipped."""
    names, delimiter, lines = _table(data, name)
    own, measures = own_settings(names), metrics(names)
    types = {"solver": str} | POINT | dict.fromkeys(own, object) | OUTCOME | OPTIONAL
    types |= dict.fromkeys(measures, object) | RECORD
    places = {column: names.index(column) for column in types if column in names}
    values: dict[str, list[Any]] = {column: [] for column in places}
    caches: dict[str, dict[str, Any]] = {column: {} for column in places}
    needed = max(places.values()) + 1
    for (number, cells), following in itertools.pairwise(itertools.chain(lines, [(0, [])])):
        is_short = len(cells) < needed or ("format" in places and not cells[places["format"]])
        if is_short and not following[1]:
            break
        if is_short or any(cells[len(names) :]):
            raise ValueError(
                f"Line {number} of {name} does not have the header's {len(names)} cells. Delete that line."
            )
        if not cells[places["solver"]] or not cells[places["status"]]:
            raise ValueError(f"Line {number} of {name} has no solver or no status, so it is no trial. Delete it.")
        for column, place in places.items():
            cache, cell = caches[column], cells[place]
            try:
                value = cache[cell] if cell in cache else _parse(cell, types[column], delimiter)
            except (ValueError, KeyError, OverflowError):
                raise ValueError(
                    f"Line {number} of {name} has {cell[:40]!r} for {column}, which must be "
                    f"{'True or False' if TYPES[column] is bool else 'a plain number'}. Correct or delete that line."
                ) from None
            if len(cache) < _CACHED_CELLS:
                cache[cell] = value
            values[column].append(value)
    if (newest := max(values.get("format", ()), default=FORMAT)) > FORMAT:
        raise ValueError(f"{name} has format version {newest}, and this release reads up to {FORMAT}. Upgrade jaxcomp.")
    former = {column: [value] * len(values["trial"]) for column, value in ADDED.items() if column not in OPTIONAL}
    values = former | values
    table = {column: np.fromiter(values.pop(column), _DTYPES[types[column]]) for column in types if column in values}
    for column in measures:  # One with words in it is somebody's notes.
        table[column] = as_numbers(np.where([cell.lower() in _MISSING for cell in table[column]], "nan", table[column]))
    table = {column: cells for column, cells in table.items() if column not in measures or cells.dtype != object}
    return table | {column: as_numbers(table[column]) for column in own}


def _table(data: bytes, name: str) -> tuple[list[str], str, Iterator[tuple[int, list[str]]]]:
    """The header, the delimiter, and the numbered rows that are neither blank nor the header again."""
    is_wide = data.startswith((codecs.BOM_UTF16_LE, codecs.BOM_UTF16_BE))
    text = io.TextIOWrapper(
        io.BytesIO(data if is_wide else _without_torn_character(data)), "utf-16" if is_wide else "utf-8-sig"
    )
    csv.field_size_limit(_MAX_CELL)

    def numbered_lines() -> Iterator[tuple[int, str]]:
        try:
            yield from enumerate(text, 1)
        except UnicodeError:
            raise ValueError(f"{name} is not UTF-8 or UTF-16 text. Save it as CSV in UTF-8.") from None

    def split(line: str, delimiter: str) -> list[str]:
        cells = next(csv.reader([line.strip("\0\x1a\n")], delimiter=delimiter, skipinitialspace=True), [])
        return [cell.strip() for cell in cells]

    lines, closest = numbered_lines(), set(REQUIRED)
    for _, line in itertools.islice(lines, 20):  # there may be a title above the header
        for delimiter in ",;\t|":
            names = ["_".join(cell.lower().replace("-", " ").split()) for cell in split(line, delimiter)]
            closest = min(closest, set(REQUIRED).difference(names), key=len)
            if not closest:
                rows = ((number, split(line, delimiter)) for number, line in lines)
                first = split(line, delimiter)
                names = [known if known in TYPES else cell for known, cell in zip(names, first, strict=True)]
                return names, delimiter, ((number, cells) for number, cells in rows if any(cells) and cells != first)
    missing = ", ".join(column for column in REQUIRED if column in closest)
    raise ValueError(f"{name} is not a sweep's file: it has no column {missing}. Make one with `jaxcomp sweep --out`.")


def _parse(cell: str, kind: type, delimiter: str) -> Any:
    if kind is str:
        return cell
    if delimiter != ",":
        cell = cell.replace(",", ".")  # spreadsheets that write decimal commas do not split at commas
    if kind is object:  # one of the caller's own columns
        return cell
    if kind is list:
        return np.array(cell.split(), float)
    if kind is int:
        if not float(cell).is_integer() or (delimiter != "," and cell[-4:-3] == "."):  # 1.000 may be a thousand
            raise ValueError
        return int(np.int64(int(cell) if cell.isdigit() else float(cell)))
    if cell.lower() in _MISSING:
        return np.nan
    return _TRUTHS[cell.lower()] if kind is bool else float(cell)


def _without_torn_character(data: bytes) -> bytes:
    """A last line can be torn inside a character of a label."""
    whole = data.rfind(b"\n") + 1
    return data[:whole] + data[whole:].decode(errors="ignore").encode() if 0 < whole < len(data) else data
