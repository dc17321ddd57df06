"""Holes that are not at random: the fills are right, or their intervals and a warning say that they may not be."""

import re
import warnings
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path

import numpy as np
import pytest
import threadpoolctl
from numpy.testing import assert_allclose

import jaxcomp as jc
from jaxcomp.sklearn import LowRankImputer
from jaxcomp.tables import filler, held_out
from jaxcomp.tables.models.gaussian import Gaussian, Rows
from jaxcomp.tables.models.overlap import Overlap
from tests.tables.test_impute import rms, table


def two_sources(truth, shared):
    (rows, cols), start = np.indices(truth.shape), (truth.shape[1] - shared) // 2
    return np.where(np.where(rows < len(truth) // 2, cols >= start + shared, cols < start), np.nan, truth)


def coverage(truth, holes, low, high):
    return np.mean(((low <= truth) & (truth <= high))[np.isnan(holes)])


def thermometers():
    random = np.random.default_rng(0)
    return np.linspace(-12, 20, 150)[:, None] + [1, -2, 3, 0] + 0.2 * random.standard_normal((150, 4))


def test_columns_that_share_no_rows_get_the_covariance_of_greatest_entropy():
    truth, _ = table((40, 6), noise=1)
    fitted = Gaussian(truth.mean(0), np.cov(truth.T))
    is_apart, completed = Overlap.of(Rows(two_sources(truth, 2)), fitted, 2)
    assert is_apart.sum() == 8
    assert_allclose(completed.covariance[~is_apart], fitted.covariance[~is_apart], atol=1e-6)
    assert_allclose(completed.precision[is_apart], 0, atol=1e-9)


@pytest.mark.parametrize(("shared", "noise"), [(0, 0.1), (1, 0), (1, 0.1), (2, 0)])
def test_sources_that_share_too_little_get_wide_intervals_and_a_warning(shared, noise):
    truth, _ = table((100, 9), noise=noise)
    if shared == 2:
        truth[:, 4] = 32 + 1.8 * truth[:, 3]  # the same quantity twice
    holes = two_sources(truth, shared)
    with pytest.warns(jc.UndeterminedWarning, match="do not determine"):
        _, low, high = jc.impute(holes, interval=0.9)
    assert 0.8 < coverage(truth, holes, low, high) < 0.98


def test_sources_that_share_enough_are_filled_exactly():
    truth, _ = table((100, 9))
    assert_allclose(jc.impute(two_sources(truth, 2), interval=0.9), [truth] * 3, atol=5e-3)


def test_a_wide_table_is_warned_of_as_complete_would(monkeypatch):
    monkeypatch.setattr(filler, "MAX_NARROW_COLUMNS", 50)
    truth, _ = table((130, 90), noise=0.1)
    holes = two_sources(truth, 0)
    with pytest.warns(jc.UndeterminedWarning, match="do not determine"):
        _, low, high = jc.impute(holes, interval=0.9)
    assert coverage(truth, holes, low, high) > 0.8


def test_a_tie_does_not_make_a_column_with_too_few_values_exact():
    truth, _ = table((60, 6), rank=3)
    truth[:, 2] = 2.54 * truth[:, 1]
    holes = np.where((np.arange(60) > 2)[:, None] & (np.arange(6) == 0), np.nan, truth)
    with pytest.warns(jc.UndeterminedWarning, match="in column 0 "):
        _, low, high = jc.impute(holes, interval=0.9)
    assert coverage(truth, holes, low, high) > 0.8


@pytest.mark.parametrize("digits", [0, 2])
def test_fills_pass_the_known_range_with_intervals_that_widen(digits):
    truth = thermometers().round(digits)  # whole degrees pile up at the end of the range
    holes = np.where((truth < 0) & [False, False, False, True], np.nan, truth)
    filled, low, high = jc.impute(holes, interval=0.9)
    assert_allclose(filled, truth, atol=0.7 + 10.0**-digits)
    assert coverage(truth, holes, low, high) > 0.8
    widths = (high - low)[np.isnan(holes)]
    assert widths[0] > 1.5 * widths[-1]


def test_a_guessed_limit_yields_to_a_new_row_and_a_given_one_does_not():
    truth = thermometers()
    cold = [[*truth[0, :3], np.nan]]
    assert_allclose(LowRankImputer().fit(truth[80:]).transform(cold), truth[:1], atol=0.7)
    assert LowRankImputer(bounds=(0, None)).fit(truth[80:]).transform(cold)[0, 3] == 0


def test_the_report_says_when_a_limit_acted(capsys):
    latent, holes = table((100, 6), noise=0.5)
    filled = jc.impute(np.clip(np.round(3 + 1.5 * (holes - latent.mean(0))), 1, 5), report=True)
    count = np.isin(filled[np.isnan(holes)], [1, 5]).sum()
    assert f"Held {count} fills at a limit" in capsys.readouterr().err


@pytest.mark.filterwarnings("ignore::jaxcomp.UndeterminedWarning")  # the late years are unlike any that it has
def test_a_series_that_ends_early_follows_a_later_fall_of_the_others():
    random, years = np.random.default_rng(0), np.linspace(0, 1, 30)[:, None]
    truth = 120 + random.uniform(10, 60, 25) * np.sin(5 * years - 0.5) * years + random.normal(0, 8, 25) * years
    truth += 0.5 * random.standard_normal(truth.shape)
    holes = np.where((years > 0.6) & (np.arange(25) == 0), np.nan, truth)
    fall = np.nanmin(holes[:, 0]) - truth[-1, 0]
    assert fall > 20
    assert_allclose([jc.impute(holes), jc.impute(holes.T).T], [truth] * 2, atol=fall / 4)


@pytest.mark.parametrize("size", [2, 100])
def test_junk_rows_are_named_and_not_learned_from(size):
    truth, holes = table((200, 8), noise=0.05, missing=0.1)
    junk = truth.mean(0) + size * np.random.default_rng(1).standard_normal((6, 8))
    junk[0, 0] = np.nan
    with pytest.warns(UserWarning, match="6 rows look wrong in most cells: row 0; row 1;"):
        filled, low, high = jc.impute(np.r_[junk, holes], interval=0.9)
    assert_allclose(filled[6:], jc.impute(holes), atol=0.02)
    assert high[0, 0] - low[0, 0] > size / 2


def test_held_out_cells_are_blocks_at_the_edge_of_a_block():
    truth = thermometers()
    is_hole = (np.arange(150) < 40)[:, None] & [False, False, True, True]
    hidden, tested = held_out.like_holes(np.where(is_hole, np.nan, truth), is_hole)
    assert np.array_equal(np.unique(hidden, axis=0), np.unique(is_hole, axis=0))
    assert 40 <= np.nonzero(tested)[0].min() < np.nonzero(tested)[0].max() < 75


@pytest.mark.parametrize("is_block", [True, False])
def test_the_reported_error_is_that_of_the_holes(is_block, capsys):
    truth, holes = table((300, 8), rank=3, noise=0.1, missing=0.5)
    if is_block:
        holes = np.where((np.arange(300) < 100)[:, None] & (np.arange(8) > 1), np.nan, truth)
    error = rms(((jc.impute(holes, report=True) - truth) / truth.std(0))[np.isnan(holes)])
    assert_allclose(float(re.search(r"held-out cells: (\S+)", capsys.readouterr().err)[1]), error, rtol=0.35)


def test_threads_leave_the_process_as_it_was():
    holes = table((30, 4))[1]
    jc.impute(holes)
    with threadpoolctl.threadpool_limits(2, "blas"):
        before = list(warnings.filters), threadpoolctl.threadpool_info()
        with ThreadPoolExecutor(4) as pool:
            assert rms(np.ptp(list(pool.map(jc.impute, [holes] * 8)), 0)) == 0
        assert (warnings.filters, threadpoolctl.threadpool_info()) == before


def test_the_library_never_changes_the_filters_of_warnings():
    files = Path(jc.__file__).parent.rglob("*.py")
    assert not [file for file in files if re.search("catch_warnings|simplefilter|filterwarnings", file.read_text())]
