"""The default bound on success lies between a right fit and one that lacks a component."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import jaxcomp as jc
from jaxcomp.experiments import Problem, Results, sweep
from tests.experiments.cheap_sweep import Descent


def made_up(error, **changes):
    row = {"solver": "any", "rows": 40, "cols": 40, "rank": 2, "condition": 1e5, "oversampling": 5.0, "noise": 0.0}
    row |= {"trial": 0, "error": error, "status": "settled", **changes}
    return Results({name: np.array([cell], object if isinstance(cell, str) else None) for name, cell in row.items()})


@pytest.mark.parametrize(
    ("settings", "right", "wrong"),
    [
        ({"condition": 1.0}, 9e-5, 2e-4),
        ({}, 9e-7, 2e-6),
        ({"condition": 1e12}, 1e-13, 1e-12),
        ({"rank": 3, "condition": 1e6, "spectrum": "1e6 1e6 1"}, 6e-8, 8e-8),
        ({"noise": 1e-6}, 1.9e-6, 1e-5),
        ({"noise": 8e-6}, 5e-6, 1e-5),
        ({"noise": 1e-3}, 1.9e-3, 2.1e-3),
        ({"noise": 0.08, "condition": 10.0}, 0.05, 0.1),
        ({"precision": "float32"}, 5e-6, 1e-5),
        ({"precision": "float32", "condition": 1e9}, 1e-5, 2e-4),
        ({"likelihood": "bernoulli"}, 0.4, 0.6),
        ({"condition": np.nan, "problem": "mine", "weakest_share": 1e-8}, 9e-10, 1e-8),
    ],
)
def test_the_default_bound(settings, right, wrong):
    assert [made_up(error, **settings).thresholds()[0].recovered for error in (right, wrong)] == [1, 0]
    assert made_up(wrong, **settings).thresholds(success=1.1 * wrong)[0].recovered == 1


def test_too_low_a_rank_never_recovers_and_the_table_says_what_counts():
    results = made_up(1e-5, noise=1e-3, solver_rank=1.0)
    assert (results.thresholds()[0].recovered, results.thresholds(success=1e-4)[0].recovered) == (0, 1)
    assert "with all components" in str(results)
    assert "down to 1e-06 for a weak component" in str(made_up(1e-5))


def faint(key, shape, rank):
    left, right = jnp.split(jax.random.normal(key, (sum(shape), rank)), shape[:1])
    truth = jc.LowRank(left * jnp.array([[1, 1e-7]]), right)
    rows, cols = np.divmod(np.arange(shape[0] * shape[1]), shape[1])
    return Problem(rows, cols, truth.at(rows, cols), rows >= 0, truth)


def test_the_weakest_component_of_a_functions_problem_is_recorded_and_the_problem_comes_in_either_precision():
    with jax.enable_x64(False):
        results = sweep((10, 8), 2, problem=faint, solver=Descent(), trials=2)
        single = results.problem(1)
    with jax.enable_x64(True):
        double = results.problem(1)
        values = np.linalg.svd(np.asarray(double.truth), compute_uv=False)
    assert results["weakest_share"][1] == pytest.approx(values[1] / np.linalg.norm(values))
    assert (results["error"].max() < 1e-4, results.thresholds()[0].recovered) == (True, 0)
    np.testing.assert_array_equal(single.values, np.asarray(double.values).astype(np.float32), strict=True)
