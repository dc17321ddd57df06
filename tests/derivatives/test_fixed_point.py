"""The derivative of any fixed point, against the implicit function theorem in dense form."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from numpy.testing import assert_allclose

from jaxcomp.derivatives.fixed_point import HORIZON, at_fixed_point

pytestmark = pytest.mark.float64

RANDOM = np.random.default_rng(0)
MIXING = np.linalg.qr(RANDOM.standard_normal((20, 20))).Q * np.linspace(0.1, 0.97, 20)[None]


def update(inputs, state):
    return {"x": jnp.tanh(inputs["gain"] * MIXING @ state["x"] + inputs["bias"]), "count": state["count"]}


def test_both_modes_match_the_dense_solve():
    inputs = {"gain": 1.0, "bias": 0.1 * RANDOM.standard_normal(20)}
    state = jax.lax.fori_loop(0, 2000, lambda _, x: update(inputs, x), {"x": jnp.zeros(20), "count": jnp.int32(3)})
    by_inputs, by_state = jax.jacfwd(lambda i, x: update(i, state | {"x": x})["x"], (0, 1))(inputs, state["x"])
    for mode in (jax.jacfwd, jax.jacrev):
        found = jax.jit(mode(lambda inputs: at_fixed_point(update, inputs, state, 200)["x"]))(inputs)
        for name, part in found.items():
            assert_allclose(part, np.linalg.solve(np.eye(20) - by_state, by_inputs[name]), atol=2e-3)


def test_an_unstable_point_gets_a_bounded_derivative_with_the_sign_of_a_push():
    def slope(rate, steps):
        return jax.grad(lambda push: at_fixed_point(lambda p, x: rate * x + p, push, jnp.ones(()), steps))(1.0)

    assert_allclose(slope(0.5, 100), 2, rtol=1e-3)
    assert 0 < slope(1.05, 100) < HORIZON  # the linear solve gives -20
    assert slope(0.5, 0) == 0
    assert np.isnan(slope(np.nan, 100))
