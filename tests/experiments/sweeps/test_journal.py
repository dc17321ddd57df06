"""A sweep's file: resuming, extending, refusing, and reading it after others have saved it."""

import contextlib
import shutil
from pathlib import Path

import numpy as np
import pandas as pd
import pytest

from jaxcomp.experiments import Results
from jaxcomp.experiments.report import file_format
from jaxcomp.experiments.sweeps.journal import Journal
from tests.experiments.cheap_sweep import Descent, assert_same_rows, reference, run

VERSION_1 = Path(__file__).parent / "sweep_format_1.csv"


@pytest.fixture(scope="module")
def whole(tmp_path_factory):
    path = tmp_path_factory.mktemp("sweep") / "whole.csv"
    run(out=path)
    return path.read_bytes()


@pytest.fixture
def path(tmp_path, whole):
    (tmp_path / "results.csv").write_bytes(whole)
    return tmp_path / "results.csv"


def test_pandas_reads_the_file(path):
    frame = pd.read_csv(path).sort_values(["oversampling", "trial"])
    assert set(file_format.REQUIRED) | {"seed", "options", "versions", "format"} <= set(frame)
    np.testing.assert_allclose(frame["error"], reference()["error"], rtol=1e-10)
    assert frame["steps"].dtype == np.int64


def test_a_file_cut_anywhere_is_resumed(path, whole):
    header, line = whole.index(b"\n"), whole.index(b"\n", len(whole) // 2)
    random = np.random.default_rng(0).integers(len(whole), size=4)
    for cut in (0, 9, header, header + 1, header + 4, line - 2, line - 1, line, line + 1, len(whole), *random):
        path.write_bytes(whole[:cut] + b"\0" * 5 * (cut % 2))  # a crash of the machine can leave zeros
        assert_same_rows(run(out=path), reference())
        assert sorted(path.read_bytes().splitlines()) == sorted(whole.splitlines())


def test_more_trials_and_points_extend_a_file(path, whole):
    extended = run(out=path, trials=14, oversampling=[1.8, 2.5])
    assert path.read_bytes().startswith(whole)
    assert len(extended) == 36 + 2 + 14
    assert_same_rows(extended.where(oversampling=[1.8, 2.5]), run(trials=14, oversampling=[1.8, 2.5]))


@pytest.mark.parametrize(
    ("changes", "message"),
    [
        ({"seed": 3}, "made with seed 0, not 3"),
        ({"precision": "float32"}, "made with precision float64"),
        ({"solver": {"descent": Descent(stride=0.5)}}, "ran with stride=1, and now it has stride=0.5"),
        ({"determined": True}, "made without the option determined"),
        ({"history": False}, "made with the option history"),
    ],
)
def test_other_settings_are_refused(path, whole, changes, message):
    path.write_bytes(whole[:-20])
    with pytest.raises(ValueError, match=message):
        run(out=path, **changes)
    assert path.read_bytes() == whole[:-20]


def test_the_recorded_options_win_over_the_defaults(tmp_path):
    solver = Descent(stride=0.9)
    run(out=tmp_path / "results.csv", solver={"descent": solver}, trials=2)
    assert_same_rows(run(out=tmp_path / "results.csv", trials=4), run(solver={"descent": solver}, trials=4))


@pytest.mark.parametrize(
    ("damage", "message"),
    [
        (lambda whole: b"name,age\nAda,36", "not a sweep's file"),
        (lambda whole: bytes(range(256)) + b"\n", "not UTF-8"),
        (lambda whole: whole.replace(b",1\n", b",2\n"), "format version 2.*Upgrade"),
        (lambda whole: whole.replace(b",1\n", b"\n", 1), "Line 2 .* does not have"),
        (lambda whole: whole.replace(b"descent,16,", b"descent,many,", 1), "Line 2 .* 'many' for rows"),
        (lambda whole: whole + b"Total" + b"," * whole.splitlines()[0].count(b",") + b"36\n", "Line 38 .* no trial"),
        (lambda whole: b"\xef\xbb\xbf" + whole, "plotted but not extended"),
    ],
)
def test_a_foreign_or_damaged_file_is_left_alone(path, whole, damage, message):
    path.write_bytes(damage(whole))
    with pytest.raises(ValueError, match=message):
        run(out=path)
    assert path.read_bytes() == damage(whole)


def test_a_file_in_use_is_refused_but_can_be_read(path):
    with contextlib.closing(Journal(path, [])):
        with pytest.raises(ValueError, match="in use by another sweep"):
            run(out=path)
        assert len(Results.read(path)) == 36
    assert len(run(out=path)) == 36


@pytest.mark.parametrize(
    "options", [{}, {"sep": ";", "decimal": ","}, {"sep": "\t", "encoding": "utf-16", "lineterminator": "\r\n"}]
)
def test_a_file_saved_again_reads_the_same(path, options):
    pd.read_csv(path).to_csv(path, **options)
    for name, column in Results.read(path).columns.items():
        compare = np.testing.assert_allclose if column.dtype == float else np.testing.assert_equal
        compare(column.tolist(), reference()[name].tolist())


def test_format_1_opens_extends_and_draws_the_same_problems(tmp_path):
    stored = Results.read(VERSION_1)
    assert (len(stored), set(stored["format"])) == (6, {1})
    extended = run(out=shutil.copy(VERSION_1, tmp_path), trials=3, determined=True)
    np.testing.assert_allclose(stored["error"], reference().where(trial=[0, 1])["error"], rtol=1e-4)
    assert len(extended) == 9
    old, new = VERSION_1.read_text().splitlines(), (tmp_path / VERSION_1.name).read_text().splitlines()
    assert new[: len(old)] == old
    assert {line.count(",") for line in new} == {old[0].count(",")}
    assert set(extended["outliers"]) == {0}


def test_a_file_without_a_column_refuses_the_setting_that_needs_it(tmp_path):
    path = Path(shutil.copy(VERSION_1, tmp_path))
    with pytest.raises(ValueError, match="without the setting outliers"):
        run(out=path, determined=True, outliers=[0, 0.1])
    assert path.read_bytes() == VERSION_1.read_bytes()
    assert len(run(out=path, determined=True, outliers=0, trials=2)) == 6


def test_outliers_extend_a_file_and_are_an_axis(path):
    extended = run(out=path, outliers=[0, 0.2])
    assert_same_rows(extended.where(outliers=0), reference())
    assert_same_rows(run(out=path, outliers=0.2), extended)
    assert np.median(extended.where(outliers=0.2)["residual"]) > 0.1
    assert 0 < extended.where(oversampling=2.5).thresholds()[0].value < 0.2
    problem = extended.where(outliers=0.2).problem(0)
    assert (np.abs(problem.values - problem.truth.at(problem.rows, problem.cols)) > 1e-9).any()
