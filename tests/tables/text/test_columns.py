"""What `jaxcomp fill` takes each column for, and how it writes into it."""

import io
import re

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose

from tests.tables.test_impute import table

TRUTH, HOLES = (pd.DataFrame(part, columns=list("abcdef")) for part in table((48, 6), noise=0.05, missing=0.1))
RANDOM = np.random.default_rng(5)
SERIALS = RANDOM.integers(100_000, 1_000_000, 48)
DAYS = pd.Timestamp("2023-11-01") + pd.to_timedelta(RANDOM.integers(0, 400, 48), "D")
TIED = np.round(5000 + 100 * TRUTH.a).astype(int).to_numpy()


def text(frame, digits="%.3f"):
    return frame.to_csv(index=False, float_format=digits, lineterminator="\n")


def cells(result):
    return pd.read_csv(io.StringIO(result.stdout), dtype=str)


def with_column(name, column):
    """Its fifth cell is missing."""
    return text(HOLES.assign(**{name: ["" if row == 4 else str(cell) for row, cell in enumerate(column)]}))


@pytest.mark.parametrize(
    ("digits", "scale", "form"),
    [
        ("%.0f", 10, r"-?\d+"),
        ("%.2f", 1, r"-?\d+\.\d\d"),
        ("%.9f", 1e-6, r"-?0\.\d{9}"),
        ("%.2e", 1e-30, r"-?\d\.\d\de-\d\d"),
        ("%.3g", 1, r"-?(0\.0*)?\d\.?\d?\.?\d?"),
    ],
)
def test_fills_have_the_digits_of_their_column(fill, digits, scale, form):
    filled = cells(fill(text(HOLES * scale, digits))).to_numpy()[HOLES.isna()]
    assert all(re.fullmatch(form, cell) for cell in filled), filled
    assert_allclose(filled.astype(float) / scale, TRUTH.to_numpy()[HOLES.isna()], atol=0.4)


def test_an_exact_fill_keeps_its_digits(fill):
    lines = [f"{2 * n},{n},{6 * n}\n" for n in (3, 1, 4, 9, 2, 6, 5, 8)]
    assert fill("a,b,c\n" + "".join(lines) + "7,,21\n").stdout.endswith("\n7,3.5,21\n")


@pytest.mark.parametrize(
    ("name", "column", "kind"),
    [
        ("customer_no", SERIALS, "identifier"),
        ("customer", SERIALS, "serial numbers"),
        ("Region Code", np.argsort(np.argsort(TIED)) // 12, "identifier"),
        ("user_id", TIED, "identifier"),
        ("visit", 100 + np.arange(48), "identifier"),
        ("reported", DAYS.strftime("%Y%m%d"), "compact date"),
        ("period", DAYS.strftime("%Y%m"), "compact date"),
        ("joined", (DAYS - pd.Timestamp("1899-12-30")).days, "serial numbers"),
        ("ticket", [f"PC {n}" if n % 3 == 0 else n for n in SERIALS], "codes"),
    ],
)
def test_names_of_things_are_not_invented(fill, name, column, kind):
    result = fill(with_column(name, column))
    assert cells(result).isna().sum().to_dict() == dict.fromkeys("abcdef", 0) | {name: 1}
    assert f"Passed through: {name!r} ({kind})." in result.stderr


@pytest.mark.parametrize(
    ("name", "column", "options"),
    [
        ("lines_of_code", TIED, []),
        ("year_to_date", TIED, []),
        ("price", 100 * TIED + SERIALS % 100, []),
        ("user_id", TIED, ["--use", "user_id"]),
    ],
)
def test_measurements_are_filled_whatever_their_name(fill, name, column, options):
    assert_allclose(int(cells(fill(with_column(name, column), *options))[name][4]), column[4], rtol=0.005)


@pytest.mark.parametrize("marker", [-999, 9999, -1])
def test_a_likely_marker_is_reported(fill, marker):
    given = text((HOLES + 30).fillna(marker))
    result = fill(given)
    assert result.stdout == given
    assert f"pass --missing {marker}." in result.stderr
    assert "may stand for" not in fill(given, "--missing", str(marker)).stderr


def test_a_marker_for_one_column(fill):
    given = text(TRUTH.assign(children=np.arange(48) % 7, glucose=np.where(np.arange(48) % 9, TIED, 0)))
    assert re.findall(r"pass (--missing .*)\.", fill(given).stderr) == ["--missing glucose=0"]
    filled = cells(fill(given, "--missing", "glucose=0")).astype(float)
    assert_allclose(filled.glucose, TIED, rtol=0.005)
    assert list(filled.children) == list(np.arange(48) % 7)


def test_a_cell_that_looks_wrong_is_named_and_kept(fill):
    spoiled = HOLES.copy()
    spoiled.loc[7] = TRUTH.loc[7] + [0, 0, 40, 0, 0, 0]
    result = fill(text(spoiled))
    assert cells(result).c[7] == f"{spoiled.c[7]:.3f}"
    expected = re.search(r"1 known cell looks wrong.*: line 9 of 'c' is \S+ not about (\S+)\.", result.stderr)[1]
    assert_allclose(float(expected), TRUTH.c[7], atol=0.3)
