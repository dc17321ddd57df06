"""`complete` behaves like any JAX function, and its trace stays small."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from jax.experimental import checkify
from numpy.testing import assert_allclose

import jaxcomp as jc

pytestmark = pytest.mark.float64

RANDOM = np.random.default_rng(0)
TRUTH = RANDOM.standard_normal((50, 2)) @ RANDOM.standard_normal((2, 40))
MASK = RANDOM.random(TRUTH.shape) < 0.4
DATA = np.where(MASK, TRUTH, np.nan)
LEAN = jc.MessagePassing(outliers=False, exact=False, clustered=False)
STEPS = []


def completed(data, solver=None):
    return jc.complete(jc.Observations.from_dense(data, MASK), 2, solver=solver).todense()


def operations(jaxpr):
    """With those of each inner computation, once for each of its uses."""
    inner = jax.tree.leaves([equation.params for equation in jaxpr.eqns], lambda part: hasattr(part, "eqns"))
    return len(jaxpr.eqns) + sum(operations(part) for part in inner if hasattr(part, "eqns"))


@pytest.mark.parametrize(
    ("solver", "forward", "reverse"), [(None, 4900, 11700), (LEAN, 1700, 6700)], ids=["default", "lean"]
)
def test_the_number_of_traced_operations_does_not_creep(solver, forward, reverse):
    """Each costs time in every first call. Raise a bound only for a gain that is worth that."""
    functions = (lambda data: completed(data, solver)), jax.grad(lambda data: completed(data, solver).sum())
    counts = [operations(jax.make_jaxpr(function)(TRUTH)) for function in functions]
    assert np.all(np.less(counts, [forward, reverse])), counts


class Talkative(jc.ScaledASD):
    def step(self, observed, state):
        jax.debug.callback(lambda: STEPS.append(1))
        return super().step(observed, state)


class Fussy(jc.ScaledASD):
    def step(self, observed, state):
        checkify.debug_check(observed.slots.min() > 0, "a value is negative")
        return super().step(observed, state)


@pytest.mark.parametrize("transform", [lambda function: function, jax.jit], ids=["from Python", "jit"])
def test_a_solvers_own_effects_happen_in_every_step(transform):
    STEPS.clear()
    steps = int(transform(lambda data: jc.complete(data, 2, solver=Talkative()).steps)(DATA))
    jax.effects_barrier()
    assert len(STEPS) == steps > 3


def test_checkify_reports_from_inside_a_solver_and_passes_through_the_default():
    assert "negative" in checkify.checkify(jax.jit(lambda data: completed(data, Fussy())))(TRUTH)[0].get()

    def checked(data):
        found = completed(data)
        checkify.check(found[0, 0] > 1e9, "too small")
        return found

    error, found = jax.jit(checkify.checkify(checked))(TRUTH)
    assert "too small" in error.get()
    assert_allclose(found, TRUTH, atol=1e-9)


def test_an_export_with_a_symbolic_batch_size_and_an_empty_batch():
    batched = jax.jit(jax.vmap(lambda data: jc.complete(data, 2).todense()))
    exported = jax.export.export(batched)(jax.ShapeDtypeStruct(jax.export.symbolic_shape("b, 50, 40"), float))
    assert_allclose(exported.call(np.stack([DATA, 2 * DATA])), [TRUTH, 2 * TRUTH], atol=1e-9)
    assert batched(np.zeros((0, 50, 40))).shape == (0, 50, 40)


def test_strict_promotion_and_a_transfer_guard():
    data, cell = jnp.asarray(DATA), jnp.array(1)
    with jax.numpy_dtype_promotion("strict"):
        jax.make_jaxpr(jax.grad(lambda data: jc.complete(data, 2).interval(0, 0)[0]))(data)
        with jax.transfer_guard("disallow"):
            solution = jc.complete(data, 2)
            found = solution.at(cell, cell), *solution.interval(cell, cell), solution.todense()
            assert solution.status is jc.Status.CONVERGED
    assert_allclose(found[:3], TRUTH[1, 1], atol=1e-4)
