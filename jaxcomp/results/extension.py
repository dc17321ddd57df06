"""Beliefs in new rows, given those in the columns."""

import dataclasses
from typing import Any

import jax
import jax.numpy as jnp
from jaxtyping import Array, ArrayLike, Bool, Float

from jaxcomp.backend.precision import full_precision
from jaxcomp.kernels.cavity import Prior
from jaxcomp.kernels.side import Slots
from jaxcomp.likelihoods.base import Learned
from jaxcomp.likelihoods.data import Controls, Data
from jaxcomp.likelihoods.noise import Levels, Noise
from jaxcomp.linalg import blocks
from jaxcomp.linalg.scalars import divide, epsilon
from jaxcomp.matrices.entries import Entries
from jaxcomp.matrices.low_rank import LowRank
from jaxcomp.matrices.observations import Observations
from jaxcomp.results.posterior import Factor, Posterior

# Passes that weigh a new row's entries by how uncertain their columns are, given the row found so far.
REWEIGHTINGS = 3
PROPAGATIONS, DAMPING = 30, 0.3  # under a likelihood


@full_precision
def extend(old: Posterior, new: Observations, is_exact: Bool[Array, ""], features: Array | None) -> Posterior:
    """The same columns, with the rows that `new` holds in the data's units."""
    lines, rank = new.shape[0], len(old.prior.mean)
    prior, widths = old.prior, jnp.ones((lines, rank), new.dtype)
    if old.forecast is not None and features is not None:
        prior, widths = old.forecast.prior(features)
    unseen = Factor(jnp.broadcast_to(prior.mean, (lines, rank)), prior.root[None] * widths[:, None] @ prior.root.T)

    data = Data.of(dataclasses.replace(new, slots=new.slots / old.scale, scale=old.scale))
    if data.weights is not None and (unit := new.measurements and new.measurements.weight_unit) is not None:
        data = data._replace(weights=data.weights * (unit / (1 if old.typical_weight is None else old.typical_weight)))
    if old.likelihood is None:
        u, noise = _under_gaussian_noise(old, data, unseen, prior, widths, is_exact)
    else:
        u, noise = _under_likelihood(old, data, unseen, prior, widths)
    slack = None if old.slack is None else old.slack.extend(new)
    doubted = old.doubted and (jnp.zeros(lines, bool), old.doubted[1])
    return dataclasses.replace(old, u=u, slack=slack, row_noise=noise, doubted=doubted)


def _under_gaussian_noise(
    old: Posterior, data: Data, unseen: Factor, prior: Prior, widths: Array, is_exact: Array
) -> tuple[Factor, Array]:
    """An exact fit has seen no noise, which says nothing of new rows. So there each learns its own."""
    new, side = Entries(data.layout, data.guess), data.layout.rows
    level: Any = 1
    if old.line_noise is not None:
        level = ~side.mask + side.sample(jnp.ones((side.lines, 1), new.dtype), old.line_noise.cols[:, None])
    if data.weights is not None:
        level = level / jnp.where(side.mask, data.weights, 1)
    spare = side.degrees - jnp.sum(jnp.any(old.v.mean != 0, 0))
    # Any less, and rounding would hide the directions that a row with few entries leaves open.
    rounding = (is_exact & (spare < 0)) * jnp.asarray(epsilon(new.slots) ** 0.75, new.dtype)

    def reweigh(_: int, found: tuple[Factor, Array]) -> tuple[Factor, Array]:
        u, noise = found
        own = side.spread(noise)[:, None] * level
        precision = side.keep(1 / (own + _from_columns(old, data, u)))
        u = _regress(new, old.v.mean, prior, precision, widths)
        squares = new.residual(LowRank(u.mean, old.v.mean)).slots ** 2
        unexplained = divide(side.sums(side.keep(squares / level)), jnp.maximum(spare, 0).astype(squares.dtype))
        least = is_exact * unexplained + rounding
        if old.line_noise is None:
            return u, jnp.maximum(old.noise_variance, least)
        pliancy = old.line_noise.pliancy
        freedom = side.sums(own * precision * (1 - precision * _from_rows(old, data, u)))
        learned = old.noise_variance + pliancy * noise * side.sums(own * precision**2 * squares)
        return u, jnp.maximum(learned / (1 + pliancy * freedom), least)

    return jax.lax.fori_loop(0, REWEIGHTINGS, reweigh, (unseen, jnp.maximum(old.noise_variance, rounding)))


def _under_likelihood(old: Posterior, data: Data, unseen: Factor, prior: Prior, widths: Array) -> tuple[Factor, Array]:
    """Expectation propagation within each row. The likelihood and its noise stay as they were learned."""
    likelihood, side, ones = old.likelihood, data.layout.rows, jnp.ones(data.layout.shape[0], data.guess.dtype)
    assert likelihood is not None
    assert old.line_noise is not None
    levels = Levels(ones, old.line_noise.cols, old.line_noise.pliancy) if likelihood._has_levels else None
    fixed = likelihood._begin(data)._replace(noise=Noise(old.noise_variance, levels))

    def propagate(_: int, found: tuple[Factor, Learned]) -> tuple[Factor, Learned]:
        sites, spread = likelihood._sites(data, found[1]), _from_columns(old, data, found[0])
        new, precision = Entries(data.layout, sites.values), sites.precision / (1 + sites.precision * spread)
        u = _regress(new, old.v.mean, prior, precision, widths)
        # Leaving one entry out is a rank-one downdate (Sherman-Morrison).
        explained = _from_rows(old, data, u)
        rest = jnp.maximum(1 - precision * explained, epsilon(explained) ** 0.75)
        error, variance = new.residual(LowRank(u.mean, old.v.mean)).slots / rest, side.keep(spread + explained / rest)
        return u, fixed._replace(
            sites=likelihood._update(data, found[1], error, variance, Controls(DAMPING, 0))[0].sites
        )

    u, _ = jax.lax.fori_loop(0, PROPAGATIONS, propagate, (unseen, fixed))
    return u, likelihood._learns_noise * old.noise_variance * ones


def _from_columns(old: Posterior, data: Data, u: Factor) -> Slots:
    """The variance that the columns' covariances add to each entry."""
    moments = u.mean[:, :, None] * u.mean[:, None] + u.covariance
    return data.layout.rows.sample(_flat(old, moments), _flat(old, old.v.covariance))


def _from_rows(old: Posterior, data: Data, u: Factor) -> Slots:
    return data.layout.rows.sample(_flat(old, u.covariance), _flat(old, old.v.mean[:, :, None] * old.v.mean[:, None]))


def _flat(old: Posterior, matrices: Array) -> Array:
    """Fits of the first format keep their answers, which rest on diagonals and so depend on the basis."""
    return jnp.diagonal(matrices, axis1=1, axis2=2) if old.mixture is None else matrices.reshape(len(matrices), -1)


def _regress(
    observed: Entries, crossing: Float[Array, "cols rank"], prior: Prior, precision: Slots, widths: ArrayLike
) -> Factor:
    """Bayesian linear regression of each row's values on the columns' factors.

    `widths` multiplies a row's prior variance along each column of the root.
    """
    side, whitened = observed.layout.rows, crossing @ prior.root
    expected = jnp.broadcast_to(prior.mean, (side.lines, crossing.shape[1]))
    surprise, grams = observed.slots - side.sample(expected, crossing), side.grams(precision, whitened)
    ridges = jnp.eye(whitened.shape[1], dtype=grams.dtype)[None] / jnp.broadcast_to(widths, grams.shape[:2])[:, None]
    inverse_root = blocks.inverse_root(grams + ridges)
    shift = jnp.zeros_like(expected)
    for _ in range(2):  # The second pass regains the digits that a row's large offset costs.
        pull = side.times(precision * (surprise - side.sample(shift, whitened)), whitened) - shift / widths
        # Applied factor by factor: the full inverse would lose the directions that the entries pin down.
        shift += blocks.apply(inverse_root.mT, blocks.apply(inverse_root, pull))
    root = inverse_root @ prior.root.T
    return Factor(expected + shift @ prior.root.T, root.mT @ root)
