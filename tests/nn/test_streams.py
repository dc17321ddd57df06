"""Streams as users have them, in float32: in any units, with offsets and with bad batches. All share one shape."""

import pickle
from pathlib import Path

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
import pytest
from numpy.testing import assert_allclose

import jaxcomp as jc
from jaxcomp.backend import limits
from tests import minibatches
from tests.measured import CUTS

STEPS, BATCH, COLS, RANK, NOISE = 150, 32, 40, 4, 0.1
CELLS = np.indices((BATCH, COLS))
UNITS, OFFSETS = np.geomspace(1e-3, 1e3, COLS), 1000 * np.random.default_rng(1).standard_normal(COLS)


class Normal(jc.likelihoods.Likelihood):
    def log_prob(self, values, latent):
        return jax.scipy.stats.norm.logpdf(values, latent, NOISE)


@pytest.fixture(autouse=True)
def _float32():
    with jax.enable_x64(False):
        yield


def rms(errors):
    return np.sqrt(np.mean(np.square(errors)))


def planted(rank=3, steps=STEPS, seen=0.4):
    """The truth, the data, and the error of least squares on the true columns."""
    random = np.random.default_rng(0)
    truth = random.standard_normal((steps, BATCH, rank)) @ random.standard_normal((rank, COLS)) / rank**0.5
    data = np.where(random.random(truth.shape) < seen, truth + NOISE * random.standard_normal(truth.shape), np.nan)
    return truth, data, NOISE * (RANK / (seen * COLS - RANK - 1)) ** 0.5


@eqx.filter_jit
def _scan(layer, state, data, weights):
    return jax.lax.scan(lambda state, rows: layer(rows[0], state, weights=rows[1])[::-1], state, (data, weights))


def run(data, weights=1.0, likelihood=None, state=None):
    """The last state, and each batch's solution."""
    layer = jc.nn.Factorization(COLS, RANK, likelihood)
    return _scan(layer, state or layer.init_state(), jnp.asarray(data), jnp.asarray(weights * np.ones(data.shape)))


def filled(solutions):
    return np.asarray(solutions.matrix.left, float) @ np.asarray(solutions.matrix.right, float).swapaxes(-1, -2)


ROW_OFFSETS = 3e4 * np.random.default_rng(2).standard_normal((STEPS, BATCH, 1))
MEASURES = {
    "units": (UNITS, 0),
    "offsets": (1, OFFSETS),
    "both": (UNITS, UNITS * OFFSETS),
    "one offset": (1, 3e4),
    "offsets of rows": (1, ROW_OFFSETS),
    "tiny": (1e-20, 0),
    "huge": (1e20, 0),
}


@pytest.mark.parametrize(("unit", "offset"), MEASURES.values(), ids=MEASURES)
def test_any_units_and_offsets(unit, offset):
    truth, data, best = planted()
    solutions = run(data * unit + offset)[1]
    assert solutions.matrix.left.shape == (STEPS, BATCH, RANK)
    assert solutions.converged[1:].all()
    assert rms(((filled(solutions) - offset) / unit - truth)[-50:]) < 1.3 * best


def test_prior_means_serve_beside_offsets():
    truth, data, best = planted()
    layer, data[-1, 0] = jc.nn.Factorization(COLS, RANK), np.nan
    state, expected = layer.init_state(), np.random.default_rng(4).standard_normal((BATCH, RANK), "f") / 10
    for rows in data + OFFSETS:
        solution, state = layer(jnp.asarray(rows), state, prior_mean=expected)
    assert_allclose(solution.matrix.left[0], expected[0], atol=1e-6)
    assert rms((filled(solution) - OFFSETS - truth[-1])[1:]) < 1.5 * best


def test_a_rank_with_nothing_to_spare_serves_units():
    truth, data, best = planted(RANK)
    assert rms((filled(run(data * UNITS)[1]) / UNITS - truth)[-50:]) < 1.3 * best


def test_intervals_new_rows_and_saved_fits_are_in_the_units_of_each_column(tmp_path):
    truth, data, best = planted()
    jc.save(tmp_path / "fit.npz", run((data + OFFSETS / 10) * UNITS)[1][-1])
    solution = jc.load(tmp_path / "fit.npz")
    fresh = (truth + NOISE * np.random.default_rng(3).standard_normal(truth.shape) + OFFSETS / 10) * UNITS
    for step, found in (-1, solution), (0, solution.extend((data[0] + OFFSETS / 10) * UNITS)):
        assert rms(np.asarray(found) / UNITS - OFFSETS / 10 - truth[step]) < 1.5 * best
        low, high = found.interval(*CELLS)
        for half in np.split((low < fresh[step]) & (fresh[step] < high), 2, 1):
            assert 0.84 < half.mean() < 0.96


def test_constant_columns_and_columns_that_come_late():
    truth, data, best = planted()
    truth[..., :2], data[..., :2], data[:60, :, 2:6] = [7, 0], 0 * data[..., :2] + [7, 0], np.nan
    unit = np.r_[1, 1, 1e3, 1e3, 1e-3, 1e-3, np.ones(COLS - 6)]
    solutions = run(data * unit)[1]
    errors = (filled(solutions) / unit - truth)[-50:]
    assert solutions.converged[1:].all()
    assert rms(errors[..., :2]) < 1e-3
    assert max(rms(errors[..., 2:6]), rms(errors[..., 6:])) < 1.5 * best


IS_FIRST = np.arange(BATCH * COLS).reshape(BATCH, COLS) == 0
FAULTS = {
    "typo": lambda rows: np.where(IS_FIRST, 99999, rows),
    "huge typo": lambda rows: np.where(IS_FIRST, 3e38, rows),
    "zeros": lambda rows: 0 * rows,
    "constant": lambda rows: 0 * rows + 5,
    "empty": lambda rows: np.nan * rows,
    "one entry": lambda rows: np.where(IS_FIRST, 1e-3, np.nan),
    "larger": lambda rows: 20 * rows,
    "far larger": lambda rows: 1e20 * rows,
    "far smaller": lambda rows: 1e-20 * rows,
    "other units": lambda rows: UNITS * rows,
}


@pytest.mark.parametrize("step", [0, 80])
@pytest.mark.parametrize("fault", FAULTS)
def test_a_bad_batch_does_no_lasting_harm(fault, step):
    truth, data, best = planted()
    data[step] = FAULTS[fault](data[step])
    found = filled(run(data)[1])
    assert np.isfinite(found).all()
    assert rms((found - truth)[-50:]) < 1.3 * best


def test_a_typo_spoils_not_even_its_own_row():
    truth, data, best = planted()
    data[-1, 0, 0] = 99999
    assert rms((filled(run(data)[1]) - truth)[-1, 0]) < 3 * best


def test_it_begins_again_when_the_units_have_changed_for_good_and_says_so():
    truth, data, best = planted()
    data[:60] *= 1e-6
    state, solutions = run(data)
    assert solutions[60].status is jc.Status.SUSPECT
    assert rms((filled(solutions) - truth)[-50:]) < 1.3 * best
    with pytest.warns(jc.ConvergenceWarning, match="far larger or smaller"):
        jc.nn.Factorization(COLS, RANK)(jnp.asarray(data[0]), state, update=False)


def test_an_update_that_would_overflow_is_skipped_aloud():
    _, data, _ = planted()
    layer, state = jc.nn.Factorization(COLS, RANK), run(data)[0]
    with pytest.warns(jc.ConvergenceWarning, match="passed over"):
        solution, new = layer(jnp.asarray(data[0]), state, prior_mean=jnp.full((BATCH, RANK), 1e30))
    assert solution.status is jc.Status.DIVERGED
    assert np.isfinite(solution.todense()).all()
    assert eqx.tree_equal(new[:4], state[:4])


@pytest.mark.parametrize("weight", [1e-37, 1e37])
def test_equal_weights_a_scale_and_the_order_of_rows_change_nothing(weight):
    _, data, _ = planted()
    assert_allclose(filled(run(1e3 * data[:, ::-1], weight)[1])[1:, ::-1] / 1e3, filled(run(data)[1])[1:], atol=0.02)


def test_a_long_stream_does_not_wear():
    truth, data, best = planted(steps=30 * STEPS)
    state = None
    for part in np.split(data + OFFSETS, 30):
        state, solutions = run(part, state=state)
    assert state.steps == len(data)
    assert rms(filled(solutions) - OFFSETS - truth[-STEPS:]) < 1.2 * best


@pytest.mark.parametrize("kind", [jc.likelihoods.Bernoulli, jc.likelihoods.Poisson])
def test_values_that_are_all_zero_are_predicted_so(kind):
    assert run(0 * planted()[1], likelihood=kind())[1][-1].predict(*CELLS).max() < 0.02


def test_votes_that_are_all_alike_or_separable():
    truth, data, _ = planted(2)
    assert run(0 * data + 1, likelihood=jc.likelihoods.Bernoulli())[1][-1].predict(*CELLS).min() > 0.98
    found = run(0 * data + (truth > 0), likelihood=jc.likelihoods.Bernoulli())[1][-1].predict(*CELLS)
    assert np.mean((found > 0.5) == (truth[-1] > 0)) > 0.93


@pytest.mark.parametrize(("steps", "levels"), [(1, (3, 3)), (50, (2, 4))])
def test_levels_that_the_first_batches_lack_are_learned(steps, levels):
    _, data, _ = planted(2)
    stars = 0 * data + 1 + np.searchsorted(CUTS, 3 * data)
    expected = run(stars, likelihood=jc.likelihoods.Ordinal())[1][-1].predict(*CELLS)
    stars[:steps] = np.clip(stars[:steps], *levels)
    assert rms(run(stars, likelihood=jc.likelihoods.Ordinal())[1][-1].predict(*CELLS) - expected) < 0.1


@pytest.mark.parametrize("fault", ["zeros", "typo"])
def test_the_range_of_a_likelihood_of_ones_own_is_learned_again(fault):
    truth, data, best = planted()
    data[0] = FAULTS[fault](data[0])
    assert rms(run(data[:40], likelihood=Normal())[1][-1].predict(*CELLS) - truth[39]) < 1.5 * best


def test_a_state_of_the_last_release_goes_on_learning():
    with jax.enable_x64(True):
        layer, state = pickle.loads((Path(__file__).parents[1] / "releases/febed31/stream.pickle").read_bytes())
        truth, data, _ = (x if np.ndim(x) == 0 else x[..., : layer.cols] for x in planted(2, seen=0.8))
        solutions = _scan(layer, state, jnp.asarray(data), None)[1]
    assert rms((filled(solutions) - truth)[-20:]) < NOISE


def test_a_state_that_cannot_fit_is_refused(monkeypatch):
    monkeypatch.setattr(limits, "on_device", lambda *_: limits.Cap(4 * 2**30, 0))
    with pytest.raises(ValueError, match=r"1,000,000 columns and rank 64.*GiB"):
        jc.nn.Factorization(10**6, 64).init_state()


def test_members_of_a_vmap_that_share_a_batch_learn_as_one():
    data = (planted(steps=10)[1] + OFFSETS / 100) * UNITS
    layer = jc.nn.Factorization(COLS, RANK, axis_name="parts")

    def of_part(rows):
        return _scan(layer, layer.init_state(), rows, None)[1].todense()[-1]

    found = jax.vmap(of_part, 1, axis_name="parts")(jnp.asarray(data.reshape(10, 2, -1, COLS)))
    assert_allclose(np.vstack(found) / UNITS, filled(run(data)[1])[-1] / UNITS, atol=0.01)


def test_a_network_trains_faster_than_through_beliefs_that_forget_a_fifth_at_each_step():
    """With fixed priors those have an error of 0.124."""
    task = minibatches.Task(rows=12_000, cols=2_000, per_row=50, batch=768)
    assert minibatches.train(minibatches.factorization, task, 100)[0][-1] < 0.124
