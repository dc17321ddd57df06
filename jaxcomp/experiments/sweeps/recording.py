"""Turns finished trials into rows of the file, and finds the trials that a file already has."""

import threading
from typing import Any

import jax
import numpy as np

import jaxcomp
from jaxcomp.diagnosis.pattern import Pattern
from jaxcomp.diagnosis.rigidity import is_determined
from jaxcomp.experiments.problems.generator import Kind, draw_trial, unpadded
from jaxcomp.experiments.problems.points import Point
from jaxcomp.experiments.report import file_format
from jaxcomp.experiments.sweeps import metrics, solver_labels
from jaxcomp.experiments.sweeps.backlog import Finished
from jaxcomp.experiments.sweeps.functions import Function
from jaxcomp.experiments.sweeps.journal import Journal
from jaxcomp.experiments.sweeps.plan import Job
from jaxcomp.results.status import Status
from jaxcomp.solvers.base import Solver


class Recorder:
    journal: Journal  # from `resume` on

    def __init__(
        self, solvers: dict[str, Solver | Function], trials: int, seed: int, precision: str, measures: metrics.Metrics
    ):
        self._trials, self._metrics = trials, measures
        self._records = {label: solver_labels.record_of(solver) for label, solver in solvers.items()}
        versions = f"jaxcomp {jaxcomp.__version__} jax {jax.__version__}"
        self._settings = {"seed": seed, "precision": precision, "versions": versions, "format": file_format.FORMAT}
        self._seed = seed
        self._is_determined: dict[tuple[Point, int], bool | None] = {}  # all solvers see the same pattern
        self._writing = threading.Lock()

    def resume(self, journal: Journal, pairs: list[tuple[str, Point]]) -> np.ndarray:
        """Which trials the file has: a row for each pair of a label and a point, and a column for each trial."""
        journal.begin()
        self.journal, found, own = journal, journal.found, file_format.own_settings(journal.found)
        places = {pair: place for place, pair in enumerate(pairs)}
        is_done = np.zeros((len(pairs), self._trials), bool)
        for row, (label, trial) in enumerate(zip(found["solver"], found["trial"].tolist(), strict=True)):
            point = Point.of_row(found, row, own)
            if (label, point) in places and 0 <= trial < self._trials:
                is_done[places[label, point], trial] = True
            if "determined" in found and not np.isnan(found["determined"][row]):
                self._is_determined[point, trial] = bool(found["determined"][row])
        return is_done

    def write(self, job: Job, finished: list[Finished]) -> None:
        if rows := [self._row(job, trial) for trial in finished]:
            with self._writing:
                self.journal.append(rows)

    def mark_impossible(self, pairs: list[tuple[str, Point]], is_done: np.ndarray) -> None:
        outcome = {"entries": 0, "steps": 0, "status": file_format.IMPOSSIBLE}
        missing = ((*pairs[place], trial) for place, trial in np.argwhere(~is_done).tolist())
        self.journal.append([self._setting(*each) | outcome for each in missing])

    def _setting(self, label: str, point: Point, trial: int) -> dict[str, Any]:
        return point.cells | self._settings | {"solver": label, "trial": trial, "options": self._records[label]}

    def _row(self, job: Job, finished: Finished) -> dict[str, Any]:
        point, trial, outcome = finished
        row = self._setting(job.label, point, trial)
        for name, value in zip(outcome._fields, outcome, strict=True):
            if name in file_format.TYPES and value is not None:
                value = np.asarray(value)
                row[name] = value[: int(outcome.steps)] if value.ndim else value.item()
        if not isinstance(row["status"], str):
            row["status"] = str(Status(row["status"]))
        if outcome.reason and "reason" not in self.journal.header:  # in the file of an earlier release
            row["status"] += f": {outcome.reason}"
        if outcome.result is not None:
            problem = unpadded(draw_trial(point, self._seed, trial, job.kind), point)
            row |= metrics.measured(self._metrics, outcome.result, problem, point, trial)
        if "determined" in self.journal.header:
            if (point, trial) not in self._is_determined:
                self._is_determined[point, trial] = is_determined(
                    _pattern(job.kind, point, self._seed, trial), point.rank
                )
            row["determined"] = self._is_determined[point, trial]
        return row


def _pattern(kind: Kind, point: Point, seed: int, trial: int) -> Pattern:
    problem = draw_trial(point, seed, trial, kind)
    rows, cols, mask = map(np.asarray, (problem.rows, problem.cols, problem.mask))
    return Pattern(rows[mask], cols[mask], point.shape)
