"""What a sweep spends on other things than its trials.

python -m benchmarks.sweep_waste batches     a batch's processor time over that of its trials one at a time
python -m benchmarks.sweep_waste heat-map    a map of short trials, which is nearly all compiling
"""

import argparse
import subprocess
import sys
import time
from pathlib import Path

import numpy as np

from benchmarks import common
from jaxcomp.experiments import sweep

PROBLEM, BATCH = {"shape": (90, 110), "rank": 3, "condition": 5}, 64
# Each grid crosses the solver's threshold. The caps keep the failures from taking many minutes.
GRIDS = {
    "message-passing": [1.05, 1.15, 1.3, 1.5, 2, 3],
    "matrix-irls:max_steps=100": [1.2, 1.5, 2, 3],
    "lrgeomcg:max_steps=1000": [1.5, 2, 2.5, 3.5],
    "svp": [3, 5, 8, 12],
    "r2rils:max_steps=60": [1.3, 1.7, 2.2, 3],
    "sirls:max_steps=300": [2, 3, 5, 8],
}
# It needs nothing of this checkout, so that it runs in that of any release.
HEAT_MAP = """
import sys, time, jax
from jaxcomp.experiments import sweep

size, count, events = *map(int, sys.argv[1:3]), []
jax.monitoring.register_event_duration_secs_listener(lambda event, *_, **__: events.append(event))
began = time.perf_counter()
cells = {"rank": range(1, count + 1), "fraction": [0.1, 0.2, 0.4, 0.8]}
results = sweep((size, size), **cells, solver=sys.argv[3], trials=1, max_steps=3, progress=False)
print(time.perf_counter() - began, sum("backend_compile" in event for event in events), len(results))
"""
SIZE, SOLVER = 400, "message-passing"


def batches(arguments):
    table = common.Table("Solver", "Recovered", "One at a time", "In a batch, over that", "Trials that end alike")
    for solver, oversampling in GRIDS.items():

        def run(size, solver=solver, oversampling=oversampling):
            began, options = time.process_time(), {"trials": arguments.trials, "batch_size": size, "progress": False}
            errors = sweep(**PROBLEM, oversampling=oversampling, solver=solver, **options)["error"]
            return errors < 1e-4, time.process_time() - began

        (alone, usual), (together, seconds) = ([run(size) for _ in range(2)][1] for size in (1, BATCH))
        alike = f"{np.mean(alone == together):.0%}"
        table.row(solver, f"{alone.mean():.0%}", f"{usual:.1f} s", f"{seconds / usual:.2f}", alike)


def heat_map(arguments):
    table, ours = common.Table("Checkout", "Cells", "Programs", "Time", "This checkout's over it"), None
    for checkout in [Path(__file__).parents[1], *arguments.beside]:
        command = [sys.executable, "-c", HEAT_MAP, str(SIZE), str(arguments.ranks), SOLVER]
        seconds, programs, cells = subprocess.check_output(command, cwd=checkout, text=True).split()
        ours = ours or float(seconds)
        table.row(checkout.name, cells, programs, f"{float(seconds):.0f} s", f"{ours / float(seconds):.2f}")


def main():
    parts = {"batches": batches, "heat-map": heat_map}
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter)
    parser.add_argument("parts", nargs="+", choices=parts)
    parser.add_argument("--trials", type=int, default=40, help="at each point, for the batches")
    parser.add_argument("--ranks", type=int, default=20, help="of the heat map")
    parser.add_argument("--beside", type=Path, nargs="*", default=[], help="other checkouts, with their kernels built")
    arguments = parser.parse_args()
    for name in arguments.parts:
        parts[name](arguments)


if __name__ == "__main__":
    main()
