"""What the default solver's gradient costs beside the solve alone, and how exact it is on data that fit badly."""

import argparse
import json

import jax
import numpy as np

import jaxcomp as jc
from benchmarks import common
from tests import misfit
from tests.planted import planted

STEP = 1e-6
# name: (shape, rank, oversampling, noise, share of outliers)
COSTS = {
    "exact": ((1000, 1000), 5, 2.5, 0, 0),
    "noisy": ((1000, 1000), 5, 4, 0.1, 0),
    "saturated": ((500, 500), 8, 6, 0, 0),
    "outliers": ((1000, 1000), 5, 4, 0.1, 0.05),
}


def loss_for(problem, rank, **options):
    """A random linear function of entries that were mostly not observed."""
    random = np.random.default_rng(1)
    rows, cols = (random.integers(size, size=5000) for size in problem.shape)
    weights = random.standard_normal(5000)
    return lambda values, observed: weights @ jc.complete(observed.with_values(values), rank, **options).at(rows, cols)


def observe(problem):
    return jc.Observations.from_entries(*problem[:3], problem.shape)


def measure(mode, name):
    shape, rank, oversampling, noise, outliers = COSTS[name]
    problem = planted(0, shape, rank, oversampling, 10, noise)
    values = np.tanh(problem.values) if name == "saturated" else problem.values
    values = values + 10 * (np.random.default_rng(0).random(len(values)) < outliers)
    loss, observed = loss_for(problem, rank), observe(problem)
    function = jax.jit(jax.value_and_grad(loss) if mode == "gradient" else loss)
    warm = common.first_and_warm(lambda: jax.block_until_ready(function(values, observed)), 2)[2]
    return {"time": warm, "memory": common.peak_gib()}


def cost(_):
    table = common.Table("Case", "Solve", "Value and gradient", "Time ratio", "Peak memory ratio")
    for name in COSTS:
        alone, both = (common.in_new_process("benchmarks.derivatives", mode, name) for mode in ("solve", "gradient"))
        shown = (f"{found['time']:.2f} s, {found['memory']:.2f} GiB" for found in (alone, both))
        table.row(name, *shown, *(f"{both[key] / alone[key]:.2f}" for key in ("time", "memory")))


def memory(_):
    """What XLA plans for a gradient."""
    shape, rank, oversampling, noise, _ = COSTS["noisy"]
    problem, table = planted(0, shape, rank, oversampling, 10, noise), common.Table("Most steps", "Temporaries")
    for steps in (10, 1000):
        gradient = jax.jit(jax.value_and_grad(loss_for(problem, rank, solver=jc.MessagePassing(max_steps=steps))))
        planned = gradient.lower(problem.values, observe(problem)).compile().memory_analysis()
        table.row(steps, f"{planned.temp_size_in_bytes / 1e6:.2f} MB")


def completed(values, mask):
    solution = jc.complete(jc.Observations.from_dense(values, mask), misfit.RANK)
    return solution.todense(), solution.steps


def accuracy(arguments):
    """Of the whole matrix, in a random direction. The gain is the norm of its change over that of the data's."""

    @jax.jit
    def moved(values, mask, direction):
        return jax.jvp(lambda values: completed(values, mask), (values,), (direction,), has_aux=True)

    table = common.Table("Data", "Median error", "Within 2e-2", "Largest gain", "Least cosine", "Median steps")
    for kind in arguments.kinds or misfit.KINDS:
        errors, gains, cosines, steps = [], [], [], []
        for seed in range(arguments.first_seed, arguments.first_seed + arguments.seeds):
            values, mask = misfit.misfit(kind, seed)
            direction = mask * np.random.default_rng([seed, 1]).standard_normal(mask.shape)
            _, change, count = moved(values, mask, direction)
            ahead, behind = (moved(values + step * direction, mask, 0 * direction)[0] for step in (STEP, -STEP))
            expected, norm = (ahead - behind) / (2 * STEP), np.linalg.norm
            errors.append(norm(change - expected) / norm(expected))
            gains.append(norm(change) / norm(direction))
            cosines.append(np.vdot(change, expected) / (norm(change) * norm(expected)))
            steps.append(count)
        within = f"{np.sum(np.array(errors) < 2e-2)} of {len(errors)}"
        table.row(
            kind,
            f"{np.median(errors):.0e}",
            within,
            f"{max(gains):.1f}",
            f"{min(cosines):.2f}",
            f"{np.median(steps):.0f}",
        )


def main():
    parts = {"cost": cost, "memory": memory, "accuracy": accuracy}
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("parts", nargs="*", default=[*parts], help=", ".join(parts))
    parser.add_argument("--kinds", nargs="*", choices=misfit.KINDS)
    parser.add_argument("--seeds", type=int, default=20)
    parser.add_argument("--first-seed", type=int, default=0)
    parser.add_argument("--worker", nargs=2, help=argparse.SUPPRESS)
    arguments = parser.parse_args()
    if arguments.worker:
        print(json.dumps(measure(*arguments.worker)))
        return
    for name in arguments.parts:
        parts[name](arguments)


if __name__ == "__main__":
    main()
