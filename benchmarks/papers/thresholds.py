"""The median error against oversampling, and where half of the matrices are recovered. These are sweeps."""

import dataclasses
import re
from typing import NamedTuple

import numpy as np

import jaxcomp as jc
from benchmarks import common
from benchmarks.papers.trials import TINY_OVERSAMPLING
from jaxcomp.experiments import sweep

GRID = [1.05, *(tenths / 10 for tenths in range(11, 41))]
REACH = 8  # points that the quick search walks each way
CLEAR = 0.25  # It stops where the share recovered is this close to 0 or 1.
COLUMNS = "Published", "Ours", "95% interval", "Recovered at each ρ"


class Method(NamedTuple):
    solver: jc.Solver
    published: float | None  # its threshold
    near: float = GRID[-1]  # where the search begins if none is published
    quick_steps: int | None = None  # a lower cap for the quick size, where failures would cost most of the time


DEFAULT = Method(jc.MessagePassing(), None, near=1.2)


def measure(run, name, setting, method, success, full_trials):
    """The full size takes the whole grid. The quick size walks from the published threshold, down and then up."""
    solver, (shape, rank) = method.solver, run.sized(setting.shape, setting.rank)
    if method.quick_steps and not run.is_full:
        solver = dataclasses.replace(solver, max_steps=method.quick_steps)
    file = common.OUT / "papers" / run.name / (re.sub(r"\W+", "-", f"{name} {run.options.size}") + ".csv")
    options = {"spectrum": setting.spectrum[:rank], "trials": len(run.seeds(3, full_trials)), "out": file}

    def at(oversampling):
        return sweep(shape, rank, oversampling=oversampling, solver={"it": solver}, **options)

    def share(oversampling):
        return np.mean(at(oversampling).where(oversampling=oversampling)["error"] < success)

    if run.is_full or run.is_tiny:
        return at(GRID if run.is_full else TINY_OVERSAMPLING)
    first = GRID.index(method.published or method.near)
    for points, end in (GRID[first::-1], 0), (GRID[first:], 1):
        for point in points[:REACH]:
            if abs(share(point) - end) <= CLEAR:
                break
    return at(GRID[first])


def cells(method, results, success):
    """For `COLUMNS`."""
    (found,), curve = results.thresholds("oversampling", success=success), _curve(results)

    def shown(x):
        """It is NaN after a single point."""
        is_below = x < 0 or (np.isnan(x) and 2 * found.recovered > found.trials)
        return f"{x:.2f}" if np.isfinite(x) else f"below {min(curve)}" if is_below else f"above {max(curve)}"

    value, low, high = map(shown, (found.value, found.low, found.high))
    counts = (f"{point}: {np.sum(errors < success)}/{len(errors)}" for point, errors in curve.items())
    return method.published or "none", value, f"{low} to {high}" * (low != high), ", ".join(counts)


def draw(axes, label, method, results, success, colour=None):
    """Our medians as dots, and the published threshold as a triangle."""
    curve = _curve(results)
    (line,) = axes.semilogy(list(curve), [*map(np.median, curve.values())], "o-", ms=4, color=colour, label=label)
    if method.published:
        axes.plot(method.published, success, "v", color=line.get_color(), mec="black", ms=8, zorder=3)
    axes.set(xlabel="Oversampling ρ (▼ published threshold)", ylabel="Median relative error", xlim=(1, 4.1))


def _curve(results):
    return {x: results.where(oversampling=x)["error"] for x in np.unique(results["oversampling"]).tolist()}
