"""What the sweep and plot commands share: lists of values, and errors without a traceback."""

import contextlib
import decimal
import math
from collections.abc import Iterator
from typing import Any

import typer

MAX_VALUES = 10_000


def words(text: str) -> list[str]:
    return [word.strip() for word in text.split(",") if word.strip()]


def numbers(option: str, text: str) -> list[float]:
    """`1.2,1.5,2`, in which `1:2:0.25` stands for 1 to 2 in steps of 0.25. Whole numbers stay `int`."""
    found: list[decimal.Decimal] = []
    for word in words(text):
        try:
            parts = [decimal.Decimal(part) for part in word.split(":")]
            start, stop, step = parts if len(parts) > 1 else (parts[0], parts[0], decimal.Decimal(1))
            count = int((stop - start) // step) + 1 if step > 0 and stop >= start else 0
        except (ArithmeticError, ValueError):
            count = 0
        if not 0 < count <= MAX_VALUES:
            raise ValueError(
                f"--{option.replace('_', '-')} has {word!r}. Write numbers between commas, as in 1.2,1.5,2, or a "
                f"rising range of up to {MAX_VALUES:,} values as first:last:step."
            )
        found += [start + index * step for index in range(count)]
    return [int(value) if value == int(value) and abs(value) < 2**53 else float(value) for value in found]


def numbers_or_words(option: str, text: str) -> list[Any]:
    """What begins with a letter is a word, or else True, False, None or inf."""
    constants = {"true": True, "false": False, "none": None, "inf": math.inf}
    lists = (
        [constants.get(word.lower(), word)] if word[0].isalpha() else numbers(option, word) for word in words(text)
    )
    return [value for values in lists for value in values]


@contextlib.contextmanager
def plain_errors() -> Iterator[None]:
    """Bad input ends the command with its message and exit code 2."""
    try:
        yield
    except (ValueError, TypeError, OSError) as error:
        if not _is_ours(error) and not isinstance(error, OSError):
            raise
        is_about_file = isinstance(error, OSError) and error.filename
        typer.echo(f"Error: {f'{error.filename}: {error.strerror}.' if is_about_file else error}", err=True)  # type: ignore[union-attr]
        raise typer.Exit(2) from None


def _is_ours(error: BaseException) -> bool:
    """An error from inside a user's solver needs its traceback."""
    trace = error.__traceback__
    while trace and trace.tb_next:
        trace = trace.tb_next
    return bool(trace and trace.tb_frame.f_globals.get("__name__", "").startswith("jaxcomp."))
