"""Fills respect each column's distribution, and cells that do not are named."""

import numpy as np
import pytest
import scipy.special
import scipy.stats
from numpy.testing import assert_allclose, assert_array_equal

import jaxcomp as jc
from jaxcomp.tables import filler
from jaxcomp.tables.models import curves
from jaxcomp.tables.models.gaussian import Gaussian, Rows
from jaxcomp.tables.models.mixtures import Mixture
from tests.tables.test_impute import rms, table


def example(is_wide):
    """The wide one has the shape of other tests' problems, and so shares their compilation."""
    truth, holes = table((130, 90), noise=0.2, missing=0.5) if is_wide else table((200, 10), noise=0.1)
    return truth - truth.mean(0), holes - truth.mean(0)


@pytest.mark.parametrize("is_wide", [False, True])
def test_log_normal_data_are_filled_as_if_logarithms_were_taken(is_wide, monkeypatch):
    monkeypatch.setattr(filler, "MAX_NARROW_COLUMNS", 50)
    logs, holes = example(is_wide)
    hidden = np.isnan(holes)
    filled, low, high = (part[hidden] for part in jc.impute(np.exp(holes), interval=0.9))
    assert rms(np.log(filled) - logs[hidden]) < 1.05 * rms((jc.impute(holes) - logs)[hidden])
    assert low.min() > 0
    assert np.mean(filled - low < high - filled) > 0.99
    assert 0.83 < np.mean((np.log(low) < logs[hidden]) & (logs[hidden] < np.log(high))) < 0.96


@pytest.mark.filterwarnings("ignore:1 known cell looks wrong")  # the far end of a very long tail
def test_columns_have_curves_of_their_own():
    latent, holes = table((400, 8), noise=0.1)
    latent, holes = ((part - latent.mean(0)) / latent.std(0) for part in (latent, holes))

    def bent(z):
        return np.c_[np.exp(z[:, :2]), -np.exp(-z[:, 2:4]), np.sinh(2 * z[:, 4:6]), z[:, 6:]]

    straight = (jc.impute(bent(holes)) - latent)[:, 6:]
    assert rms(straight) < 1.3 * rms((jc.impute(holes) - latent)[:, 6:])


def test_an_exact_table_of_skewed_columns_stays_exact():
    random = np.random.default_rng(0)
    truth = np.exp(1.5 * random.standard_normal((80, 2))) @ random.random((2, 8))
    assert_allclose(jc.impute(np.where(random.random(truth.shape) < 0.1, np.nan, truth)), truth, atol=1e-4)


def test_fills_stay_on_their_scale_unless_bounds_widen_it():
    latent, holes = table((200, 8), noise=0.5)
    answers = np.clip(np.round(3 + 1.5 * (holes - latent.mean(0))), 1, 5)
    answers[:, 0] = np.maximum(holes - latent.mean(0), 0)[:, 0]
    parts = np.array(jc.impute(answers, interval=0.99))
    assert (parts[..., 0].min(), parts[..., 1:].min(), parts[..., 1:].max()) == (0, 1, 5)
    assert jc.impute(answers, interval=0.99, bounds=(-9, 9))[2][:, 1:].max() > 5


def test_every_curve_rises_and_has_its_inverse_and_slope():
    values = np.sort(np.random.default_rng(0).gamma(2, size=50))
    inner = (values[1:] + values[:-1]) / 2
    for curve in curves.candidates(values):
        assert_allclose(curve.inverse(curve.forward(values)), values)
        assert np.all(np.diff(curve.forward(np.r_[-100, values, 100])) > 0)
        slopes = (curve.forward(inner + 1e-7) - curve.forward(inner - 1e-7)) / 2e-7
        assert_allclose(curve.log_slope(inner), np.log(slopes), atol=1e-5)


def test_leaving_one_out_is_hiding_it():
    truth, holes = table((12, 5), noise=0.5, missing=0.3)
    model = Gaussian(truth.mean(0), np.cov(truth.T))
    found = np.array(Rows(holes).leave_one_out(model))
    for col in range(5):
        hidden = Rows(np.where(np.arange(5) == col, np.nan, holes)).predict(model)
        assert_allclose(found[..., col], np.array(hidden)[..., col])


def test_a_mixture_follows_bayes_rule():
    parts = [Gaussian(np.array([mean, 5.0 * mean]), np.diag([spread**2, 1.0])) for mean, spread in [(0, 1), (2, 3)]]
    odds = scipy.stats.norm.logpdf(1, [0, 2], [1, 3]) + np.log([3, 1])
    found = Mixture(parts, np.array([3, 1])).predict(Rows(np.array([[1, np.nan]])))
    assert_allclose(found, [[1, scipy.special.softmax(odds) @ [0, 10]]])


def test_clusters_are_filled_better_than_any_one_gaussian_could():
    random = np.random.default_rng(0)
    truth = np.vstack([table((150, 8), rank=1, noise=0.1, seed=seed)[0] for seed in range(4)])
    holes = np.where(random.random(truth.shape) < 0.3, np.nan, truth)
    best_single, _ = Rows(holes).predict(Gaussian(truth.mean(0), np.cov(truth.T)))
    assert rms(jc.impute(holes) - truth) < 0.6 * rms(best_single - truth)


@pytest.mark.parametrize("is_wide", [False, True])
def test_wrong_cells_are_named_kept_and_not_learned_from(is_wide, monkeypatch):
    monkeypatch.setattr(filler, "MAX_NARROW_COLUMNS", 50)
    truth, holes = example(is_wide)
    rows, cols = (part[:: len(part) // 7] for part in np.nonzero(~np.isnan(holes)))
    spoiled = holes.copy()
    spoiled[rows, cols] += 8 * truth.std()
    with pytest.warns(UserWarning, match=f"{len(rows)} known cells look wrong") as caught:
        filled = jc.impute(spoiled)
    assert all(f"row {row} of {col} is" in str(caught[0].message) for row, col in zip(rows, cols, strict=True))
    assert_array_equal(filled[rows, cols], spoiled[rows, cols])
    assert rms((filled - truth)[np.isnan(holes)]) < 1.1 * rms((jc.impute(holes) - truth)[np.isnan(holes)])
