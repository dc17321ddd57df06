"""What every solver must do. A solver exported from `jaxcomp` joins by itself."""

import re

import jax
import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal

import jaxcomp as jc
from tests.planted import planted
from tests.problems import RANK, SHAPE, SOLVERS, easy, error, observe, slow_unless_central, truth, with_holes

pytestmark = pytest.mark.float64


@pytest.fixture(params=SOLVERS, ids=lambda solver: type(solver).__name__)
def solver(request):
    return request.param


def test_recovers_an_easy_problem_at_any_scale(solver):
    problem = easy()
    for scale in (1, 1e100, 1e-100):
        solution = jc.complete(with_holes(problem) * scale, RANK, solver=solver)
        assert solution.converged
        assert solution.rank == RANK
        assert_allclose(solution.todense() / scale, truth(problem), atol=1e-8)
        assert solution.history[-1] < 1e-9


def test_nothing_missing_gives_the_matrix_back(solver):
    assert_allclose(jc.complete(truth(easy()), RANK, solver=solver).todense(), truth(easy()), atol=1e-8)


def test_noisy_data_give_a_fit_near_the_truth(solver):
    problem = easy(noise=0.1)
    solution = jc.complete(observe(problem), RANK, solver=solver)
    assert solution.status is jc.Status.SETTLED
    assert error(solution, problem) < 0.07


@pytest.mark.filterwarnings("ignore::jaxcomp.ConvergenceWarning", "ignore::jaxcomp.UndeterminedWarning")
@pytest.mark.parametrize("value", [0, 7])
def test_a_rank_above_the_true_one_stays_finite_and_fits(solver, value):
    data = with_holes(easy()) * 0 + value
    found = jc.complete(data, RANK, solver=solver).todense()
    assert np.isfinite(found).all()
    assert np.nanmean(np.abs(found - data)) < 0.01


@pytest.mark.filterwarnings("ignore::jaxcomp.ConvergenceWarning")
def test_thin_lines_are_named_and_stay_finite(solver):
    problem = planted(0, SHAPE, RANK, 9.3, 2)  # still half of the entries below, so that nothing compiles anew
    data = with_holes(problem)
    data[4], data[:, 9] = np.nan, np.nan
    data[4, 0] = truth(problem)[4, 0]
    with pytest.warns(jc.UndeterminedWarning, match="row 4 and column 9"):
        found = jc.complete(data, RANK, solver=solver).todense()
    assert np.isfinite(found).all()
    # The least nuclear norm is no longer at the truth once a row is free to shrink.
    limit = 0.05 if isinstance(solver, jc.IRLS | jc.NuclearNorm) else 1e-4
    assert np.mean(np.delete(np.delete(np.abs(found - truth(problem)), 4, 0), 9, 1)) < limit


@pytest.mark.parametrize(
    "solver", [pytest.param(x, id=type(x).__name__, marks=slow_unless_central(x)) for x in SOLVERS]
)
def test_float32_under_jit_and_vmap_with_traced_sparse_entries_runs_here_and_lowers_for_accelerators(solver):
    """One trace serves both."""
    shape, rank = (100, 160), 1
    problems = [planted(seed, shape, rank, 20) for seed in range(3)]
    rows, cols, values = (np.stack(lists) for lists in zip(*(problem[:3] for problem in problems), strict=True))
    values[1, 5] = np.inf

    def solve(rows, cols, values):
        return jc.complete(jc.Observations.from_entries(rows, cols, values, shape), rank, solver=solver)

    lists = rows, cols, values.astype(np.float32)
    traced = jax.jit(jax.vmap(solve)).trace(*lists)
    text = traced.lower(lowering_platforms=("cuda", "tpu")).as_text()
    assert not re.search(r"dot_general.*xf64>", text)
    assert not re.search(r"dot_general.*precision = \[DEFAULT", text)

    solutions = traced.lower().compile()(*lists)
    assert {leaf.dtype for leaf in jax.tree.leaves(solutions) if leaf.dtype.kind == "f"} == {np.dtype(np.float32)}
    assert_array_equal(solutions.converged, [True, False, True])
    assert solutions.status[1] == jc.Status.INVALID_INPUT
    for index in (0, 2):
        assert error(jax.tree.map(lambda x, index=index: x[index], solutions), problems[index]) < 1e-3


def test_bad_options_are_refused(solver):
    with pytest.raises(ValueError, match="max_steps"):
        type(solver)(max_steps=-1)
    with pytest.raises(ValueError, match="tolerance"):
        type(solver)(tolerance=-1.0)
