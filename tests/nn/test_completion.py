import chex
import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
import optax
import pytest
from numpy.testing import assert_allclose

import jaxcomp as jc
from tests.measured import measured
from tests.planted import planted
from tests.problems import truth, with_holes


def test_a_batched_float32_layer_trains_with_one_compilation_and_warm_starts_save_steps():
    problems = [planted(seed, (30, 20), 2, 4.5) for seed in range(2)]
    data, target = (np.stack([f(problem) for problem in problems]).astype(np.float32) for f in (with_holes, truth))
    layer, optimizer = jc.nn.Completion(2, jc.ScaledASD()), optax.adam(0.05)

    @eqx.filter_jit
    @chex.assert_max_traces(n=1)
    def step(offset, state, previous):
        def loss(offset):
            filled, solution = layer(data + offset, previous=previous)
            return jnp.mean((filled - target) ** 2), solution

        gradient, solution = jax.grad(loss, has_aux=True)(offset)
        update, state = optimizer.update(gradient, state)
        return offset + update, state, solution

    offset = jnp.float32(0.4)
    carry = offset, optimizer.init(offset), layer.init_state(data)
    for _ in range(100):
        carry = step(*carry)
    assert abs(carry[0]) < 0.01
    assert carry[2].matrix.left.dtype == np.float32
    assert carry[2].converged.all()
    assert (carry[2].steps < step(*carry[:2], layer.init_state(data))[2].steps).all()


def test_the_layer_names_bad_shapes():
    layer = jc.nn.Completion(1, jc.ScaledASD())
    with pytest.raises(ValueError, match="rows, cols"):
        layer(np.ones(3))
    with pytest.raises(ValueError, match="init_state"):
        layer(np.ones((2, 4, 3)), previous=layer.init_state(np.ones((4, 3))))


@pytest.mark.float64
def test_sparse_batches_share_one_compilation_and_the_gradient_is_that_of_ten_iterations():
    shape, count, random = (60, 40), 700, np.random.default_rng(0)
    layer, latent = jc.nn.Completion(3, likelihood=jc.likelihoods.Gaussian()), measured("weights", 0, shape, 3).latent
    features = np.linalg.svd(latent).U[:, :3] + 0.05 * random.standard_normal((shape[0], 3))

    @jax.jit
    @chex.assert_max_traces(n=1)
    def score(moving, rows, cols, mask):
        def error(moving):
            observed = jc.Observations.from_entries(rows, cols, moving[0], shape, mask=mask)
            matrix, solution = layer(observed, weights=moving[1], row_features=moving[2])
            return jnp.mean((matrix.todense() - latent) ** 2), solution.steps

        return jax.value_and_grad(error, has_aux=True)(moving)

    for _ in range(2):
        cells = np.unravel_index(random.choice(latent.size, count, replace=False), shape)
        fixed, weights = (*cells, random.random(count) < 0.9), np.exp(random.standard_normal(count))
        moving = [latent[cells] + 0.1 * random.standard_normal(count) / weights**0.5, weights, features]
        (error, steps), gradients = score(moving, *fixed)
        assert error < 0.03
        assert steps == 10
        for place, gradient in enumerate(gradients):
            direction = random.standard_normal(gradient.shape)
            moved = ([*moving[:place], moving[place] + x * direction, *moving[place + 1 :]] for x in (1e-6, -1e-6))
            ahead, behind = (score(each, *fixed)[0][0] for each in moved)
            assert_allclose(np.vdot(gradient, direction), (ahead - behind) / 2e-6, rtol=1e-4)


def test_a_batch_of_observations_in_bfloat16_with_a_bad_member():
    found = measured("binary", shape=(60, 40), rank=1, seen=0.4)
    rows, cols = np.nonzero(~np.isnan(found.data))
    values = jnp.asarray(np.stack([found.data[rows, cols]] * 2), jnp.bfloat16).at[1, 0].set(jnp.nan)
    observed = jax.vmap(lambda values: jc.Observations.from_entries(rows, cols, values, (60, 40)))(values)
    layer, weights = jc.nn.Completion(1, likelihood=jc.likelihoods.Bernoulli()), jnp.ones(len(rows), jnp.bfloat16)
    matrix, solution = layer(observed, weights=weights)
    assert matrix.left.dtype == np.float32
    assert np.corrcoef(matrix.todense()[0].ravel(), found.latent.ravel())[0, 1] > 0.8
    assert solution.status[1] == jc.Status.INVALID_INPUT
    assert not matrix.todense()[1].any()
    with pytest.raises(ValueError, match="own mask"):
        layer(observed, np.ones((60, 40), bool))
