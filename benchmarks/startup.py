"""The first call in a new process, and `jaxcomp demo` with an empty cache and with a full one."""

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
WAYS = "plain", "jit", "grad", "lean grad", "jit of grad"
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


def first_calls(checkouts, repeats):
    def times(path, way, checkout):
        command, environment = [sys.executable, "-c", FIRST_CALL, way], ENVIRONMENT | PATHS[path]
        result = subprocess.run(command, cwd=checkout, env=environment, check=True, capture_output=True)
        return [*map(float, result.stdout.split())]

    table = common.Table("Path", "Call", "Checkout", "First", "This checkout's over it", "Second")
    for path, way in itertools.product(PATHS, WAYS):
        turns = [[times(path, way, checkout) for checkout in checkouts] for _ in range(repeats)]
        best = [min(runs) for runs in zip(*turns, strict=True)]
        for checkout, (first, second) in zip(checkouts, best, strict=True):
            table.row(path, way, checkout.name, f"{first:.2f} s", f"{best[0][0] / first:.2f}", f"{second:.3f} s")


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
    arguments = parser.parse_args()
    first_calls([Path(__file__).parents[1], *arguments.beside], arguments.repeats)
    demo()


if __name__ == "__main__":
    main()
