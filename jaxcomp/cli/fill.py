"""`jaxcomp fill`."""

import contextlib
import os
import re
import sys
from collections.abc import Iterable
from pathlib import Path
from typing import TYPE_CHECKING, Annotated, Any

import typer

from jaxcomp.support import atomic
from jaxcomp.tables.text import formats

if TYPE_CHECKING:
    from jaxcomp.tables.text.outcome import Outcome
    from jaxcomp.tables.text.sheet import Sheet

MAX_MEGABYTES = 1000
SEPARATOR_NAMES = {"tab": "\t", "\\t": "\t", "space": " ", "comma": ",", "semicolon": ";"}


def _reading(*names: str, **options: Any) -> Any:
    return typer.Option(*names, rich_help_panel="Reading the file", show_default=False, **options)


def fill(
    file: Annotated[
        Path, typer.Argument(help="A table as text, perhaps .gz, or - for standard input.", show_default=False)
    ],
    out: Annotated[Path | None, typer.Option(help="Where to write. Without it, to standard output.")] = None,
    intervals: Annotated[Path | None, typer.Option(help="Also write an interval for each filled cell here.")] = None,
    level: Annotated[float, typer.Option(help="The probability that an interval holds its value.")] = 0.9,
    bounds: Annotated[
        list[str] | None,
        typer.Option(metavar="[COLUMN=]LOW:HIGH", help="Keep filled values within, say, 1:5, 0: or age=0:120."),
    ] = None,
    rank: Annotated[int | None, typer.Option(min=1, help="An upper bound. By default the data decide.")] = None,
    time: Annotated[
        str | None,
        typer.Option(metavar="COLUMN", help="Fill as series over the times in this column, or 'rows' for their order."),
    ] = None,
    missing: Annotated[
        list[str] | None,
        _reading(metavar="[COLUMN=]MARKER", help="Another marker of missing cells, such as -999 or glucose=0."),
    ] = None,
    skip: Annotated[list[str] | None, _reading(help="A column to leave alone, by name or number.")] = None,
    use: Annotated[
        list[str] | None, _reading(help="A column to fill though it looks like identifiers or dates.")
    ] = None,
    triples: Annotated[
        bool | None, _reading("--triples/--wide", help="Lines of row, column, value, or a line for each row.")
    ] = None,
    row: Annotated[list[str] | None, _reading(help="Of triples: the column that names the rows, or several.")] = None,
    column: Annotated[str | None, _reading(help="Of triples: the column that names the columns.")] = None,
    value: Annotated[str | None, _reading(help="Of triples: the column of values.")] = None,
    header: Annotated[bool | None, _reading("--header/--no-header", help="Whether the columns have names.")] = None,
    separator: Annotated[str | None, _reading(help="Such as ; or :: or tab, or spaces for aligned text.")] = None,
    decimal: Annotated[str | None, _reading(help="The decimal mark: . or ,")] = None,
    encoding: Annotated[str | None, _reading(help="Such as utf-8 or cp1252.")] = None,
    max_megabytes: Annotated[float, _reading(min=0, help=f"The size limit, {MAX_MEGABYTES} by default.")] = (
        MAX_MEGABYTES
    ),
) -> None:
    """Fill the missing cells of a table, and leave every other character as it is.

    The layout and the dialect are detected. A report goes to standard error.
    """
    from jaxcomp.tables import imputing
    from jaxcomp.tables.text import layouts
    from jaxcomp.tables.text.outcome import Request
    from jaxcomp.tables.text.sheet import Hints, read

    try:
        imputing.check_options(rank, level, time)
        _check_outputs(file, out, intervals)
        request = Request(rank, _parse_bounds(bounds or []), level)
        everywhere, by_column = _parse_markers(missing or [])
        hints = Hints(encoding, _checked_separator(separator), _checked_decimal(decimal), header, everywhere)
        sheet = read(_load(file, max_megabytes), hints)
        choices = layouts.Choices(by_column, skip or [], use or [], triples, row or [], column, value, time)
        outcome = layouts.fill(sheet, choices, request)
        _write(sheet, outcome, out, intervals)
    except BrokenPipeError:
        raise  # the reader has seen enough, and typer ends quietly
    except (ValueError, OSError) as error:
        typer.echo(f"Error: {error}", err=True)
        raise typer.Exit(1) from None
    cautions = (f"Warning: {warning}" for warning in outcome.warnings)
    typer.echo("\n".join([*sheet.notes, *outcome.report, *cautions]), err=True)


def _load(file: Path, max_megabytes: float) -> bytes:
    limit, is_standard = max_megabytes * 1e6, str(file) == "-"
    if not is_standard and (file.is_dir() or not file.exists()):
        raise FileNotFoundError(
            f"{file} is a folder. Name a file in it." if file.is_dir() else f"{file} does not exist."
        )
    data = bytearray()
    size = 0 if is_standard else file.stat().st_size
    with contextlib.nullcontext(sys.stdin.buffer) if is_standard else open(file, "rb") as stream:
        while max(size, len(data)) <= limit and (block := stream.read(1 << 24)):
            data += block
    text = formats.unpacked(bytes(data), limit) if max(size, len(data)) <= limit else None
    if text is None or len(text) > limit:
        raise ValueError(
            f"The file is larger than the limit of {max_megabytes:,g} MB. A table that is mostly empty is far smaller "
            "as triples, with a line of row, column, value for each known cell. Or raise --max-megabytes: filling "
            "takes several times the file's size in memory."
        )
    return text


def _write(sheet: "Sheet", outcome: "Outcome", out: Path | None, intervals: Path | None) -> None:
    """Neither file is replaced until both are written."""
    from jaxcomp.tables.text.outcome import interval_lines

    with contextlib.ExitStack() as files:

        def write(path: Path, lines: Iterable[str]) -> None:
            file = files.enter_context(atomic.replacing(path))
            with formats.packing(file, path) as packed:
                sheet.write(packed, lines)
            file.flush()

        if intervals is not None:
            write(intervals, interval_lines(sheet, outcome.intervals))
        if out is None:
            sheet.write(sys.stdout.buffer, outcome.lines)
            sys.stdout.buffer.flush()
        else:
            write(out, outcome.lines)


def _check_outputs(file: Path, out: Path | None, intervals: Path | None) -> None:
    for path in filter(None, (out, intervals)):
        atomic.check_writable(path)
        formats.require_text_name(path)
    for other, role in ((file, "the input"), (out, "--out")):
        if intervals and other and _is_same(intervals, other):
            raise ValueError(f"--intervals names the same file as {role}, and would replace it. Name another.")


def _is_same(first: Path, second: Path) -> bool:
    both_exist = first.exists() and second.exists()
    return first.samefile(second) if both_exist else os.path.realpath(first) == os.path.realpath(second)


def _parse_bounds(options: list[str]) -> Any:
    """One pair, a dict of pairs by column, or None."""
    pairs = {}
    for option in options:
        name, _, span = option.rpartition("=")
        try:
            low, high = (float(end) if end.strip() else None for end in span.split(":" if ":" in span else ","))
        except ValueError:
            raise ValueError(f"--bounds is {option!r}. Write it as 1:5, as 0: or as age=0:120.") from None
        pairs[name] = low, high
    if "" in pairs and len(options) > 1:
        raise ValueError("Give --bounds once for all columns, or once for each column that has them.")
    return pairs.get("", pairs or None)


def _parse_markers(options: list[str]) -> tuple[tuple[str, ...], dict[str, list[str]]]:
    """Those of all columns, and those of single ones."""
    markers: dict[str, list[str]] = {}
    for option in options:
        name, _, marker = option.rpartition("=")
        markers.setdefault(name.strip(), []).append(marker if name else option)
    return tuple(markers.pop("", ())), markers


def _checked_separator(separator: str | None) -> str | None:
    marks = None if separator is None else SEPARATOR_NAMES.get(separator.lower(), separator)
    if marks not in (None, "spaces") and not re.fullmatch(r'([^\w"\r\n]|_)+', marks or ""):
        raise ValueError(f"--separator is {separator!r}, but it must be a mark such as ';', or tab, space or spaces.")
    return marks


def _checked_decimal(decimal: str | None) -> str | None:
    if decimal not in (None, ".", ","):
        raise ValueError(f"--decimal is {decimal!r}, but it must be '.' or ','.")
    return decimal
