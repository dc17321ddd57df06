"""How a run ended."""

import enum
from typing import Any

import numpy as np

EXACT_FIT = 1000  # epsilons. Rounding can hold the relative residual of an exact fit this high.
# The relative residual that one component leaves in float32. Those of several add as independent errors do.
ROUNDED = 3 * float(np.finfo(np.float32).eps)


def rounding(dtype: Any, rank: Any, epsilons: float = EXACT_FIT) -> Any:
    """The relative residual that passes for rounding error at a rank, which may be traced.

    Float32 has no digits to spare: a thousand of its epsilons would hide all the variation beside an offset of 10,000.
    """
    return ROUNDED * rank**0.5 if dtype == np.float32 else epsilons * float(np.finfo(dtype).eps)


class Status(enum.IntEnum):
    """Why a solver stopped. Under `jit` and `vmap` it is an integer array that compares with these."""

    CONVERGED = 0
    """The observed entries are fitted to the tolerance."""
    SETTLED = 1
    """The estimate stopped changing and a residual is left, as on noisy data. This counts as converged."""
    MAX_STEPS = 2
    DIVERGED = 3
    INVALID_INPUT = 4
    SUSPECT = 5
    """The estimate stopped changing, and the solver has evidence that part of it is wrong."""

    @property
    def message(self) -> str:
        """What happened, and what to try next."""
        return _MESSAGES[self]

    def __str__(self) -> str:
        return self.name.lower()

    def __format__(self, spec: str) -> str:
        return format(str(self), spec)


_MESSAGES = {
    Status.CONVERGED: "The observed entries are fitted to the tolerance.",
    Status.SETTLED: (
        "The estimate stopped changing and a residual is left. On noisy data that is the answer. On exact "
        "data it is a local minimum or the rank is too low: try restarts, a higher rank or more entries."
    ),
    Status.MAX_STEPS: (
        "The solver ran out of steps, and the result is its best iterate. Raise max_steps, or continue with "
        "init=solution. If solution.history has levelled off, the entries may be too few for this solver."
    ),
    Status.DIVERGED: (
        "The iteration blew up, and the result is its best finite iterate. Try a smaller step, float64 or "
        "the default solver."
    ),
    Status.SUSPECT: (
        "Either the fit predicts left-out entries worse than their mean does, or outliers leave some rows or columns "
        "with too few other entries to confirm them. The same call outside jit says which. Observe more entries. "
        "From a Factorization, it means that the batch is unlike the earlier ones."
    ),
    Status.INVALID_INPUT: (
        "The traced input has an index out of range, a position given twice, a value that is not finite, a "
        "negative weight, a value that the likelihood cannot have (or over 16 levels for Ordinal()), "
        "a list of the wrong length or no entries, and the result is zero. Make the same call outside "
        'jit for an error that names the entry. To average repeats, pass duplicates="mean".'
    ),
}


class ConvergenceWarning(UserWarning):
    """The solver stopped before it converged."""


class UndeterminedWarning(UserWarning):
    """The observed entries do not determine part of the result."""
