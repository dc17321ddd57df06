"""Bauch, Nadler and Zilber (2021): the recovery threshold, power-law matrices, and the dinosaur tracks."""

from pathlib import Path

import jax
import matplotlib.pyplot as plt
import numpy as np

import jaxcomp as jc
from benchmarks import common, tracks
from benchmarks.papers import trials
from jaxcomp.experiments import sweep

SOLVER = jc.R2RILS(tolerance=1e-10, max_steps=300)


def recovery(options):
    settings = {"rank": 5, "spectrum": [10, 8, 4, 2, 1], "solver": SOLVER, "trials": options.trials}
    found, curve = trials.threshold(1.6, 1e-4, 0.3, **settings)
    counts = ", ".join(f"{point}: {np.sum(curve[point] < 1e-4)}" for point in sorted(curve))
    table = common.Table("σ", "Published", f"Ours ({options.trials} trials)", "Recovered at each ρ")
    table.row("10, 8, 4, 2, 1", "above 1.5", found, counts)
    figure, axes = plt.subplots(figsize=(6, 4), layout="constrained")
    trials.draw_curve(axes, curve, "R2RILS")
    common.save(figure, "r2rils_threshold")


def power_law(options, size=500, rank=5):
    exponents, fraction = (0, 0.4, 0.6, 0.8), 9.5 * np.log(size) / size
    results = sweep((size, size), rank, fraction=fraction, decay=exponents, solver=SOLVER, trials=options.trials)
    table = common.Table("α", "Published, below 10 n log n entries", f"Below 1% at 9.5 n log n, of {options.trials}")
    for exponent in exponents:
        errors = results.where(decay=exponent)["error"]
        table.row(exponent, "error below 1%", f"{np.sum(errors < 0.01)} (median error {np.median(errors):.0e})")


def dinosaur(options):
    if options.tracks is None:
        print("\nPass --tracks FOLDER to fit dino_trimmed.mat.")
        return
    observed, (rank, best) = tracks.load(Path(options.tracks) / "dino_trimmed.mat"), tracks.KNOWN["dino_trimmed"]
    solver, starts = jc.R2RILS(start="random", stagnation=1e-9), 4 if options.quick else 20
    runs = [jc.complete(observed, rank, solver=solver, key=jax.random.key(seed)) for seed in range(starts)]
    steps = sorted(int(run.steps) for run in runs if tracks.rmse(observed, run) < best + 1e-6)
    in_time = sum(count <= 300 for count in steps)
    common.Table("File", "Published", "Ours").row(
        "dino_trimmed", f"RMSE {best} in 99 of 100", f"{len(steps)} of {starts}; {in_time} within the paper's 300 steps"
    )
    figure, axes = plt.subplots(figsize=(6, 4), layout="constrained")
    axes.step([0, *steps], np.arange(len(steps) + 1) / starts, where="post")
    axes.set(
        xlabel="Steps", ylabel="Share of starts at the best known RMSE", title="R2RILS on dino_trimmed", ylim=(0, 1.02)
    )
    common.save(figure, "r2rils_dinosaur")


if __name__ == "__main__":
    trials.main(__doc__, {"power-law": power_law, "dinosaur": dinosaur, "recovery": recovery}, 7, 1)
