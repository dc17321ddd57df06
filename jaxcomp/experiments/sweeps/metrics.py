"""The caller's own measures of a result. They run on the host, so they may use NumPy or JAX."""

from collections.abc import Callable, Collection, Mapping
from typing import Any

import jax
import numpy as np

from jaxcomp.experiments.problems.points import Point
from jaxcomp.experiments.problems.problem import Problem
from jaxcomp.experiments.report import file_format
from jaxcomp.matrices.low_rank import LowRank

Metrics = Mapping[str, Callable[[LowRank, Problem], Any]]


def checked(metrics: Any, settings: Collection[str]) -> Metrics:
    """In the order of their names, so that the order in which they are given does not change the file."""
    if not isinstance(metrics, Mapping) or not all(map(callable, metrics.values())):
        raise TypeError(f'metrics must be a dict of functions, as in {{"largest": largest_error}}, not {metrics!r}.')
    for name in metrics:
        if not (isinstance(name, str) and name.isidentifier()):
            raise ValueError(f"A metric's name is a column, and must be one word such as max_error, not {name!r}.")
        if name.lower() in (*file_format.TYPES, "success") or name in settings:
            raise ValueError(f"There is a metric {name}, but a sweep uses that name itself. Rename it.")
    return dict(sorted(metrics.items()))


def measured(metrics: Metrics, factors: Any, problem: Problem, point: Point, trial: int) -> dict[str, float]:
    """Without a right factor, the left one is the matrix."""
    left, right = factors[0], np.eye(point.cols) if factors[1] is None else factors[1]
    matrix, found = jax.device_put(LowRank(left, right)), {}
    for name, metric in metrics.items():
        try:
            value = np.asarray(metric(matrix, problem))
        except Exception as error:
            error.add_note(f"The metric {name} raised this in trial {trial} at rank {point.rank}.")
            raise
        if value.size != 1 or value.dtype.kind not in "biuf":
            raise TypeError(f"The metric {name} must return one real number, but it returned {value!r}.")
        found[name] = float(value.item())
    return found
