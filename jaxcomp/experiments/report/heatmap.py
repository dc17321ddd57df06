"""One panel of a heat map: its cells, the impossible ones, and the curves that a phase diagram needs."""

from typing import Any, NamedTuple

import numpy as np
from matplotlib import patheffects
from matplotlib.artist import Artist
from matplotlib.axes import Axes
from matplotlib.collections import PatchCollection, QuadMesh
from matplotlib.colors import Normalize
from matplotlib.lines import Line2D
from matplotlib.patches import Patch, Rectangle

from jaxcomp.experiments.report import figures, groups, statistics
from jaxcomp.experiments.report.groups import Columns
from jaxcomp.experiments.report.success import Success, recovered

VALUES = {
    "success": "",
    "error": "Median error",
    "steps": "Median steps",
    "seconds": "Median seconds",
    "found_rank": "Median rank found",
}
MAX_TICKS = 10

HALF, FREEDOM, IMPOSSIBLE = "50% recovered", "entries = degrees of freedom", "impossible"
# Colour, edge and dashes. The edge lets a curve show on both ends of the colour map.
CURVES = {HALF: ("#D55E00", "white", "-"), FREEDOM: ("white", "black", "--")}
HATCHED: dict[str, Any] = {"facecolor": "0.93", "edgecolor": "0.65", "hatch": "////", "linewidth": 0}


class Map(NamedTuple):
    """A solver's trials on the grid of all solvers. A cell without trials is NaN."""

    across: np.ndarray
    up: np.ndarray
    cells: np.ndarray
    recovered: np.ndarray  # the share
    surplus: np.ndarray  # of entries over degrees of freedom
    is_impossible: np.ndarray

    @classmethod
    def of(cls, rows: Columns, panel: Columns, x: str, y: str, value: str, success: Success) -> "Map":
        across, up = np.unique(panel[x]), np.unique(panel[y])
        places = np.searchsorted(up, rows[y]) * len(across) + np.searchsorted(across, rows[x])
        ran, surplus = groups.is_possible(rows), _surplus(rows)

        def by_cell(values: np.ndarray, kept: np.ndarray, summary: Any = np.mean) -> np.ndarray:
            cells = np.full((len(up), len(across)), np.nan)
            for place in np.unique(places[kept]):
                cells.flat[place] = summary(values[kept & (places == place)])
            return cells

        cells = shares = by_cell(recovered(rows, success), ran)
        if value != "success":
            quartiles = statistics.quartiles if value == "error" else statistics.known_quartiles
            cells = by_cell(rows[value], ran, lambda members: quartiles(members)[1])
        return cls(across, up, cells, shares, by_cell(surplus, ~np.isnan(surplus)), by_cell(ran, places >= 0) == 0)

    def draw(self, ax: Axes, x: str, y: str, scale: Normalize, colours: str) -> tuple[QuadMesh, dict[str, Artist]]:
        """Returns the cells, and a sample for the legend of each mark on them."""
        mesh, marks = ax.pcolormesh(self.cells, norm=scale, cmap=colours), dict[str, Artist]()
        # To reach the frame, the rates are continued as they are and the counts along straight lines.
        levels = {HALF: np.pad(self.recovered - 0.5, 1, "edge")}
        levels[FREEDOM] = np.pad(self.surplus, 1, "reflect", reflect_type="odd")
        for label, level in levels.items():
            if min(self.cells.shape) > 1 and (level[1:-1, 1:-1] <= 0).any() and (level[1:-1, 1:-1] > 0).any():
                centres = (np.arange(size) - 0.5 for size in level.shape[::-1])
                colour, edge, dashes = CURVES[label]
                style: dict[str, Any] = {"linestyle": dashes, "linewidth": 1.5}
                style["path_effects"] = [patheffects.withStroke(linewidth=3, foreground=edge)]
                ax.contour(*centres, level, [0], colors=colour).set(gid=label, **style)
                marks[label] = Line2D([], [], color=colour, **style)
        if self.is_impossible.any():
            boxes = [Rectangle((col, row), 1, 1) for row, col in np.argwhere(self.is_impossible)]
            ax.add_collection(PatchCollection(boxes, gid=IMPOSSIBLE, **HATCHED))
            marks[IMPOSSIBLE] = Patch(**HATCHED)
        for side, name, values in ((ax.xaxis, x, self.across), (ax.yaxis, y, self.up)):
            ticks = np.arange(0, len(values), -(-len(values) // MAX_TICKS))
            side.set_ticks(ticks + 0.5, [f"{number:.4g}" for number in values[ticks]], fontsize="small")
            side.set_label_text(figures.label_of(name).partition(" (")[0])
        ax.set(xlim=(0, len(self.across)), ylim=(0, len(self.up)))
        return mesh, marks


def _surplus(rows: Columns) -> np.ndarray:
    """It is linear in the oversampling and in the fraction, so along those the curve is exact between the cells."""
    freedom = rows["rank"] * (rows["rows"] + rows["cols"] - rows["rank"])
    counted = np.where(groups.is_possible(rows), rows.get("entries", np.nan), np.nan)
    # What an oversampling means to the caller's own function is not known.
    asked = np.nan if "problem" in rows else rows["oversampling"] * freedom
    return np.where(np.isnan(asked), counted, asked) - freedom
