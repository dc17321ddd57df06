"""The rows of a sweep, and the groups that tables and plots are made from."""

import os
from collections.abc import Iterator, Mapping
from pathlib import Path
from types import MappingProxyType
from typing import TYPE_CHECKING, Any

import numpy as np

from jaxcomp.experiments.report import file_format, summary
from jaxcomp.experiments.report.groups import Columns, subset
from jaxcomp.experiments.report.success import Success

if TYPE_CHECKING:
    from jaxcomp.experiments.problems.problem import Problem


class Results:
    """One row per trial, sorted by solver, settings and trial. Print it for each solver's threshold.

    Attributes:
        columns: A NumPy array for each column of the file, ready for `pandas.DataFrame`. NaN stands for an
            empty cell, and `determined` is 1, 0 or NaN. `results["error"]` is short for one of them.
    """

    _order: Mapping[str, list[Any]] = MappingProxyType({})  # of the values of some columns, for figures
    _given: Mapping[str, Any] = MappingProxyType({})  # the sweep's function or designs, by their names in the file

    def __init__(self, columns: Columns):
        self.columns = _sorted(columns)
        names = (name for name in ("solver", *file_format.settings(columns)) if columns[name].dtype == object)
        self._order = {name: list(dict.fromkeys(columns[name])) for name in names}

    def __getstate__(self) -> dict[str, Any]:
        """A function may not pickle."""
        return {"columns": self.columns, "_order": dict(self._order)}

    @classmethod
    def read(cls, path: str | os.PathLike[str]) -> "Results":
        """Reads a sweep's file, even while the sweep runs."""
        return cls(file_format.decode(Path(path).expanduser().read_bytes(), str(path)))

    def __len__(self) -> int:
        return len(self.columns["trial"])

    def __iter__(self) -> Iterator[dict[str, Any]]:
        """Each row as a dict."""
        return ({name: column.item(row) for name, column in self.columns.items()} for row in range(len(self)))

    def __getitem__(self, name: str) -> np.ndarray:
        return self.columns[name]

    def where(self, **wanted: Any) -> "Results":
        """The rows that have this value, or one of this list, in each column: `where(rank=5, noise=[0, 0.1])`.

        Figures show the values in the order of the list.
        """
        kept, order = np.ones(len(self), bool), dict(self._order)
        for name, values in wanted.items():
            if name not in self.columns or name.endswith("history"):
                raise ValueError(f"Rows cannot be chosen by {name}. The columns are {', '.join(self.columns)}.")
            column, matches, order[name] = self[name], np.zeros(len(self), bool), []
            for value in np.ravel(np.array(values, object)):
                is_equal = _equals(column, np.inf if name == "solver_rank" and value == "learn" else value)
                matches |= is_equal
                order[name] += column[is_equal][:1].tolist()
            if not (kept & matches).any():
                present = list(dict.fromkeys(column[kept].tolist()))[:20]
                raise ValueError(f"No row has {name} {values!r}. The rows have {', '.join(map(str, present))}.")
            kept &= matches
        chosen = Results(subset(self.columns, kept))
        chosen._order, chosen._given = order, self._given
        return chosen

    def thresholds(
        self, x: str | None = None, *, success: float | None = None, value: str = "error"
    ) -> list[summary.Threshold]:
        """Where along `x` each solver recovers half of the matrices, for each combination of the other settings.

        Args:
            x: A setting. By default the oversampling or the fraction, or else the first that varies.
            success: The error below which a matrix counts as recovered: by default 1e-4 or twice the noise, and
                less where a fit within that could lack a component.
            value: One of the sweep's `metrics`, or "residual", to compare with `success` in place of the error.
        """
        return summary.thresholds(self.columns, x, Success(success, value))

    def problem(self, row: int, source: Any = None) -> "Problem":
        """Draws the problem of that row again. Unless float64 is turned on, it is then rounded to float32.

        Results that were read from a file need the `source`, if the sweep was given a function or a mask.
        """
        import jax

        from jaxcomp.experiments.report.redrawing import redraw

        needed = (
            name for name in (*file_format.POINT, "seed", "precision") if name not in (*file_format.ADDED, "problem")
        )
        if missing := [name for name in needed if name not in self.columns]:
            raise ValueError(f"The problem cannot be drawn without the columns {', '.join(missing)}.")
        if source is None:
            source = self._given.get(self.columns.get("problem", self["pattern"])[row])
        with jax.enable_x64(bool(self["precision"][row] == "float64")):
            problem = redraw(self.columns, row, source)
        return jax.tree.map(lambda x: jax.numpy.asarray(np.asarray(x)) if x.dtype == np.float64 else x, problem)

    def __repr__(self) -> str:
        return summary.table(self.columns, None, Success()) if len(self) else "No trials."


def _equals(column: np.ndarray, value: Any) -> np.ndarray:
    if column.dtype == object:
        return column == (f"{value:.12g}" if isinstance(value, float) else str(value))
    if column.dtype.kind == "f" and not isinstance(value, str):
        return np.isclose(column, np.nan if value is None else value, rtol=1e-11, atol=0, equal_nan=True)
    return column == value


def _sorted(table: Columns) -> Columns:
    """In the file, rows stand in the order in which their trials ended."""
    keys = [np.unique(table[name], return_inverse=True)[1] for name in ("solver", *file_format.settings(table))]
    return subset(table, np.lexsort([table["trial"], *reversed(keys)]))
