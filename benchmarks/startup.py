"""First calls and first sweeps in a new process, and `jaxcomp demo` with an empty cache and with a full one."""

import argparse
import itertools
import os
import subprocess
import sys
import tempfile
from pathlib import Path

from benchmarks import common
from jaxcomp.cli.demo import CONDITION, OVERSAMPLING, RANK, SHAPE
from tests.planted import planted

REPEATS = 3
PATHS = {"native": {}, "pure JAX": {"JAXCOMP_NATIVE": "0"}}
WAYS = "plain", "jit", "grad", "lean grad", "jit of grad", "sweep", "sweep of a user's solver", "ratings"
# An installed package has its bytecode, and a checkout must be let to write it.
ENVIRONMENT = os.environ | {"PYTHONDONTWRITEBYTECODE": ""}
# It needs nothing of this checkout, so that it runs in that of any release.
FIRST_CALL = """
import sys, time, jax, numpy as np
from jaxcomp import MessagePassing, Observations, complete

jax.config.update("jax_enable_x64", True)
random, shape, rank = np.random.default_rng(0), (200, 150), 5
rows, cols = np.nonzero(random.random(shape) < 0.17)
values = (random.normal(size=(shape[0], rank)) @ random.normal(size=(rank, shape[1])))[rows, cols]

# A release without these options has only its whole gradient to compare with.
is_lean = "lean" in sys.argv[1] and hasattr(MessagePassing, "exact")
solver = MessagePassing(outliers=False, exact=False, clustered=False) if is_lean else None

def solve(values):
    return complete(Observations.from_entries(rows, cols, values, shape), rank, solver=solver).matrix.left

function = {"plain": solve, "jit": jax.jit(solve)}.get(sys.argv[1], jax.grad(lambda values: solve(values).sum()))
function = jax.jit(function) if sys.argv[1].startswith("jit of") else function
jax.devices()
for _ in range(2):
    began = time.perf_counter()
    jax.block_until_ready(function(values))
    print(time.perf_counter() - began)
"""
FIRST_SWEEP = """
import sys, time, jax, jaxcomp as jc
from jaxcomp.experiments import sweep

class Alternating(jc.Solver):
    def init(self, observed, rank, key, start):
        return jc.LowRank(*(jax.random.normal(key, (size, rank)) for size in observed.shape))

    def step(self, observed, matrix):
        left = jc.least_squares.fit_rows(observed, matrix.right)
        return jc.LowRank(left, jc.least_squares.fit_rows(observed.T, left))

    def estimate(self, observed, matrix):
        return jc.Estimate(matrix)

solver = Alternating(max_steps=50) if "user" in sys.argv[1] else jc.MessagePassing()
jax.devices()
for _ in range(2):
    began = time.perf_counter()
    sweep((100, 100), 3, oversampling=2.5, trials=4, solver=solver, progress=False)
    print(time.perf_counter() - began)
"""
# A million ratings of the size of MovieLens-1M. Tastes have 120 fading components, and people rate what they like.
RATINGS = """
import time, warnings, numpy as np, jaxcomp as jc

warnings.simplefilter("ignore")
random, shape = np.random.default_rng(0), (6040, 3952)
users, films = (random.standard_normal((lines, 120)) for lines in shape)
strengths = np.arange(1, 121) ** -0.6
taste, quality = users * (strengths / np.linalg.norm(strengths)) @ films.T, random.standard_normal(shape[1])
popularity = 1.5 * (0.5 * quality + 0.85 * random.standard_normal(shape[1]))
popularity -= 0.3 * np.maximum(popularity, 0)
activity = np.minimum(20 + 94 * np.exp(1.05 * random.standard_normal(shape[0])), 0.6 * shape[1]).astype(int)
rows, places = np.nonzero(np.arange(shape[1]) < activity[:, None])
cols = np.argsort(-(popularity + 0.9 * taste + random.gumbel(size=shape)), 1)[rows, places]
latent = 2.9 + 0.4 * random.standard_normal(shape[0])[rows] + 0.42 * quality[cols] + 0.75 * taste[rows, cols]
noise = 0.62 * np.exp(0.15 * random.standard_normal(shape[0]))[rows] * random.standard_normal(len(rows))
values, is_kept = np.clip(np.round(latent + noise), 1, 5), random.random(len(rows)) > 0.1
for _ in range(2):
    began = time.perf_counter()
    solution = jc.complete(jc.Observations.from_entries(rows, cols, values, shape, mask=is_kept))
    print(time.perf_counter() - began)
print(np.sqrt(np.mean((solution.at(rows[~is_kept], cols[~is_kept]) - values[~is_kept]) ** 2)))
"""
PROGRAMS = {"sweep": FIRST_SWEEP, "ratings": RATINGS}


def first_calls(checkouts, repeats, ways, paths):
    def times(path, way, checkout):
        command, environment = (
            [sys.executable, "-c", PROGRAMS.get(way.split()[0], FIRST_CALL), way],
            ENVIRONMENT | PATHS[path],
        )
        result = subprocess.run(command, cwd=checkout, env=environment, check=True, capture_output=True)
        return [*map(float, result.stdout.split())]

    table = common.Table("Path", "Call", "Checkout", "First", "This checkout's over it", "Second", "Held-out RMSE")
    for path, way in itertools.product(paths, ways):
        turns = [[times(path, way, checkout) for checkout in checkouts] for _ in range(repeats)]
        best = [min(runs) for runs in zip(*turns, strict=True)]
        for checkout, (first, second, *error) in zip(checkouts, best, strict=True):
            seconds = f"{first:.2f} s", f"{best[0][0] / first:.2f}", f"{second:.3f} s"
            table.row(path, way, checkout.name, *seconds, "".join(f"{x:.4f}" for x in error))


def demo():
    with tempfile.TemporaryDirectory() as cache:

        def seconds(*arguments):
            settings = {"env": ENVIRONMENT | {"JAXCOMP_CACHE": cache}, "check": True, "capture_output": True}
            return common.timed(lambda: subprocess.run([sys.executable, *arguments], **settings))[1]

        first = seconds("-m", "jaxcomp", "demo")
        turns = [(seconds("-m", "jaxcomp", "demo"), seconds("-c", "import jax")) for _ in range(REPEATS)]
    later, importing = map(min, zip(*turns, strict=True))
    problem = planted(0, SHAPE, RANK, OVERSAMPLING, CONDITION)
    warm = common.first_and_warm(lambda: common.solve(problem, RANK))[2]
    table = common.Table("First demo", "Later demo", "Importing JAX", "Warm solve", "Later demo less those two")
    table.row(*(f"{time:.2f} s" for time in (first, later, importing, warm, later - importing - warm)))


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--beside", type=Path, nargs="*", default=[], help="other checkouts, with their kernels built")
    parser.add_argument("--repeats", type=int, default=REPEATS)
    parser.add_argument("--ways", nargs="+", default=WAYS, choices=WAYS)
    parser.add_argument("--paths", nargs="+", default=PATHS, choices=PATHS)
    arguments = parser.parse_args()
    first_calls([Path(__file__).parents[1], *arguments.beside], arguments.repeats, arguments.ways, arguments.paths)
    demo()


if __name__ == "__main__":
    main()
