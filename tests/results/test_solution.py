"""A solution as an array and as a batch, and frames as data."""

import jax
import numpy as np
import pandas as pd
import polars as pl
import pytest
from numpy.testing import assert_allclose, assert_array_equal

import jaxcomp as jc
from tests.problems import RANK, SHAPE, easy, truth, with_holes

pytestmark = pytest.mark.float64

NAMES = [f"c{number}" for number in range(SHAPE[1])]
FRAME = pd.DataFrame(with_holes(easy()), columns=NAMES)


@pytest.fixture(scope="module")
def fit():
    return jc.complete(FRAME, RANK)


def test_a_solution_is_an_array(fit):
    assert_array_equal(np.asarray(fit), fit.todense(), strict=True)
    assert np.array(fit.matrix, np.float32).dtype == np.float32
    with pytest.raises(TypeError, match=r"solution\.at"):
        fit[0]


def test_a_batch_prints_and_has_members(fit):
    failed = jax.tree.map(lambda x: x + 2 * (x.dtype.kind == "i"), fit)
    batch = jax.tree.map(lambda *xs: np.stack(xs).reshape(2, 3, *xs[0].shape), *[fit] * 5, failed)
    assert repr(batch) == "Solution(batch=(2, 3), shape=(130, 90), converged=5, max_steps=1)"
    assert repr(batch[0, 1]) == repr(fit)
    assert [member.status for member in batch[-1]] == [0, 0, jc.Status.MAX_STEPS]
    assert batch[~batch.converged].steps.shape == (1,)
    assert np.asarray(batch).shape == (2, 3, *SHAPE)
    assert_array_equal(jax.jit(lambda index: batch[index][0].todense())(1), fit.todense())


def test_a_blank_state_has_not_converged():
    assert not jc.nn.Completion(2).init_state(np.ones((3, 8, 6))).converged.any()


@pytest.mark.parametrize("kind", ["Float64", object])
def test_pandas_na_is_missing(fit, kind):
    frame = FRAME.astype("Float64").astype(kind)
    assert frame.iloc[0].isna().any()
    assert_array_equal(jc.complete(frame, RANK).todense(), fit.todense())


def test_new_rows_are_matched_by_label(fit, tmp_path):
    jc.save(tmp_path / "fit", fit)
    shuffled = FRAME[:3][np.random.default_rng(0).permutation(NAMES)]
    for rows in (shuffled, shuffled.iloc[:, 9:], pl.from_pandas(shuffled), pd.DataFrame(FRAME[:3].to_numpy())):
        assert_allclose(jc.load(tmp_path / "fit").extend(rows).todense(), truth(easy())[:3], atol=1e-8)
    assert_allclose(fit.extend(shuffled).extend(shuffled.iloc[0]).todense(), truth(easy())[:1], atol=1e-8)
    with pytest.raises(ValueError, match="column 'other', which the data do not have"):
        fit.extend(shuffled.rename(columns={"c4": "other"}))
    with pytest.raises(ValueError, match="other labels"):
        fit.extend(jc.Observations.from_dense(shuffled))


def test_masks_and_new_values_are_matched_by_label():
    observed = jc.Observations.from_dense(FRAME.fillna(0), FRAME.notna()[NAMES[::-1]])
    assert_array_equal(observed.with_values(2 * FRAME[NAMES[::-1]]).todense(), 2 * FRAME.fillna(0))


def test_new_rows_that_an_exact_fit_misses_have_not_converged_and_get_honest_intervals(fit):
    assert fit.extend(FRAME[:3]).status is jc.Status.CONVERGED
    noise = np.random.default_rng(0).standard_normal((2, *SHAPE)) * (np.arange(SHAPE[0]) > 0)[None, :, None]
    extended = fit.extend(with_holes(easy()) + noise[0])
    assert extended.status is jc.Status.SETTLED
    low, high = extended.interval(*np.indices(SHAPE))
    measured = truth(easy()) + noise[1]
    assert 0.86 < np.mean((low < measured) & (measured < high)) < 0.94
    assert np.max(high[0] - low[0]) < 1e-4


@pytest.mark.filterwarnings("ignore::jaxcomp.UndeterminedWarning", "ignore::jaxcomp.ConvergenceWarning")
def test_a_list_of_entries_is_not_silently_a_matrix():
    rows, cols, values = (each[:1500] for each in easy()[:3])
    solver = jc.ScaledASD(max_steps=1)
    for data in (pd.DataFrame({"x": values, "a": rows, "b": cols}), np.c_[rows, cols, values]):
        with pytest.warns(UserWarning, match="from_entries"):
            jc.complete(data, 1, solver=solver)
    with pytest.warns(UserWarning, match="from_entries"), pytest.raises(TypeError, match="'ann'"):
        jc.complete(pd.DataFrame({"user": ["ann", "bo"], "item": [1, 2], "stars": [5, 3]}), 1)
    jc.complete(np.random.default_rng(0).integers(1, 6, (1500, 3)), 1, solver=solver)


@pytest.mark.parametrize("offset", [3e6, 1e9])
@pytest.mark.parametrize("by_column", [False, True])
def test_variation_that_float32_loses_beside_an_offset_warns(offset, by_column):
    data = with_holes(easy()) + offset * (1 + by_column * np.linspace(0, 1, SHAPE[1]))
    with jax.enable_x64(False), pytest.warns(UserWarning, match="offset.*jax_enable_x64"):
        jc.complete(data, RANK + 1)


@pytest.mark.parametrize(("offset", "error"), [(100, 0.01), (1e4, 0.03), (1e5, 0.3)])
@pytest.mark.parametrize("by_column", [False, True])
def test_an_offset_that_float32_can_hold_does_not_warn(offset, error, by_column):
    offset = offset * (1 + by_column * np.linspace(0, 1, SHAPE[1]))
    with jax.enable_x64(False):
        found = np.asarray(jc.complete(with_holes(easy()) + offset, RANK + 1))
    assert_allclose(found, truth(easy()) + offset, atol=error)
