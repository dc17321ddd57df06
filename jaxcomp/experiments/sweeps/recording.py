"""Turns finished trials into rows of the file, and finds the trials that a file already has."""

import threading
from typing import Any

import jax
import numpy as np

import jaxcomp
from jaxcomp.diagnosis.pattern import Pattern
from jaxcomp.diagnosis.rigidity import is_determined
from jaxcomp.experiments.problems.generator import Kind, Numbers, as_key, draw, point_seed, trial_bits
from jaxcomp.experiments.problems.points import Point
from jaxcomp.experiments.report import file_format
from jaxcomp.experiments.sweeps import solver_labels
from jaxcomp.experiments.sweeps.dispatch import Finished
from jaxcomp.experiments.sweeps.journal import Journal
from jaxcomp.experiments.sweeps.plan import Job
from jaxcomp.results.status import Status


class Recorder:
    journal: Journal  # from `resume` on

    def __init__(self, jobs: list[Job], trials: int, seed: int, precision: str):
        self._jobs, self._trials = jobs, trials
        self._records = {job.label: solver_labels.record_of(job.solver) for job in jobs}
        versions = f"jaxcomp {jaxcomp.__version__} jax {jax.__version__}"
        self._settings = {"seed": seed, "precision": precision, "versions": versions, "format": file_format.FORMAT}
        self._seed = seed
        self._is_determined: dict[tuple[Point, int], bool | None] = {}  # all solvers see the same pattern
        self._writing = threading.Lock()

    def resume(self, journal: Journal) -> np.ndarray:
        """Which trials the file has: a row for each point of each job, and a column for each trial."""
        journal.begin()
        self.journal, found = journal, journal.found
        pairs = [(job.label, point) for job in self._jobs for point in job.points]
        places = {pair: place for place, pair in enumerate(pairs)}
        is_done = np.zeros((len(pairs), self._trials), bool)
        for row, (label, trial) in enumerate(zip(found["solver"], found["trial"].tolist(), strict=True)):
            point = Point.of_row(found, row)
            if (label, point) in places and 0 <= trial < self._trials:
                is_done[places[label, point], trial] = True
            if "determined" in found and not np.isnan(found["determined"][row]):
                self._is_determined[point, trial] = bool(found["determined"][row])
        return is_done

    def write(self, job: Job, finished: list[Finished]) -> None:
        if rows := [self._row(job, trial) for trial in finished]:
            with self._writing:
                self.journal.append(rows)

    def _row(self, job: Job, finished: Finished) -> dict[str, Any]:
        point, trial, outcome = finished
        row = {
            "solver": job.label,
            **vars(point),
            "trial": trial,
            "entries": int(outcome.entries),
            "error": float(outcome.error),
            "residual": float(outcome.residual),
            "steps": int(outcome.steps),
            "status": str(Status(int(outcome.status))),
            "history": None if outcome.history is None else outcome.history[: int(outcome.steps)],
            "options": self._records[job.label],
        }
        if "determined" in self.journal.header:
            if (point, trial) not in self._is_determined:
                self._is_determined[point, trial] = is_determined(
                    _pattern(job.kind, point, self._seed, trial), point.rank
                )
            row["determined"] = self._is_determined[point, trial]
        return row | self._settings


def _pattern(kind: Kind, point: Point, seed: int, trial: int) -> Pattern:
    problem = draw(kind, Numbers.of(point), as_key(trial_bits(point_seed(seed, point), trial)))
    rows, cols, mask = map(np.asarray, (problem.rows, problem.cols, problem.mask))
    return Pattern(rows[mask], cols[mask], point.shape)
