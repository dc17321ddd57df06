"""`impute` on arrays and data frames."""

import datetime

import jax
import jax.numpy as jnp
import numpy as np
import pandas as pd
import polars as pl
import pytest
import scipy.sparse
import scipy.stats
from numpy.testing import assert_allclose, assert_array_equal

import jaxcomp as jc
from jaxcomp.tables import filler
from jaxcomp.tables.models.gaussian import Gaussian, Rows
from jaxcomp.tables.units import Summary

nan = np.nan


def table(shape=(80, 10), rank=2, noise=0.0, missing=0.15, seed=0):
    """The truth with its noise, and the same with holes."""
    random = np.random.default_rng(seed)
    truth = random.standard_normal((shape[0], rank)) @ random.standard_normal((rank, shape[1]))
    truth += noise * random.standard_normal(shape) + random.normal(0, 5, shape[1])
    return truth, np.where(random.random(shape) < missing, nan, truth)


def rms(errors):
    return np.sqrt(np.mean(errors**2))


@pytest.mark.parametrize("many", [1, 100])
def test_conditioning_agrees_with_the_textbook(many, monkeypatch):
    monkeypatch.setattr("jaxcomp.tables.models.gaussian.MANY_BLOCKS", many)
    random = np.random.default_rng(0)
    root = random.standard_normal((5, 5))
    mean, covariance = random.standard_normal(5), root @ root.T + np.eye(5)
    values = np.where(random.random((12, 5)) < 0.4, nan, random.standard_normal((12, 5)))
    values[:, 2] = 1
    filled, doubts, deviance = values.copy(), np.zeros((12, 5, 5)), 0
    for row, doubt, seen in zip(filled, doubts, ~np.isnan(values), strict=True):
        gain = covariance[np.ix_(~seen, seen)] @ np.linalg.inv(covariance[np.ix_(seen, seen)])
        row[~seen] = mean[~seen] + gain @ (row - mean)[seen]
        doubt[np.ix_(~seen, ~seen)] = covariance[np.ix_(~seen, ~seen)] - gain @ covariance[np.ix_(seen, ~seen)]
        density = scipy.stats.multivariate_normal(mean[seen], covariance[np.ix_(seen, seen)]).logpdf(row[seen])
        deviance -= 2 * density + seen.sum() * np.log(2 * np.pi)

    rows, model = Rows(values), Gaussian(mean, covariance)
    assert_allclose(rows.predict(model), (filled, np.einsum("naa->na", doubts)), atol=1e-12)
    assert_allclose(rows.moments(model)[1], np.cov(filled.T, bias=True) + doubts.mean(0), atol=1e-12)
    assert_allclose(rows.deviance(model), deviance)


@pytest.mark.parametrize(("shape", "rank"), [((80, 10), 2), ((7, 5), 1), ((20, 30), 3)])
def test_an_exact_table_is_filled_in_any_units(shape, rank):
    truth, holes = table(shape, rank)
    scales = np.geomspace(1e-3, 1e6, shape[1])
    assert_allclose(jc.impute((holes + 1000) * scales) / scales - 1000, truth, atol=1e-5)


@pytest.mark.parametrize("largest", [1e6, 1e200])
def test_units_do_not_change_a_noisy_result(largest):
    _, holes = table(noise=0.3)
    scales = np.geomspace(1 / largest, largest, 10)
    assert_allclose(jc.impute(holes * scales) / scales, jc.impute(holes), atol=1e-6)


def test_the_order_of_columns_does_not_change_the_result():
    _, holes = table(noise=0.3)
    assert_allclose(jc.impute(holes[:, ::-1])[:, ::-1], jc.impute(holes), atol=1e-6)


def test_noisy_cells_get_the_error_of_an_oracle_and_honest_intervals():
    random = np.random.default_rng(1)
    loadings, noise = random.standard_normal((3, 12)), np.geomspace(0.05, 1, 12)
    truth = random.standard_normal((600, 3)) @ loadings + noise * random.standard_normal((600, 12))
    hidden = random.random(truth.shape) < 0.3
    holes = np.where(hidden, nan, truth)
    filled, low, high = jc.impute(holes, interval=0.9)
    oracle, _ = Rows(holes).predict(Gaussian(np.zeros(12), loadings.T @ loadings + np.diag(noise**2)))
    assert rms(filled - truth) < 1.03 * rms(oracle - truth)
    assert 0.87 < np.mean(((low < truth) & (truth < high))[hidden]) < 0.93
    assert_array_equal(filled[~hidden], truth[~hidden])


def test_a_long_table_is_learned_from_a_sample_that_keeps_rare_columns(monkeypatch):
    monkeypatch.setattr(filler, "SAMPLE_CELLS", 0)
    monkeypatch.setattr(filler, "SAMPLE_CELLS_PER_COLUMN", 100)
    monkeypatch.setattr(filler, "BLOCK_CELLS", 5000)
    truth, holes = table((3000, 10), missing=0.05)
    holes[20:, 0] = nan
    assert len(filler.sample(holes)[0]) < 200
    assert_allclose(jc.impute(holes), truth, atol=1e-5)


def test_a_column_with_few_values_is_learned_as_well_as_a_regression_would():
    truth, _ = table((3000, 4), noise=0.05)
    holes = truth.copy()
    holes[15:, 0] = nan
    others = np.c_[np.ones(3000), truth[:, 1:]]
    regression = others @ np.linalg.lstsq(others[:15], truth[:15, 0])[0]
    assert rms(jc.impute(holes)[15:, 0] - truth[15:, 0]) < 1.1 * rms((regression - truth[:, 0])[15:])


def test_a_wide_table_goes_to_the_default_solver_in_float64(monkeypatch):
    monkeypatch.setattr(filler, "MAX_NARROW_COLUMNS", 50)
    truth, holes = table((130, 90), missing=0.5)
    scales = np.geomspace(1e-3, 1e6, 90)
    with jax.enable_x64(False):
        assert_allclose(jc.impute(holes * scales) / scales, truth, atol=1e-7)
        assert not jax.config.jax_enable_x64


def test_ratings_share_their_units_and_measurements_do_not():
    random = np.random.default_rng(0)
    ratings = np.where(random.random((300, 2000)) < 0.02, random.integers(1, 6, (300, 2000)), nan)
    assert not Summary.of_table(ratings).differ_in_units
    assert Summary.of_table(ratings + 100 * (np.arange(2000) < 10)).differ_in_units
    assert Summary.of_table(ratings * np.where(np.arange(2000) < 10, 1e-3, 1)).differ_in_units


def test_pandas_keeps_labels_and_other_columns(capsys):
    a = np.array([3, 1, 4, 1, 5, 9, 2, 6, 5, 3, 5, 8])
    frame = pd.DataFrame(
        {
            "user_id": pd.array([*range(11), None], "Int64"),
            "nullable": pd.array([None, *a[1:]], "Int64"),
            "text": ["x", None, *"abcdefghij"],
            "objects": np.array([6, pd.NA, None, *(2 * a[3:])], object),
            7: np.float32([*(a[:-1] + 0.5), nan]),
            "date": pd.date_range("2020", periods=12),
            "category": pd.Categorical([1, 2, None] * 4),
            "whole": 3 * a,
            "flag": a > 3,
        },
        index=list("llkjihgfedcb"),
    ).rename(columns={"whole": "nullable"})
    before = frame.copy()
    expected = frame.copy()
    expected.isetitem(1, pd.array(a, "Float64"))
    expected.isetitem(3, 2.0 * a)
    expected.isetitem(4, np.float32(a + 0.5))
    pd.testing.assert_frame_equal(jc.impute(frame, report=True), expected)
    pd.testing.assert_frame_equal(frame, before)
    assert "'user_id' (identifier), 'text' (text), 'date' (date), 'category' (category)" in capsys.readouterr().err


def test_polars_nulls_and_nans_are_missing():
    a = [3, 1, 4, 1, 5, 9, 2, 6]
    others = {"name": ["a", None] * 4, "day": [datetime.date(2020, 1, 1)] * 8, "serial": [2**60 + 1, None] * 4}
    frame = pl.DataFrame({**others, "a": [None, *a[1:]], "b": [*(2.0 * x for x in a[:-1]), nan], "c": a})
    filled = jc.impute(frame)
    assert filled.columns == frame.columns
    assert filled.drop("a", "b").equals(frame.drop("a", "b"))
    assert_allclose(filled.select("a", "b").to_numpy(), np.outer(a, [1, 2]), atol=1e-6)


def test_each_kind_of_array_comes_back():
    truth, holes = table()
    masked = jc.impute(np.ma.masked_array(np.nan_to_num(holes, nan=np.inf), np.isnan(holes)))
    assert np.ma.isMaskedArray(masked)
    assert not masked.mask.any()
    on_device, single = jc.impute(jnp.asarray(holes)), jc.impute(holes.astype(np.float32))
    assert isinstance(on_device, jax.Array)
    assert single.dtype == np.float32
    for filled in (masked, on_device, single, jc.impute(np.where(np.isnan(holes), None, holes).tolist())):
        assert_allclose(filled, truth, atol=1e-4)
    whole = np.outer([1, 2, 4, 7, 5], [1, 2, 3, 5])
    assert_allclose(jc.impute(np.ma.masked_equal(whole, 21)), whole, atol=1e-5)


def test_an_empty_column_stays_missing():
    truth, holes = table()
    holes[:, 3] = truth[:, 3] = nan
    with pytest.warns(jc.UndeterminedWarning, match="column 3,"):
        assert_allclose(jc.impute(holes), truth, atol=1e-5)


def test_an_empty_row_gets_typical_values_and_wide_intervals():
    truth, holes = table(noise=0.1)
    holes[0] = nan
    filled, low, high = jc.impute(holes, interval=0.9)
    assert_allclose((filled[0] - truth.mean(0)) / truth.std(0), 0, atol=0.1)
    assert_allclose((high - low)[0] / truth.std(0), 2 * 1.645, rtol=0.25)


@pytest.mark.parametrize(
    ("holes", "least", "most", "width"),
    [
        ([[0.1, 1], [0.1, 5], [nan, 2]], 0.1, 0.1, 0.05),
        ([[1], [2], [nan], [6]], 3, 3, 8),
        ([[1, 5, 2], [4, nan, 9], [3, 8, 1]], 5, 8, 6),
        ([[7, 2], [nan, 3]], 7, 7, 7),
    ],
    ids=["constant", "one column", "3 x 3", "one value"],
)
def test_the_smallest_tables(holes, least, most, width):
    filled, low, high = (part[np.isnan(holes)].item() for part in jc.impute(holes, interval=0.9))
    assert least - 1e-9 <= filled <= most + 1e-9
    assert high - low > width


@pytest.mark.parametrize("whole", [np.arange(6).reshape(2, 3), np.ones((2, 2), bool), np.zeros((0, 3))])
def test_nothing_missing_is_returned_as_it_is(whole):
    assert_array_equal(jc.impute(whole), whole, strict=True)


def test_bounds_hold_values_and_intervals():
    holes = pd.DataFrame(3 + 2 * np.sin(table(noise=0.5)[1] / 3)).add_prefix("q")
    assert max(part.max().max() for part in jc.impute(holes, interval=0.9)) > 5
    for part in jc.impute(holes, bounds=(1, 5), interval=0.9):
        assert ((part >= 1) & (part <= 5)).all().all()
    lows = jc.impute(holes, bounds={"q0": (1, None)}, interval=0.999999)[1].min()
    assert lows["q0"] == 1 > lows.min()
    with pytest.warns(UserWarning, match="outside the bounds, such as -999"):
        jc.impute([[1, -999], [2, 3]], bounds=(1, 5))


def test_columns_are_skipped_or_used_by_name():
    truth, holes = (pd.DataFrame(part).rename(columns={0: "a", 1: "part_id"}) for part in table(noise=0.1))
    truth["part_id"], holes["part_id"] = ((100 * frame.part_id).round() for frame in (truth, holes))
    assert jc.impute(holes, skip=["a", 4]).isna().any().loc[lambda left: left].index.tolist() == ["a", "part_id", 4]
    assert_allclose(jc.impute(holes, use="part_id").part_id, truth.part_id, atol=40)
    with pytest.warns(UserWarning, match=r"serial numbers.*use=\['a'\]"):
        jc.impute(holes.assign(a=np.r_[nan, np.random.default_rng(0).integers(10**7, 10**8, 79)]))


def test_markers_for_all_columns_or_for_one():
    truth, holes = table()
    marked = pd.DataFrame(holes).fillna(-999.9)
    for frame in (marked, marked.astype(np.float32)):
        assert_allclose(jc.impute(frame, missing=-999.9), truth, atol=1e-4)
    marked[3] = marked[3].astype(str).replace("-999.9", "lost")
    with pytest.warns(UserWarning, match="look wrong|-999.9 may stand for a missing value in column 0 ") as caught:
        filled = jc.impute(marked, missing=dict.fromkeys(range(1, 10), (-999.9, "lost")))
    assert "pass missing=-999.9." in str(caught[0].message)
    assert_array_equal(filled[0], marked[0])
    assert_allclose(filled.to_numpy(float)[:, 1:], truth[:, 1:], atol=1e-4)


def test_a_word_among_numbers_is_named():
    with pytest.raises(TypeError, match="Row 1 of column 'a' is 'oops'"):
        jc.impute(pd.DataFrame({"a": [1.0, "oops", 3, None]}))
    with pytest.warns(UserWarning, match="row 1 is 'oops'"):
        jc.impute(pd.DataFrame({"a": ["1.5", "oops", "3"], "b": [1, 2, 4]}))


@pytest.mark.parametrize(
    ("data", "options", "message"),
    [
        ([[1, np.inf]], {}, "Row 0 of column 1 is infinite"),
        ([1, nan], {}, "two axes"),
        ([[1, 2], [3]], {}, "one length"),
        (np.ones((2, 2), complex), {}, "complex"),
        (scipy.sparse.eye_array(2), {}, "jaxcomp.complete"),
        (pl.LazyFrame({"a": [1]}), {}, "Collect"),
        ([[1, nan]], {"skip": "age"}, "skip names 'age'"),
        ([[1, nan]], {"missing": {"age": 0}}, "missing names 'age'"),
        ([[1, nan]], {"missing": [[0]]}, "missing must be"),
        ([[1, nan]], {"triples": "yes"}, "triples must be"),
        ([[1, nan]], {"triples": True}, "three columns"),
        ([[1, nan]], {"rank": 0}, "rank must be"),
        ([[1, nan]], {"interval": 90}, "between 0 and 1"),
        ([[1, nan]], {"bounds": (5, 1)}, "lower one first"),
        ([[1, nan]], {"bounds": 5}, "must be a pair"),
        ([[1, nan]], {"bounds": {"age": (0, 1)}}, "'age'"),
    ],
)
def test_bad_input_names_its_cause(data, options, message):
    with pytest.raises((TypeError, ValueError), match=message):
        jc.impute(data, **options)


@pytest.mark.parametrize("dtype", ["boolean", "bool[pyarrow]", object, None])
def test_a_frame_of_booleans_is_told_how_to_have_them_filled(dtype):
    cells = {"a": [True, None, False]}
    with pytest.warns(UserWarning, match=r"only column 'a' \(boolean\)\. To fill booleans.*floats\.$"):
        jc.impute(pd.DataFrame(cells, dtype=dtype) if dtype else pl.DataFrame(cells))
