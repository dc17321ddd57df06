"""Kümmerle and Mayrink Verdun (2021): recovery thresholds (Figures 1 and 2) and very ill-conditioned matrices."""

import matplotlib.pyplot as plt
import numpy as np

import jaxcomp as jc
from benchmarks import common
from benchmarks.papers import trials
from jaxcomp.experiments import sweep

AS_PUBLISHED = jc.MatrixIRLS(push=1.0, polish=False)
# (label, solver, condition number, the error that counts as recovery, the published threshold)
THRESHOLDS = [
    ("MatrixIRLS", jc.MatrixIRLS(), 10, 1e-4, 1.5),
    ("MatrixIRLS, push=1", AS_PUBLISHED, 10, 1e-4, 1.5),
    ("MatrixIRLS", jc.MatrixIRLS(), 1e5, 1e-8, 1.9),
    ("MatrixIRLS, push=1", AS_PUBLISHED, 1e5, 1e-8, 1.9),
    ("R2RILS", jc.R2RILS(tolerance=1e-10, max_steps=400), 10, 1e-4, 1.5),
    ("ScaledASD", jc.ScaledASD(tolerance=1e-9), 10, 1e-4, 2.6),
    ("LRGeomCG", jc.LRGeomCG(tolerance=1e-9), 10, 1e-4, 2.7),
    ("LMaFit", jc.LMaFit(tolerance=5e-10), 10, 1e-4, 2.7),
    ("ScaledGD", jc.ScaledGD(tolerance=1e-9), 10, 1e-4, 2.9),
]


def thresholds(options):
    figure, panels = plt.subplots(1, 2, figsize=(11, 4), layout="constrained")
    table = common.Table("Solver", "κ", "Published", f"Ours ({options.trials} trials)", "Recovered at each ρ")
    for label, solver, condition, success, published in THRESHOLDS:
        settings = {"rank": 5, "condition": condition, "solver": solver, "trials": options.trials}
        found, curve = trials.threshold(published, success, 0.2 if options.quick else 0.4, **settings)
        counts = ", ".join(f"{point}: {np.sum(curve[point] < success)}" for point in sorted(curve))
        table.row(label, f"{condition:g}", published, found, counts)
        trials.draw_curve(panels[int(condition > 10)], curve, label)
        panels[int(condition > 10)].set_title(f"1000 × 1000, rank 5, κ = {condition:g}")
    common.save(figure, "matrix_irls_thresholds")


def ill_conditioned(options):
    plateau = 1e10 * 1e-10 ** (14 / 29)
    stepped = np.r_[np.geomspace(1e10, plateau, 11)[:-1], [plateau] * 10, np.geomspace(plateau, 1, 11)[1:]]
    problems = {"rank 10, ρ = 4": {"rank": 10, "oversampling": 4, "condition": 1e10}}
    if not options.quick:
        problems["rank 30, ρ = 1.5, stepped"] = {"rank": 30, "oversampling": 1.5, "spectrum": stepped}

    figure, axes = plt.subplots(figsize=(6, 4), layout="constrained")
    table = common.Table("1000 × 1000, κ = 1e10", "Published", "Our error", "Steps", "Last residuals")
    for label, settings in problems.items():
        (run,) = sweep(trials.SQUARE, solver=jc.MatrixIRLS(), trials=1, history=True, **settings)
        last = ", ".join(f"{residual:.0e}" for residual in run["history"][-5:])
        table.row(label, "rounding error, superlinear end", f"{run['error']:.0e}", run["steps"], last)
        axes.semilogy(np.arange(1, run["steps"] + 1), run["history"], label=label)
    axes.set(xlabel="Step", ylabel="Relative residual", title="MatrixIRLS at κ = 1e10")
    axes.legend()
    common.save(figure, "matrix_irls_ill_conditioned")


if __name__ == "__main__":
    trials.main(__doc__, {"ill-conditioned": ill_conditioned, "thresholds": thresholds}, 7, 1)
