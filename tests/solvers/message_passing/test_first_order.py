"""The fast path ends easy problems in a step or two, and leaves no trace on any others."""

import jax
import numpy as np
import pytest
from numpy.testing import assert_allclose

import jaxcomp as jc
from jaxcomp.solvers.message_passing.starts import first_order
from tests.planted import planted

pytestmark = pytest.mark.float64

SHAPE, RANK = (480, 400), 20


def drawn(rank=RANK, **options):
    problem = planted(0, SHAPE, rank, 4 * RANK / rank, **options)
    return problem, jc.Observations.from_entries(*problem[:3], SHAPE)


def error(problem, matrix):
    return problem.error(np.asarray(matrix.left), np.asarray(matrix.right))


def test_an_easy_problem_is_fitted_to_rounding_and_takes_new_rows():
    problem, observed = drawn(condition=3)
    solution = jc.complete(observed, RANK)
    assert solution.converged
    assert (solution.steps, solution.rank) in [(steps, RANK) for steps in (1, 2, 3)]
    assert error(problem, solution.matrix) < 1e-13
    low, high = solution.interval(*np.indices(SHAPE))
    assert np.max(high - low) < 1e-5
    rows = problem.left[:3][::-1] * np.arange(RANK) @ problem.right.T
    assert_allclose(solution.extend(np.where(np.arange(SHAPE[1]) % 5 == 0, rows, np.nan)).todense(), rows, atol=1e-6)


@pytest.mark.parametrize(
    "options", [{"noise": 0.1}, {"noise": 1e-4}, {"noise": 1e-8}, {"rank": RANK - 1}, {"condition": 1e8}], ids=str
)
def test_other_problems_get_the_answer_of_the_sweeps(options):
    problem, observed = drawn(**options)
    solution, noise = jc.complete(observed, RANK), options.get("noise", 0)
    assert solution.converged
    assert solution.rank == problem.left.shape[1]
    assert error(problem, solution.matrix) < 0.7 * noise + 1e-12
    assert_allclose(solution.noise, noise, 0.05, 1e-12)


def test_features_are_learned_even_if_the_entries_are_enough():
    problem, observed = drawn()
    assert first_order.may_pay(observed, RANK, np.dtype(np.float32))
    solution = jc.complete(observed, RANK, row_features=problem.left)
    new = solution.extend(np.full((4, SHAPE[1]), np.nan), features=problem.left[:4])
    assert_allclose(new.todense(), problem.left[:4] @ problem.right.T, atol=1e-3)


def test_a_batch_under_jit_whose_members_part_ways():
    (problem, observed), noisy = drawn(), drawn(noise=0.1)[0]
    solve = jax.jit(jax.vmap(lambda values: jc.complete(observed.with_values(values), RANK)))
    both = solve(np.stack([problem.values, noisy.values]))
    assert both.steps[0] <= 3 < both.steps[1]
    assert error(problem, both[0].matrix) < 1e-13
    assert error(problem, both[1].matrix) < 0.07
