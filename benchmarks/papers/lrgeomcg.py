"""Vandereycken (2013): steps to a residual of 1e-12 (Table 1) and the error on noisy data (Table 2)."""

import matplotlib.pyplot as plt
import numpy as np

import jaxcomp as jc
from benchmarks import common
from benchmarks.papers import trials
from jaxcomp.experiments import sweep

# (size, rank): mean steps at ρ = 3 from a random start
TABLE_1 = {
    (1000, 40): 54.5,
    (2000, 40): 61.3,
    (4000, 40): 66.7,
    (8000, 40): 71.7,
    (8000, 10): 121,
    (8000, 20): 86.5,
    (8000, 30): 76.1,
}
# noise level ε: (steps, error / ε, residual / ε) at size 8000 and rank 20
TABLE_2 = {
    1e-2: (36, 0.72, 0.82),
    1e-4: (46, 0.72, 0.82),
    1e-6: (58, 0.72, 0.82),
    1e-8: (70, 0.72, 0.82),
    1e-10: (81, 0.72, 0.82),
}


def run(size, rank, **settings):
    """The paper's problems are products of Gaussian factors, which have random singular vectors and this spectrum."""
    left, right = np.linalg.qr(np.random.default_rng(0).standard_normal((2, size, rank)), mode="r")
    spectrum = np.linalg.svdvals(left @ right.T)
    return sweep((size, size), rank, oversampling=3, spectrum=spectrum, history=True, **settings)


def steps(options):
    figure, axes = plt.subplots(figsize=(6, 4), layout="constrained")
    table = common.Table("Size", "Rank", "Published steps", f"Ours ({options.trials} trials)", "Ratio")
    solver = jc.LRGeomCG(start="random", tolerance=1e-12)
    for (size, rank), published in TABLE_1.items():
        if options.quick and size * rank**2 > 2e6:
            continue
        results = run(size, rank, solver=solver, trials=options.trials)
        mean = results["steps"].mean()
        table.row(size, rank, published, f"{mean:.1f}", f"{mean / published:.2f}")
        axes.semilogy(results["history"][0], label=f"n = {size}, rank {rank}")
    axes.set(xlabel="Step", ylabel="Relative residual", title="LRGeomCG at ρ = 3")
    axes.legend(fontsize="small")
    common.save(figure, "lrgeomcg_steps")


def noisy(options):
    size = 1000 if options.quick else 8000
    figure, axes = plt.subplots(figsize=(6, 4), layout="constrained")
    table = common.Table(f"ε (size {size})", "Steps (published)", "Error / ε (published)", "Residual / ε (published)")
    results = run(size, 20, noise=list(TABLE_2), solver=jc.LRGeomCG(start="random", stagnation=1e-3), trials=1)
    for noise, published in TABLE_2.items():
        (row,) = results.where(noise=noise)
        ours = row["steps"], f"{row['error'] / noise:.2f}", f"{row['residual'] / noise:.2f}"
        table.row(f"{noise:.0e}", *(f"{found} ({theirs})" for found, theirs in zip(ours, published, strict=True)))
        axes.semilogy(row["history"], label=f"ε = {noise:.0e}")
    axes.set(xlabel="Step", ylabel="Relative residual", title="LRGeomCG on noisy data")
    axes.legend(fontsize="small")
    common.save(figure, "lrgeomcg_noise")


if __name__ == "__main__":
    trials.main(__doc__, {"steps": steps, "noise": noisy}, 3, 1)
