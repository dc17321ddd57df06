"""The default solver in float32, on data whose sizes, offsets and weights are far from 1."""

import jax
import numpy as np
import pytest
from numpy.testing import assert_allclose

import jaxcomp as jc
from jaxcomp.completion import complete_quietly
from tests.patterns import with_traced_mask

SHAPE, BOUND, NOISE = (64, 64), 5, 0.3
ROWS, COLS = np.indices(SHAPE)


def planted(seed, seen=0.5):
    random = np.random.default_rng(seed)
    truth = random.standard_normal((SHAPE[0], 2)) @ random.standard_normal((2, SHAPE[1])) / 2**0.5
    return random, truth, truth + NOISE * random.standard_normal(SHAPE), random.random(SHAPE) < seen


def fit(values, is_seen, **options):
    return jc.complete(with_traced_mask(np.where(is_seen, values, np.nan)), BOUND, **options)


def error(solution, truth, where, unit=1.0):
    return np.sqrt(np.mean(((np.asarray(solution, float) - truth) / unit)[where] ** 2))


def coverage(solution, values, where, level=0.9):
    low, high = map(np.asarray, solution.interval(ROWS, COLS, level))
    return np.mean(((low <= values) & (values <= high))[where])


def offsets(random, kind):
    rows, cols = random.standard_normal((SHAPE[0], 1)), random.standard_normal(SHAPE[1])
    return 3e4 * {"all": 1, "rows": rows, "columns": 2 + cols, "both": rows + cols}[kind] + np.zeros(SHAPE)


@pytest.mark.parametrize("kind", ["all", "rows", "columns", "both"])
def test_offsets_leave_exact_data_outliers_bands_and_intervals_as_they_are(kind):
    random, truth, values, is_seen = planted(0)
    offset, band = offsets(random, kind), abs(ROWS - COLS) < 16
    noisy = fit(values + offset, is_seen)
    assert noisy.rank == 3 + (kind == "both")
    assert 0.87 < coverage(noisy, values + offset, ~is_seen) < 0.93
    for pattern in (is_seen, band):
        exact = fit(truth + offset, pattern)
        assert error(exact, truth + offset, ~pattern) < 0.05
    assert error(exact.extend(np.where(is_seen, truth + offset, np.nan)), truth + offset, ~is_seen) < 0.05
    spoilt = fit(values + offset + 30 * (random.random(SHAPE) < 0.05), is_seen)
    assert error(spoilt, truth + offset, ~is_seen) < 1.15 * error(noisy, truth + offset, ~is_seen)


def test_an_offset_under_jit():
    _, truth, values, is_seen = planted(1)
    solve = jax.jit(lambda data: jc.complete(data, BOUND))
    plain, shifted = (solve(np.where(is_seen, values + offset, np.nan)) for offset in (0, 3e4))
    assert shifted.converged
    assert error(shifted, truth + 3e4, ~is_seen) < 1.1 * error(plain, truth, ~is_seen)


def test_a_component_far_below_the_first_is_found():
    random, truth, _, is_seen = planted(2)
    matrix = truth + 3e4 * np.outer(*random.uniform(-2, 2, (2, SHAPE[0])))
    solution = fit(matrix, is_seen)
    assert solution.rank == 3
    assert error(solution, matrix, ~is_seen) < 0.1


@pytest.mark.parametrize("size", [1e-300, 1e-37, 1e37, 1e300])
def test_only_the_ratios_of_weights_matter(size):
    random, truth, _, is_seen = planted(3)
    deviations = NOISE * np.exp(random.standard_normal(SHAPE))
    values, weights = truth + deviations * random.standard_normal(SHAPE), deviations**-2
    solution = fit(values, is_seen, weights=weights)
    assert error(solution, truth, ~is_seen) < 0.1  # A noise of 0.3 throughout would leave 0.12.
    assert_allclose(fit(values, is_seen, weights=size * (weights / weights.max())), solution, atol=2e-3)


@pytest.mark.parametrize("weight", [1e6, 1e15])
@pytest.mark.parametrize("share", [0.005, 0.04])
def test_entries_are_pinned_by_their_weights(weight, share):
    random, truth, values, is_seen = planted(4)
    is_pinned, plain = is_seen & (random.random(SHAPE) < share), error(fit(values, is_seen), truth, ~is_seen)
    solution = fit(np.where(is_pinned, truth, values), is_seen, weights=np.where(is_pinned, weight, 1))
    assert error(solution, truth, ~is_seen) < 1.02 * plain
    assert error(solution, truth, is_pinned) < 0.15 * plain
    assert_allclose(solution.noise, NOISE, rtol=0.1)


@pytest.mark.parametrize("weight", [1e-3, 1e-8, 1e-30])
def test_entries_are_left_out_by_their_weights(weight):
    random, truth, values, is_seen = planted(5, 0.8)
    is_junk = random.random(SHAPE) < 0.5
    solution = fit(
        np.where(is_junk, random.standard_normal(SHAPE), values), is_seen, weights=np.where(is_junk, weight, 1)
    )
    assert error(solution, truth, ~is_seen) < 1.05 * error(fit(values, is_seen & ~is_junk), truth, ~is_seen)


@pytest.mark.parametrize("seed", range(4))
@pytest.mark.parametrize(("count", "size"), [(2, 300), (8, 300), (3, 30)])
def test_dominant_columns_get_no_components_of_their_own(seed, count, size):
    _, truth, values, is_seen = planted(seed)
    units = np.where(count > COLS, size, 1)
    exact = fit(truth * units, is_seen)
    assert exact.rank == 2
    assert error(exact, truth * units, ~is_seen, units) < 1e-3
    noisy, plain = fit(values * units, is_seen), fit(values, is_seen)
    assert error(noisy, truth * units, ~is_seen, units) < 1.3 * error(plain, truth, ~is_seen)


def test_columns_in_any_units():
    _, truth, values, is_seen = planted(6)
    units = np.geomspace(1, 1e8, SHAPE[1]) + np.zeros(SHAPE)
    solution, plain = fit((values + 5) * units, is_seen), error(fit(values + 5, is_seen), truth + 5, ~is_seen)
    newcomers = solution.extend(np.where(is_seen, (values + 5) * units, np.nan))
    for found in (solution, newcomers):
        assert error(found, (truth + 5) * units, ~is_seen, units) < 1.3 * plain
        assert 0.85 < coverage(found, (values + 5) * units, ~is_seen & (COLS < 20)) < 0.95
    misfit = (np.asarray(solution, float) - (values + 5) * units)[is_seen]
    assert_allclose(solution.residual, np.linalg.norm(misfit) / np.linalg.norm(((values + 5) * units)[is_seen]), 1e-3)


@pytest.mark.filterwarnings("ignore::jaxcomp.UndeterminedWarning")
@pytest.mark.parametrize("seed", range(4))
def test_intervals_and_draws_cover_a_peaked_kernel(seed):
    random = np.random.default_rng(seed)
    values = 1 / np.linalg.norm(random.random((SHAPE[0], 1, 2)) - random.random((1, SHAPE[1], 2)), axis=2)
    solution = fit(values, is_seen := random.random(SHAPE) < 0.6)
    assert 0.42 < coverage(solution, values, ~is_seen, 0.5) < 0.62
    assert 0.83 < coverage(solution, values, ~is_seen) < 0.95
    draws = np.asarray(solution.sample(jax.random.key(0), ROWS, COLS, 10))
    assert 0.86 < np.mean([coverage(solution, draw, ~is_seen) for draw in draws]) < 0.94


def test_outliers_do_not_widen_the_intervals():
    random, _, values, is_seen = planted(7, 0.7)
    solution = fit(np.where(random.random(SHAPE) < 0.15, random.uniform(-20, 20, SHAPE), values), is_seen)
    assert 0.87 < coverage(solution, values, ~is_seen) < 0.93


def test_a_fit_that_predicts_worse_than_the_mean_is_suspect():
    """On a few entries that are mostly zero, some runs end by fitting the others exactly."""
    ratios = {True: [], False: []}
    for seed in range(48):
        _, truth, _, is_seen = planted(seed, 0.07)
        values = np.round(truth / 2)
        solution, findings = complete_quietly(with_traced_mask(np.where(is_seen, values, np.nan)), BOUND)
        if solution.status is jc.Status.CONVERGED:  # an exact fit of every entry, which too few of them confirm
            assert any("cannot determine" in str(finding) for finding in findings)
        elif solution.converged or any("no better than" in str(finding) for finding in findings):
            ratios[bool(solution.converged)].append(error(solution, values, ~is_seen) / values[~is_seen].std())
    assert max(ratios[True]) < 1.25
    assert np.median(ratios[False]) > 1
