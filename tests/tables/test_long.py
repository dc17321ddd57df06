"""`impute` on tables with a line for each cell."""

import numpy as np
import pandas as pd
import polars as pl
import pyarrow as pa
import pytest
from numpy.testing import assert_allclose

import jaxcomp as jc
from jaxcomp.tables.labels import Labels
from tests.problems import easy
from tests.tables.test_impute import table

TRUE, _HOLES = (part.ravel() for part in table((30, 6), rank=1, noise=0.03, missing=0.1))
_ROWS, _COLS = np.indices((30, 6)).reshape(2, -1)
LINES = pd.DataFrame(
    {
        "country": [f"Land {row}" for row in _ROWS],
        "code": [f"L{row}" for row in _ROWS],
        "year": 2001 + _COLS,
        "value": _HOLES,
    }
)


@pytest.mark.parametrize("convert", [pd.DataFrame, pl.from_pandas, pa.Table.from_pandas])
def test_a_long_frame_is_filled_as_its_matrix_would_be(convert):
    given = convert(LINES[["value", "year", "code", "country"]])
    for part, expected in zip(
        jc.impute(given, interval=0.9), jc.impute(_HOLES.reshape(30, 6), interval=0.9), strict=True
    ):
        assert type(part) is type(given)
        assert_allclose(np.asarray(part["value"]), expected.ravel())
        assert np.asarray(part["year"]).tolist() == LINES.year.tolist()


def test_the_short_side_may_come_first():
    assert_allclose(jc.impute(LINES, triples=("year", "country", "value")).value, jc.impute(LINES).value)


def test_three_labels_may_name_a_line():
    tidy = pd.DataFrame({"site": (_ROWS // 5).astype(str), "day": _ROWS % 5, "what": _COLS.astype(str), "x": _HOLES})
    for triples in (None, (["site", "day"], "what", "x")):
        assert_allclose(jc.impute(tidy, triples=triples).x, TRUE, atol=0.3)


@pytest.mark.filterwarnings("ignore:.*look wrong")  # as one year's values do among the others
def test_the_guess_can_be_overruled():
    assert np.abs(jc.impute(LINES, triples=False).value - TRUE).max() > 2
    weighted = np.c_[_HOLES, np.cos(np.arange(180)), _ROWS, _COLS]
    assert_allclose(jc.impute(weighted, triples=(2, 3, 0))[:, 0], TRUE, atol=0.3)
    with pytest.raises(ValueError, match="'code' cannot be filled, because it is text"):
        jc.impute(LINES, triples=("country", "year", "code"))


def test_whole_numbers_are_labels_only_beyond_chance(capsys):
    def is_long(data, names):
        jc.impute(pd.DataFrame(data, columns=names), report=True)
        return "Read as triples" in capsys.readouterr().err

    people = np.random.default_rng(0).integers([20, 160, 50], [45, 190, 90], (40, 3))
    assert not is_long(people, ["age", "height", "weight"])
    assert is_long(people, ["row", "col", "value"])
    assert is_long(np.transpose(easy()[:3]), list("abc"))


def test_labels_that_look_alike_are_told_apart():
    given = LINES.drop(columns="code").replace({"Land 0": "Curac\N{COMBINING CEDILLA}ao", "Land 1": "Curaçao"})
    with pytest.warns(UserWarning, match=r"'Curac\\u0327ao' and 'Cura\\xe7ao'"):
        jc.impute(given)


def test_punctuation_is_a_slip_unless_it_carries_a_meaning():
    assert "'desk' and 'desk.'; 'T-shirt' and 't shirt'." in Labels.of(
        ["desk", "desk.", "T-shirt", "t shirt"]
    ).describe_twins("")
    assert Labels.of(["1.5", "15", "-15", "A", "A-", "A+", "C", "C#", "1-12", "11-2"]).describe_twins("") is None


def samples(order, noise=0.05):
    """Two views of six features each, and the same with holes, in which some samples lack a whole view."""
    truth, holes = table((40, 12), noise=noise, missing=0.05)
    holes[:8, 1::2] = np.nan
    sample, feature, view = np.indices((40, 6, 2)).reshape(3, -1).astype(str)
    lines = pd.DataFrame({"sample": sample, "feature": feature, "view": view})
    return truth.ravel(), lines[order.split()].assign(value=holes.ravel())


@pytest.mark.parametrize("order", ["sample feature view", "view sample feature", "feature view sample"])
def test_held_out_cells_choose_the_fold(order):
    truth, lines = samples(order)
    assert_allclose(jc.impute(lines).value, truth, atol=0.4)


def test_a_poor_fold_is_warned_of_unless_it_was_named():
    _, lines = samples("feature view sample", noise=100)
    lines = lines.fillna(0).assign(value=lambda lines: lines.value.mask(lines.index % 7 == 0))
    with pytest.warns(UserWarning, match="little better than by means"):
        jc.impute(lines)
    jc.impute(lines, triples=(["feature", "view"], "sample", "value"))


def test_a_flag_that_tells_no_lines_apart_is_no_label():
    panel = LINES.assign(treated=1 * ((_ROWS < 9) & (_COLS > 3)))
    assert_allclose(jc.impute(panel).value, jc.impute(LINES).value)
