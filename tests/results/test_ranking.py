"""`Solution.top` against a sort of the full matrix."""

import dataclasses

import jax
import numpy as np
import pytest
import scipy.sparse
from numpy.testing import assert_allclose, assert_array_equal

import jaxcomp as jc
from jaxcomp.results import ranking

SHAPE = 23, 37


def solution_of(left, right):
    return jc.Solution(jc.LowRank(left, right), *map(jax.numpy.asarray, (2, 0, 0.0)), None, np.int32(0), np.zeros(1))


@pytest.fixture(scope="module")
def solution():
    random = np.random.default_rng(0)
    return solution_of(*(random.standard_normal((lines, 2)) for lines in SHAPE))


@pytest.mark.parametrize(
    ("count", "seen", "as_given"),
    [(1, 0, lambda mask: None), (5, 0.2, scipy.sparse.csr_array), (4, 0.9, np.asarray), (37, 0.3, np.asarray)],
)
def test_top_is_the_start_of_a_sort(solution, count, seen, as_given, monkeypatch):
    monkeypatch.setattr(ranking, "BLOCK_CELLS", 4 * SHAPE[1])
    monkeypatch.setattr(ranking, "SLOTS_AT_ONCE", 16)
    mask, rows = np.random.default_rng(1).random(SHAPE) < seen, np.array([[22, 0, 3, 3, 9], [1, 8, 2, 17, 20]])
    scores = np.where(mask, -np.inf, np.asarray(solution))[rows]
    order = np.argsort(-scores, -1)[..., :count]
    best = np.take_along_axis(scores, order, -1)
    cols, values = solution.top(rows, count, skip=as_given(mask))
    assert_array_equal(cols, np.where(np.isinf(best), -1, order))
    assert_allclose(values, best)


def test_top_has_the_derivative_of_its_entries(solution):
    def best(left):
        return dataclasses.replace(solution, matrix=jc.LowRank(left, solution.matrix.right)).top(3, 1)[1].sum()

    col = np.argmax(np.asarray(solution)[3])
    assert_allclose(jax.jit(jax.grad(best))(solution.matrix.left)[3], solution.matrix.right[col])


def test_top_never_holds_the_matrix():
    left, right = np.ones((50_000, 2)), np.ones((40_000, 2))
    lowered = jax.jit(lambda *factors: solution_of(*factors).top(np.arange(len(left)), 3)).lower(left, right)
    assert lowered.compile().memory_analysis().temp_size_in_bytes < 8 * len(left) * len(right) / 100


def test_top_refuses_what_does_not_fit(solution):
    with pytest.raises(ValueError, match="only 37 columns"):
        solution.top(0, 38)
    with pytest.raises(ValueError, match="skip"):
        solution.top(0, 1, skip=np.ones((3, 3), bool))
