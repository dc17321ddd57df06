"""From Python a large problem begins in float32, and its answer is as good as that of float64."""

import jax
import numpy as np
import pytest
from numpy.testing import assert_allclose

import jaxcomp as jc
from jaxcomp.completion import complete_quietly
from jaxcomp.runtime import eager
from tests.planted import planted
from tests.problems import error, observe

pytestmark = pytest.mark.float64

SHAPE, RANK = (1100, 900), 5


@pytest.fixture
def dtypes(monkeypatch):
    """Those that the iteration ran in."""
    found, advance = set(), eager.advance

    def watched(*arguments):
        found.add(arguments[-1].state.dtype.name)
        return advance(*arguments)

    monkeypatch.setattr(eager, "advance", watched)
    return found


@pytest.mark.parametrize(("condition", "used"), [(3, {"float32"}), (1e10, {"float32", "float64"})])
def test_exact_data_come_back_to_the_last_digits(condition, used, dtypes):
    solution = jc.complete(observe(problem := planted(0, SHAPE, RANK, 3, condition)), RANK)
    assert dtypes == used
    assert (solution.rank, solution.matrix.left.dtype) == (RANK, np.float64)
    assert error(solution, problem) < 1e-13


@pytest.mark.parametrize(("noise", "scale"), [(0.1, 1), (0.1, 1e-100), (1e-7, 1)])
def test_noisy_data_get_the_answer_of_float64(noise, scale, dtypes):
    problem = planted(0, SHAPE, RANK, 3, 3, noise)
    problem = problem._replace(values=scale * problem.values, left=scale * problem.left)
    solution = jc.complete(observe(problem), RANK)
    assert ("float64" in dtypes) == (noise < 1e-3)
    dtypes.clear()
    double = jc.complete(observe(problem), RANK, solver=jc.MessagePassing(tolerance=min(noise / 10, 1e-5)))
    assert dtypes == {"float64"}
    assert_allclose(solution.noise, double.noise, rtol=1e-3)
    assert solution.matrix.distance(double.matrix, relative=True) < noise / 100


@pytest.mark.parametrize("noise", [0, 0.1])
def test_under_grad_alone_the_run_is_that_from_python_and_the_gradient_is_right(noise, dtypes, monkeypatch):
    problem = planted(0, SHAPE, RANK, 3, 3, noise)
    observed, (direction, weights) = observe(problem), np.random.default_rng(1).normal(size=(2, len(problem.values)))
    cells = problem.rows, problem.cols[::-1]

    def score(values, solver=None):
        return weights @ jc.complete(observed.with_values(values), RANK, solver=solver).at(*cells)

    value, gradient = jax.value_and_grad(score)(problem.values)
    assert dtypes == {"float32"}
    assert_allclose(value, score(problem.values), rtol=1e-9)
    monkeypatch.undo()
    solver = jc.MessagePassing(tolerance=1e-9) if noise else jc.GaussNewton(sweeps=10)
    ahead, behind = (score(problem.values + step * direction, solver) for step in (1e-5, -1e-5))
    assert abs(gradient @ direction - (ahead - behind) / 2e-5) < 1e-2 * np.linalg.norm(gradient)


@pytest.mark.parametrize("noise", [0.05, 0.005])
def test_rounding_in_lines_with_few_entries_does_not_keep_a_run_astir(noise):
    random = np.random.default_rng(0)
    chances = np.exp(0.7 * random.standard_normal((900, 1)) + 0.7 * random.standard_normal(700))
    is_seen = random.random(chances.shape) < 0.07 * chances / chances.mean()
    left = np.exp(random.standard_normal((900, 1))) * random.standard_normal((900, 7))
    values = left @ random.standard_normal((7, 700)) + noise * random.standard_normal(chances.shape)
    assert complete_quietly(np.where(is_seen, values, np.nan), 8)[0].steps < 50
