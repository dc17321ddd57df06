"""The look of the plots: panels, colours, markers and labels."""

import itertools
import math
from collections.abc import Sequence
from typing import Any

import matplotlib.pyplot as plt
import numpy as np
from matplotlib.axes import Axes
from matplotlib.figure import Figure
from matplotlib.lines import Line2D
from matplotlib.transforms import Bbox

from jaxcomp.experiments.report import file_format, groups
from jaxcomp.experiments.report.groups import Columns
from jaxcomp.experiments.report.success import Success, criterion

Target = Axes | Sequence[Axes] | np.ndarray | None

# Okabe and Ito's palette without its yellow, which is faint on white. Markers and dashes tell curves apart
# without colour, and their cycles have other lengths than the palette, so that no two of many solvers look alike.
COLOURS = ("#0072B2", "#D55E00", "#009E73", "#CC79A7", "#E69F00", "#56B4E9", "#000000")
MARKERS = "osD^vP<X>"
DASHES = ("-", "--", "-.", ":")
# Wide and pale, so that it shows around a solver that reaches it.
LIMIT_STYLE = {"color": "0.8", "linewidth": 7, "solid_capstyle": "round", "zorder": 1}

ALONE = (6.4, 3.7)  # inches, for a single panel of curves
GAP = 5  # points between a curve and its name

MAX_COLUMNS = 3
MAX_PANELS = 36
LABELS = {
    "oversampling": "Oversampling ρ (entries per degree of freedom)",
    "fraction": "Share of entries observed",
    "zero_rate": "Share of zeros observed",
    "nonzero_rate": "Share of non-zeros observed",
    "condition": "Condition number κ",
    "noise": "Relative noise level",
    "outliers": "Share of outliers",
    "decay": "Power-law decay α",
    "cols": "Columns",
    "solver_rank": "Rank given to the solver",
}


def new_panels(titles: list[str], ax: Target, size: tuple[float, float]) -> tuple[Figure, list[Axes]]:
    """One panel of `size` inches for each title, or the first of the caller's axes, row by row."""
    given = [] if ax is None else list(np.ravel(np.array(ax, object)))
    if ax is not None and not (given and all(isinstance(each, Axes) for each in given)):
        raise TypeError(f"ax must be Matplotlib axes, or an array of them as from plt.subplots, but it is {ax!r}.")
    if len(titles) > (len(given) or MAX_PANELS):
        raise ValueError(
            f"This plot has {len(titles)} panels ({'; '.join(titles[:3])} and so on), too many for "
            f"{f'the {len(given)} in ax' if given else 'one figure'}. Choose rows with results.where(...), or with "
            "--where."
        )
    if given:
        for panel, title in zip(given, titles, strict=False):
            if not panel.get_title():
                panel.set_title(literal(title), fontsize="medium")
        return given[0].get_figure().figure, given[: len(titles)]
    across = 2 if len(titles) == 4 else min(len(titles), MAX_COLUMNS)
    down = math.ceil(len(titles) / across)
    figure, grid = plt.subplots(
        down, across, figsize=(size[0] * across, size[1] * down), layout="constrained", squeeze=False
    )
    for spare in grid.flat[len(titles) :]:
        spare.remove()
    for panel, title in zip(grid.flat, titles, strict=False):
        panel.set_title(literal(title), fontsize="medium", wrap=True)
    return figure, list(grid.flat[: len(titles)])


def caption(table: Columns) -> str:
    """The main settings that all rows share, and the number of trials."""

    def shared(name: str) -> Any:
        value = table[name].item(0) if name in table and len(np.unique(table[name])) == 1 else None
        return value if value == value else None

    rows, cols, condition, pattern = map(shared, ("rows", "cols", "condition", "pattern"))
    amount = "fraction" if shared("fraction") else "oversampling"
    names = "rank", "solver_rank", amount, "noise", "outliers", *file_format.own_settings(table)
    points = [np.unique(table[name], return_inverse=True)[1] for name in ("solver", *file_format.settings(table))]
    trials = np.unique(points, axis=1, return_counts=True)[1]
    parts = [
        shared("problem"),
        rows and cols and f"{rows} × {cols}",
        groups.describe({name: shared(name) for name in names if shared(name)}),
        condition and condition > 1 and f"κ = {condition:g}",
        shared("likelihood") not in (None, "gaussian") and f"{shared('likelihood').capitalize()} data",
        pattern and f"{pattern} pattern",
        f"{trials.min()}{f' to {trials.max()}' * (len(set(trials)) > 1)} trial{'s' * (int(trials.max()) > 1)}",
    ]
    return ", ".join(part for part in parts if part)


def share_label(table: Columns, success: Success) -> str:
    """With the clause on noise, one line would be longer than a panel is high."""
    text = criterion(table, success).replace(" or down", "\nor down")
    return "Share recovered" + ("\n" if "or " in text.removeprefix("error") else " ") + f"({text})"


def set_caption(figure: Figure, text: str) -> None:
    figure.suptitle(literal(text), fontsize="medium", wrap=True)


def style(labels: list[str], label: str) -> dict[str, Any]:
    number = labels.index(label)
    return {
        "color": COLOURS[number % len(COLOURS)],
        "marker": MARKERS[number % len(MARKERS)],
        "linestyle": DASHES[number // len(COLOURS) % len(DASHES)],
        "markersize": 4.5,
        "linewidth": 1.5,
        "zorder": 2 + 1 / (1 + number),
    }


def label_of(name: str) -> str:
    return LABELS.get(name, name[0].upper() + name[1:].replace("_", " "))


def set_x(ax: Axes, name: str, values: np.ndarray) -> None:
    ax.set_xlabel(label_of(name))
    if groups.is_logarithmic(name, values):
        ax.set_xscale("log")
    elif name in ("condition", "noise") and values.max() > 0:
        ax.set_xscale("symlog", linthresh=values[values > 0].min())
    elif (values % 1 == 0).all():
        ax.xaxis.get_major_locator().set_params(integer=True)  # type: ignore[call-arg]


def finish(figure: Figure, panels: list[Axes], is_own: bool) -> Figure:
    """Names the curves where they run, or else in one legend, which in a figure of our own stands beside the panels."""
    entries: dict[object, Any] = {}
    for ax in panels:
        ax.spines[["top", "right"]].set_visible(False)
        ax.grid(color="0.92", linewidth=0.6)
        ax.set_axisbelow(True)
        entries |= {line.get_label(): line for line in ax.get_lines() if line.get_gid() == "curve"}
    handles, labels = list(entries.values()), [literal(str(label)) for label in entries]
    if not is_own:
        panels[0].legend(handles, labels, frameon=False, fontsize="small")
        return figure
    if len(panels) == 1:
        figure.set_size_inches(ALONE)
        if _name_curves(figure, panels[0], handles):
            return figure
    legend = figure.legend(handles, labels, loc="outside right center", frameon=False, fontsize="small")
    figure.set_figwidth(figure.get_figwidth() + legend.get_window_extent().width / figure.dpi)
    return figure


def _name_curves(figure: Figure, ax: Axes, curves: list[Line2D]) -> bool:
    """Writes each name beside its curve, as near to half height as it is clear of the rest. All of them, or none."""
    figure.draw_without_rendering()
    paths = [curve.get_transform().transform_path(curve.get_path()) for curve in curves]
    gap, taken, names = GAP * figure.dpi / 72, list[Bbox](), []

    def is_clear(box: Bbox) -> bool:
        is_inside = ax.bbox.contains(*box.min) and ax.bbox.contains(*box.max)
        touches = (path.intersects_bbox(box.padded(gap / 2), filled=False) for path in paths)
        return is_inside and not box.padded(gap).count_overlaps(taken) and not any(touches)

    for curve, path in zip(curves, paths, strict=True):
        label, is_limit = literal(str(curve.get_label())), curve.get_color() == LIMIT_STYLE["color"]
        label += " (default)" * (label == groups.DEFAULT_SOLVER)
        name = ax.text(0, 0, label, color="0.4" if is_limit else curve.get_color(), ha="center", va="center")
        names.append(name)
        size, along = np.array(name.get_window_extent().size), np.asarray(path.interpolated(8).vertices)
        along = along[np.argsort(np.abs(along[:, 1] - ax.bbox.intervaly.mean()).round(), kind="stable")]
        sides = np.array([(-1, 1), (1, 1)] if is_limit else [(1, -1), (-1, 1), (1, 1), (-1, -1)]) * (size / 2 + gap)
        boxes = (Bbox([at + side - size / 2, at + side + size / 2]) for at, side in itertools.product(along, sides))
        if (box := next(filter(is_clear, boxes), None)) is None:
            for name in names:
                name.remove()
            return False
        name.set_position(tuple(ax.transData.inverted().transform(box.get_points().mean(0))))
        taken.append(box)
    return True


def literal(text: str) -> str:
    """Matplotlib reads text between dollar signs as a formula."""
    return text.replace("$", r"\$")
