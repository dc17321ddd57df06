"""Plots of a sweep. Each takes `Results` or a file's name, and gives each combination of other settings a panel."""

import os
from collections.abc import Mapping
from typing import TYPE_CHECKING, Any

import numpy as np
from matplotlib.axes import Axes
from matplotlib.colors import LogNorm, Normalize
from matplotlib.figure import Figure
from matplotlib.transforms import ScaledTranslation

from jaxcomp.experiments.report import figures, file_format, groups, heatmap, statistics
from jaxcomp.experiments.report.figures import Target
from jaxcomp.experiments.report.groups import Columns, Order
from jaxcomp.experiments.report.results import Results
from jaxcomp.experiments.report.success import Success, measure

if TYPE_CHECKING:
    from jaxcomp.results.solution import Solution

Source = Results | str | os.PathLike[str]

CURVES, MAP = (4.8, 3.4), (3.7, 3.1)  # a panel's inches
LABEL_HEIGHT = 0.45  # inches under a panel that its ticks and label take
BAND = {"alpha": 0.15, "linewidth": 0}
HISTORIES = {"residual": "history", "error": "error_history", "seconds": "time_history"}


def plot_success(
    results: Source, x: str | None = None, *, success: float | None = None, value: str = "error", ax: Target = None
) -> Figure:
    """The share of matrices recovered, in a band of Wilson's 95% intervals, and the patterns' limit if it was recorded.

    Args:
        x: The setting along the axis. By default the oversampling or the fraction, or else the first that varies.
        success: The error below which a matrix counts as recovered: by default 1e-4 or twice the noise, and
            less where a fit within that could lack a component.
        value: One of the sweep's `metrics`, or "residual", in place of the error.
        ax: Axes to draw in, or an array of them with one for each panel.
    """
    table, order = _trials(results)
    x, labels = groups.axis(table, x), groups.solvers(table, order)
    figure, panels = _panels(table, order, [x], ax)
    for panel, rows in panels:
        figures.set_x(panel, x, rows[x])
        for label, counts in groups.success_counts(rows, x, Success(success, value), order):
            rate, (low, high) = counts.successes / counts.trials, statistics.wilson(counts.successes, counts.trials)
            if label == groups.LIMIT:
                panel.plot(counts.x, rate, label="limit for any method", gid="curve", **figures.LIMIT_STYLE)  # type: ignore[arg-type]
                continue
            _band(panel, counts.x, np.array([low, rate, high]), label, figures.style(labels, label))
        panel.set(ylim=(-0.03, 1.1), ylabel=figures.share_label(rows, Success(success, value)))
    return figures.finish(figure, [panel for panel, _ in panels], ax is None)


def plot_error(results: Source, x: str | None = None, *, value: str = "error", ax: Target = None) -> Figure:
    """The median relative error, in a band from the first to the third quartile. Arguments as in `plot_success`."""
    table, order = _trials(results)
    x, labels = groups.axis(table, x), groups.solvers(table, order)
    figure, panels = _panels(table, order, [x], ax)
    for panel, rows in panels:
        for label, own in groups.by_solver(rows, order):
            places, summary = (
                np.unique(own[x]),
                statistics.quartiles if value == "error" else statistics.known_quartiles,
            )
            quartiles = np.transpose([summary(measure(own, value)[own[x] == place]) for place in places])
            _band(panel, places, quartiles, label, figures.style(labels, label))
        figures.set_x(panel, x, rows[x])
        name = "Relative error" if value == "error" else figures.label_of(value)
        is_logarithmic = value == "error" or statistics.spans_decades(table[value])
        panel.set(yscale="log" if is_logarithmic else "linear", ylabel=f"{name} (median, quartiles)")
    return figures.finish(figure, [panel for panel, _ in panels], ax is None)


def plot_heatmap(
    results: Source,
    x: str | None = None,
    y: str | None = None,
    *,
    value: str = "success",
    success: float | None = None,
    ax: Target = None,
) -> Figure:
    """A map over two settings for each solver, with its 50% contour and where entries equal degrees of freedom.

    `value` is "success", or for their median "error", "steps", "seconds", "found_rank" or one of the sweep's `metrics`.
    With a metric, `success` is a bound on that, if it is given.
    """
    results = _read(results)
    table, ran = results.columns, groups.possible(results.columns)
    metrics = file_format.metrics(table)
    labels = heatmap.VALUES | {name: f"Median {name.replace('_', ' ')}" for name in metrics}
    if value not in labels:
        raise ValueError(f"value must be one of {', '.join(labels)}, but it is {value!r}.")
    goal = Success(success, value if value in metrics and success is not None else "error")
    if value in ("seconds", "found_rank") and np.isnan(ran.get(value, np.nan)).all():
        raise ValueError(f"These results have no {value}. Run a new sweep{' with timed=True' * (value == 'seconds')}.")
    x = groups.axis(table, x, besides=[y] if y else [])
    second = groups.axis(table, y, besides=[x])
    if y is None and not {x, second} <= set(groups.varying(table)):
        raise ValueError("A heat map needs two settings with several values each. Sweep over another, or plot curves.")
    titles, maps = [], []
    for settings, rows in groups.panels(table, [x, second], results._order):
        for label, own in groups.by_solver(rows, results._order):
            titles.append("\n".join(filter(None, [label, groups.describe(settings)])))
            maps.append(heatmap.Map.of(own, rows, x, second, value, goal))

    every = np.concatenate([each.cells.ravel() for each in maps])
    is_logarithmic = value in ("error", "seconds") or (value in metrics and statistics.spans_decades(every))
    scale = Normalize(0, 1) if value == "success" else (LogNorm if is_logarithmic else Normalize)()
    scale.autoscale_None(every[np.isfinite(every)])
    figure, panels = figures.new_panels(titles, ax, MAP)
    marks: dict[str, Any] = {}
    for panel, each in zip(panels, maps, strict=True):
        mesh, drawn = each.draw(
            panel, x, second, scale, "viridis" if value == "success" else "viridis_r"
        )  # bright is good
        marks |= drawn
    figure.colorbar(mesh, ax=panels, label=labels[value] or figures.share_label(ran, goal))
    if ax is None:
        figures.set_caption(figure, figures.caption(ran))
        figure.set_size_inches(figure.get_figwidth() + 1.2, figure.get_figheight() + 0.6)  # colour bar and legend
    if marks and ax is None:
        style: dict[str, Any] = {"loc": "outside lower center", "ncols": 3, "frameon": False, "fontsize": "small"}
        figure.legend(marks.values(), marks, **style)
    elif marks:
        style = {"loc": "upper left", "bbox_to_anchor": (0, 0), "frameon": False, "fontsize": "small"}
        place = ScaledTranslation(0, -LABEL_HEIGHT, figure.dpi_scale_trans)
        panels[0].legend(marks.values(), marks, bbox_transform=panels[0].transAxes + place, **style)
    return figure


def plot_convergence(
    results: "Source | Mapping[str, Solution]", x: str = "step", *, value: str = "residual", ax: Target = None
) -> Figure:
    """The median and quartiles of the runs of a sweep with `history`, or of solutions by label.

    Args:
        x: "step", or "seconds" for a sweep that was also `timed`.
        value: "residual", or for a sweep the true "error".
    """
    if x not in ("step", "seconds") or value not in ("residual", "error"):
        raise ValueError(f"x must be step or seconds, and value residual or error, but they are {x!r} and {value!r}.")
    drawn: list[tuple[Axes, dict[str, Any]]]
    if isinstance(results, Mapping):
        if (x, value) != ("step", "residual"):
            raise ValueError("A solution has only its residual by step. Run a sweep with history=True and timed=True.")
        labels = list(results)
        figure, (only,) = figures.new_panels([""], ax, CURVES)
        drawn = [(only, {label: {"history": np.atleast_2d(each.history)} for label, each in results.items()})]
    else:
        table, order = _trials(results)
        for name in (name for name in (value, x) if HISTORIES.get(name, "trial") not in table):
            option = (
                "history=True and timed=True, or --history --timed" if x == "seconds" else "history=True, or --history"
            )
            raise ValueError(f"These results have no {name} by step. Run a new sweep with {option}.")
        labels = groups.solvers(table, order)
        figure, panels = _panels(table, order, [], ax)
        drawn = [(panel, dict(groups.by_solver(rows, order))) for panel, rows in panels]
    for panel, solvers in drawn:
        for label, own in solvers.items():
            runs = own[HISTORIES[value]]
            clocks = own["time_history"] if x == "seconds" else [np.arange(1, len(run) + 1) for run in runs]
            if curves := [(clock, run) for clock, run in zip(clocks, runs, strict=True) if len(run)]:
                _band(panel, *_on_one_clock(curves), label, figures.style(labels, label) | {"markevery": 0.15})
        panel.set(yscale="log", xlabel=x.capitalize(), ylabel=f"Relative {value}")
    return figures.finish(figure, [panel for panel, _ in drawn], ax is None)


def _on_one_clock(curves: list[tuple[np.ndarray, np.ndarray]]) -> tuple[np.ndarray, np.ndarray]:
    """From when half of the runs have taken a step until three in four have ended. Those stay at their last value."""
    first = np.percentile([clock[0] for clock, _ in curves], 50, method="higher")
    last = np.percentile([clock[-1] for clock, _ in curves], 75, method="higher")
    times = np.unique(np.concatenate([clock for clock, _ in curves]))
    times = times[(times >= first) & (times <= last)]
    reached = [np.asarray(run)[np.maximum(np.searchsorted(clock, times, "right") - 1, 0)] for clock, run in curves]
    return times, statistics.quartiles(np.array(reached))


def _read(source: Source) -> Results:
    results = source if isinstance(source, Results) else Results.read(source)
    if not len(results):
        raise ValueError("There are no trials yet. Wait for the sweep to finish some.")
    return results


def _trials(source: Source) -> tuple[Columns, Order]:
    results = _read(source)
    return groups.possible(results.columns), results._order


def _panels(table: Columns, order: Order, axes: list[str], ax: Target) -> tuple[Figure, list[tuple[Axes, Columns]]]:
    found = list(groups.panels(table, axes, order))
    caption = figures.caption(table)
    figure, panels = figures.new_panels([groups.describe(settings) or caption for settings, _ in found], ax, CURVES)
    if len(found) > 1 and ax is None:
        figures.set_caption(figure, caption)
    return figure, [(panel, rows) for panel, (_, rows) in zip(panels, found, strict=True)]


def _band(ax: Axes, x: np.ndarray, levels: np.ndarray, label: str, style: dict[str, Any]) -> None:
    low, middle, high = levels
    ax.fill_between(x, low, high, color=style["color"], **BAND)  # type: ignore[arg-type]
    ax.plot(x, middle, label=label, gid="curve", **style)
