"""A pattern of observed positions, seen from both sides."""

from typing import Any

import equinox as eqx
from jaxtyping import Array, Float

from jaxcomp.kernels.side import Side, Slots


class Layout(eqx.Module):
    """Per-entry values are held in the slots of `rows`."""

    rows: Side
    cols: Side

    @property
    def shape(self) -> tuple[int, int]:
        return self.rows.lines, self.cols.lines

    @property
    def sides(self) -> tuple[Side, Side]:
        return self.rows, self.cols

    @property
    def T(self) -> "Layout":
        return Layout(self.cols, self.rows)

    def transpose(self, values: Array) -> Slots:
        """The same per-entry values in the slots of `self.T`."""
        return self.cols.transpose(values)

    def restrict(self, kept: Array) -> "Layout":
        """The pattern without the entries where `kept` is false. Shapes stay."""
        return Layout(self.rows.restrict(kept), self.cols.restrict(self.cols.cross(kept)))

    def normal(
        self,
        u: Float[Array, "rows r"],
        v: Float[Array, "cols r"],
        a: Float[Array, "rows r"],
        b: Float[Array, "cols r"],
        weights: Slots | None = None,
    ) -> tuple[Float[Array, "rows r"], Float[Array, "cols r"]]:
        """The tangent-space normal operator: (E v, Eᵀ u), where E holds the entries of a vᵀ + u bᵀ."""
        values, times_v = self.rows.tangent_times(u, v, a, b)
        if weights is not None:
            values = values * weights
            times_v = self.rows.times(values, v)
        return times_v, self.cols.times(self.transpose(values), u)


def uniform_singular_value(rows: Any, cols: Any, count: Any) -> Any:
    """The second one of a random pattern whose lines are scaled by their degrees: the edge of its spectrum."""
    return (rows**0.5 + cols**0.5) * abs(1 / count - 1 / rows / cols) ** 0.5
