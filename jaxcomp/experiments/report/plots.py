"""Plots of a sweep. Each takes `Results` or a file's name, and gives each combination of other settings a panel."""

import os
from collections.abc import Mapping
from typing import TYPE_CHECKING, Any

import numpy as np
from matplotlib.axes import Axes
from matplotlib.colors import LogNorm, Normalize
from matplotlib.figure import Figure

from jaxcomp.experiments.report import figures, groups, statistics
from jaxcomp.experiments.report.groups import Columns
from jaxcomp.experiments.report.results import Results

if TYPE_CHECKING:
    from jaxcomp.results.solution import Solution

Source = Results | str | os.PathLike[str]

CURVES, MAP = (4.8, 3.4), (3.7, 3.1)  # a panel's inches
SMALLEST, LARGEST = 1e-17, 1e8  # errors are clipped to what a logarithmic axis can show
BAND = {"alpha": 0.15, "linewidth": 0}
MAX_TICKS = 10


def plot_success(
    results: Source, x: str | None = None, *, success: float | None = None, ax: Axes | None = None
) -> Figure:
    """The share of matrices recovered, in a band of Wilson's 95% intervals, and the patterns' limit if it was recorded.

    Args:
        x: The setting along the axis. By default the oversampling or the fraction, or else the first that varies.
        success: The error below which a matrix counts as recovered: by default 1e-4, or twice the noise.
        ax: Axes to draw in, for results that need one panel.
    """
    table = _columns(results)
    x, labels = groups.axis(table, x), groups.solvers(table)
    figure, panels = _panels(table, [x], ax)
    for panel, rows in panels:
        figures.set_x(panel, x, rows[x])
        for label, counts in groups.success_counts(rows, x, success):
            rate, (low, high) = counts.successes / counts.trials, statistics.wilson(counts.successes, counts.trials)
            if label == groups.LIMIT:
                panel.plot(counts.x, rate, label="limit for any method", gid="curve", **figures.LIMIT_STYLE)  # type: ignore[arg-type]
                continue
            _band(panel, counts.x, np.array([low, rate, high]), label, figures.style(labels, label))
        panel.set(ylim=(-0.03, 1.1), ylabel=f"Share recovered ({groups.criterion(rows, success)})")
    return figures.finish(figure, [panel for panel, _ in panels], ax is None)


def plot_error(results: Source, x: str | None = None, *, ax: Axes | None = None) -> Figure:
    """The median relative error, in a band from the first to the third quartile. Arguments as in `plot_success`."""
    table = _columns(results)
    x, labels = groups.axis(table, x), groups.solvers(table)
    figure, panels = _panels(table, [x], ax)
    for panel, rows in panels:
        for label, own in groups.by_solver(rows):
            values = np.unique(own[x])
            quartiles = np.transpose([_quartiles(own["error"][own[x] == value]) for value in values])
            _band(panel, values, quartiles, label, figures.style(labels, label))
        figures.set_x(panel, x, rows[x])
        panel.set(yscale="log", ylabel="Relative error (median, quartiles)")
    return figures.finish(figure, [panel for panel, _ in panels], ax is None)


def plot_heatmap(
    results: Source,
    x: str | None = None,
    y: str | None = None,
    *,
    value: str = "success",
    success: float | None = None,
    ax: Axes | None = None,
) -> Figure:
    """A map over two settings for each solver, of the `value` "success", or of the median "error" or "steps"."""
    table = _columns(results)
    if value not in ("success", "error", "steps"):
        raise ValueError(f"value must be success, error or steps, but it is {value!r}.")
    x = groups.axis(table, x, besides=[y] if y else [])
    second = groups.axis(table, y, besides=[x])
    if y is None and not {x, second} <= set(groups.varying(table)):
        raise ValueError("A heat map needs two settings with several values each. Sweep over another, or plot curves.")
    titles, maps = [], []
    for settings, rows in groups.panels(table, [x, second]):
        for label, own in groups.by_solver(rows):
            titles.append("\n".join(filter(None, [label, groups.describe(settings)])))
            maps.append(_cells(own, rows, x, second, value, success))

    every = np.concatenate([cells.ravel() for _, _, cells in maps])
    scale = Normalize(0, 1) if value == "success" else (LogNorm if value == "error" else Normalize)()
    scale.autoscale_None(every[np.isfinite(every)])
    figure, panels = figures.new_panels(titles, ax, MAP)
    for panel, (across, up, cells) in zip(panels, maps, strict=True):
        # Bright is good in all three.
        mesh = panel.pcolormesh(cells, norm=scale, cmap="viridis" if value == "success" else "viridis_r")
        for side, name, values in ((panel.xaxis, x, across), (panel.yaxis, second, up)):
            ticks = np.arange(0, len(values), -(-len(values) // MAX_TICKS))
            side.set_ticks(ticks + 0.5, [f"{number:.3g}" for number in values[ticks]], fontsize="small")
            side.set_label_text(figures.label_of(name).partition(" (")[0])
    meaning = f"Share recovered ({groups.criterion(table, success)})" if value == "success" else f"Median {value}"
    figure.colorbar(mesh, ax=panels, label=meaning)
    if ax is None:
        figure.suptitle(figures.caption(table), fontsize="medium")
        figure.set_figwidth(figure.get_figwidth() + 0.8)
    return figure


def plot_convergence(results: "Source | Mapping[str, Solution]", *, ax: Axes | None = None) -> Figure:
    """The residual after each step: the median and quartiles of a sweep with `history`, or of solutions by label."""
    if isinstance(results, Mapping):
        labels = list(results)
        figure, (only,) = figures.new_panels([""], ax, CURVES)
        drawn = [(only, {label: list(np.atleast_2d(solution.history)) for label, solution in results.items()})]
    else:
        table = _columns(results)
        if "history" not in table:
            raise ValueError("These results have no residuals by step. Run the sweep with history=True, or --history.")
        labels = groups.solvers(table)
        figure, panels = _panels(table, [], ax)
        drawn = [
            (panel, {label: list(own["history"]) for label, own in groups.by_solver(rows)}) for panel, rows in panels
        ]
    for panel, histories in drawn:
        for label, runs in histories.items():
            if runs := [run for run in runs if len(run)]:
                # A run that has ended stays at its last residual, until three in four have ended.
                longest = int(np.percentile([len(run) for run in runs], 75, method="higher"))
                padded = [run[np.minimum(np.arange(longest), len(run) - 1)] for run in runs]
                style = figures.style(labels, label) | {"markevery": 0.15}
                _band(panel, np.arange(1, longest + 1), _quartiles(np.array(padded)), label, style)
        panel.set(yscale="log", xlabel="Step", ylabel="Relative residual")
    return figures.finish(figure, [panel for panel, _ in drawn], ax is None)


def _columns(source: Source) -> Columns:
    results = source if isinstance(source, Results) else Results.read(source)
    if not len(results):
        raise ValueError("There are no trials yet. Wait for the sweep to finish some.")
    return results.columns


def _panels(table: Columns, axes: list[str], ax: Axes | None) -> tuple[Figure, list[tuple[Axes, Columns]]]:
    found = list(groups.panels(table, axes))
    caption = figures.caption(table)
    figure, panels = figures.new_panels([groups.describe(settings) or caption for settings, _ in found], ax, CURVES)
    if len(found) > 1:
        figure.suptitle(caption, fontsize="medium")
    return figure, [(panel, rows) for panel, (_, rows) in zip(panels, found, strict=True)]


def _quartiles(values: np.ndarray) -> np.ndarray:
    return np.percentile(np.clip(np.nan_to_num(values, nan=LARGEST), SMALLEST, LARGEST), [25, 50, 75], axis=0)


def _band(ax: Axes, x: np.ndarray, levels: np.ndarray, label: str, style: dict[str, Any]) -> None:
    low, middle, high = levels
    ax.fill_between(x, low, high, color=style["color"], **BAND)  # type: ignore[arg-type]
    ax.plot(x, middle, label=label, gid="curve", **style)


def _cells(
    rows: Columns, panel: Columns, x: str, y: str, value: str, success: float | None
) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """A solver's map on the grid of all solvers, with NaN where it has no trials."""
    across, up = np.unique(panel[x]), np.unique(panel[y])
    column, line = np.searchsorted(across, rows[x]), np.searchsorted(up, rows[y])
    values = groups.recovered(rows, success) if value == "success" else rows[value]
    cells = np.full((len(up), len(across)), np.nan)
    for cell in set(zip(line, column, strict=True)):
        members = values[(line == cell[0]) & (column == cell[1])]
        cells[cell] = members.mean() if value == "success" else _quartiles(members)[1]
    return across, up, cells
