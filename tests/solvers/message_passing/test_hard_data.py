"""The default solver where entries cluster and values are wrong. All problems of one shape share their compilations."""

import pickle
import warnings
from unittest import mock

import jax
import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal
from sklearn.datasets import load_sample_image

import jaxcomp as jc
from jaxcomp.completion import complete_quietly
from jaxcomp.runtime import eager
from jaxcomp.solvers.message_passing.clustering import is_clustered
from jaxcomp.solvers.message_passing.starts import least_squares, windows
from tests import patterns
from tests.misfit import misfit
from tests.problems import error, observe

pytestmark = pytest.mark.float64

SHAPE, BOUND = (120, 120), 5
CLUSTERED = sorted(patterns.PATTERNS.keys() - {"uniform"})


def make(oversampling, pattern="uniform", seed=0, rank=4, **settings):
    return patterns.make(seed, SHAPE, rank, oversampling, pattern, **settings)


def solve(problem, **options):
    return jc.complete(patterns.in_one_layout(problem), BOUND, **options)


@pytest.mark.parametrize(("noise", "tolerance"), [(0, 1e-9), (0.1, 0.1)])
def test_a_clean_uniform_problem_compiles_no_rare_phase(noise, tolerance):
    with mock.patch.object(eager, "prepare", wraps=eager.prepare) as prepare:
        assert error(solve(problem := make(3, noise=noise)), problem) < tolerance
    assert prepare.call_count == 1  # the start


@pytest.mark.parametrize("pattern", patterns.PATTERNS)
def test_tells_clustered_patterns_from_uniform_ones(pattern):
    for oversampling in (1.2, 2, 4):
        layout = patterns.in_one_layout(make(oversampling, pattern)).layout
        assert jax.jit(is_clustered)(layout) == (pattern != "uniform")


@pytest.mark.parametrize("pattern", CLUSTERED)
def test_recovers_from_a_clustered_pattern(pattern):
    solution = solve(problem := make(3, pattern))
    assert error(solution, problem) < 1e-8
    assert solution.rank == 4
    assert error(solve(problem := make(4, pattern, noise=0.01)), problem) < 0.02


def test_a_band_that_is_longer_than_the_window_with_spare_components():
    problem = patterns.make(0, (700, 700), 2, 4, "long band")
    assert error(jc.complete(observe(problem), 3), problem) < 1e-8


@pytest.mark.parametrize("seed", range(4))
def test_squared_distances_of_near_points_come_back_at_their_own_rank(seed):
    points = np.random.default_rng(seed).random((SHAPE[0], 2))
    distances = np.sum((points[:, None] - points[None]) ** 2, -1)
    solution = jc.complete(patterns.with_traced_mask(np.where(distances < 0.15, distances, np.nan)), BOUND)
    assert solution.rank == 4
    assert_allclose(solution.todense(), distances, atol=1e-8)


@pytest.mark.parametrize(
    ("oversampling", "pattern", "share", "size"),
    [
        (3, "uniform", 0.05, None),
        (4, "uniform", 0.2, None),
        (12, "uniform", 0.5, None),
        (3, "uniform", 0.002, 1000),
        (3, "uniform", 0.02, 1e-3),
        (6, "band", 0.03, None),
    ],
)
def test_recovers_despite_outliers_and_names_them(oversampling, pattern, share, size):
    solution = solve(problem := make(oversampling, pattern, outliers=share, size=size))
    assert solution.converged
    assert solution.rank == 4
    assert error(solution, problem) < 1e-8
    errors = np.abs(patterns.errors(problem))
    is_clear = (errors < 1e-12) | (errors > 1e-4 * np.sqrt(np.mean(problem.values**2)))
    found = solution.outlier_probability(problem.rows, problem.cols, problem.values) > 0.5
    assert_array_equal(found[is_clear], errors[is_clear] > 1e-12)


@pytest.mark.parametrize("corrupt", [lambda x: -999, lambda x: 0, lambda x: -x, lambda x: 10 * x, lambda x: x + 5])
def test_outliers_need_not_be_symmetric_or_independent_of_the_value(corrupt):
    problem = make(5)
    is_wrong = np.random.default_rng(1).random(len(problem.values)) < 0.08
    assert (
        error(solve(problem._replace(values=np.where(is_wrong, corrupt(problem.values), problem.values))), problem)
        < 1e-8
    )


def test_with_noise_outliers_cost_little_and_intervals_hold_for_the_good_entries(tmp_path):
    problem, clean = make(5, noise=0.05, outliers=0.1), make(5, noise=0.05)
    is_good = np.abs(problem.values - clean.values) == 0
    solution = solve(problem)
    alone = solve(
        problem._replace(rows=problem.rows[is_good], cols=problem.cols[is_good], values=problem.values[is_good])
    )
    assert error(solution, problem) < 1.15 * error(alone, problem)
    assert_allclose(solution.noise, 0.05, rtol=0.1)
    assert "outliers=" in repr(solution)

    cells, truth = np.indices(SHAPE), problem.left @ problem.right.T
    measured = truth + 0.05 * np.random.default_rng(2).standard_normal(SHAPE)
    low, high = solution.interval(*cells)
    assert 0.87 < np.mean((low < measured) & (measured < high)) < 0.93
    chances = solution.outlier_probability(problem.rows, problem.cols, problem.values)
    assert_allclose(chances.mean(), 0.1, rtol=0.15)

    jc.save(tmp_path / "fit.npz", solution)
    for stored in (jc.load(tmp_path / "fit.npz"), pickle.loads(pickle.dumps(solution))):
        assert jax.tree.structure(stored) == jax.tree.structure(solution)
        assert_array_equal(stored.outlier_probability(problem.rows, problem.cols, problem.values), chances)
    assert_allclose(alone.outlier_probability(0, 0, [truth[0, 0], 9, np.nan]), [0, 1, np.nan], atol=1e-4)
    with pytest.raises(ValueError, match="one value for each"):
        solution.outlier_probability([0, 1], [0, 1], [1, 2, 3])


@pytest.mark.parametrize("seed", range(4))
def test_a_few_huge_outliers_do_not_pass_for_noisy_lines(seed):
    problem, clean = make(4, seed=seed, noise=0.01), make(4, seed=seed, noise=0.01)
    problem.values[np.random.default_rng(seed).choice(len(problem.values), 1 + seed)] = 1000
    solution = solve(problem)
    assert error(solution, problem) < 1.1 * error(solve(clean), clean)
    assert_allclose(solution.noise, 0.01, rtol=0.1)


def test_a_few_huge_outliers_in_exact_data_do_not_pass_for_noisy_lines_either():
    for seed in range(100, 130):
        problem = patterns.make(seed, (300, 300), 4, 3, outliers=0.002, size=1000)
        assert error(jc.complete(observe(problem), 4), problem) < 1e-9, seed


def with_a_hopeless_row(problem, rank=4):
    """Row 7 keeps five wrong entries, and fewer good ones than the rank."""
    places = np.flatnonzero(problem.rows == 7)
    values = problem.values.copy()
    values[places[:5]] += [3, -4, 5, -2, 2.5]
    return problem._replace(
        **{
            name: np.delete(x, places[4 + rank :])
            for name, x in zip(problem._fields, (*problem[:2], values), strict=False)
        }
    )


def test_a_line_that_cannot_be_confirmed_gets_a_warning_a_status_and_wide_intervals():
    problem = with_a_hopeless_row(make(4, outliers=0.05))
    with pytest.warns(jc.UndeterminedWarning, match="outliers.* row 7"):
        solution = solve(problem)
    assert solution.status is jc.Status.SUSPECT
    assert not solution.converged
    low, high = solution.interval(*np.indices(SHAPE))
    assert np.median((high - low)[7]) > 2
    assert np.delete(high - low, 7, 0).max() < 1e-4
    assert_allclose(np.delete(solution.todense() - problem.left @ problem.right.T, 7, 0), 0, atol=1e-8)


@pytest.mark.slow
def test_the_same_under_jit_and_vmap_with_the_derivative_of_the_good_entries():
    settings = [("uniform", 0), ("band", 0), ("band", 0.03), ("uniform", 0.05)]
    problems = [patterns.make(0, (50, 50), 2, 4, pattern, outliers=share) for pattern, share in settings]
    problems[3] = with_a_hopeless_row(problems[3], 2)
    batch = np.stack([np.asarray(patterns.in_one_layout(problem).todense()) for problem in problems])
    batch[batch == 0] = np.nan
    truths = np.stack([problem.left @ problem.right.T for problem in problems])

    def moved(values, truth):
        def completed(values):
            solution = jc.complete(values, 2)
            return solution.todense(), solution.status

        return jax.jvp(completed, (values,), (truth,), has_aux=True)

    found, change, status = jax.jit(jax.vmap(moved))(batch, truths)
    assert_allclose(found[:3], truths[:3], atol=1e-7)
    assert_allclose(change[:3], truths[:3], atol=1e-5)
    assert status.tolist() == [*[jc.Status.CONVERGED] * 2, jc.Status.SETTLED, jc.Status.SUSPECT]


@pytest.mark.parametrize("kind", ["rectified", "skewed", "uneven noise"])
def test_heavy_tails_that_are_no_outliers_are_kept(kind):
    values, mask = misfit(kind, 0, SHAPE, seen=0.3)
    solution = jc.complete(patterns.with_traced_mask(np.where(mask, values, np.nan)), BOUND)
    assert solution.converged
    assert "outliers" not in repr(solution)


@pytest.mark.filterwarnings("ignore:A few entries account for most")
@pytest.mark.parametrize("kind", ["constant lines", "exact lines", "photograph"])
def test_lines_without_noise_do_not_make_outliers_of_the_others(kind):
    random = np.random.default_rng(0)
    values = random.standard_normal((SHAPE[0], 2)) @ random.standard_normal((2, SHAPE[1]))
    values[:, 50:] += 0.4 * random.standard_normal((SHAPE[0], 70))
    if kind == "constant lines":
        values[:, :50] = 0
    if kind == "photograph":  # with a smooth sky
        values = load_sample_image("china.jpg").mean(2)[:360:3, :600:5]
    is_seen = random.random(SHAPE) < 0.35
    solution = jc.complete(patterns.with_traced_mask(np.where(is_seen, values, np.nan)), BOUND)
    low, high = solution.interval(*np.nonzero(~is_seen))
    assert solution.status is jc.Status.SETTLED
    assert np.mean((low <= values[~is_seen]) & (values[~is_seen] <= high)) > 0.84


def test_outliers_that_gather_in_some_lines_are_found():
    problem = make(6)
    is_wrong = (problem.cols < 30) & (np.random.default_rng(0).random(len(problem.cols)) < 0.3)
    errors = is_wrong * np.random.default_rng(1).uniform(-5, 5, len(is_wrong))
    assert error(solve(problem._replace(values=problem.values + errors)), problem) < 1e-8


def test_an_exact_fit_that_spends_components_on_rows_of_noise_gives_a_warning():
    """Rounding decides whether a cold run finds that fit. If not, it never settles, and says so."""
    problem, errors = make(6, rank=3), np.random.default_rng(0).normal(0, 5, (SHAPE[1], 2))
    fit = jc.LowRank(np.hstack([problem.left, np.eye(SHAPE[0], 2)]), np.hstack([problem.right, errors]))
    problem = problem._replace(values=np.asarray(fit.at(problem.rows, problem.cols)))
    with pytest.warns((jc.UndeterminedWarning, jc.ConvergenceWarning)):
        solve(problem)
    with pytest.warns(jc.UndeterminedWarning, match="rest on a few lines"):
        solve(problem, init=fit)


def test_flags_that_are_mostly_zero_are_not_taken_for_outliers():
    problem = make(8, rank=3)
    with warnings.catch_warnings(action="ignore"):
        solution = solve(problem._replace(values=1.0 * (problem.values > 1)))
    is_set = problem.left @ problem.right.T > 1
    assert solution.todense()[is_set].mean() > 0.4 > 0.15 > solution.todense()[~is_set].mean()


def test_the_option_insists():
    problem = make(4, outliers=0.05)
    with pytest.warns(jc.UndeterminedWarning, match="may be outliers"):
        assert error(solve(problem, solver=jc.MessagePassing(outliers=False)), problem) > 0.1
    assert error(solve(problem, solver=jc.MessagePassing(outliers=True)), problem) < 1e-8
    with pytest.raises(TypeError, match="share is learned"):
        jc.MessagePassing(outliers=0.05)


def test_errors_that_build_up_along_a_noisy_band_give_a_warning():
    problem = patterns.make(0, (700, 700), 2, 3, "long band", noise=0.01)
    with pytest.warns(jc.UndeterminedWarning, match="clustered") as caught:
        solution = jc.complete(observe(problem), 3)
    expected = float(str(caught[0].message).split("expect ")[1].split()[0])
    assert 0.4 < error(solution, problem) / (0.01 * expected) < 2.5


def test_gauss_newton_starts_from_grown_beliefs():
    problem = make(3, "band")
    assert error(jc.complete(patterns.in_one_layout(problem), 4, solver=jc.GaussNewton()), problem) < 1e-8


@pytest.mark.filterwarnings("ignore::jaxcomp.UndeterminedWarning")
def test_gauss_newton_starts_near_least_squares_where_the_noise_is_uneven():
    """A start that weighs the lines by their noise leads every key into the minimum nearest to that fit."""
    values, mask = misfit("uneven noise", 0, SHAPE, seen=0.1)
    observed = patterns.with_traced_mask(np.where(mask, values, np.nan))
    start, _ = least_squares.start(observed, 3, jax.random.key(0), 100, 0)
    even = jc.complete(observed, 3, likelihood=jc.likelihoods.Gaussian(), solver=jc.MessagePassing(clustered=False))
    assert_allclose(observed.residual(start).norm() / observed.norm(), even.residual, rtol=0.02)


def test_restarts_take_turns_between_kinds_of_start():
    observed, solver = patterns.in_one_layout(make(3, "band")), jc.MessagePassing(outliers=False, exact=False)
    begin = jax.jit(lambda attempt: solver._first_state(observed, 4, jax.random.key(attempt), None, attempt))
    states = [begin(attempt) for attempt in range(5)]
    assert [bool(state.schedule.awaits_incremental_start) for state in states] == [True, False, True, False, True]
    assert len({int(state.first_row) for state in states[::2]}) == 3


@pytest.mark.parametrize("seed", range(4))
def test_rows_that_dwarf_the_others_get_no_components_of_their_own(seed):
    problem = make(6, rank=3, seed=seed)
    sizes = np.where(np.arange(SHAPE[0]) < 3, 100, 1)
    problem = problem._replace(values=problem.values * sizes[problem.rows], left=problem.left * sizes[:, None])
    solution = solve(problem)
    assert solution.rank == 3
    assert error(solution, problem) < 1e-9


@pytest.mark.filterwarnings("ignore::jaxcomp.UndeterminedWarning")
def test_scarce_entries_are_not_rejected_until_the_rest_fit():
    problem, random = make(1.6, rank=BOUND), np.random.default_rng(0)
    noise = np.where(random.random(len(problem.rows)) < 0.3, 1.5, 0.1) * random.standard_normal(len(problem.rows))
    problem = problem._replace(values=problem.values + noise)
    chosen, gaussian = solve(problem), solve(problem, solver=jc.MessagePassing(outliers=False))
    assert chosen.converged
    assert error(chosen, problem) < 1.03 * error(gaussian, problem)


@pytest.mark.filterwarnings("ignore:A few entries account for most")
def test_the_peaks_of_a_kernel_are_no_outliers():
    random = np.random.default_rng(0)
    values = np.exp(-np.sum((random.random((SHAPE[0], 1, 2)) - random.random((SHAPE[1], 2))[None]) ** 2, -1) / 0.05)
    is_seen = random.random(SHAPE) < 0.3
    solution = jc.complete(patterns.with_traced_mask(np.where(is_seen, values, np.nan)), BOUND)
    low, high = solution.interval(*np.nonzero(~is_seen))
    assert np.mean((low <= values[~is_seen]) & (values[~is_seen] <= high)) > 0.85


@pytest.mark.filterwarnings("ignore::jaxcomp.ConvergenceWarning")
def test_a_generous_bound_draws_no_warning_and_uneven_units_under_one_noise_do():
    problem = make(4.5, rank=1, noise=0.05)
    assert len(problem.rows) < BOUND * (sum(SHAPE) - BOUND)
    assert solve(problem).rank == 1
    problem = make(4, rank=3, noise=0.1)
    values = problem.values * np.geomspace(1, 1e6, SHAPE[1])[problem.cols]
    with pytest.warns(jc.UndeterminedWarning, match="Scale each column"):
        solve(problem._replace(values=values), likelihood=jc.likelihoods.Gaussian())


def test_a_fit_that_explains_next_to_nothing_gives_a_warning():
    problem = make(4)
    with pytest.warns(jc.UndeterminedWarning, match="explains under"):
        solve(problem._replace(values=np.random.default_rng(0).standard_normal(len(problem.values))))


def test_each_option_insists_or_leaves_its_phase_out():
    problem = make(3, "band")
    assert error(solve(problem, solver=jc.MessagePassing(outliers=False, exact=True, clustered=True)), problem) < 1e-8
    lean = jc.MessagePassing(outliers=False, exact=False, clustered=False)
    with warnings.catch_warnings(action="ignore"):
        assert error(solve(problem, solver=lean), problem) > 1e-3
    assert error(solve(problem := make(3), solver=lean), problem) < 1e-9
    with pytest.raises(TypeError, match="exact is 1"):
        jc.MessagePassing(exact=1)


def test_weak_components_that_emerge_late_do_not_pass_for_outliers():
    problem = patterns.make(0, (300, 300), 4, 3, condition=1e10)
    found, without = (jc.complete(observe(problem), 4, solver=jc.MessagePassing(outliers=x)) for x in (None, False))
    assert found.converged
    assert found.steps == without.steps


def test_a_wave_of_the_incremental_start_sorts_nothing():
    layout = observe(patterns.make(0, (600, 600), 2, 3, "long band")).layout
    queues = tuple(map(windows.Queue.empty, layout.shape))
    compiled = jax.jit(windows.admit, static_argnums=1).lower(layout, 2, queues, np.float32(1), np.float32(4)).compile()
    assert " sort(" not in compiled.as_text()


def test_outliers_are_found_beside_an_offset_that_dwarfs_the_matrix():
    problem = patterns.make(0, (300, 300), 3, 6, outliers=0.05, size=1e8)
    solution = jc.complete(observe(problem._replace(values=problem.values + 1e6)), 4)
    assert_allclose(solution.todense() - 1e6, problem.left @ problem.right.T, atol=1e-4)


@pytest.mark.parametrize("seed", range(6))
def test_the_largest_of_uneven_rows_do_not_pass_for_noise(seed):
    random = np.random.default_rng(seed)
    left, right = random.standard_normal((2, 300, 3))
    left *= np.exp(2 * random.standard_normal((300, 1)))
    truth = jc.LowRank(left / np.std(left @ right.T), right)
    values = truth.todense() + 0.01 * random.standard_normal((300, 300))
    data = np.where(random.permutation(300**2).reshape(300, 300) < 12_000, values, np.nan)
    solution, _ = complete_quietly(data, 4)
    best, _ = complete_quietly(data, 3, init=truth, likelihood=jc.likelihoods.Gaussian())
    assert solution.matrix.distance(truth) < 1.1 * best.matrix.distance(truth)
    assert_allclose(solution.noise, 0.01, rtol=0.2)


def test_an_error_as_large_as_the_spread_of_the_values_is_warned_of():
    problem = patterns.make(1, (120, 120), 4, 1.5, decay=0.6, noise=0.1)
    with pytest.warns(jc.UndeterminedWarning, match=r"Errors of about [12]\S* times the noise .* in (row|column)"):
        assert error(jc.complete(observe(problem), 4), problem) > 0.3


def test_a_noisy_band_is_followed_until_its_regions_agree():
    random = np.random.default_rng(0)
    truth = jc.LowRank(random.standard_normal((900, 3)), random.standard_normal((700, 3)))
    is_seen = (abs(np.arange(900)[:, None] / 900 - np.arange(700) / 700) < 0.12) & (random.random((900, 700)) < 0.32)
    noise = 0.1 * np.exp(random.standard_normal((900, 1))) * random.standard_normal((900, 700))
    solution, _ = complete_quietly(np.where(is_seen, truth.todense() + noise, np.nan), 8)
    assert solution.rank == 3
    assert solution.matrix.distance(truth, relative=True) < 0.1
