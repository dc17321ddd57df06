"""Bauch, Nadler and Zilber (2021). The scalings with blocks take the paper's steps, with fewer inner ones."""

import jax
import numpy as np

import jaxcomp as jc
from benchmarks import common, tracks
from benchmarks.papers import thresholds as search
from benchmarks.papers.thresholds import Method
from benchmarks.papers.trials import Setting, panels
from jaxcomp.experiments.sweeps.solver_labels import record_of

R2RILS = jc.R2RILS(start="spectral", scaling="blocks", tolerance=1e-10, max_steps=100)
MILD = Setting((1000, 1000), 5, 0, (10, 8, 4, 2, 1))
# (file, scaling): the starts that reached the best known RMSE, and the starts tried
TRACKS = {
    ("dino_trimmed", "blocks"): (99, 100),
    ("dino_trimmed", "block-columns"): (100, 100),
    ("um_boy", "block-columns"): (17, 50),
}
VARIANTS = {"blocks": "plain", "block-columns": "normalised"}


def thresholds(run):
    """Figure 3: recovery against oversampling at 1000², with σ = (10, 8, 4, 2, 1). GNMR came later."""
    methods = {
        "R2RILS": Method(R2RILS, 1.5),
        "The default": search.DEFAULT,
        "FPCA": Method(jc.FPCA(tolerance=1e-7), 3.4),
        "OptSpace": Method(jc.OptSpace(tolerance=1e-10, max_steps=100), None),
        "HM-IRLS": Method(jc.HMIRLS(tolerance=1e-10, max_steps=100), None, near=2.0),
        "GNMR": Method(jc.GNMR(tolerance=1e-10, max_steps=100), None, near=1.5),
    }
    figure, (axes,) = panels(1, width=6)
    table = common.Table("Method", *search.COLUMNS)
    for label, method in run.wanted(methods).items():
        curve = search.measure(run, label, MILD, method, 1e-4, 50)
        table.row(label, *search.cells(method, curve, 1e-4))
        search.draw(axes, label, method, curve, 1e-4)
    axes.legend(fontsize="small")
    run.save(figure)


def noise(run):
    """Figure 5: the error against the noise. Published: in proportion, even at low oversampling."""
    levels = run.pick([1e-5, 1e-2], [1e-8, 1e-6, 1e-4, 1e-3, 1e-2, 1e-1])
    solver = jc.R2RILS(start="spectral", scaling="blocks", stagnation=1e-4, max_steps=100)
    figure, (axes,) = panels(1, width=5.5)
    table = common.Table("ρ", *(f"Error / noise at {level:.0e}" for level in levels))
    for oversampling in (1.8, 3):
        kinds = [MILD._replace(oversampling=oversampling, noise=level) for level in levels]
        errors = [np.median([run.trial(kind, solver, seed)["error"] for seed in run.seeds(3, 50)]) for kind in kinds]
        table.row(oversampling, *(f"{ratio:.2f}" for ratio in np.divide(errors, levels)))
        axes.loglog(levels, errors, "o-", label=f"ρ = {oversampling}")
    axes.plot(levels, levels, color="grey", lw=1, label="in proportion")
    axes.set(xlabel="Noise, relative to the entries", ylabel="Median relative error")
    axes.legend(fontsize="small")
    run.save(figure)


def power_law(run, size=500, rank=5):
    """Figure 8: 500², rank 5, with row and column i scaled by i^-α.

    Published: an error below 1% from fewer than 10 n log n entries, up to α = 0.8."""
    budgets, seeds = run.pick([4, 9.5], [2, 3, 4, 6, 8, 9.5, 15, 20]), run.seeds(3, 20)
    figure, (axes,) = panels(1, width=5.5)
    table = common.Table("α", *(f"Recovered from {budget} n log n" for budget in budgets))
    per_budget = size * np.log(size) / (rank * (2 * size - rank))
    for decay in run.pick([0, 0.4, 0.8], [0, 0.2, 0.4, 0.6, 0.8, 1]):
        kinds = [Setting((size, size), rank, float(budget * per_budget), decay=decay) for budget in budgets]
        counts = [sum(run.trial(kind, R2RILS, seed)["error"] < 0.01 for seed in seeds) for kind in kinds]
        table.row(decay, *(f"{count} of {len(seeds)}" for count in counts))
        axes.plot(budgets, np.divide(counts, len(seeds)), "o-", alpha=0.7, label=f"α = {decay}")
    axes.axvline(10, color="grey", lw=1, label="published: enough up to α = 0.8")
    axes.set(xlabel="Entries over n log n", ylabel="Share with an error below 1%", ylim=(-0.05, 1.05))
    axes.legend(fontsize="small")
    run.save(figure)


def feature_tracks(run):
    """Figure 9: random starts that reach the best known RMSE within 300 steps."""
    figure, (axes,) = panels(1, width=5.5)
    table = common.Table("File and variant", "Published", "Ours", "Lowest RMSE", "Best known")
    cases = {f"{name}, {VARIANTS[scaling]}": (name, scaling) for name, scaling in TRACKS}
    for label, (name, scaling) in run.wanted(cases).items():
        observed, (rank, best) = tracks.load(run.options.tracks / f"{name}.mat"), tracks.KNOWN[name]
        solver = jc.R2RILS(start="random", scaling=scaling, stagnation=1e-9, max_steps=300)

        def fit(seed, observed=observed, rank=rank, solver=solver):
            solution = jc.complete(observed, rank, solver=solver, key=jax.random.key(seed))
            return tracks.rmse(observed, solution), int(solution.steps)

        reached, tried = TRACKS[name, scaling]
        seeds = run.seeds(tried // 10, tried)
        fits = [run.remembered(lambda seed=seed: fit(seed), name, record_of(solver), seed) for seed in seeds]
        steps = sorted(count for rmse, count in fits if rmse < best + 1e-6)
        table.row(label, f"{reached} of {tried}", f"{len(steps)} of {len(fits)}", f"{min(fits)[0]:.6f}", best)
        shares = np.r_[: len(steps) + 1, len(steps)] / len(fits)
        (line,) = axes.step([0, *steps, 300], shares, where="post", label=label)
        axes.plot(300, reached / tried, "v", color=line.get_color(), mec="black")
    axes.set(xlabel="Steps", ylabel="Share of starts at the best known RMSE", title="▼ published", ylim=(-0.02, 1.05))
    axes.legend(fontsize="small")
    run.save(figure)
