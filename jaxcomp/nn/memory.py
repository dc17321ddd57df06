"""What a `Factorization` carries from batch to batch. All of it is in units in which the matrix is of size 1."""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array, Bool, Float, Int, PRNGKeyArray

from jaxcomp.likelihoods.base import Propagated
from jaxcomp.linalg import blocks, thin
from jaxcomp.linalg.balancing import Square
from jaxcomp.linalg.scalars import epsilon
from jaxcomp.results.posterior import Factor, Posterior
from jaxcomp.solvers.message_passing.priors.shared import Shared
from jaxcomp.solvers.message_passing.starts.random import PERTURBATION
from jaxcomp.support.precision import full_precision

FIRST_DRIFT, DRIFT_AFTER_FIT = 1e-2, 1e-7
# Once all are set, every row counts as a returning one. By then a column has far more entries than it needs.
FLAGS_PER_COLUMN, LEAST_FLAGS = 64, 2**18


class Columns(NamedTuple):
    """The evidence of past batches stands apart from the prior, so that it can fade and the prior can change."""

    gram: Float[Array, "cols rank rank"]
    information: Float[Array, "cols rank"]
    mean: Float[Array, "cols rank"]
    covariance: Float[Array, "cols rank rank"]
    movement: Float[Array, "cols rank"]  # of the mean, in its last updates
    entries: Float[Array, " cols"]  # without those that returned
    last_seen: Int[Array, " cols"]

    @property
    def factor(self) -> Factor:
        return Factor(self.mean, self.covariance)

    def under(self, prior: Shared) -> "Columns":
        """With the posterior that the evidence gives."""
        precision = blocks.inverse(prior.covariance)
        covariance = blocks.inverse(self.gram + precision[None])
        mean = blocks.apply(covariance, self.information + (precision @ prior.mean)[None])
        return self._replace(mean=mean, covariance=covariance)

    def take(self, numbers: Int[Array, " some"] | None) -> "Columns":
        return self if numbers is None else jax.tree.map(lambda x: x.at[numbers].get(mode="clip"), self)

    def put(self, numbers: Int[Array, " some"] | None, is_put: Bool[Array, " some"], new: "Columns") -> "Columns":
        if numbers is None:
            return jax.tree.map(lambda old, x: jnp.where(is_put.reshape(-1, *[1] * (x.ndim - 1)), x, old), self, new)
        places = jnp.where(is_put, numbers, len(self.mean))
        return jax.tree.map(lambda old, x: old.at[places].set(x, mode="drop"), self, new)


class Hyperparameters(NamedTuple):
    row_prior: Shared  # around each row's own mean, where that is given
    row_moment: Square  # the second moment of the rows' means
    column_prior: Shared
    noise_variance: Float[Array, ""]  # at a weight of 1
    typical_weight: Float[Array, ""]
    error_product: Float[Array, ""]  # the variance of a row's error times a column's, which passes for noise
    parameters: Any  # that the likelihood learns
    drift: Float[Array, ""]  # the share of its prior's variance by which a column wanders in one step
    scale: Float[Array, ""]  # of the matrix, in the caller's units
    likelihood: Propagated  # with what the data have told of it


class State(NamedTuple):
    columns: Columns
    learned: Hyperparameters
    has_seen: Bool[Array, " flags"]  # a Bloom filter of the rows' fingerprints
    steps: Int[Array, ""]


@full_precision
def blank(likelihood: Propagated, key: PRNGKeyArray, cols: int, rank: int) -> State:
    """Zero is a fixed point, so each column begins with a little random information."""
    information = PERTURBATION * rank**0.25 * jax.random.normal(key, (cols, rank))
    dtype, one = information.dtype, jnp.ones((), information.dtype)
    prior, grams = Shared(jnp.zeros(rank, dtype), jnp.eye(rank, dtype=dtype) / rank**0.5), jnp.zeros((cols, rank, rank))
    counts = jnp.zeros(cols, dtype), jnp.zeros(cols, jnp.int32)
    columns = Columns(grams, information, information, grams, 0 * information, *counts).under(prior)
    parameters = likelihood._parameters(one)
    learned = Hyperparameters(
        prior, prior.covariance, prior, one, one, 0 * one, parameters, FIRST_DRIFT * one, one, likelihood
    )
    return State(columns, learned, jnp.zeros(max(LEAST_FLAGS, FLAGS_PER_COLUMN * cols), bool), jnp.int32(0))


@full_precision
def after_fit(blank: State, fit: Posterior) -> State:
    """The evidence is what the fit's posterior holds beyond its prior. Components that it lacks begin blank."""
    rank, dtype = blank.columns.mean.shape[1], blank.columns.mean.dtype
    u, v = (_with_rank(factor, rank, dtype) for factor in (fit.u, fit.v))
    rounding = epsilon(u.mean) ** 0.75
    noise = jnp.maximum(fit.noise_variance.astype(dtype), rounding)
    is_spare = jnp.all(v.mean == 0, 0)
    # A spare component may become as large as the noise.
    floor = jnp.where(is_spare, jnp.sqrt(noise / rank), rounding**0.5 * thin.mean(v.mean**2))
    rows, cols = (
        prior._replace(covariance=blocks.add_diagonal(prior.covariance, floor)) for prior in map(Shared.fit, (u, v))
    )

    root = blocks.cholesky(cols.covariance)
    whiten = jnp.linalg.inv(root)
    shares, directions = jnp.linalg.eigh(whiten @ blocks.add_diagonal(v.covariance, is_spare * floor) @ whiten.T)
    directions = whiten.T @ directions
    gram = directions * (1 / jnp.clip(shares, rounding, 1) - 1)[:, None] @ directions.mT
    information = blocks.apply(gram, v.mean) + (v.mean - cols.mean[None]) @ whiten.T @ whiten
    information += (is_spare / jnp.sqrt(floor * rank**0.5 + ~is_spare))[None] * blank.columns.information

    weight = jnp.asarray(1 if fit.typical_weight is None else fit.typical_weight, dtype)
    likelihood = blank.learned.likelihood if fit.likelihood is None else fit.likelihood
    moment = rows.covariance + jnp.outer(rows.mean, rows.mean)
    parameters, drift = likelihood._parameters(noise), jnp.asarray(DRIFT_AFTER_FIT, dtype)
    learned = Hyperparameters(
        rows, moment, cols, noise * weight, weight, 0 * noise, parameters, drift, fit.scale.astype(dtype), likelihood
    )
    return State(
        blank.columns._replace(gram=gram, information=information).under(cols), learned, blank.has_seen, blank.steps + 1
    )


def _with_rank(factor: Factor, rank: int, dtype: Any) -> Factor:
    more = (0, max(rank - factor.mean.shape[1], 0))
    mean, covariance = jnp.pad(factor.mean, ((0, 0), more)), jnp.pad(factor.covariance, ((0, 0), more, more))
    return Factor(mean[:, :rank].astype(dtype), covariance[:, :rank, :rank].astype(dtype))
