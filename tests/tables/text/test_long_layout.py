"""`jaxcomp fill` on files with a line for each cell."""

import csv
import io
import re

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose

from jaxcomp.tables.text import long_layout
from tests.problems import easy, truth
from tests.tables.test_long import LINES, TRUE, samples


def text(frame, **options):
    return frame.to_csv(index=False, float_format="%.3f", lineterminator="\n", **options)


def read(result, **options):
    return pd.read_csv(io.StringIO(result.stdout), **options)


@pytest.mark.parametrize("order", ["country code year value", "value year country", "code value country year"])
def test_the_value_may_stand_anywhere(fill, order):
    result = fill(text(LINES[order.split()]))
    assert_allclose(read(result).value, TRUE, atol=0.3)
    assert "Read as triples: 'value' by" in result.stderr


def test_added_lines_carry_what_follows_from_a_label(fill):
    given = LINES.assign(number=LINES.code.str[1:].astype(int) * 7 % 31, note=np.arange(len(LINES)).astype(str) + "x")
    filled = read(fill(text(given.dropna()))).sort_values(["code", "year"], ignore_index=True)
    expected = given.assign(value=TRUE, note=given.note.where(given.value.notna()))
    pd.testing.assert_frame_equal(filled, expected.sort_values(["code", "year"], ignore_index=True), atol=0.3)


def test_double_colons_with_a_clock(fill):
    given = LINES.assign(code=LINES.code.str[1:].astype(int), year=LINES.year - 2000, at=978_300_000 + LINES.index**2)
    result = fill(text(given[["code", "year", "value", "at"]].dropna(), header=False).replace(",", "::"))
    added = np.array([line.split("::")[2] for line in result.stdout.splitlines() if line.endswith("::")], float)
    assert_allclose(np.sort(added), np.sort(TRUE[LINES.value.isna()]), atol=0.3)


def test_the_fold_is_chosen_unless_bounds_name_a_label_of_the_columns(fill):
    truth, lines = samples("sample feature view")
    lines["view"] = "view " + lines.view
    assert_allclose(read(fill(text(lines))).value, truth, atol=0.4)
    assert "'sample and feature' (240)" in fill(text(lines.fillna(0)[1:]), "--bounds", "view 1=-99:").stderr


def test_options_name_the_three_columns(fill):
    given = text(LINES.assign(weight=np.cos(LINES.index)))
    assert "triples" not in fill(given).stderr
    for options in (["--value", "value"], ["--row", "2", "--column", "year", "--value", "value"]):
        assert_allclose(read(fill(given, *options)).value, TRUE, atol=0.3)


def test_each_variable_has_its_own_digits_and_markers(fill):
    is_count = LINES.year == 2001
    counts = (1000 * LINES.value + 50_000).round().fillna(0).astype(int).astype(str)
    given = LINES.assign(value=counts.where(is_count, LINES.value.round(2)), year="y" + LINES.year.astype(str))
    filled = read(fill(text(given), "--missing", "y2001=0"), dtype=str).value
    assert_allclose(filled[is_count].astype(int), 1000 * TRUE[is_count] + 50_000, atol=300)
    assert filled[~is_count].str.fullmatch(r"-?\d+(\.\d{1,3})?").all()


@pytest.mark.parametrize(
    "twin", ["LAND 1", "Land  1", "Land\N{NO-BREAK SPACE}1", "Land1", "Land 1.", "Land \N{FULLWIDTH DIGIT ONE}"]
)
def test_labels_that_are_typed_differently_are_reported(fill, twin):
    given = LINES.drop(columns="code")
    given.loc[7, "country"] = twin
    assert f"kept apart: 'Land 1' and {twin!r}." in fill(text(given)).stderr


def test_added_lines_are_quoted_as_the_others_are(fill):
    lines = fill(text(LINES.dropna(), quoting=csv.QUOTE_ALL)).stdout.splitlines()
    assert [line.count('"') for line in lines] == [8] * (1 + len(LINES))


def test_an_added_label_stays_text_and_is_read_back_as_the_same(fill):
    first = LINES.country[LINES.value.isna()].iloc[0]
    filled = fill(text(LINES.dropna().replace(first, "=1+1"))).stdout
    added = filled.splitlines()[1 + LINES.value.count() :]
    assert {line.split(",")[0] for line in added if "1+1" in line} == {"'=1+1"}
    assert "Nothing to fill" in fill(filled).stderr


def test_too_many_absent_pairs_are_asked_for_by_line(fill, monkeypatch):
    monkeypatch.setattr(long_layout, "MAX_ADDED_PAIRS", 5)
    given = text(LINES[1:].dropna())
    example = re.search(r"limit of 5 lines.*For example: (.*)", fill(given, code=1).stderr)[1]
    assert "Filled 1 missing cell." in fill(given + example).stderr


def triples(problem):
    lines = [
        f"user {row},{7 * col},{value!r}\n"
        for row, col, value in zip(*map(np.ndarray.tolist, problem[:3]), strict=True)
    ]
    return "who,what,score\n" + "".join(lines)


def test_triples_without_blanks_gain_every_absent_pair(fill, monkeypatch):
    monkeypatch.setattr("jaxcomp.tables.filler.MAX_NARROW_COLUMNS", 50)
    problem = easy()
    result = fill(triples(problem))
    assert result.stdout.startswith(triples(problem))
    found = np.full(problem.shape, np.nan)
    for who, what, score in list(csv.reader(io.StringIO(result.stdout)))[1:]:
        found[int(who.removeprefix("user ")), int(what) // 7] = score
    assert_allclose(found, truth(problem), atol=1e-6)
    assert "Rank: 3." in result.stderr


def test_a_label_without_values_gets_the_typical_one_and_a_wide_interval(fill, tmp_path, monkeypatch):
    monkeypatch.setattr("jaxcomp.tables.filler.MAX_NARROW_COLUMNS", 50)
    problem = easy(noise=0.1)
    given = re.sub(r"(?m)^user 0,.*\n", "", triples(problem._replace(values=problem.values + 3)))
    result = fill(given + "new,7,\nuser 1,7,?\n", "--intervals", "out.csv")
    new, known = np.loadtxt(tmp_path / "out.csv", delimiter=",", skiprows=1, usecols=(2, 3, 4))
    assert result.stdout == f"{given}new,7,{new[0]}\nuser 1,7,{known[0]}\n"
    column = truth(problem)[:, 1] + 3
    assert_allclose([new[0], known[0]], [column.mean(), column[1]], atol=0.15)
    assert_allclose([new[2] - new[1], known[2] - known[1]], [3.3 * column.std(), 0.35], rtol=0.2)
