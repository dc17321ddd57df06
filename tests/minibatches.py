"""A network learns each entry's confidence and each row's prior through a layer, on batches of a large matrix."""

import time
from typing import NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
import optax

import jaxcomp as jc


class Task(NamedTuple):
    rows: int = 20_000
    cols: int = 3_000
    rank: int = 8
    per_row: int = 60
    batch: int = 1024

    def batches(self, seed):
        """Of attributes, hints, columns, values, which are given, which are held out, and the true values."""
        random, (rows, cols, rank, per_row, batch) = np.random.default_rng(seed), self
        attributes = random.standard_normal((rows, 10))
        left = 1.3 * np.tanh(attributes @ random.standard_normal((10, rank)) / 2)
        left += 0.3 * random.standard_normal((rows, rank))
        right = random.standard_normal((cols, rank)) / rank**0.5
        columns = np.stack([random.choice(cols, per_row, replace=False) for _ in range(rows)]).astype(np.int32)
        truth, hints = np.einsum("ir,ikr->ik", left, right[columns]), random.standard_normal((rows, per_row, 3))
        values = truth + np.where(hints[..., 0] > 0.5, 1.5, 0.1) * random.standard_normal(truth.shape)
        is_held_out = random.random(truth.shape) < 0.1  # never given, and never trained on
        while True:
            i = random.choice(rows, batch, replace=False)
            is_given = (random.random((batch, per_row)) < 0.85) & ~is_held_out[i]
            parts = attributes[i], hints[i], columns[i], values[i], is_given, is_held_out[i], truth[i]
            yield tuple(map(jnp.asarray, parts))


def _observed(task, cols, values, is_given):
    rows = np.arange(task.batch).repeat(task.per_row)
    return jc.Observations.from_entries(
        rows, cols.ravel(), values.ravel(), (task.batch, task.cols), mask=is_given.ravel()
    )


def completion(task):
    """Each of these gives a first state, and a function from it and a batch to predictions and the next state."""
    layer = jc.nn.Completion(task.rank, likelihood=jc.likelihoods.Gaussian())

    def predict(state, weights, features, cols, values, is_given):
        matrix, _ = layer(_observed(task, cols, values, is_given), weights=weights.ravel(), row_features=features)
        return matrix.at(np.arange(task.batch)[:, None], cols), state

    return None, predict


def factorization(task):
    layer = jc.nn.Factorization(task.cols, task.rank, key=jax.random.key(0))

    def predict(state, weights, features, cols, values, is_given):
        observed = _observed(task, cols, values, is_given)
        solution, state = layer(observed, state, weights=weights.ravel(), prior_mean=features)
        return solution.at(np.arange(task.batch)[:, None], cols), state

    return layer.init_state(), predict


def by_hand(task):
    """Ten sweeps of ridge regression."""
    ridge = jnp.eye(task.rank)[None]

    def predict(state, weights, features, cols, values, is_given):
        weights = weights * is_given

        def sweep(factors, _):
            left = factors[0]
            terms = weights[..., None, None] * (left[:, :, None] * left[:, None])[:, None]
            terms = terms, (weights * values)[..., None] * left[:, None]
            grams, sums = (jax.ops.segment_sum(x.reshape(-1, *x.shape[2:]), cols.ravel(), task.cols) for x in terms)
            right = jnp.linalg.solve(grams + ridge, sums[..., None])[..., 0]
            inverses = jnp.linalg.inv(jnp.einsum("ik,ikr,iks->irs", weights, right[cols], right[cols]) + ridge)
            sums = jnp.einsum("ik,ikr->ir", weights * values, right[cols]) + features
            return (jnp.einsum("irs,is->ir", inverses, sums), right), None

        left, right = jax.lax.scan(sweep, (features, jnp.zeros((task.cols, task.rank))), length=10)[0]
        return jnp.einsum("ir,ikr->ik", left, right[cols]), state

    return None, predict


def train(layer, task, steps, seed=0, clock=time.process_time):
    """The held-out error at each step, and each step's time."""
    (state, predict), key, optimizer = layer(task), jax.random.key(seed), optax.adam(2e-2)
    networks = eqx.nn.MLP(3, "scalar", 16, 1, key=key), eqx.nn.MLP(10, task.rank, 32, 1, key=key)

    @eqx.filter_jit
    def step(networks, moments, state, attributes, hints, cols, values, is_given, is_held_out, truth):
        def loss(networks):
            weights, features = jnp.exp(jax.vmap(jax.vmap(networks[0]))(hints)), jax.vmap(networks[1])(attributes)
            predicted, new = predict(state, weights, features, cols, values, is_given)
            error = jnp.sqrt(jnp.mean((predicted - truth) ** 2, where=is_held_out))
            return jnp.mean((predicted - values) ** 2, where=~is_given & ~is_held_out), (new, error)

        gradients, (state, error) = eqx.filter_grad(loss, has_aux=True)(networks)
        updates, moments = optimizer.update(gradients, moments)
        return eqx.apply_updates(networks, updates), moments, state, error

    moments, record = optimizer.init(eqx.filter(networks, eqx.is_array)), []
    for _, batch in zip(range(steps), task.batches(seed), strict=False):
        began = clock()
        networks, moments, state, error = step(networks, moments, state, *batch)
        record.append((float(error), clock() - began))
    return np.array(record).T
