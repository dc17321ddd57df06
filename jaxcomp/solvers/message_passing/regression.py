"""Gives each line a prior mean of its own, from a ridge regression of the other lines on their features.

Regressing the lines' means would overfit, since each mean already holds its prior. So what is regressed is the evidence
of each line's entries, and each line is left out of its own prediction. The components are regressed one by one, in
the basis in which the prior is white and the lines' mean covariance is diagonal, which does not depend on the gauge.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax.scipy.linalg import solve_triangular
from jaxtyping import Array, ArrayLike, Bool, Float

from jaxcomp.kernels.cavity import Prior
from jaxcomp.linalg import blocks, thin
from jaxcomp.linalg.scalars import divide, epsilon
from jaxcomp.linalg.svd import svd_of_matrix
from jaxcomp.linalg.trees import when
from jaxcomp.matrices.side_information import Features
from jaxcomp.results.posterior import Factor, Forecast
from jaxcomp.solvers.message_passing import priors

FIRST_SHARE = 0.1  # of the prior's variance, that each group is expected to explain
PSEUDO_COEFFICIENTS = 0.01  # that keep to that expectation, so that no variance sinks to 0 or is left to chance
# Features count as relevant until many prove not to be: each group begins with this many relevant ones to its credit.
CREDIT = 10
LEAST_RELEVANCE = -30  # as log odds
MOST_LEVERAGE = 0.99


class Regression(NamedTuple):
    """A coefficient is Gaussian if its feature is relevant, and otherwise 0."""

    expected: Float[Array, "lines rank"]
    covariances: Float[Array, "groups rank rank"]  # of one feature's coefficients
    log_relevance: Float[Array, " features"]  # its probability

    def turned(self, gauge: Float[Array, "rank rank"]) -> "Regression":
        return Regression(
            thin.times(self.expected, gauge),
            thin.times(thin.times(self.covariances, gauge).mT, gauge),
            self.log_relevance,
        )


class _Evidence(NamedTuple):
    """What the lines' own entries say, in the basis of the regression: pulls / weights, with variance 1 / weights."""

    origin: Float[Array, " rank"]
    basis: Float[Array, "rank rank"]
    inverse: Float[Array, "rank rank"]  # of the basis
    expected: Float[Array, "rank lines"]
    weights: Float[Array, "rank lines"]
    pulls: Float[Array, "rank lines"]


class _Ridge(NamedTuple):
    coefficients: Float[Array, "*rank columns"]
    covariance: Float[Array, "*rank columns columns"]
    used: Float[Array, "*rank columns"]  # the share of each coefficient that the data determine
    left_out: Float[Array, "*rank lines"]  # the prediction of each line from the others
    doubt: Float[Array, "*rank"]  # the mean variance of those


def begin(features: Features, mean: Float[Array, "lines rank"], spread: Float[Array, " rank"]) -> Regression:
    shares = jnp.asarray(FIRST_SHARE / np.array(features.widths), mean.dtype)
    return Regression(
        jnp.broadcast_to(thin.mean(mean), mean.shape),
        shares[:, None, None] * jnp.diag(spread)[None],
        jnp.zeros(sum(features.widths), mean.dtype),
    )


def learn(
    features: Features, found: Factor, prior: Prior, alive: Bool[Array, " rank"], kept: ArrayLike, old: Regression
) -> Regression:
    """`found` is what the lines believe under `prior`. The share `kept` of their old prior means stays."""
    evidence = _evidence(found, prior, alive)
    variances = _variances(features, old, evidence)
    fit = _ridges(features.design, evidence, variances, alive)
    predicted = evidence.origin[None] + thin.times(fit.left_out.T, evidence.basis.T)
    members, relevance = _members(features), jnp.exp(old.log_relevance)[None]
    squares, used, doubts = fit.coefficients[:, 1:] ** 2, fit.used[:, 1:], jnp.diagonal(fit.covariance, 0, 1, 2)[:, 1:]

    # MacKay's update of each group's variance.
    first = (FIRST_SHARE / np.array(features.widths, members.dtype))[None]
    learned = (squares / relevance @ members + PSEUDO_COEFFICIENTS * first) / (used @ members + PSEUDO_COEFFICIENTS)
    covariances = thin.times(evidence.basis[None] * learned.T[:, None], evidence.basis.T)

    # The odds that a feature is relevant, from its estimate without its own prior: `surprise` is that one's z².
    signal, surprise = divide(variances / relevance * used, doubts), divide(squares, doubts * used)
    odds = jnp.sum(surprise * signal / (1 + signal) - jnp.log1p(signal), 0) / 2
    relevant = relevance[0] @ members
    odds += members @ jnp.log((relevant + CREDIT) / (members.sum(0) - relevant + 1))
    log_relevance = (old.log_relevance + jax.nn.log_sigmoid(jnp.maximum(odds, LEAST_RELEVANCE))) / 2
    return Regression(predicted + kept * (old.expected - predicted), covariances, log_relevance)


def forecast(
    features: Features, learned: Regression, found: Factor, prior: Prior, alive: Bool[Array, " rank"]
) -> Forecast:
    """For new lines, which have only the features that the caller gave."""
    assert features.units is not None
    evidence, given = _evidence(found, prior, alive), features.given_columns
    fit = _ridges(features.design[:, :given], evidence, _variances(features, learned, evidence)[:, : given - 1], alive)
    # The prior's variance is that of left-out predictions, so it already holds their typical doubt.
    variance = (1 + jnp.mean((fit.left_out - evidence.expected) ** 2, 1)) / (1 + fit.doubt)
    covariance = variance[:, None, None] * fit.covariance
    return Forecast(features.units, evidence.origin, evidence.basis, fit.coefficients, covariance, variance)


def _evidence(found: Factor, prior: Prior, alive: Bool[Array, " rank"]) -> _Evidence:
    identity, living = jnp.eye(len(alive), dtype=prior.root.dtype), alive[:, None]
    root = priors.living_root(prior.root @ prior.root.T, alive)
    whiten = solve_triangular(root, identity * living, lower=True)
    turn = svd_of_matrix(2 * identity * living - whiten @ thin.mean(found.covariance) @ whiten.T).u
    whiten, origin = turn.T @ whiten, thin.mean(prior.mean)
    outer = (whiten[:, :, None] * whiten[:, None]).reshape(len(alive), -1)
    weights = jnp.clip(1 - outer @ found.covariance.reshape(len(found.mean), -1).T, 0, 1) * living
    expected = whiten @ (prior.mean - origin[None]).T
    pulls = weights * expected + whiten @ (found.mean - prior.mean).T
    return _Evidence(origin, (root * living) @ turn, whiten, expected, weights, pulls)


def _ridges(
    design: Float[Array, "lines columns"], evidence: _Evidence, variances: Array, alive: Bool[Array, " rank"]
) -> _Ridge:
    def of_component(parts: tuple[Array, ...]) -> _Ridge:
        weights, pulls, variances, is_alive = parts
        none = jnp.zeros_like(design[0])
        nothing = _Ridge(none, jnp.diag(none), none, jnp.zeros_like(pulls), none[0])
        return when(is_alive, lambda _: _ridge(design, weights, pulls, variances), nothing)

    return jax.lax.map(of_component, (evidence.weights, evidence.pulls, variances, alive))


def _ridge(design: Float[Array, "lines columns"], weights: Array, pulls: Array, variances: Array) -> _Ridge:
    gram, right = design.T @ (weights[:, None] * design), pulls @ design
    # The mean's own ridge only damps its step, since the origin follows it.
    ridge, information = jnp.append(1, 1 / variances), jnp.diag(gram)
    covariance = blocks.inverse(blocks.add_diagonal(gram, ridge + epsilon(gram) ** 0.75 * information))
    coefficients = covariance @ right
    coefficients += covariance @ (right - gram @ coefficients - ridge * coefficients)  # undoes the guard on rounding
    fitted, doubts = design @ coefficients, jnp.sum(design @ covariance * design, 1)
    doubts = doubts / jnp.maximum(1 - weights * doubts, 1 - MOST_LEVERAGE)
    used = jnp.maximum(jnp.sum(covariance * gram, 1), 0)
    typical = divide(weights @ doubts, jnp.sum(weights))
    return _Ridge(coefficients, covariance, used, fitted - doubts * (pulls - weights * fitted), typical)


def _variances(features: Features, state: Regression, evidence: _Evidence) -> Float[Array, "rank features"]:
    of_groups = jnp.sum(thin.times(state.covariances, evidence.inverse.T) * evidence.inverse.T[None], 1)
    return jnp.maximum(of_groups, epsilon(of_groups)).T @ _members(features).T * jnp.exp(state.log_relevance)[None]


def _members(features: Features) -> Float[np.ndarray, "features groups"]:
    return np.repeat(np.eye(len(features.widths), dtype=features.design.dtype), features.widths, 0)
