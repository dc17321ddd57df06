"""Plain functions as solvers, and the caller's own metrics."""

import functools
import shutil
import sys
import threading
import time
from pathlib import Path

import jax
import matplotlib.pyplot as plt
import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose, assert_array_equal
from typer.testing import CliRunner

import jaxcomp as jc
from jaxcomp.cli import app
from jaxcomp.experiments import Results, plot_convergence, plot_error, plot_heatmap, plot_success, sweep
from jaxcomp.experiments.sweeps import plan
from tests.experiments.cheap_sweep import ARGUMENTS, SETTINGS, Descent, assert_same_rows, reference

pytestmark = pytest.mark.float64


def run(**changes):
    return sweep(**SETTINGS | {"trials": 4} | changes)


def imputing(rows, cols, values, shape, rank, max_steps=300):
    """Hard imputation."""
    matrix = np.zeros(shape)
    for _ in range(max_steps):
        matrix[rows, cols] = values
        u, s, vt = np.linalg.svd(matrix)
        matrix = u[:, :rank] * s[:rank] @ vt[:rank]
    return u[:, :rank] * s[:rank], vt[:rank]


def dense(matrix):
    return np.asarray(matrix.left) @ np.asarray(matrix.right).T


def largest(matrix, problem):
    return np.abs(dense(matrix) - dense(problem.truth)).max()


def test_a_function_gets_the_problems_of_the_other_solvers_and_each_form_of_result_counts_alike():
    def spoiling(*given):
        assert [type(x) for x in given] == [np.ndarray] * 3 + [tuple, int]
        left, right = imputing(*given)
        given[2][:] = given[0][:] = 0
        return left @ right

    solvers = {"pair": imputing, "matrix": spoiling, "transposed": lambda *x: ((y := imputing(*x))[0], y[1].T)}
    solvers["ours"] = lambda *x: jc.LowRank((y := imputing(*x))[0], y[1].T)
    results, theirs = run(solver=solvers), reference().where(trial=range(4))
    for number, row in enumerate(results.where(solver="pair")):
        problem = theirs.problem(number)
        rows, cols, values = problem.observed.to_entries()
        found, truth = np.matmul(*imputing(rows, cols, values, (16, 12), 2)), dense(problem.truth)
        assert row["error"] == pytest.approx(np.linalg.norm(found - truth) / np.linalg.norm(truth), abs=1e-9)
        assert row["residual"] == pytest.approx(
            np.linalg.norm(found[rows, cols] - values) / np.linalg.norm(values), abs=1e-9
        )
        assert (row["status"], row["found_rank"], row["entries"]) == ("returned", 2, len(rows))
    for label in solvers:
        for name in "error", "residual", "found_rank":
            assert_allclose(results.where(solver=label)[name], results.where(solver="pair")[name], atol=1e-9)
        assert_allclose(results.where(solver=label)["weakest_share"], theirs["weakest_share"])


def unreliable(rows, cols, values, shape, rank):
    if len(rows) < 100:
        raise np.linalg.LinAlgError('too few,\n"entries"')
    return sys.exit(3) if len(rows) < 120 else np.full(shape, np.nan)


def test_a_trial_that_raises_is_a_row_with_the_reason(tmp_path):
    results = run(solver=[unreliable, imputing], out=tmp_path / "sweep.csv", metrics={"largest": largest}, history=True)
    rows = (
        pd.read_csv(tmp_path / "sweep.csv").query("solver == 'unreliable' and trial == 0").sort_values("oversampling")
    )
    assert rows.status.tolist() == ["failed", "failed", "diverged"]
    assert rows.reason.iloc[0].startswith('LinAlgError: too few, "entries" (in unreliable, line ')
    assert rows.reason.iloc[1].startswith("SystemExit: 3")
    assert "unreliable raised in 8 trials" in repr(results)
    assert [found.recovered > 0 for found in results.thresholds()] == [True, False]
    for plot in plot_success, plot_error, functools.partial(plot_error, value="largest"), plot_convergence:
        plt.close(plot(results))


def test_a_file_of_the_first_release_keeps_the_reason_in_its_status(tmp_path):
    old = Results.read(file := shutil.copy(Path(__file__).with_name("sweep_format_1.csv"), tmp_path))
    options = {"determined": "determined" in old.columns, "history": "history" in old.columns}
    results = run(solver=unreliable, oversampling=1.7, out=file, seed=int(old["seed"][0]), **options)
    assert len(results) == len(old) + 4
    assert all(status.startswith("failed: LinAlgError") for status in results.where(solver="unreliable")["status"])
    assert "The first: failed: LinAlgError" in repr(results)


def test_a_function_is_labelled_by_its_options_and_resumed(tmp_path):
    calls = []

    @functools.wraps(imputing)
    def counted(*given, **options):
        calls.append(options)
        return imputing(*given, **options)

    solvers, file = [counted, functools.partial(counted, max_steps=2)], tmp_path / "sweep.csv"
    first = run(solver=solvers, out=file, trials=1)
    assert set(first["solver"]) == {"imputing", "imputing:max_steps=2"}
    assert_same_rows(run(solver=solvers, out=file, trials=2).where(trial=0), first)
    assert sorted(call["max_steps"] for call in calls) == [2] * 6 + [300] * 6
    with pytest.raises(ValueError, match="ran with max_steps=300, and now it has max_steps=5"):
        run(solver={"imputing": counted}, out=file, max_steps=5, tolerance=1e-3)


def test_functions_use_the_cores_unless_they_are_timed_or_told_not_to(monkeypatch):
    monkeypatch.setattr(plan, "cores", lambda: 3)
    meeting, threads = threading.Barrier(3, timeout=20), set()

    def together(rows, cols, values, shape, rank):
        meeting.wait()
        return np.zeros(shape)

    def alone(rows, cols, values, shape, rank):
        threads.add(threading.current_thread())
        time.sleep(0.01)
        return np.zeros(shape)

    assert set(run(solver=together)["status"]) == {"returned"}
    assert (run(solver=alone, timed=True)["seconds"] >= 0.01).all()
    run(solver=alone, batch_size=1)
    assert threads == {threading.current_thread()}


@pytest.mark.parametrize(
    ("changes", "message"),
    [
        ({"solver": lambda matrix, rank: matrix}, r"is called as <lambda>\(rows, cols, values, shape, rank\)"),
        ({"solver": f"{__name__}.imputing:steps=3"}, "unexpected keyword argument 'steps'"),
        ({"solver": [lambda *_: 0, lambda *_: 1]}, "would be labelled <lambda>"),
        ({"solver": lambda *_: None}, "returned a NoneType, but must return a matrix"),
        ({"solver": lambda *_: np.zeros((12, 16))}, r"returned the shapes \[\(12, 16\)\]"),
        ({"solver": lambda *_: (np.zeros((16, 12)), np.eye(12))}, "may or may not be transposed"),
        ({"solver": lambda *_: np.zeros((16, 12), complex)}, "complex"),
        ({"solver": imputing, "solver_rank": "learn"}, "cannot learn the rank"),
        ({"solver": imputing, "metrics": [largest]}, "must be a dict of functions"),
        ({"solver": imputing, "metrics": {"error": largest}}, "uses that name itself"),
        ({"solver": imputing, "metrics": {"a, b": largest}}, "one word"),
        ({"solver": imputing, "metrics": {"all": lambda matrix, _: matrix.left}}, "one real number"),
    ],
)
def test_a_fault_of_the_callers_code_is_named(changes, message):
    with pytest.raises((TypeError, ValueError), match=message):
        run(**changes)


@pytest.mark.parametrize("method", ["init", "step", "estimate"])
def test_a_solver_that_calls_numpy_is_pointed_to_plain_functions(method):
    def with_numpy(self, observed, *rest):
        np.linalg.norm(observed.slots)

    solver = type("Mine", (Descent,), {method: with_numpy, "__module__": __name__})()
    for call in lambda: run(solver=solver), lambda: jc.complete(np.ones((4, 4)), 1, solver=solver):
        with pytest.raises(TypeError, match=r"Mine needs the values .*in with_numpy, line.*solver=function") as caught:
            call()
        assert not isinstance(caught.value, jax.errors.JAXTypeError)


@pytest.mark.parametrize("options", [{}, {"timed": True}, {"solver": imputing}], ids=["batch", "timed", "function"])
def test_a_metric_sees_the_result_and_the_problem_without_padding(options):
    metrics = {"again": lambda matrix, problem: problem.error(matrix), "listed": lambda _, problem: len(problem.values)}
    results = run(**{"solver": Descent(), "metrics": metrics} | options)
    assert_allclose(results["again"], results["error"], atol=1e-12)
    assert_array_equal(results["listed"], results["entries"])


def test_thresholds_and_plots_take_a_metric(tmp_path):
    metrics = {"shortage": lambda _, problem: 100 - len(problem.rows), "largest": largest}
    file = tmp_path / "sweep.csv"
    run(solver=imputing, metrics=metrics, noise=[0, 0.1], out=file)
    results = Results.read(file).where(noise=0)
    assert 1.7 < results.thresholds(success=0, value="shortage")[0].value < 2
    assert plot_success(results, success=0, value="shortage").axes[0].lines[0].get_ydata().tolist() == [0, 1, 1]
    assert plot_error(results, value="shortage").axes[0].lines[0].get_ydata().tolist() == [12, -4, -30]
    assert plot_heatmap(file, value="shortage").axes[0].collections[0].get_array().tolist() == [[12, -4, -30]] * 2
    plt.close("all")
    with pytest.raises(ValueError, match="Give success, the largest below which"):
        results.thresholds(value="largest")
    with pytest.raises(ValueError, match="made with the metrics largest, shortage"):
        run(solver=imputing, out=file)
    assert len(run(solver=imputing, metrics=dict(reversed(metrics.items())), out=file, trials=5)) == 27
    pd.read_csv(file).pipe(lambda table: table.insert(25, "notes", "odd") or table).to_csv(file, sep=";", decimal=",")
    assert Results.read(file).where(noise=0, trial=0)["largest"] == pytest.approx(results.where(trial=0)["largest"])


def test_both_on_the_command_line(tmp_path):
    file = str(tmp_path / "sweep.csv")
    own = ["--solver", f"{__name__}.imputing:max_steps=50", "--metrics", f"worst={__name__}.largest", "--out", file]
    result = CliRunner().invoke(app, [*ARGUMENTS[:-3], *own, "--trials", "2"])
    assert result.exit_code == 0, result.output
    expected = run(solver=functools.partial(imputing, max_steps=50), metrics={"worst": largest}, trials=2)
    assert_same_rows(Results.read(file), expected)
    result = CliRunner().invoke(app, ["plot", file, "--value", "worst", "--success", "0.5"])
    assert (result.exit_code, "worst < 0.5" in result.output) == (0, True), result.output
