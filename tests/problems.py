"""Problems shared by the tests. Sharing a shape and a rank shares a compilation, which saves seconds each."""

import numpy as np
import pytest

import jaxcomp as jc
from tests.planted import planted

SHAPE = (130, 90)
RANK = 3


def easy(seed=0, condition=2, noise=0):
    """Half of the entries, so the dense layout."""
    return planted(seed, SHAPE, RANK, 9, condition, noise)


def sparse(seed=0, condition=2, noise=0):
    """A fifth of the entries, so the chunked layout."""
    return planted(seed, SHAPE, RANK, 3.8, condition, noise)


def observe(problem, dtype=np.float64):
    return jc.Observations.from_entries(problem.rows, problem.cols, problem.values.astype(dtype), problem.shape)


def with_holes(problem):
    array = np.full(problem.shape, np.nan)
    array[problem.rows, problem.cols] = problem.values
    return array


def truth(problem):
    return problem.left @ problem.right.T


def projected(matrix, rank):
    u, s, vt = np.linalg.svd(matrix)
    return u[:, :rank] * s[:rank] @ vt[:rank]


def error(solution, problem):
    return problem.error(np.asarray(solution.matrix.left, float), np.asarray(solution.matrix.right, float))


_EXPORTED = [getattr(jc, name) for name in jc.__all__]
SOLVERS = [kind() for kind in _EXPORTED if isinstance(kind, type) and jc.Solver in kind.__mro__[1:]]
_CENTRAL = "MessagePassing", "MatrixIRLS", "LRGeomCG", "SVP", "StagewiseSVP", "R2RILS", "StructuredIRLS", "ScaledASD"


def slow_unless_central(solver):
    """The marks for a test that compiles anew for each solver. The papers' baselines are made of the same parts."""
    return [pytest.mark.slow] * (type(solver).__name__ not in _CENTRAL)
