"""A sweep's file while it is written: locked, only ever appended to, and mended after a crash."""

import contextlib
import errno
import os
import sys
import tempfile
import warnings
from collections.abc import Iterable
from pathlib import Path
from typing import Any

import numpy as np

from jaxcomp.experiments.problems.points import Point
from jaxcomp.experiments.report import file_format
from jaxcomp.support import atomic

OTHER_FILE = "or write to another file"


class Journal:
    """The lock belongs to the open file, so the system releases it however the process ends.

    Without a path the rows go to a temporary file, of which nothing is left.
    """

    found: dict[str, np.ndarray]  # the rows that the file had, from `check` on

    def __init__(self, path: Path | None, header: list[str]):
        self.path, self.header = path, header
        self._is_new = self._is_blank = False
        if path is None:
            self._file = tempfile.TemporaryFile("a+b", buffering=0)  # noqa: SIM115
            return
        if path.exists() and not path.is_file():
            raise ValueError(f"{path} is not a regular file. Give the name of a CSV file.")
        path.parent.mkdir(parents=True, exist_ok=True)
        is_new = not os.path.lexists(path)
        self._file = path.open("a+b", buffering=0)
        try:
            self._lock()
        except BaseException:
            self.close()
            raise
        self._is_new = is_new

    def check(self, seed: int, precision: str, points: list[Point]) -> dict[str, list[str]]:
        """Refuses a file made with other settings, and changes nothing. Returns the solvers' records by label."""
        data, headers = self.read(), [self.header, *file_format.former_headers(self.header)]
        self._is_blank = any(file_format.encode([header]).startswith(data.rstrip(b"\0")) for header in headers)
        data = file_format.encode([self.header]) if self._is_blank else data
        self.found = found = file_format.decode(data, str(self.path))
        self._check_function(points[0].problem)
        self.header = self._own_header(data, headers)
        for name, value in (("format", file_format.FORMAT), ("seed", seed), ("precision", precision)):
            for old in set(found[name].tolist()) - {value}:
                raise ValueError(f"{self.path} was made with {name} {old}, not {value}. Use the same, {OTHER_FILE}.")
        for name, usual in file_format.ADDED.items():
            if name not in self.header and any(getattr(point, name, usual) != usual for point in points):
                raise ValueError(
                    f"{self.path} is from a release without the setting {name}, and has no column for it. Leave "
                    f"{name} out, {OTHER_FILE}."
                )
        records: dict[str, list[str]] = {}
        for label, record in dict.fromkeys(zip(found["solver"], found["options"], strict=True)):
            records.setdefault(label, []).append(record)
        return records

    def begin(self) -> None:
        """Makes the checked file ready for more rows."""
        if not self._is_blank:
            self._mend(self.read())
            return
        self._file.truncate(0)
        self._file.seek(0)
        self._write(file_format.encode([self.header]))
        if self.path is not None:
            atomic.sync_folder(self.path.resolve().parent)

    def append(self, rows: list[dict[str, Any]]) -> None:
        self._write(file_format.encode([[row.get(name) for name in self.header] for row in rows]))

    def read(self) -> bytes:
        self._file.seek(0)
        return self._file.readall()

    def close(self) -> None:
        """A sweep that was refused before it began leaves no file."""
        if self.path is not None and self._is_new and not os.fstat(self._file.fileno()).st_size:
            with contextlib.suppress(OSError):
                self.path.unlink()
        self._file.close()

    def _write(self, data: bytes) -> None:
        while data:
            data = data[self._file.write(data) :]
        os.fsync(self._file.fileno())

    def _check_function(self, name: str) -> None:
        def described(function: str, names: Iterable[str]) -> str:
            own = ", ".join(file_format.own_settings(names))
            return f"the function {function}{own and f' with the settings {own}'}" if function else "the library"

        now = described(name, self.header)
        for function in set(self.found["problem"]) if "problem" in self.found else {""}:
            if (then := described(function, self.found)) != now:
                raise ValueError(
                    f"The problems of {self.path} were made by {then}, not by {now}. Use it, {OTHER_FILE}."
                )

    def _own_header(self, data: bytes, headers: list[list[str]]) -> list[str]:
        for name, option in (("determined", "determined"), ("history", "history"), ("seconds", "timed")):
            if (name in self.found) != (name in self.header):
                had = "with" if name in self.found else "without"
                raise ValueError(f"{self.path} was made {had} the option {option}. Run {had} it again, {OTHER_FILE}.")
        if (old := file_format.metrics(self.found)) != file_format.metrics(self.header):
            raise ValueError(
                f"{self.path} was made with {'the metrics ' + ', '.join(old) if old else 'no metrics'}, and all its "
                f"rows must have the same. Give {'those' if old else 'none'}, {OTHER_FILE}."
            )
        for header in headers:
            line = file_format.encode([header])
            if data.startswith((line, line[:-1] + b"\r\n")):
                return header
        raise ValueError(
            f"{self.path} has other columns or another encoding than a sweep writes, so it can be plotted but "
            f"not extended. Restore the original, {OTHER_FILE}."
        )

    def _mend(self, data: bytes) -> None:
        """Cuts off a torn last line, or ends it if it lacks only its line break."""
        whole = data.rfind(b"\n") + 1
        tail = data[whole:].rstrip(b"\0")
        if len(file_format.decode(file_format.encode([self.header]) + tail, str(self.path))["trial"]):
            self._file.truncate(whole + len(tail))
            self._write(b"\n")
        elif whole < len(data):
            self._file.truncate(whole)

    def _lock(self) -> None:
        try:
            if sys.platform == "win32":
                import msvcrt

                self._file.seek(2**31 - 2)  # far from the data: a lock on Windows also keeps readers out
                msvcrt.locking(self._file.fileno(), msvcrt.LK_NBLCK, 1)
            else:
                import fcntl

                fcntl.flock(self._file, fcntl.LOCK_EX | fcntl.LOCK_NB)
        except OSError as error:
            if error.errno in (errno.EAGAIN, errno.EACCES):
                raise ValueError(f"{self.path} is in use by another sweep. Wait for it to end, {OTHER_FILE}.") from None
            warnings.warn(f"{self.path} cannot be locked ({error}). Start no second sweep on it.", stacklevel=2)
