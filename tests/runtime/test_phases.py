"""The three ways of running share a solver's phases: from Python, in one loop under `jit`, and in a batch."""

import collections

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal

import jaxcomp as jc
from jaxcomp.backend.compilation import Compiled
from jaxcomp.backend.control import by_majority
from jaxcomp.experiments import sweep
from tests import patterns
from tests.planted import planted
from tests.problems import error, observe

pytestmark = pytest.mark.float64

SHAPE, RANK = (60, 60), 3
# Between them they restart in every way, fit exactly and settle.
KINDS = [{}, {"noise": 0.1}, {"noise": 0.01, "outliers": 0.05}, {"pattern": "band"}]
TRACED = collections.Counter()


class Renamed(jc.MessagePassing):
    label: str = "mine"


class Watchful(jc.MessagePassing):
    def step(self, observed, state):
        TRACED[state.dtype.name] += 1
        return super().step(observed, state)


class Wrapped(jc.Solver):
    """It knows nothing of phases, and calls only what is public."""

    inner: jc.Solver

    def init(self, observed, rank, key, start):
        return self.inner.init(observed, rank, key, start)

    def step(self, observed, state):
        return self.inner.step(observed, state)

    def estimate(self, observed, state):
        return self.inner.estimate(observed, state)


def test_every_way_of_running_takes_the_same_steps_to_the_same_result():
    problems = [patterns.in_one_layout(patterns.make(1, SHAPE, 2, 5, **kind)) for kind in KINDS]
    problems.append(jax.tree.map(lambda x: 0 * x if x.dtype.kind == "f" else x, problems[0]))
    batch = jax.jit(jax.vmap(lambda data: jc.complete(data, RANK)))(jax.tree.map(lambda *x: jnp.stack(x), *problems))
    for number, observed in enumerate(problems):
        alone = jc.complete(observed, RANK)
        assert np.isfinite(batch[number].interval(0, 0)).all()
        for found in batch[number], jc.complete(observed, RANK, solver=Wrapped(jc.MessagePassing())):
            assert (found.steps, found.status) == (alone.steps, alone.status)
            assert_allclose(found.todense(), alone.todense(), atol=1e-8)


def test_in_a_batch_the_wish_of_the_most_members_is_granted():
    wishes = np.array([[0, 1, 0], [1, 0, 0], [0, 0, 0], [0, 1, 0]], bool)
    assert_array_equal(jax.vmap(by_majority)(wishes), wishes & [False, True, False])
    assert_array_equal(jax.jit(by_majority)(wishes[1]), wishes[1])


def test_a_subclass_also_begins_in_float32_and_compiles_only_what_it_enters():
    problem = planted(0, (1100, 900), 5, 3, 3, 0.1)
    plain = jc.complete(observe(problem), 5)
    assert_array_equal(jc.complete(observe(problem), 5, solver=Renamed()).matrix.left, plain.matrix.left)
    watched = jc.complete(observe(problem), 5, solver=Watchful())
    assert TRACED == {"float32": 1}
    assert (watched.steps, error(watched, problem)) == (plain.steps, pytest.approx(error(plain, problem), rel=1e-4))


def test_a_known_pattern_without_clusters_leaves_the_incremental_start_out_of_a_trace():
    def sorts(pattern):
        problem = patterns.make(0, SHAPE, 2, 5, pattern)
        solve = jax.jit(lambda x: jc.complete(jc.Observations.from_entries(problem.rows, problem.cols, x, SHAPE), RANK))
        return "top_k" in str(solve.trace(problem.values).jaxpr)

    assert [sorts("uniform"), sorts("band")] == [False, True]


def test_a_sweep_compiles_a_rare_phase_when_a_trial_needs_it():
    def run(**settings):
        programs = Compiled.programs
        results = sweep(SHAPE, 2, oversampling=5, noise=0.01, trials=3, history=True, **settings)
        return results, Compiled.programs - programs

    assert run()[1] == 1
    results, programs = run(outliers=0.05)
    assert programs > 0
    for number, row in enumerate(results):
        problem = results.problem(number)
        solution = jc.complete(problem.observed, 2, key=problem.key)
        assert row["error"] < 0.01
        assert (row["steps"], row["error"]) == (solution.steps, pytest.approx(problem.error(solution.matrix)))
        assert row["error_history"][-1] == pytest.approx(row["error"], rel=6e-3)
