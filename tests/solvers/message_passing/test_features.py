"""What the default solver makes of features of the lines, and of lines that differ in their noise."""

import warnings

import jax
import jax.numpy as jnp
import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose

import jaxcomp as jc
from jaxcomp.solvers.message_passing.priors.regression import _ridge
from tests import patterns
from tests.featured import featured

RANK = 3


def solve(problem, **options):
    """In one layout, so that all problems share a compilation."""
    return jc.complete(patterns.with_traced_mask(problem.values), RANK, **problem.features | options)


def coverage(solution, values):
    low, high = solution.interval(*np.indices(values.shape))
    return np.mean((low <= values) & (values <= high))


@pytest.mark.float64
def test_each_line_is_left_out_of_its_own_regression():
    random = np.random.default_rng(0)
    design = np.column_stack([np.ones(12), random.standard_normal((12, 4))])
    weights, targets, variances = random.uniform(0.1, 1, 12), random.standard_normal(12), random.uniform(0.5, 2, 4)

    def without(line):
        kept = weights * (np.arange(12) != line)
        gram = design.T * kept[None] @ design + np.diag(np.append(1, 1 / variances))
        return design[line] @ np.linalg.solve(gram, design.T @ (kept * targets))

    found = _ridge(*map(jnp.asarray, (design, weights, weights * targets, variances)))
    assert_allclose(found.left_out, [without(line) for line in range(12)], atol=1e-9)


@pytest.mark.float64
@pytest.mark.parametrize("seed", range(3))
def test_features_that_explain_the_factors_give_the_matrix_from_a_quarter_of_the_entries(seed):
    problem = featured(seed, oversampling=0.25)
    assert np.isnan(problem.values).all(1).sum() > 20
    solution = solve(problem)  # and without a warning
    assert solution.converged
    assert problem.error(solution) < 1e-6
    assert jc.diagnose(problem.values, RANK, **problem.features).determined
    assert not jc.diagnose(problem.values, RANK).determined


def test_a_line_with_neither_entries_nor_features_is_named():
    problem = featured(0, oversampling=0.5)
    problem.values[7], problem.row_features[7] = np.nan, np.nan
    with pytest.warns(jc.UndeterminedWarning, match=r"row 7\b"):
        solution = solve(problem)
    low, high = solution.interval([7, 8], 0)
    assert (high - low)[0] > 10 * (high - low)[1]
    assert jc.diagnose(problem.values, RANK, **problem.features).undetermined([7, 8], 0).tolist() == [True, False]


@pytest.mark.filterwarnings("ignore::jaxcomp.UndeterminedWarning")
def test_the_gain_follows_what_features_explain_and_useless_ones_do_no_harm():
    ratios = []
    for explained in (0, 0.5, 0.9):
        problem = featured(1, oversampling=2.5, explained=explained, noise=0.5)
        solution, plain = solve(problem), solve(problem, row_features=None, col_features=None)
        ratios.append(problem.error(solution) / problem.error(plain))
        noise = 0.5 * np.random.default_rng(2).standard_normal(problem.truth.shape)
        assert 0.87 < coverage(solution, problem.truth + noise) < 0.93
    assert ratios[0] < 1.02
    assert ratios[1] < 0.96
    assert ratios[2] < 0.8


@pytest.mark.filterwarnings("ignore::jaxcomp.UndeterminedWarning")
def test_more_useless_features_than_lines_do_no_harm_and_hide_no_useful_group():
    problem = featured(1, oversampling=2.5, explained=0.9, noise=0.5)
    junk = np.random.default_rng(3).standard_normal((len(problem.truth), 300))
    errors = [
        problem.error(solve(problem, row_features=own)) for own in (problem.row_features, [problem.row_features, junk])
    ]
    assert errors[1] < 1.02 * errors[0]


@pytest.mark.float64
def test_units_and_the_order_of_a_frame_do_not_matter():
    problem = featured(2, oversampling=4, explained=0.8, noise=0.3)
    converted = problem.row_features * np.geomspace(1e-100, 1e100, 8)[None] + np.geomspace(1e-98, 1e102, 8)[None]
    assert_allclose(solve(problem, row_features=converted), solve(problem), atol=1e-6)

    names = [f"row {number}" for number in range(len(converted))]
    data, shuffled = pd.DataFrame(problem.values, names), pd.DataFrame(problem.row_features, names).iloc[::-1]
    found = jc.complete(data, RANK, row_features=shuffled, col_features=problem.col_features)
    assert_allclose(found, solve(problem), atol=1e-3)


@pytest.mark.float64
def test_features_work_with_outliers_and_with_a_band():
    problem = featured(3, oversampling=1.0)
    random = np.random.default_rng(4)
    wrong = problem.values + 10 * random.uniform(-1, 1, problem.truth.shape) * (
        random.random(problem.truth.shape) < 0.05
    )
    assert problem.error(solve(problem._replace(values=wrong))) < 1e-6

    distance = np.abs(np.subtract.outer(*(np.linspace(0, 1, size) for size in problem.truth.shape)))
    for width in (0.01, 0.05):  # too narrow without features, and wide enough
        assert problem.error(solve(problem._replace(values=np.where(distance < width, problem.truth, np.nan)))) < 1e-6


@pytest.mark.slow
def test_regions_of_a_band_that_resist_the_features_bring_a_warning():
    problem = featured(0)
    distance = np.abs(np.subtract.outer(*(np.linspace(0, 1, size) for size in problem.truth.shape)))
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        solution = solve(problem._replace(values=np.where(distance < 0.02, problem.truth, np.nan)))
    assert caught or problem.error(solution) < 1e-6


def test_a_new_row_needs_no_entries_and_its_intervals_are_honest(tmp_path):
    whole = featured(5, shape=(600, 160), oversampling=8, explained=0.8, noise=0.3)
    known, new = slice(200), slice(200, None)
    solution = solve(whole._replace(values=whole.values[known], row_features=whole.row_features[known]))
    nothing, features = np.full_like(whole.values[new], np.nan), whole.row_features[new]
    cold, typical = solution.extend(nothing, features=features), solution.extend(nothing)
    warm = solution.extend(whole.values[new], features=features)
    errors = [np.sqrt(np.mean((np.asarray(found) - whole.truth[new]) ** 2)) for found in (typical, cold, warm)]
    assert errors[0] > 0.9
    assert errors[1] < 1.1 * 0.2**0.5  # what the features leave open
    assert errors[2] < 0.5 * errors[1]

    measured = whole.truth[new] + 0.3 * np.random.default_rng(6).standard_normal(nothing.shape)
    unknown = solution.extend(nothing, features=np.full_like(features, np.nan))
    for found in (typical, cold, warm, unknown):
        assert 0.86 < coverage(found, measured) < 0.94

    jc.save(tmp_path / "fit.npz", solution)
    again = jc.load(tmp_path / "fit.npz").extend(nothing, features=features)
    assert_allclose(again.interval([0, 1], [2, 3]), cold.interval([0, 1], [2, 3]), rtol=1e-12)
    with pytest.raises(ValueError, match="has 7 columns, but the fit had 8"):
        solution.extend(nothing, features=features[:, 1:])


def test_an_exact_fit_predicts_new_rows_from_their_features():
    whole = featured(7, shape=(220, 160), oversampling=4)
    solution = solve(whole._replace(values=whole.values[:200], row_features=whole.row_features[:200]))
    found = solution.extend(np.full((20, 160), np.nan), features=whole.row_features[200:])
    assert_allclose(found, whole.truth[200:], atol=1e-5)


def test_lines_learn_their_own_noise():
    random = np.random.default_rng(8)
    truth = featured(8).truth
    noise = np.outer(np.geomspace(0.05, 0.5, 200), np.geomspace(0.5, 2, 160))
    data, fresh = truth[None] + noise[None] * random.standard_normal((2, *truth.shape))
    solution = jc.complete(patterns.with_traced_mask(np.where(random.random(truth.shape) < 0.7, data, np.nan)), RANK)
    low, high = solution.interval(*np.indices(truth.shape))
    is_covered = np.asarray((low <= fresh) & (fresh <= high))
    for axis in (0, 1):
        # Quiet lines are drawn towards the common level, which is the safe side.
        assert all(0.85 < third.mean() < 0.99 for third in np.array_split(is_covered, 3, axis))
    assert np.mean((high - low)[-20:]) > 3 * np.mean((high - low)[:20])


def test_constant_lines_do_not_drag_the_noise_of_the_others_down():
    problem = featured(9, oversampling=10, noise=0.3)
    for matrix in (problem.truth, problem.values):
        matrix[:, :40] *= 0
    solution = solve(problem, row_features=None, col_features=None)
    assert solution.status is jc.Status.SETTLED
    assert_allclose(solution.noise, 0.3 * 0.75**0.5, rtol=0.15)
    assert problem.error(solution.extend(problem.values)) < 1.1 * problem.error(solution) < 0.15


def test_float32_under_jit_and_vmap_with_one_bad_member():
    problems = [featured(seed, shape=(60, 50), rank=2, count=4, oversampling=0.6) for seed in range(3)]
    problems[2].row_features[0, 0] = np.inf
    with jax.enable_x64(False):
        truths, values, rows, cols = (jnp.asarray(np.stack(part), "float32") for part in zip(*problems, strict=True))
        layer = jc.nn.Completion(2, jc.MessagePassing(outliers=False))
        filled, solutions = layer(values, row_features=rows, col_features=cols)
        assert filled.dtype == np.float32
        assert solutions.converged.tolist() == [True, True, False]
        assert solutions[2].status is jc.Status.INVALID_INPUT
        assert_allclose(filled[:2], truths[:2], atol=1e-2)


@pytest.mark.parametrize(
    ("options", "error", "message"),
    [
        ({"solver": jc.LRGeomCG()}, ValueError, "LRGeomCG cannot use row_features"),
        ({"weights": np.ones((200, 160)), "solver": jc.GaussNewton()}, ValueError, "cannot use row_features"),
        ({"row_features": np.ones((8, 200))}, ValueError, "Transpose it"),
        ({"col_features": [np.ones((160, 2)), np.ones((3, 2))]}, ValueError, r"col_features\[1\] has shape"),
        ({"row_features": np.full((200, 2), np.inf)}, ValueError, r"row_features\[0, 0\] is inf"),
        ({"row_features": pd.DataFrame({"town": ["a", "b"] * 100})}, (TypeError, ValueError), "row_features"),
    ],
)
def test_bad_features_are_refused_by_name(options, error, message):
    with pytest.raises(error, match=message):
        featured(0).complete(RANK, **options)
