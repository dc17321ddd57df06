"""Jain and Netrapalli, Appendix E: Stagewise SVP against SVP, with σ = (1, 1/κ, …, 1/κ)."""

import jax
import matplotlib.pyplot as plt
import numpy as np

import jaxcomp as jc
from benchmarks import common
from benchmarks.papers import trials
from jaxcomp.experiments import random_problem

OPTIONS = {"tolerance": 1e-8, "max_steps": 200}
SOLVERS = {
    "SVP": jc.SVP(**OPTIONS),
    "SVP with safeguard": jc.SVP(safeguard=True, **OPTIONS),
    "Stagewise": jc.StagewiseSVP(**OPTIONS),
}


def problem(seed, size, rank, condition):
    fraction, spectrum = 5 * 2 * rank * np.log(2 * size) / size, [1] + [1 / condition] * (rank - 1)
    return random_problem(jax.random.key(seed), (size, size), rank, fraction=fraction, spectrum=spectrum)


def run(solver, problem, rank):
    """Steps, seconds, error and history. Only the solver is timed, which is why this is not a sweep."""
    observed = problem.observed
    solve = jax.jit(lambda observed: jc.complete(observed, rank, solver=solver)).lower(observed).compile()
    solution, seconds = common.timed(lambda: jax.block_until_ready(solve(observed)))
    return int(solution.steps), seconds, float(problem.error(solution.matrix)), solution.history


def race(options):
    size = 5000
    print("Published: Stagewise SVP is about 10 times faster at κ = rank, and almost 100 times at larger κ.")
    settings = [(3, 3), (5, 5)] if options.quick else [(5, 5), (10, 10), (10, 100)]
    figure, panels = plt.subplots(1, len(settings), figsize=(12, 3.6), layout="constrained", sharey=True)
    table = common.Table(f"Rank (size {size})", "κ", "Solver", "Steps", "Time", "Over Stagewise", "Error")
    for axes, (rank, condition) in zip(panels, settings, strict=True):
        problems = [problem(seed, size, rank, condition) for seed in range(options.trials)]
        runs = {name: [run(solver, each, rank) for each in problems] for name, solver in SOLVERS.items()}
        means = {name: np.mean([found[:3] for found in each], 0) for name, each in runs.items()}
        for name, (steps, seconds, error) in means.items():
            ratio = f"{seconds / means['Stagewise'][1]:.1f}" if error < 1e-6 else "fails"
            table.row(rank, condition, name, f"{steps:.0f}", f"{seconds:.1f} s", ratio, f"{error:.0e}")
            steps, seconds, _, history = runs[name][0]
            axes.semilogy(np.arange(1, steps + 1) * seconds / steps, history, label=name)
        axes.set(xlabel="Seconds", title=f"Rank {rank}, κ = {condition}", ylim=(1e-9, 1e2))
    panels[0].set_ylabel("Relative residual")
    panels[0].legend()
    common.save(figure, "stagewise_svp")


if __name__ == "__main__":
    trials.main(__doc__, {"race": race}, 3, 1)
