"""Counts, whose expected value is the exponential of the matrix."""

import dataclasses
from typing import Any, ClassVar, Self

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
import scipy.special
from jax.scipy.special import betaln, gammaln, ndtr
from jaxtyping import Array, PRNGKeyArray

from jaxcomp.likelihoods.base import Learned, Normal
from jaxcomp.likelihoods.data import Controls, Data, LeaveOneOut
from jaxcomp.likelihoods.quadrature import ByQuadrature
from jaxcomp.linalg import thin
from jaxcomp.linalg.scalars import divide

FIRST_DISPERSION, LEAST_DISPERSION = 0.1, 1e-6
OVERDISPERSED = 1.5  # Pearson's statistic over its degrees of freedom
NEARLY_NORMAL = 1e4  # a rate. Beyond it JAX's sampler, which works in float32, loses its digits.
STRATA, BISECTIONS, MOST_COUNT = 48, 32, 1e15  # of a belief, to find a quantile


class Counts(ByQuadrature):
    _requirement: ClassVar[str] = "whole numbers of 0 or more"

    @property
    def _excess(self) -> Any:
        """α in the variance μ + α μ²."""
        return 0.0

    def _allows(self, values: Any) -> Any:
        return (values >= 0) & (values % 1 == 0)

    def _guess(self, values: Array) -> Array:
        return jnp.log(values + 0.5)

    def _expected(self, belief: Normal) -> Array:
        return jnp.exp(belief.mean + belief.deviation**2 / 2)

    def _quantile(self, score: Array, belief: Normal) -> Array:
        scores = jnp.asarray(scipy.special.ndtri((np.arange(STRATA) + 0.5) / STRATA), belief.mean.dtype)

        def count(logarithm: Array) -> Array:
            return jnp.floor(jnp.expm1(logarithm))

        def halve(number: Array, low: Array) -> Array:
            middle = low + np.log(MOST_COUNT) / 2 ** (number + 1).astype(low.dtype)
            below = jax.vmap(lambda x: _at_most(count(middle) - 1, belief.mean + x * belief.deviation, self._excess))
            return jnp.where(below(scores).mean(0) < ndtr(score), middle, low)

        return count(jax.lax.stop_gradient(jax.lax.fori_loop(0, BISECTIONS, halve, jnp.zeros_like(belief.mean))))

    def _draw(self, key: PRNGKeyArray, latent: Array) -> Array:
        rate, (few, many) = jnp.exp(latent), jax.random.split(key)
        large = jnp.round(rate + jnp.sqrt(rate) * jax.random.normal(many, rate.shape, rate.dtype))
        return jnp.where(rate < NEARLY_NORMAL, jax.random.poisson(few, jnp.minimum(rate, NEARLY_NORMAL)), large)


class Poisson(Counts):
    """Counts at the rate exp(entry). A weight counts an entry so many times."""

    def log_prob(self, values: Array, latent: Array) -> Array:
        # Around the count's own logarithm, so that large counts keep the digits of what varies.
        anchor = jnp.maximum(values, 1)
        offset = latent - jnp.log(anchor)
        constant = values * jnp.log(anchor) - anchor - gammaln(values + 1.0)
        return constant + (values * offset - anchor * jnp.expm1(offset))

    def _misfit(self, values: np.ndarray, latent: np.ndarray) -> str | None:
        rates = np.exp(latent)
        if (ratio := np.sum((values - rates) ** 2 / (rates + 1)) / np.sum(rates / (rates + 1))) < OVERDISPERSED:
            return None
        return (
            f"The counts vary {ratio:.2g} times as much as Poisson counts do, so the fit follows noise and its "
            "intervals are too narrow. Try likelihood=jaxcomp.likelihoods.NegativeBinomial(), or a higher rank."
        )


class NegativeBinomial(Counts):
    """Counts with the mean μ = exp(entry) and the variance μ + α μ². The dispersion α is learned."""

    _dispersion: Any = eqx.field(default=FIRST_DISPERSION, kw_only=True)

    def log_prob(self, values: Array, latent: Array) -> Array:
        size, odds = 1 / self._dispersion, latent + jnp.log(self._dispersion)
        ways = -betaln(values + 1.0, size) - jnp.log(values + size)
        return ways - values * jax.nn.softplus(-odds) - size * jax.nn.softplus(odds)

    @property
    def _excess(self) -> Any:
        return self._dispersion

    def _parameters(self, like: Array) -> Array:
        return self._dispersion * jnp.ones_like(like)

    def _having(self, parameters: Array) -> Self:
        return dataclasses.replace(self, _dispersion=parameters)

    def _learn(
        self, data: Data, learned: Learned, left_out: LeaveOneOut, statistics: None, controls: Controls
    ) -> Learned:
        """The dispersion acts as a further variance of the entry, so this is half a step of Fisher scoring for one."""
        old, curvature = learned.parameters, left_out.precision
        surplus = thin.dot(data.weigh(curvature), curvature * left_out.error**2 - 1)
        step = data.scale**2 * divide(*controls.pooled(surplus, thin.dot(data.weigh(curvature), curvature))) / 2
        return learned._replace(parameters=jnp.maximum(old + jnp.clip(step, -old / 2, old), LEAST_DISPERSION))

    def _draw(self, key: PRNGKeyArray, latent: Array) -> Array:
        of_rate, of_count = jax.random.split(key)
        factor = jax.random.loggamma(of_rate, 1 / self._dispersion, latent.shape, latent.dtype)
        return super()._draw(of_count, latent + factor + jnp.log(self._dispersion))


def _at_most(count: Array, log_rate: Array, dispersion: Any) -> Array:
    """The distribution function: exact at 0, and above by the cube roots of Wilson and Hilferty, and of Paulson."""
    rate, of_count, of_rate = jnp.exp(log_rate), 1 / (9 * jnp.maximum(count + 1, 1)), dispersion / 9
    root = jnp.cbrt(9 * of_count * rate)
    approximate = ndtr((1 - of_count - (1 - of_rate) * root) / jnp.sqrt(of_count + of_rate * root**2))
    dispersion = jnp.maximum(dispersion, LEAST_DISPERSION)
    none = jnp.exp(-jnp.log1p(dispersion * rate) / dispersion)
    return jnp.where(count < 0, 0, jnp.where(count == 0, none, jnp.maximum(approximate, none)))
