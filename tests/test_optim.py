import jax
import jax.numpy as jnp
import numpy as np
import optax
import pytest
from numpy.testing import assert_allclose

import jaxcomp as jc

pytestmark = pytest.mark.float64

RANDOM = np.random.default_rng(0)
TARGET = RANDOM.standard_normal((8, 2)) @ RANDOM.standard_normal((2, 6))
START = jc.LowRank(RANDOM.standard_normal((8, 2)), RANDOM.standard_normal((6, 2)))


def train(optimizer, params, loss, steps):
    def step(carry, _):
        updates, state = optimizer.update(jax.grad(loss)(carry[0]), carry[1], carry[0])
        return (optax.apply_updates(carry[0], updates), state), None

    return jax.lax.scan(step, (params, optimizer.init(params)), length=steps)[0][0]


def misfit(matrix):
    return jnp.sum((matrix.todense() - TARGET) ** 2) / 2


def test_momentum_matches_its_dense_definition_in_any_gauge():
    expected, velocity = np.asarray(START.todense()), 0
    for _ in range(3):
        u, _, vt = np.linalg.svd(expected)
        pull = expected - TARGET + 0.9 * velocity
        velocity = pull - u[:, 2:] @ u[:, 2:].T @ pull @ vt[2:].T @ vt[2:]
        u, s, vt = np.linalg.svd(expected - 0.1 * velocity)
        expected = u[:, :2] * s[:2] @ vt[:2]
    gauge = np.array([[50.0, 1], [0, 0.1]])
    skewed = jc.LowRank(START.left @ gauge, START.right @ np.linalg.inv(gauge).T)
    batch = jax.tree.map(lambda *factors: jnp.stack(factors), START, skewed)
    found = train(jc.optim.riemannian_sgd(0.1), batch, lambda batch: jax.vmap(misfit)(batch).sum(), 3)
    assert_allclose(found.todense(), [expected, expected], atol=1e-10)


def test_adam_trains_a_matrix_from_a_zero_factor_beside_ordinary_parameters():
    schedule = optax.cosine_decay_schedule(0.1, 400)
    params = {"matrix": jc.LowRank(0 * START.left, START.right), "bias": jnp.zeros(3)}

    def loss(params):
        return misfit(params["matrix"]) + jnp.sum((params["bias"] - 1) ** 2)

    found = train(optax.chain(optax.clip_by_global_norm(1e3), jc.optim.riemannian_adam(schedule)), params, loss, 400)
    plain = train(optax.adam(schedule), params["bias"], lambda bias: jnp.sum((bias - 1) ** 2), 400)
    assert_allclose(found["matrix"].todense(), TARGET, atol=1e-5)
    assert_allclose(found["bias"], plain)


def test_update_without_parameters_says_to_pass_them():
    optimizer = jc.optim.riemannian_sgd(0.1)
    with pytest.raises(ValueError, match="state, params"):
        optimizer.update(START, optimizer.init(START))
