"""Sweeps in one process: what a row means, what it depends on, and what is compiled."""

import threading
from unittest import mock

import jax
import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

import jaxcomp as jc
from jaxcomp.diagnosis.pattern import Pattern
from jaxcomp.diagnosis.rigidity import is_determined
from jaxcomp.experiments.problems.grid import grid
from jaxcomp.experiments.sweeps import plan, programs, solver_labels
from jaxcomp.experiments.sweeps.batch import Wanted, Widths
from jaxcomp.experiments.sweeps.cluster import Cluster
from jaxcomp.experiments.sweeps.progress import Meter
from tests.experiments.cheap_sweep import Descent, assert_same_rows, reference, run


@pytest.mark.float64
@pytest.mark.filterwarnings("ignore::jaxcomp.ConvergenceWarning", "ignore::jaxcomp.UndeterminedWarning")
def test_a_row_is_what_complete_gives_on_its_problem():
    results = reference().where(oversampling=2.5)
    assert results["trial"].tolist() == list(range(12))
    assert len(set(results["error"])) == 12
    for number, row in enumerate(results):
        problem = results.problem(number)
        solution = jc.complete(problem.observed, 2, solver=Descent(), key=problem.key)
        truth = np.asarray(problem.truth.left) @ np.asarray(problem.truth.right).T
        error = np.linalg.norm(np.asarray(solution.matrix.left) @ np.asarray(solution.matrix.right).T - truth)
        assert (row["entries"], row["steps"], row["status"]) == (130, solution.steps, str(solution.status))
        assert row["error"] == pytest.approx(error / np.linalg.norm(truth), rel=1e-5)
        np.testing.assert_allclose(row["history"], solution.history, rtol=6e-3)
        assert row["error_history"][row["steps"] - 1] == pytest.approx(error / np.linalg.norm(truth), rel=6e-3)


def test_a_trial_depends_on_its_seed_point_and_number_alone():
    reordered = run(oversampling=[2.5, 1.8, 2], trials=5, solver={"another": Descent(), "descent": Descent()})
    expected = reference().where(oversampling=[2, 2.5], trial=range(5))
    assert_same_rows(reordered.where(oversampling=[2, 2.5], solver="descent"), expected)
    np.testing.assert_array_equal(reordered.where(oversampling=[2, 2.5], solver="another")["error"], expected["error"])
    assert not np.isin(run(seed=1)["error"], reference()["error"]).any()


@pytest.mark.parametrize(("size", "is_cpu"), [(7, True), (24, True), (7, False)])
def test_a_batch_with_refilled_slots_gives_the_outcomes_of_single_trials(size, is_cpu, monkeypatch):
    """On an accelerator such small trials are all in one group, which is then seldom full."""
    single = reference()
    monkeypatch.setattr("jaxcomp.experiments.sweeps.cluster.placement", mock.Mock(is_cpu=lambda _: is_cpu))
    batched = run(batch_size=size)
    assert len(set(single["steps"])) > 5  # so that slots do end at different times
    for name in ("trial", "oversampling", "steps", "status"):
        np.testing.assert_array_equal(batched[name], single[name])
    np.testing.assert_allclose(batched["error"], single["error"], rtol=1e-4)


def test_a_trial_that_diverges_is_a_row():
    results = run(solver=Descent(stride=1e200))
    assert set(results["status"]) == {"diverged"}
    assert set(results["solver"]) == {"descent:stride=1e+200"}
    assert np.isfinite(results["error"]).all()


@pytest.mark.float64
def test_twenty_points_share_few_compilations_in_the_precision_asked_for():
    compilations = []

    def listen(event, seconds, **_):
        compilations.extend([event] * event.endswith("backend_compile_duration"))

    jax.monitoring.register_event_duration_secs_listener(listen)
    try:
        results = run(oversampling=np.linspace(1.7, 2.5, 20), noise=[0, 0.1], trials=2, precision="float32")
    finally:
        jax.monitoring.unregister_event_duration_listener(listen)
    assert (len(results), len(compilations)) == (80, 1)
    np.testing.assert_array_equal(results["error"], results["error"].astype(np.float32))
    assert jax.config.jax_enable_x64


@given(st.lists(st.integers(1, 10**6), min_size=1, max_size=40), st.sampled_from([1e-9, 1e-6, 1e-4]))
def test_each_further_compilation_saves_more_padding_than_it_costs(counts, price):
    def cost(capacities):
        return len(capacities) + price * sum(min(x for x in capacities if x >= count) for count in counts)

    capacities = plan.capacities(counts, price)
    assert cost(capacities) <= cost([max(counts)])
    far = [count for count in counts if not any(count <= x <= plan.PADDING * count for x in capacities)]
    assert all(cost([*capacities, count]) >= cost(capacities) - 1e-6 for count in far)


def test_a_heat_map_of_short_trials_has_one_program_for_each_rank_and_a_long_sweep_has_more():
    points = grid(shape=(400, 400), rank=range(2, 42, 2), fraction=[0.11, 0.22, 0.45, 0.9])
    short, long = (plan.share_compilations(points, steps / plan.COMPILING_ON_CPU) for steps in (3, 10**5))
    assert (len(short), len(long)) == (20, 80)


def test_the_next_job_compiles_while_this_one_runs(monkeypatch):
    began, compile_now = threading.Event(), programs.Programs._compile

    def compiled(self, *call):
        if self._job.label == "second":
            began.set()
        return compile_now(self, *call)

    monkeypatch.setattr(programs.Programs, "_compile", compiled)
    monkeypatch.setattr(plan, "cores", lambda: 1)
    waits = {"overlaps": lambda *_: began.wait(10)}
    assert run(solver={"first": Descent(), "second": Descent()}, trials=1, metrics=waits)["overlaps"].all()


def has_full_jacobian(rows, cols, shape, rank):
    left, right = np.split(np.random.default_rng(0).standard_normal((sum(shape), rank)), [shape[0]])
    jacobian = np.zeros((len(rows), sum(shape), rank))
    jacobian[np.arange(len(rows)), rows], jacobian[np.arange(len(rows)), shape[0] + cols] = right[cols], left[rows]
    return np.linalg.matrix_rank(jacobian.reshape(len(rows), -1)) == rank * (sum(shape) - rank)


@pytest.mark.parametrize(("shape", "rank", "oversampling"), [((9, 7), 1, 1.3), ((12, 9), 2, 1.1), ((5, 6), 4, 1)])
def test_a_pattern_is_determined_if_its_jacobian_has_full_rank(shape, rank, oversampling):
    random, count = np.random.default_rng(0), int(oversampling * rank * (sum(shape) - rank))
    patterns = [np.divmod(random.choice(np.prod(shape), count, replace=False), shape[1]) for _ in range(100)]
    expected = [has_full_jacobian(*pattern, shape, rank) for pattern in patterns]
    assert 0 < sum(expected) < len(expected)
    assert [is_determined(Pattern(*pattern, shape), rank) for pattern in patterns] == expected


def test_a_sweep_records_which_patterns_are_determined():
    results = run(oversampling=[1.7, 2.5], trials=30, determined=True)
    problems = map(results.problem, range(len(results)))
    expected = [has_full_jacobian(np.asarray(p.rows), np.asarray(p.cols), (16, 12), 2) for p in problems]
    assert 0 < sum(expected) < len(expected)
    assert results["determined"].tolist() == expected


def test_the_batch_follows_the_memory_budget():
    cluster, points = Cluster(None), grid(shape=(16, 12), rank=2, oversampling=2.5, pattern="uniform")

    def job(memory, trials=500):
        return plan.plan({"descent": Descent()}, points, trials, cluster, memory, None, Wanted())[0]

    size = plan.needed_bytes(job(None).kind, job(None).slot, Widths())
    assert (job(None).widths.held, job(None).lanes, job(1.5 * size).lanes) == (1, plan.cores(), 1)
    cluster.is_cpu = False
    for share in 10.5, 100.5:
        assert 0.8 * share < job(share * size).widths.held < share
    assert job(1000 * size).widths == (500, 500, 500)
    held, group, narrowest = job(2**40, 10**8).widths
    assert held == 8 * group == 64 * narrowest > 10**6


@pytest.mark.parametrize(
    ("changes", "message"),
    [
        ({"oversampling": [4, 5]}, "has only 192"),
        ({"trials": 0}, "trials must be at least 1"),
        ({"seed": -1}, "seed must be at least 0"),
        ({"solver": "matrix-irsl"}, "Did you mean matrix-irls"),
        ({"solver": "matrix-irls:q=1"}, "does not set an option of matrix-irls"),
        ({"solver": "matrix-irls:p=2"}, "p must be between"),
        ({"solver": "nowhere.Solver"}, "cannot be imported"),
        ({"solver": "pathlib.Path"}, "not a subclass"),
        ({"solver": Descent}, "Pass an instance"),
        ({"solver": ["a=svp", "a=niht"]}, "would be labelled a"),
        ({"solver": []}, "solver is empty"),
        ({"precision": "float32", "tolerance": 1e-12}, "float32 cannot reach"),
        ({"memory": 2000}, "Raise memory"),
        ({"devices": []}, "devices must be"),
    ],
)
def test_a_bad_request_is_refused_before_any_work(changes, message, tmp_path):
    with pytest.raises((ValueError, TypeError), match=message):
        run(out=tmp_path / "results.csv", **changes)
    assert not list(tmp_path.iterdir())


def test_every_solver_has_its_name():
    names = "message-passing gauss-newton matrix-irls lrgeomcg svp stagewise-svp r2rils irls sirls structured-irls"
    names += " structured-sirls nuclear-norm lmafit scaled-asd scaled-gd niht"
    assert [solver_labels.label_of(solver_labels.parse(name)) for name in names.split()] == names.split()
    solver = jc.LRGeomCG(max_steps=7, start="random", tolerance=1e-9)
    assert solver_labels.label_of(solver) == "lrgeomcg:max_steps=7:tolerance=1e-09:start=random"
    assert solver_labels.parse(solver_labels.label_of(solver)) == solver


def test_the_time_left_follows_each_solvers_pace(monkeypatch):
    clock = iter([0, 10, 40])
    with monkeypatch.context() as patch:
        patch.setattr("jaxcomp.experiments.sweeps.progress.monotonic", lambda: next(clock))
        meter = Meter({"fast": 20, "slow": 20, "waiting": 5}, 45, lambda line: None)
        meter.update("fast", 10)
        meter.update("slow", 10)
    assert meter.seconds_left() == 10 * 1 + 10 * 3 + 5 * 2
