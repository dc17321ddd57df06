"""Warm solves and sweeps beside another checkout, such as a release's. The two take turns."""

import argparse
import contextlib
import json
import subprocess
import sys
import tempfile
from pathlib import Path

import numpy as np

from benchmarks import common
from tests.planted import planted

# name: (lines, rank, oversampling, condition number, noise). Most have half a million entries.
SOLVES = {
    "ill-5": (16000, 5, 3, 30, 0),
    "ill-10": (8000, 10, 3, 30, 0),
    "ill-16": (5000, 16, 3, 30, 0),
    "scarce-8": (20000, 8, 1.5, 10, 0),
    "noisy-5": (12000, 5, 4, 3, 0.1),
    "noisy-10": (8000, 10, 3, 3, 0.1),
    "noisy-16": (5000, 16, 3, 3, 0.1),
    "ill-30": (2500, 30, 3, 30, 0),
    "noisy-40": (2000, 40, 3, 3, 0.05),
    "noisy-96": (1200, 96, 2.5, 3, 0.05),
    "easy-small": (1000, 10, 3, 1, 0),
    "easy-10": (8000, 10, 3, 1, 0),
    "easy-40": (2000, 40, 3, 1, 0),
    "easy-70": (1000, 70, 2.3, 1, 0),
}
SWEEPS = {"sweep-50": (50, 3, 1500), "sweep-200": (200, 5, 300)}  # lines, rank, trials
# It needs nothing of this checkout, so that it runs in that of any release. It answers each line of its input.
WORKER = """
import json, sys, time, warnings, jax, numpy as np, jaxcomp as jc
from jaxcomp.experiments import sweep
from tests.planted import Planted

jax.config.update("jax_enable_x64", True)
warnings.simplefilter("ignore")
print(jc.__file__, "runs", jc.kernel_path(), file=sys.stderr)
for task in map(json.loads, sys.stdin):
    problem = None if "trials" in task else Planted(**np.load(task["file"]))
    began = time.perf_counter()
    if problem is None:
        found = sweep(**task, oversampling=2.5, condition=2, progress=False)
    else:
        observed = jc.Observations.from_entries(*problem[:3], problem.shape)
        found = jax.block_until_ready(jc.complete(observed, task["rank"])).matrix
    seconds = time.perf_counter() - began
    error = np.median(found["error"]) if problem is None else problem.error(*jax.device_get((found.left, found.right)))
    time.sleep(0.2)  # for threads that spin
    print(json.dumps([seconds, float(error)]), flush=True)
"""


@contextlib.contextmanager
def worker(checkout):
    pipes = {"stdin": subprocess.PIPE, "stdout": subprocess.PIPE, "text": True}
    with subprocess.Popen([sys.executable, "-c", WORKER], cwd=checkout, **pipes) as process:

        def run(task):
            print(json.dumps(task), file=process.stdin, flush=True)
            return json.loads(process.stdout.readline())

        yield run


def task_of(name, folder):
    if name in SWEEPS:
        lines, rank, trials = SWEEPS[name]
        return {"shape": (lines, lines), "rank": rank, "trials": trials}
    (lines, rank, *settings), file = SOLVES[name], Path(folder) / "problem.npz"
    np.savez(file, **planted(0, (lines, lines), rank, *settings)._asdict())
    return {"file": str(file), "rank": rank}


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("checkout", type=Path, help="with its kernels built")
    parser.add_argument("cases", nargs="*", default=[*SOLVES, *SWEEPS], help=", ".join([*SOLVES, *SWEEPS]))
    parser.add_argument("--repeats", type=int, default=4)
    arguments = parser.parse_args()
    table = common.Table("Case", "This checkout", "The other", "Faster by", "This error", "The other's")
    with (
        tempfile.TemporaryDirectory() as folder,
        worker(Path(__file__).parents[1]) as own,
        worker(arguments.checkout) as other,
    ):
        for name in arguments.cases:
            task = task_of(name, folder)
            turns = [(own(task), other(task)) for _ in range(1 + arguments.repeats)]
            times, errors = np.min(turns[1:], 0).T
            table.row(name, *(f"{x:.3g} s" for x in times), f"{times[1] / times[0]:.2f}", *(f"{x:.3g}" for x in errors))


if __name__ == "__main__":
    main()
