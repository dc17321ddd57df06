"""Counts, whose expected value is the exponential of the matrix."""

import dataclasses
import functools
from typing import Any, ClassVar, Self

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
import scipy.special
from jax.scipy.special import betaln, gammaln, ndtr
from jaxtyping import Array, PRNGKeyArray

from jaxcomp.kernels.side import Slots
from jaxcomp.likelihoods.base import Learned, Normal, Tilted
from jaxcomp.likelihoods.data import BEYOND_CHANCE, Controls, Data, LeaveOneOut
from jaxcomp.likelihoods.quadrature import ByQuadrature, tilt_sites
from jaxcomp.linalg import thin
from jaxcomp.linalg.scalars import divide, sqrt
from jaxcomp.support.pickling import Extensible

FIRST_DISPERSION, LEAST_DISPERSION = 0.1, 1e-6
SMEARINGS = np.linspace(-2, 1, 13)  # from the mode of a log-normal rate to its mean
MOST_TOTAL = 1.05  # A sound fit predicts the total of the counts to a few percent.
OVERDISPERSED = 1.5  # Pearson's statistic over its degrees of freedom
NEARLY_NORMAL = 1e4  # a rate. Beyond it JAX's sampler, which works in float32, loses its digits.
STRATA, BISECTIONS, MOST_COUNT = 48, 32, 1e15  # of a belief, to find a quantile


class Counts(ByQuadrature, Extensible):
    _dispersion: Any = eqx.field(kw_only=True)  # α in the variance μ + α μ²
    _smearing: Any = eqx.field(default=1.0, kw_only=True)  # the expected rate is exp(mean + this × variance / 2)

    _doubt: ClassVar[float] = 0  # the standard errors of evidence that a dispersion needs
    _requirement: ClassVar[str] = "whole numbers of 0 or more"

    def _allows(self, values: Any) -> Any:
        return (values >= 0) & (values % 1 == 0)

    def _guess(self, values: Array) -> Array:
        return jnp.log(values + 0.5)

    def _parameters(self, like: Array) -> Array:
        return self._dispersion * jnp.ones_like(like)

    def _having(self, parameters: Array) -> Self:
        return dataclasses.replace(self, _dispersion=parameters)

    def _learn(
        self, data: Data, learned: Learned, left_out: LeaveOneOut, statistics: None, controls: Controls
    ) -> Learned:
        """The dispersion acts as a further variance of the entry, so this is half a step of Fisher scoring for one."""
        old, curvature = learned.parameters, left_out.precision / data.scale**2
        weighted = data.weigh(curvature)
        surplus = thin.dot(weighted, left_out.precision * left_out.error**2 - 1)
        surplus, pairs, total = controls.pooled(surplus, thin.dot(weighted, curvature), thin.dot(weighted))
        step = divide(surplus - self._doubt * sqrt(2 * pairs + total), pairs) / 2
        new = old + jnp.clip(step, -old / 2, jnp.maximum(old, FIRST_DISPERSION))
        return learned._replace(parameters=jnp.maximum(new, LEAST_DISPERSION))

    def _after(self, earlier: Self) -> Self:
        return earlier

    def _calibrated(self, data: Data, left_out: Normal) -> Self:
        """Where the model misfits, the exponential magnifies its variances. The total of the counts shows that."""
        weights, shares = data.weigh(data.layout.rows.mask.astype(data.guess.dtype)), SMEARINGS.astype(data.guess.dtype)
        totals = jax.lax.map(lambda share: thin.dot(weights, _mean_rate(left_out, share)), shares)
        is_sound = totals <= MOST_TOTAL * thin.dot(weights, data.values)
        return dataclasses.replace(self, _smearing=jnp.max(jnp.where(is_sound, shares, shares[0])))

    def _expected(self, belief: Normal) -> Array:
        return _mean_rate(belief, self._smearing)

    def _quantile(self, score: Array, belief: Normal) -> Array:
        scores = jnp.asarray(scipy.special.ndtri((np.arange(STRATA) + 0.5) / STRATA), belief.mean.dtype)

        def count(logarithm: Array) -> Array:
            return jnp.floor(jnp.expm1(logarithm))

        def halve(number: Array, low: Array) -> Array:
            middle = low + np.log(MOST_COUNT) / 2 ** (number + 1).astype(low.dtype)
            below = jax.vmap(
                lambda x: _at_most(count(middle) - 1, belief.mean + x * belief.deviation, self._dispersion)
            )
            return jnp.where(below(scores).mean(0) < ndtr(score), middle, low)

        return count(jax.lax.stop_gradient(jax.lax.fori_loop(0, BISECTIONS, halve, jnp.zeros_like(belief.mean))))

    def _draw(self, key: PRNGKeyArray, latent: Array) -> Array:
        (of_rate, few, many), size = jax.random.split(key, 3), 1 / jnp.maximum(self._dispersion, LEAST_DISPERSION)
        factor = jax.random.loggamma(of_rate, size, latent.shape, latent.dtype) - jnp.log(size)
        rate = jnp.exp(latent + jnp.where(self._dispersion > 0, factor, 0))
        large = jnp.round(rate + jnp.sqrt(rate) * jax.random.normal(many, rate.shape, rate.dtype))
        return jnp.where(rate < NEARLY_NORMAL, jax.random.poisson(few, jnp.minimum(rate, NEARLY_NORMAL)), large)


class Poisson(Counts):
    """Counts at the rate exp(entry). A weight counts an entry so many times.

    Counts that vary more than that, beyond doubt, get a dispersion as under `NegativeBinomial`.
    """

    _dispersion: Any = eqx.field(default=0.0, kw_only=True)

    _doubt: ClassVar[float] = BEYOND_CHANCE

    def log_prob(self, values: Array, latent: Array) -> Array:
        return jnp.where(self._dispersion > 0, self._dispersed.log_prob(values, latent), _poisson(values, latent))

    @property
    def _dispersed(self) -> "NegativeBinomial":
        return NegativeBinomial(_dispersion=jnp.where(self._dispersion > 0, self._dispersion, 1))

    def _tilt(self, data: Data, learned: Learned, mean: Slots, variance: Slots) -> Tilted:
        branches = (functools.partial(tilt_sites, density) for density in (self._dispersed.log_prob, _poisson))
        return jax.lax.cond(self._dispersion > 0, *branches, data, learned, mean, variance)

    def _having(self, parameters: Array) -> Self:
        return super()._having(jnp.where(parameters > LEAST_DISPERSION, parameters, 0))

    def _misfit(self, values: np.ndarray, latent: np.ndarray) -> str | None:
        rates = np.exp(latent)
        if (ratio := np.sum((values - rates) ** 2 / (rates + 1)) / np.sum(rates / (rates + 1))) < OVERDISPERSED:
            return None
        return (
            f"The counts vary {ratio:.2g} times as much as Poisson counts do, which the fit has allowed for. If that "
            "is to be expected, pass likelihood=jaxcomp.likelihoods.NegativeBinomial(). If not, try a higher rank."
        )


class NegativeBinomial(Counts):
    """Counts with the mean μ = exp(entry) and the variance μ + α μ². The dispersion α is learned."""

    _dispersion: Any = eqx.field(default=FIRST_DISPERSION, kw_only=True)

    def log_prob(self, values: Array, latent: Array) -> Array:
        size, odds = 1 / self._dispersion, latent + jnp.log(self._dispersion)
        ways = -betaln(values + 1.0, size) - jnp.log(values + size)
        return ways - values * jax.nn.softplus(-odds) - size * jax.nn.softplus(odds)


def _mean_rate(belief: Normal, smearing: Any) -> Array:
    return jnp.minimum(jnp.exp(belief.mean + smearing * belief.deviation**2 / 2), jnp.finfo(belief.mean.dtype).max)


def _poisson(values: Array, latent: Array) -> Array:
    # Around the count's own logarithm, so that large counts keep the digits of what varies.
    anchor = jnp.maximum(values, 1)
    offset = latent - jnp.log(anchor)
    constant = values * jnp.log(anchor) - anchor - gammaln(values + 1.0)
    return constant + (values * offset - anchor * jnp.expm1(offset))


def _at_most(count: Array, log_rate: Array, dispersion: Any) -> Array:
    """The distribution function: exact at 0, and above by the cube roots of Wilson and Hilferty, and of Paulson."""
    rate, of_count, of_rate = jnp.exp(log_rate), 1 / (9 * jnp.maximum(count + 1, 1)), dispersion / 9
    root = jnp.cbrt(9 * of_count * rate)
    approximate = ndtr((1 - of_count - (1 - of_rate) * root) / jnp.sqrt(of_count + of_rate * root**2))
    dispersion = jnp.maximum(dispersion, LEAST_DISPERSION)
    none = jnp.exp(-jnp.log1p(dispersion * rate) / dispersion)
    return jnp.where(count < 0, 0, jnp.where(count == 0, none, jnp.maximum(approximate, none)))
