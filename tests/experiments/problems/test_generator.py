"""The generators, against dense definitions and the distributions that they claim."""

import functools

import jax
import numpy as np
import pytest
import scipy.stats

import jaxcomp as jc
from jaxcomp.experiments import random_problem
from jaxcomp.experiments.problems import sampling, spectra
from jaxcomp.experiments.problems.generator import Kind, Numbers, draw
from jaxcomp.experiments.problems.grid import grid
from jaxcomp.experiments.problems.near_pairs import closest, near_pairs
from tests.planted import covering_pattern

pytestmark = pytest.mark.float64

KEY = jax.random.key(0)
SHAPE, RANK = (40, 30), 3


def masks(positions, shape):
    """How often each cell is listed, for each member of a batch."""
    rows, cols, kept = map(np.asarray, positions)
    counts = np.zeros((len(rows), *shape), int)
    np.add.at(counts, (np.arange(len(rows))[:, None], rows, cols), kept)
    return counts


@functools.cache
def sampler(function, shape, capacity, *more):
    return jax.jit(jax.vmap(lambda key, count: function(key, shape, count, capacity, *more), (0, None)))


def sample(function, shape, count, members, *more, capacity=None):
    return masks(sampler(function, shape, capacity or count, *more)(jax.random.split(KEY, members), count), shape)


def dense(matrix):
    return np.asarray(matrix.left) @ np.asarray(matrix.right).T


def drawn(**settings):
    """With one capacity, to share a compilation."""
    (point,) = grid(shape=SHAPE, rank=RANK, **{"oversampling": 5, "pattern": "uniform"} | settings)
    return draw(Kind.of(point)._replace(capacity=1200), Numbers.of(point), KEY)


def test_uniform_patterns_make_every_set_of_cells_equally_likely():
    counts = sample(sampling.uniform, (4, 3), 3, 40_000).reshape(-1, 12)
    assert counts.max() == 1
    _, frequencies = np.unique(counts @ 2 ** np.arange(12), return_counts=True)
    assert len(frequencies) == 220  # 12 choose 3
    assert scipy.stats.chisquare(frequencies).pvalue > 1e-3


def test_uniform_patterns_have_hypergeometric_lines():
    counts = sample(sampling.uniform, (200, 100), 1000, 200)
    for axis, length in ((2, 100), (1, 200)):
        assert counts.sum(axis).var() == pytest.approx(scipy.stats.hypergeom(20_000, length, 1000).var(), rel=0.03)


@pytest.mark.parametrize(("shape", "rank"), [((60, 60), 3), ((20, 6), 5)])
def test_covering_patterns_finish_at_the_fewest_entries(shape, rank):
    freedom = rank * (sum(shape) - rank)
    for count in (rank * max(shape), freedom):
        counts = sample(sampling.covering, shape, count, 200, rank, capacity=freedom)
        assert counts.max() == 1
        assert (counts.sum((1, 2)) == count).all()
        assert min(counts.sum(1).min(), counts.sum(2).min()) >= rank


def test_covering_patterns_are_as_uneven_as_those_repaired_in_numpy():
    counts = sample(sampling.covering, (60, 60), 351, 200, 3)
    assert not (counts * (counts.sum(2, keepdims=True) == 3) * (counts.sum(1, keepdims=True) == 3)).any()
    random = np.random.default_rng(0)
    peers = [covering_pattern(random, (60, 60), 351, 3) for _ in range(200)]
    for side, axis in enumerate((2, 1)):
        assert counts.sum(axis).std() == pytest.approx(np.std([np.bincount(peer[side]) for peer in peers]), rel=0.05)


def test_a_pattern_does_not_depend_on_its_padding():
    tight, padded = (sample(sampling.covering, (60, 60), 200, 200, 3, capacity=capacity) for capacity in (200, 351))
    np.testing.assert_array_equal(tight, padded)


@pytest.mark.parametrize("count", [250, 1200])
def test_banded_patterns_see_each_column_in_one_run(count):
    counts = sample(sampling.banded, (20, 60), count, 20, capacity=1200)
    assert counts.max() == 1
    assert (counts.sum((1, 2)) == count).all()
    assert ((np.diff(counts, axis=1, prepend=0) == 1).sum(1) == 1).all()
    assert counts.sum(2).min() > 0


@pytest.mark.parametrize(("shape", "count"), [((70, 50), 1), ((70, 50), 400), ((9, 7), 63), ((1, 30), 12)])
def test_the_closest_pairs_are_those_of_all_distances(shape, count):
    random, find = np.random.default_rng(0), jax.jit(closest, static_argnums=2)
    # Evenly spread, crowded into one square of the grid, and far apart.
    for size, gap in [(1, 0)] * 10 + [(0.01, 0), (0.2, 0.8)]:
        first, second = size * random.random((shape[0], 2)), gap + size * random.random((shape[1], 2))
        nearest = np.argsort(np.linalg.norm(first[:, None] - second[None], axis=-1), axis=None)[:count]
        np.testing.assert_array_equal(find(first, second, count), np.unravel_index(nearest, shape))


def test_near_pairs_do_not_depend_on_their_padding():
    tight, padded = (sample(near_pairs, SHAPE, 200, 5, capacity=capacity) for capacity in (200, 700))
    np.testing.assert_array_equal(tight, padded)
    assert (tight.max(), *set(tight.sum((1, 2)))) == (1, 200)


def test_outliers_are_uniform_up_to_the_largest_entry_and_change_nothing_else():
    clean, spoilt = drawn(noise=0.1), drawn(noise=0.1, outliers=0.3)
    largest = np.abs(dense(clean.truth)[clean.rows, clean.cols][clean.mask]).max()
    errors = np.asarray(spoilt.values - clean.values)[clean.mask]
    assert scipy.stats.binomtest(np.count_nonzero(errors), len(errors), 0.3).pvalue > 1e-3
    assert scipy.stats.kstest(errors[errors != 0] / largest, "uniform", (-1, 2)).pvalue > 1e-3
    assert 0.95 * largest < np.abs(errors).max() <= largest


def test_structured_patterns_sample_zeros_at_their_own_rate():
    problem = random_problem(KEY, SHAPE, RANK, zero_rate=0.2, nonzero_rate=0.9)
    matrix, (rows, cols, values) = dense(problem.truth), problem.observed.to_entries()
    assert np.sum(values == 0) == round(0.2 * np.sum(matrix == 0))
    assert np.sum(values > 0) == round(0.9 * np.sum(matrix > 0))
    np.testing.assert_allclose(values, matrix[rows, cols])
    assert np.mean(problem.truth.left > 0) == pytest.approx(0.3, abs=0.12)
    assert np.mean(problem.truth.right > 0) == pytest.approx(0.5, abs=0.15)


@pytest.mark.parametrize(
    ("settings", "expected"),
    [
        ({"spectrum": "flat"}, [1, 1, 1]),
        ({"condition": 100}, [100, 10, 1]),
        ({"spectrum": "linear", "condition": 9}, [9, 5, 1]),
        ({"spectrum": [2, 7, 4]}, [7, 4, 2]),
    ],
)
def test_the_matrix_has_its_spectrum_and_entries_of_unit_size(settings, expected):
    matrix = dense(drawn(**settings).truth)
    found = np.linalg.svd(matrix, compute_uv=False)[:RANK]
    np.testing.assert_allclose(found / found[-1], np.divide(expected, expected[-1]))
    assert np.mean(matrix**2) == pytest.approx(1)


def test_the_stepped_spectrum_has_a_plateau():
    values = spectra.stepped(30, 1e10)
    np.testing.assert_allclose(values[[0, *range(10, 20), 29]], [1e10, *[1e5] * 10, 1])
    assert (np.diff(values[:11]) < 0).all()
    assert (np.diff(values[19:]) < 0).all()


def test_power_law_factors_scale_the_lines():
    plain, scaled = (dense(drawn(decay=decay).truth) for decay in (0, 0.8))
    expected = plain * np.outer(np.arange(1, 41), np.arange(1, 31)) ** -0.8
    np.testing.assert_allclose(scaled, expected / np.sqrt(np.mean(expected**2)), atol=1e-12)


def test_noise_is_relative_and_the_error_is_the_dense_one():
    problem = drawn(noise=0.1)
    matrix, (rows, cols, values) = dense(problem.truth), problem.observed.to_entries()
    assert len(values) == 5 * 3 * 67
    assert scipy.stats.kstest((values - matrix[rows, cols]) / 0.1, "norm").pvalue > 1e-3
    other = jc.LowRank(problem.truth.left[:, :2], problem.truth.right[:, 1:])
    assert problem.error(other) == pytest.approx(np.linalg.norm(dense(other) - matrix) / np.linalg.norm(matrix))


def test_problems_under_vmap_are_those_of_their_keys():
    keys = jax.random.split(KEY, 3)

    def make(key):
        return random_problem(key, SHAPE, RANK, oversampling=1, noise=0.1, pattern="uniform")

    batch, single = jax.vmap(make)(keys), make(keys[2])
    np.testing.assert_array_equal(batch.rows[2], single.rows)
    np.testing.assert_allclose(batch.values[2], single.values, atol=1e-12)
    assert not np.array_equal(batch.rows[0], batch.rows[1])


@pytest.mark.parametrize("pattern", ["covering", "near-pairs"])
def test_nothing_is_the_size_of_the_matrix(pattern):
    def trial(key):
        problem = random_problem(key, (10**6, 10**6), 2, oversampling=2, pattern=pattern)
        return problem.error(problem.truth), problem.observed

    assert "1000000,1000000" not in (program := str(jax.make_jaxpr(trial)(KEY)))
    assert "1000000000000]" not in program


def test_a_grid_has_each_meaningful_combination_once():
    points = grid(shape=SHAPE, rank=2, oversampling=[1.2, 0.4 * 3], factors=["gaussian", "power-law"], decay=[0.2, 0.4])
    assert [(point.oversampling, point.decay) for point in points] == [(1.2, None), (1.2, 0.2), (1.2, 0.4)]
    (point,) = grid(shape=SHAPE, rank=2, fraction=0.34)
    assert (point.count, point.oversampling) == (408, 3)


@pytest.mark.parametrize(
    ("settings", "message"),
    [
        ({"rank": 31}, "rank at most 30"),
        ({"rank": 2.5}, "rank must be an integer"),
        ({"shape": 40}, "shape must be a pair"),
        ({"oversampling": [2, 6]}, "has only 1,200. Use at most 5.9701"),
        ({"oversampling": 0.5}, "takes 120 to give every line 3.*or the uniform pattern"),
        ({"oversampling": 0, "pattern": "uniform"}, "Raise the oversampling"),
        ({"oversampling": float("nan")}, "oversampling must be finite"),
        ({"oversampling": []}, "empty list"),
        ({"oversampling": None}, "either oversampling"),
        ({"fraction": 0.5}, "either oversampling"),
        ({"condition": 0.5}, "condition must be finite and at least 1"),
        ({"outliers": 5}, "outliers must be between 0 and 1"),
        ({"noise": -1}, "noise must be"),
        ({"spectrum": "flat", "condition": 10}, "condition has no effect"),
        ({"spectrum": [3, 1]}, "3 singular values"),
        ({"spectrum": [3, 1, 0]}, "singular value must be"),
        ({"pattern": "band"}, "pattern must be one of"),
        ({"zero_rate": 0.5, "nonzero_rate": 0.5}, "oversampling has no effect"),
        ({"oversampling": None, "zero_rate": 0.5}, "needs both"),
        ({"oversampling": None, "zero_rate": 0, "nonzero_rate": 0}, "no entry"),
        ({"oversampling": None, "zero_rate": 1, "nonzero_rate": 1, "factors": "gaussian"}, "give no zeros"),
        ({"oversample": 2}, "oversample is not a setting"),
        ({"noise": [0, 1]}, "one value for each setting"),
    ],
)
def test_impossible_settings_are_refused(settings, message):
    with pytest.raises((ValueError, TypeError), match=message):
        random_problem(KEY, **{"shape": SHAPE, "rank": RANK, "oversampling": 2} | settings)
