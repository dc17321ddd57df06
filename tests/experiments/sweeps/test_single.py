"""The solver's rank, times, the history of the error, discrete data, and impossible points."""

import itertools
from types import SimpleNamespace

import jax
import numpy as np
import pytest
import scipy.special

import jaxcomp as jc
from jaxcomp.backend.compilation import Compiled
from jaxcomp.experiments import sweep
from jaxcomp.experiments.problems import measurements
from jaxcomp.experiments.sweeps import single
from tests.experiments.cheap_sweep import Descent, assert_same_rows, reference, run


def test_timed_trials_are_the_same_trials_and_their_clock_leaves_out_compiling(monkeypatch):
    ticks = itertools.count()
    # On this clock each reading takes a millisecond, and each compilation a second.
    clock = SimpleNamespace(perf_counter=lambda: next(ticks) / 1000 + Compiled.programs)
    monkeypatch.setattr(single, "time", clock)
    timed = run(oversampling=2.5, trials=3, timed=True, solver={"descent": Descent(tolerance=1.000001e-6)})
    untimed = reference().where(oversampling=2.5, trial=range(3))
    np.testing.assert_array_equal(timed["steps"], untimed["steps"])
    for row, expected in zip(timed, untimed, strict=True):
        np.testing.assert_allclose(row["error_history"], expected["error_history"], rtol=0.02)
        assert row["seconds"] == pytest.approx(0.001)
        expected_times = np.linspace(0, row["seconds"], row["steps"] + 1)[1:]
        np.testing.assert_allclose(row["time_history"], expected_times, rtol=6e-3)


@pytest.mark.float64
def test_a_timed_trial_runs_the_programs_of_complete():
    results = run(oversampling=3.5, trials=1, timed=True, history=False, solver=jc.MessagePassing())
    problem, programs = results.problem(0), Compiled.programs
    with jax.default_device(jax.devices()[0]):
        solution = jc.complete(problem.observed, 2, key=problem.key)
    assert Compiled.programs == programs
    assert (results["steps"][0], results["residual"][0]) == (solution.steps, solution.residual)


def test_the_solvers_rank_changes_the_fit_and_not_the_problem():
    results = run(oversampling=2.5, solver_rank=[None, 1], trials=3)
    low, right = results.where(solver_rank=1), results.where(solver_rank=None)
    assert (set(low["found_rank"]), set(right["found_rank"]), set(results["entries"])) == ({1}, {2}, {130})
    np.testing.assert_array_equal(low.problem(1).values, right.problem(1).values)
    assert low["error"].min() >= 0.5**0.5  # one of two equal components is missing


def test_the_default_solver_learns_the_rank():
    solver = jc.MessagePassing(outliers=False, exact=False, clustered=False)  # the quickest to compile
    results = run(solver=solver, solver_rank="learn", oversampling=3.5, noise=0.01, trials=2, history=False)
    assert results.where(solver_rank="learn")["found_rank"].tolist() == [2, 2]
    assert results["error"].max() < 0.02


def test_binary_data_are_fitted_on_the_scale_of_the_matrix():
    results = sweep((60, 60), 1, fraction=[0.9, 1], pattern="uniform", likelihood="bernoulli", trials=2)
    assert results["error"].max() < 0.5
    assert "4/4" in str(results)


@pytest.mark.float64
@pytest.mark.parametrize(("likelihood", "mean"), [("bernoulli", scipy.special.ndtr), ("poisson", np.exp)])
def test_discrete_values_have_their_mean_whatever_the_padding(likelihood, mean):
    latent, key = np.tile([-1.0, 0.5, 3.0], 3000), jax.random.key(0)
    values = np.array(measurements.draw(likelihood, key, latent))
    np.testing.assert_allclose(values.reshape(-1, 3).mean(0), mean(latent[:3]), rtol=0.02, atol=0.03)
    np.testing.assert_array_equal(
        measurements.draw(likelihood, key, np.where(np.arange(9000) < 30, latent, 0))[:30], values[:30]
    )


def test_impossible_points_are_marked_once_and_the_rest_run(tmp_path, caplog):
    for _ in range(2):
        results = run(rank=[2, 13], oversampling=[1.7, 2, 2.5, 4], out=tmp_path / "results.csv")
    assert "5 of the 8 points are impossible" in caplog.text
    assert len(results.where(status="impossible")) == 5 * 12
    assert_same_rows(results.where(rank=2, oversampling=[1.7, 2, 2.5]), reference())
    assert results.thresholds() == reference().thresholds()


@pytest.mark.parametrize(
    ("changes", "message"),
    [
        ({"solver_rank": "learn"}, "cannot learn the rank"),
        ({"solver_rank": "auto"}, 'whole number or "learn"'),
        ({"likelihood": "poisson"}, "cannot use a likelihood"),
        ({"likelihood": "binary"}, "likelihood must be one of"),
        ({"likelihood": "bernoulli", "noise": 0.1}, "noise has no effect"),
        ({"solver_rank": 13}, "solver_rank is 13"),
        ({"timed": True, "batch_size": 4}, "no times of their own"),
    ],
)
def test_a_bad_request_is_refused(changes, message):
    with pytest.raises(ValueError, match=message):
        run(**changes)
