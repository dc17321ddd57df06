"""Gives each line a prior mean of its own, from a ridge regression of the other lines on their features.

Regressing the lines' means would overfit, since each mean already holds its prior. So what is regressed is the evidence
of each line's entries, and each line is left out of its own prediction. The components are regressed one by one, in
the basis in which the prior is white and the lines' mean covariance is diagonal, whatever that of the factors.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, ArrayLike, Bool, Float

from jaxcomp.backend.control import when
from jaxcomp.likelihoods.data import Controls
from jaxcomp.linalg import blocks, thin
from jaxcomp.linalg.balancing import Square
from jaxcomp.linalg.scalars import divide, epsilon
from jaxcomp.linalg.svd import svd_of_matrix
from jaxcomp.matrices.side_information import Features
from jaxcomp.results.posterior import Factor, Forecast
from jaxcomp.solvers.message_passing.priors.shared import Shared, over_relaxed, regular

FIRST_SHARE = 0.1  # of the prior's variance, that each group is expected to explain
PSEUDO_COEFFICIENTS = 0.01  # that keep to that expectation, so that no variance sinks to 0 or is left to chance
# Features count as relevant until many prove not to be: each group begins with this many relevant ones to its credit.
CREDIT = 10
LEAST_RELEVANCE = -30  # as log odds
MOST_LEVERAGE = 0.99


class Regression(NamedTuple):
    """A coefficient is Gaussian if its feature is relevant, and otherwise 0."""

    mean: Float[Array, "lines rank"]
    covariance: Square  # of a line around its own mean
    slopes: Float[Array, "groups rank rank"]  # the covariance of one feature's coefficients
    log_relevance: Float[Array, " features"]  # its probability
    sizes: None = None  # Unlike `Sized`, it stretches no line.

    def unstretched(self, found: Factor) -> Factor:
        return found

    @classmethod
    def begin(cls, features: Features, lines: int, shared: Shared) -> "Regression":
        shares = jnp.asarray(FIRST_SHARE / np.array(features.widths), shared.mean.dtype)
        mean, slopes = jnp.tile(shared.mean, (lines, 1)), shares[:, None, None] * shared.covariance[None]
        return cls(mean, shared.covariance, slopes, jnp.zeros(sum(features.widths), mean.dtype))

    def learn(self, found: Factor, features: Features, controls: Controls, side: int) -> "Regression":
        """`found` is what the lines believe under this prior."""

        def regressed(old: Regression) -> Regression:
            # The two sides make up for the same errors, so their regressions need more damping than the messages.
            return _regress(features, found, (1 + controls.damping) / 2, old)

        new = regressed(self) if controls.regresses is None else when(controls.regresses[side], regressed, self)
        deviations, zero = found.mean - new.mean, jnp.zeros_like(found.mean[0])
        covariance = thin.inner(deviations, deviations) / len(deviations) + thin.mean(found.covariance)
        around = Shared(zero, regular(covariance, thin.mean(new.mean**2))), Shared(zero, self.covariance)
        return new._replace(covariance=over_relaxed(*around, found, controls).covariance)

    def in_basis(self, basis: Square) -> "Regression":
        mean, slopes = thin.times(self.mean, basis), thin.times(thin.times(self.slopes, basis).mT, basis)
        return Regression(mean, basis.T @ self.covariance @ basis, slopes, self.log_relevance)

    def energy_of_features(self, features: Features, shares: Array, count: Array) -> Float[Array, " rank"]:
        """As in `rank._over_detectable`. All the entries bear on a few coefficients, so these show sooner."""
        predicted = self.mean - (shares @ self.mean)[None]
        return shares @ predicted**2 * jnp.sqrt(count / features.design.shape[1])

    def forecast(self, found: Factor, features: Features) -> Forecast:
        """For new lines, which have only the features that the caller gave."""
        assert features.units is not None
        evidence, given = _evidence(found, self), features.given_columns
        fit = _ridges(features.design[:, :given], evidence, _variances(features, self, evidence)[:, : given - 1])
        # The prior's variance is that of left-out predictions, so it already holds their typical uncertainty.
        variance = (1 + jnp.mean((fit.left_out - evidence.expected) ** 2, 1)) / (1 + fit.uncertainty)
        covariance = variance[:, None, None] * fit.covariance
        return Forecast(features.units, evidence.origin, evidence.basis, fit.coefficients, covariance, variance)


class _Evidence(NamedTuple):
    """What the lines' own entries say, in the regression's basis: information / weights, with variance 1 / weights."""

    origin: Float[Array, " rank"]
    basis: Float[Array, "rank rank"]
    inverse: Float[Array, "rank rank"]  # of the basis
    expected: Float[Array, "rank lines"]
    weights: Float[Array, "rank lines"]
    information: Float[Array, "rank lines"]
    is_alive: Bool[Array, " rank"]


class _Ridge(NamedTuple):
    coefficients: Float[Array, "*rank columns"]
    covariance: Float[Array, "*rank columns columns"]
    used: Float[Array, "*rank columns"]  # the share of each coefficient that the data determine
    left_out: Float[Array, "*rank lines"]  # the prediction of each line from the others
    uncertainty: Float[Array, "*rank"]  # the mean variance of those


def _regress(features: Features, found: Factor, damping: ArrayLike, old: Regression) -> Regression:
    evidence = _evidence(found, old)
    variances = _variances(features, old, evidence)
    fit = _ridges(features.design, evidence, variances)
    predicted = evidence.origin[None] + thin.times(fit.left_out.T, evidence.basis.T)
    members, relevance = _members(features), jnp.exp(old.log_relevance)[None]
    squares, used = fit.coefficients[:, 1:] ** 2, fit.used[:, 1:]
    uncertainties = jnp.diagonal(fit.covariance, 0, 1, 2)[:, 1:]

    # MacKay's update of each group's variance.
    first = (FIRST_SHARE / np.array(features.widths, members.dtype))[None]
    learned = (squares / relevance @ members + PSEUDO_COEFFICIENTS * first) / (used @ members + PSEUDO_COEFFICIENTS)
    covariances = thin.times(evidence.basis[None] * learned.T[:, None], evidence.basis.T)

    # The odds that a feature is relevant, from its estimate without its own prior: `surprise` is that one's z².
    signal, surprise = divide(variances / relevance * used, uncertainties), divide(squares, uncertainties * used)
    odds = jnp.sum(surprise * signal / (1 + signal) - jnp.log1p(signal), 0) / 2
    relevant = relevance[0] @ members
    odds += members @ jnp.log((relevant + CREDIT) / (members.sum(0) - relevant + 1))
    log_relevance = (old.log_relevance + jax.nn.log_sigmoid(jnp.maximum(odds, LEAST_RELEVANCE))) / 2
    return Regression(predicted + damping * (old.mean - predicted), old.covariance, covariances, log_relevance)


def _evidence(found: Factor, prior: Regression) -> _Evidence:
    alive, root = blocks.diagonal(prior.covariance) > 0, blocks.root(prior.covariance)
    identity, living = jnp.diag(alive.astype(root.dtype)), alive[:, None]
    whiten = blocks.whitening(root)
    rotation = svd_of_matrix(2 * identity - whiten @ thin.mean(found.covariance) @ whiten.T).u
    whiten, origin = rotation.T @ whiten, thin.mean(prior.mean)
    outer = (whiten[:, :, None] * whiten[:, None]).reshape(len(alive), -1)
    weights = jnp.clip(1 - outer @ found.covariance.reshape(len(found.mean), -1).T, 0, 1) * living
    expected = whiten @ (prior.mean - origin[None]).T
    information = weights * expected + whiten @ (found.mean - prior.mean).T
    return _Evidence(origin, root @ rotation, whiten, expected, weights, information, alive)


def _ridges(design: Float[Array, "lines columns"], evidence: _Evidence, variances: Array) -> _Ridge:
    def of_component(parts: tuple[Array, ...]) -> _Ridge:
        weights, information, variances, is_alive = parts
        none = jnp.zeros_like(design[0])
        nothing = _Ridge(none, jnp.diag(none), none, jnp.zeros_like(information), none[0])
        return when(is_alive, lambda _: _ridge(design, weights, information, variances), nothing)

    return jax.lax.map(of_component, (evidence.weights, evidence.information, variances, evidence.is_alive))


def _ridge(design: Float[Array, "lines columns"], weights: Array, information: Array, variances: Array) -> _Ridge:
    gram, right = design.T @ (weights[:, None] * design), information @ design
    # The mean's own ridge only damps its step, since the origin follows it.
    ridge, diagonal = jnp.append(1, 1 / variances), blocks.diagonal(gram)
    covariance = blocks.inverse(blocks.add_diagonal(gram, ridge + epsilon(gram) ** 0.75 * diagonal))
    coefficients = covariance @ right
    coefficients += covariance @ (right - gram @ coefficients - ridge * coefficients)  # undoes the guard on rounding
    fitted, uncertainties = design @ coefficients, jnp.sum(design @ covariance * design, 1)
    uncertainties = uncertainties / jnp.maximum(1 - weights * uncertainties, 1 - MOST_LEVERAGE)
    used = jnp.maximum(jnp.sum(covariance * gram, 1), 0)
    typical = divide(weights @ uncertainties, jnp.sum(weights))
    return _Ridge(coefficients, covariance, used, fitted - uncertainties * (information - weights * fitted), typical)


def _variances(features: Features, state: Regression, evidence: _Evidence) -> Float[Array, "rank features"]:
    of_groups = jnp.sum(thin.times(state.slopes, evidence.inverse.T) * evidence.inverse.T[None], 1)
    return jnp.maximum(of_groups, epsilon(of_groups)).T @ _members(features).T * jnp.exp(state.log_relevance)[None]


def _members(features: Features) -> Float[np.ndarray, "features groups"]:
    return np.repeat(np.eye(len(features.widths), dtype=features.design.dtype), features.widths, 0)
