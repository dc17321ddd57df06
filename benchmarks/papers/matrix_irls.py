"""Kümmerle and Mayrink Verdun (2021), with the options of its Appendix E."""

import csv
import dataclasses
import functools

import numpy as np

import jaxcomp as jc
from benchmarks import common
from benchmarks.papers import thresholds as search
from benchmarks.papers.thresholds import Method
from benchmarks.papers.trials import Setting, draw_history, geometric, mean, panels

SQUARE = (1000, 1000)
SUCCESS = {10: 1e-4, 1e5: 1e-8}  # by condition number
R2RILS = jc.R2RILS(start="spectral", scaling="blocks", movement=1e-9, max_steps=400)
ADAPTIVE = {
    "LRGeomCG Pursuit": jc.RiemannianPursuit(tolerance=1e-11, stage_tolerance=1e-9, max_steps=8000),
    "R3MC w/ Rank Upd": jc.R3MC(rank_update=True, tolerance=1e-11),
}
# With the threshold at κ = 10. The first-order methods that offer a balanced start take it.
FIXED_RANK = {
    "R2RILS": Method(R2RILS, 1.5, quick_steps=100),
    "R3MC": Method(jc.R3MC(tolerance=1e-9), 2.1),
    "RTRMC": Method(jc.RTRMC(tolerance=1e-9), 2.3, quick_steps=100),
    "ScaledASD": Method(jc.ScaledASD(tolerance=1e-9), 2.6),
    "LRGeomCG": Method(jc.LRGeomCG(tolerance=1e-9), 2.7),
    "LMaFit": Method(jc.LMaFit(tolerance=5e-10), 2.7),
    "ScaledGD": Method(jc.ScaledGD(tolerance=1e-9), 2.9),
    "NIHT": Method(jc.NIHT(tolerance=1e-9), None),
}


def as_published(condition, **changes):
    options = {"inner_tolerance": 1e-5 / condition, "movement": 1e-9} | changes
    return jc.MatrixIRLS(push=1.0, polish=False, **options)


def thresholds(run):
    """Figures 1, 2, 5 and 6: recovery against oversampling, at 1000², rank 5."""
    pursuit, r3mc = ADAPTIVE
    methods = {
        10: {"MatrixIRLS": Method(as_published(10), 1.5), "The default": search.DEFAULT}
        | {label: Method(solver, 1.8) for label, solver in ADAPTIVE.items()}
        | FIXED_RANK
        | {"R3MC, Polak-Ribière": Method(jc.R3MC(beta="polak-ribiere", tolerance=1e-9), None, near=2.7)},
        1e5: {"MatrixIRLS": Method(as_published(1e5), 1.9), "The default": search.DEFAULT}
        | {pursuit: Method(ADAPTIVE[pursuit], 1.8), r3mc: Method(ADAPTIVE[r3mc], 1.7)}
        | {label: method._replace(published=None) for label, method in FIXED_RANK.items()},
    }
    labelled = {
        f"{label}, κ = {condition:g}": (label, condition) for condition in methods for label in methods[condition]
    }
    figure, both = panels(2, width=6)
    colours = dict(zip(methods[10], ["black", "red", *(f"C{number}" for number in range(10)), "navy"], strict=True))
    table = common.Table("Method", *search.COLUMNS)
    for name, (label, condition) in run.wanted(labelled).items():
        method, success, axes = methods[condition][label], SUCCESS[condition], both[int(condition > 10)]
        setting = Setting(SQUARE, 5, 0, geometric(condition, 5))
        curve = search.measure(run, name, setting, method, success, 100 if condition == 10 else 50)
        table.row(name, *search.cells(method, curve, success))
        search.draw(axes, label, method, curve, success, colours[label])
        axes.plot(*published_curve(run.options.curves, label, condition), ":", color=colours[label], lw=1)
        axes.set_title(f"κ = {condition:g}" + "; dotted: the published curves" * bool(run.options.curves))
    legend = {label: line for axes in both[::-1] for line, label in zip(*axes.get_legend_handles_labels(), strict=True)}
    figure.legend(legend.values(), legend, loc="outside right center", fontsize="small")
    run.save(figure)


def published_curve(file, label, condition):
    rows = csv.DictReader(file.read_text().splitlines() if file else [])
    matching = (row for row in rows if row["method"] == label and float(row["condition"]) == condition)
    curve = {float(row["oversampling"]): float(row["median_error"]) for row in matching}
    return list(curve), list(curve.values())


def starts(run):
    """Why some methods need the balanced start here: recoveries at 0.2 above their thresholds in Figure 1."""
    seeds = run.seeds(4, 100)
    cases = "spectral", "balanced"
    methods = run.wanted({label: FIXED_RANK[label] for label in ("RTRMC", "ScaledASD", "LRGeomCG")})
    table, shares = common.Table("Method", "ρ", *cases), {}
    for label, method in methods.items():
        oversampling, counts = round(method.published + 0.2, 1), []
        for start in cases:
            steps = method.solver.max_steps // run.pick(4, 1)
            solver = dataclasses.replace(method.solver, start=start, max_steps=steps)
            setting = Setting(SQUARE, 5, oversampling, geometric(10, 5))
            counts.append(sum(run.trial(setting, solver, seed)["error"] < SUCCESS[10] for seed in seeds))
        table.row(label, oversampling, *(f"{count} of {len(seeds)}" for count in counts))
        shares[label] = np.divide(counts, len(seeds))
    figure, (axes,) = panels(1, width=6)
    for place, case in enumerate(cases):
        axes.bar(
            np.arange(len(shares)) + (place - 0.5) / 4, [each[place] for each in shares.values()], 0.25, label=case
        )
    axes.axhline(0.5, color="grey", lw=1, label="published: at least half")
    axes.set(xticks=range(len(shares)), xticklabels=list(shares), ylabel="Share recovered", ylim=(0, 1.3))
    axes.legend(fontsize="small")
    run.save(figure)


def ill_conditioned(run):
    """Figures 3 and 7: one matrix of 1000² with κ = 1e10.

    Published: in Figure 3 MatrixIRLS reaches rounding error, R2RILS about 1e-5, and the first-order methods fail.
    In Figure 7 MatrixIRLS and the two rank-adaptive methods reach 1e-12."""
    plateau = 1e10 * 1e-10 ** (14 / 29)
    stepped = np.r_[np.geomspace(1e10, plateau, 11)[:-1], [plateau] * 10, np.geomspace(plateau, 1, 11)[1:]]
    fixed = {label: method.solver for label, method in FIXED_RANK.items() if run.is_full or label == "LRGeomCG"}
    adaptive = dict(zip(ADAPTIVE, (jc.RiemannianPursuit(), jc.R3MC(rank_update=True)), strict=True))
    # Appendix E's rule would stop above the smallest singular value. The authors' script for Figure 7 has this one.
    precise = functools.partial(as_published, 1e10, movement=1e-13)
    figures = {
        "Figure 3": (Setting(SQUARE, 10, 4, geometric(1e10, 10)), {"MatrixIRLS": precise()} | fixed),
        "Figure 7": (
            Setting(SQUARE, 30, 1.5, tuple(stepped.tolist())),
            {"MatrixIRLS": precise(inner_tolerance=1e-3)} | adaptive,
        ),
    }
    figures = run.wanted(figures)
    figure, all_axes = panels(len(figures))
    table = common.Table("Figure", "Method", "Error", "Steps", "Last residuals")
    for axes, (name, (setting, solvers)) in zip(all_axes, figures.items(), strict=True):
        for label, solver in solvers.items():
            trial = run.trial(setting, solver, 0)
            last = ", ".join(f"{residual:.0e}" for residual in trial["history"][-4:])
            table.row(name, label, f"{trial['error']:.0e}", trial["steps"], last)
            draw_history(axes, trial, label)
        axes.set(title=f"{name}: rank {setting.rank}, ρ = {setting.oversampling}", xscale="log")
        axes.legend(fontsize="small")
    run.save(figure)


def sizes(run):
    """Figure 4: time against size, at m × (m + 100), ρ = 2.5 and κ = 100.

    Published: MatrixIRLS is faster than R2RILS, and more so the larger the matrix."""
    figure, (axes,) = panels(1, width=6)
    table = common.Table("Rank", "Method", "m", "Median error", "Steps", "Seconds")
    sides = run.pick([100, 300], range(100, 1001, 100))
    for rank in run.pick([5], [5, 10]):
        for label, solver in run.wanted({"MatrixIRLS": as_published(100), "R2RILS": R2RILS}).items():
            times = []
            for side in sides:
                setting = Setting((side, side + 100), rank, 2.5, tuple(np.linspace(100, 1, rank).tolist()))
                trials = [run.trial(setting, solver, seed, is_timed=True) for seed in run.seeds(2, 50)]
                times.append(mean(trials, "seconds"))
                error = np.median([trial["error"] for trial in trials])
                table.row(rank, label, side, f"{error:.0e}", f"{mean(trials, 'steps'):.0f}", f"{times[-1]:.2f}")
            axes.plot(sides, times, "o-", label=f"{label}, rank {rank}")
    axes.set(xlabel="m", ylabel="Seconds")
    axes.legend(fontsize="small")
    run.save(figure)
