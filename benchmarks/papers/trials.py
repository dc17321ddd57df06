"""What the experiments share: sizes, random problems, and trials that are run once and remembered.

They need what a sweep does not have: a solver as the start, options that depend on the matrix, or data from a file.
"""

import hashlib
import json
import re
from typing import NamedTuple

import jax
import matplotlib.pyplot as plt
import numpy as np

from benchmarks import common
from jaxcomp.experiments.sweeps.solver_labels import record_of
from jaxcomp.support import atomic
from tests.planted import Planted, covering_pattern

TINY_SHAPE, TINY_RANK, TINY_OVERSAMPLING = (40, 30), 2, 6


class Setting(NamedTuple):
    """A kind of random problem."""

    shape: tuple[int, int]
    rank: int
    oversampling: float
    spectrum: tuple[float, ...] | None = None  # None is a product of Gaussian factors
    noise: float = 0  # relative to the entries' size
    decay: float = 0  # row i of each factor is scaled by i^-decay

    def draw(self, seed):
        random = np.random.default_rng(seed)
        left, right = (
            random.standard_normal((size, self.rank)) * np.arange(1.0, size + 1)[:, None] ** -self.decay
            for size in self.shape
        )
        if self.spectrum is not None:
            left, right = np.linalg.qr(left)[0] * np.array(self.spectrum[: self.rank]), np.linalg.qr(right)[0]
        count = round(self.oversampling * self.rank * (sum(self.shape) - self.rank))
        rows, cols = covering_pattern(random, self.shape, min(count, np.prod(self.shape)), self.rank)
        values = sum(left[rows, component] * right[cols, component] for component in range(self.rank))
        values += self.noise * np.sqrt(np.mean(values**2)) * random.standard_normal(len(values))
        return Planted(rows, cols, values, left, right)


def geometric(condition, rank):
    return tuple(np.geomspace(condition, 1, rank).tolist())


class Run:
    """One experiment at one size."""

    def __init__(self, name, options):
        self.name, self.options = name, options
        self.is_full, self.is_tiny = options.size == "full", options.size == "tiny"

    def pick(self, quick, full):
        return full if self.is_full else quick

    def seeds(self, quick, full):
        return range(self.options.trials or (1 if self.is_tiny else self.pick(quick, full)))

    def wanted(self, by_label):
        chosen = {label: item for label, item in by_label.items() if re.search(self.options.only, label)}
        if not chosen:
            raise SystemExit(f"--only {self.options.only} matches none of: {'; '.join(by_label)}")
        return chosen

    def sized(self, shape, rank):
        return (TINY_SHAPE, TINY_RANK) if self.is_tiny else (shape, rank)

    def remembered(self, measure, *key):
        """What `measure()` gave for this key, now or in an earlier run."""
        digest = hashlib.sha256(repr((self.is_tiny, key)).encode()).hexdigest()[:24]
        file = common.OUT / "papers" / self.name / f"{digest}.json"
        if not file.exists():
            file.parent.mkdir(parents=True, exist_ok=True)
            content = json.dumps(measure())
            with atomic.replacing(file) as stream:
                stream.write(content.encode())
        return json.loads(file.read_text())

    def trial(self, setting, solver, seed, *, init=None, is_timed=False):
        """The error, residual, steps and history. A timed trial runs twice, to leave compiling out of `seconds`."""
        if self.is_tiny:
            setting = setting._replace(shape=TINY_SHAPE, rank=TINY_RANK, oversampling=TINY_OVERSAMPLING)

        def measure():
            problem, options = setting.draw(seed), {"solver": solver, "init": init, "key": jax.random.key(seed)}
            for _ in range(1 + is_timed):
                solution, seconds = common.timed(lambda: common.solve(problem, setting.rank, **options))
            steps = int(solution.steps)
            found = {"error": common.error(problem, solution), "residual": float(solution.residual), "steps": steps}
            return found | {"history": np.asarray(solution.history)[:steps].tolist(), "seconds": seconds}

        return self.remembered(measure, setting, record_of(solver), init and record_of(init), seed, is_timed)

    def save(self, figure):
        figure.suptitle(f"{self.name}, {self.options.size} size", fontsize="medium")
        common.save(figure, self.name if self.is_full else f"{self.name}-{self.options.size}")
        plt.close(figure)


def panels(count, width=4.6, **shared):
    figure, axes = plt.subplots(1, count, figsize=(width * count, 3.8), layout="constrained", squeeze=False, **shared)
    return figure, axes[0]


def draw_history(axes, trial, label, *, first_step=1, **style):
    axes.set(xlabel="Step", ylabel="Relative residual")
    return axes.semilogy(first_step + np.arange(trial["steps"]), trial["history"], label=label, **style)[0]


def mean(trials, name):
    return float(np.mean([trial[name] for trial in trials]))
