"""Values which say that the entry plus Gaussian noise lies in an interval. They share one closed form."""

import abc
from typing import Any, ClassVar, NamedTuple, Self

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax.scipy.special import ndtr
from jax.scipy.stats import norm
from jaxtyping import Array, ArrayLike, Int, PRNGKeyArray

from jaxcomp.kernels.cavity import Sites
from jaxcomp.kernels.side import Slots
from jaxcomp.likelihoods.base import Learned, Normal, Propagated, Tilted
from jaxcomp.likelihoods.data import Controls, Data, LeaveOneOut
from jaxcomp.support import checks, labels
from jaxcomp.support.labels import Labels
from jaxcomp.support.tracing import is_traced, namespace

FAR = 1e3  # deviations, in place of infinity


class Truncated(NamedTuple):
    """A standard normal variable, given that it lies in an interval."""

    log_mass: Array
    mean: Array
    shrinkage: Array  # 1 less its variance
    ends: tuple[Array, Array]
    densities: tuple[Array, Array]  # there


def truncated(low: Array, high: Array) -> Truncated:
    """The mass is taken from the nearer tail. Past where that underflows, the tail is exponential."""
    flips = low + high < 0
    near, far = jnp.where(flips, -high, low), jnp.where(flips, -low, high)
    last = (-np.log(jnp.finfo(low.dtype).tiny)) ** 0.5
    # Beyond the last digit of the other side's mass, an entry says nothing: it is as if it were at that edge.
    edge = jnp.clip(near, -last / 2, last)
    stretch = jnp.maximum(near, last) / last
    other = jnp.where(near > last, edge + (far - near) * stretch, far)
    mass = (jax.lax.erfc(edge / 2**0.5) - jax.lax.erfc(other / 2**0.5)) / 2
    at_near, at_far = (norm.pdf(x) / mass for x in (edge, other))
    mean = at_near - at_far
    shrinkage = jnp.clip(mean**2 + other * at_far - edge * at_near, jnp.finfo(low.dtype).tiny ** 0.25, 1)
    beyond = near > last
    mean = jnp.where(beyond, near + (mean - edge) / stretch, mean)
    shrinkage = jnp.where(beyond, 1 - (1 - shrinkage) / stretch**2, shrinkage)
    log_mass = jnp.log(mass / stretch) - last**2 * (stretch**2 - 1) / 2
    at_near, at_far = at_near * stretch, at_far * stretch
    densities = jnp.where(flips, at_far, at_near), jnp.where(flips, at_near, at_far)
    return Truncated(log_mass, jnp.where(flips, -mean, mean), shrinkage, (low, high), densities)


def standardised(edge: Array, belief: Normal) -> Array:
    is_open = jnp.isinf(edge)
    return jnp.where(is_open, jnp.sign(edge) * FAR**2, (jnp.where(is_open, 0, edge) - belief.mean) / belief.deviation)


class Thresholded(Propagated):
    @abc.abstractmethod
    def _edges(self, values: Array) -> tuple[Array, Array]:
        """Where they meet, the value is that point."""

    @abc.abstractmethod
    def _measure(self, noisy: Array) -> Array:
        """The value that an entry plus its noise gives."""

    def log_prob(self, values: Array, latent: Array) -> Array:
        """Under noise of variance 1."""
        return self._given(values, Normal(latent, jnp.ones_like(latent))).log_mass

    def _given(self, values: Array, belief: Normal) -> Truncated:
        return truncated(*(standardised(edge, belief) for edge in self._edges(values)))

    def _noise(self, data: Data, learned: Learned) -> Array:
        """The variance of each entry's."""
        precision = learned.noise.precision(self._of_noise(data))
        return 1 / jnp.where(precision > 0, precision, 1)

    def _tilt(self, data: Data, learned: Learned, mean: Slots, variance: Slots) -> Tilted:
        noise = self._noise(data, learned)
        deviation = jnp.sqrt(variance + noise)
        found = self._given(data.values, Normal(data.scale * mean, data.scale * deviation))
        precision = found.shrinkage / (noise + (1 - found.shrinkage) * variance)
        sites = Sites(mean + deviation * found.mean / found.shrinkage, precision)
        return Tilted(sites, found.log_mass, (found, data.scale * deviation))

    def _learn(
        self, data: Data, learned: Learned, left_out: LeaveOneOut, statistics: Any, controls: Controls
    ) -> Learned:
        if not self._learns_noise:
            return learned
        freedom = self._noise(data, learned) * left_out.precision
        freedom = freedom if self._weighs_noise else data.weigh(freedom)
        squares = freedom * left_out.precision * left_out.error**2
        # Entries far inside their intervals would make a prediction seem vague, and so lift the floor of the noise.
        shrinkage = data.layout.rows.keep(statistics[0].shrinkage)
        informative = left_out._replace(count=shrinkage.sum())
        return learned._replace(noise=learned.noise.learn(data, freedom, squares, informative, controls))

    def _with_noise(self, belief: Normal) -> Normal:
        return belief if self._learns_noise else Normal(belief.mean, jnp.hypot(belief.deviation, 1))

    def _log_evidence(self, values: Array, belief: Normal) -> Array:
        return self._given(values, self._with_noise(belief)).log_mass

    def _quantile(self, score: Array, belief: Normal) -> Array:
        mean, deviation = self._with_noise(belief)
        return self._measure(mean + score * deviation)

    def _draw(self, key: PRNGKeyArray, latent: Array) -> Array:
        return self._measure(
            latent if self._learns_noise else latent + jax.random.normal(key, latent.shape, latent.dtype)
        )


class Bernoulli(Thresholded):
    """Values of 0 or 1, where 1 has the probability Φ(entry): the probit model. A weight counts an entry so often."""

    _requirement: ClassVar[str] = "0 or 1"

    def _allows(self, values: Any) -> Any:
        return (values == 0) | (values == 1)

    def _guess(self, values: Array) -> Array:
        return 2 * values - 1

    def _edges(self, values: Array) -> tuple[Array, Array]:
        zero = jnp.zeros_like(values)
        return jnp.where(values > 0, zero, -jnp.inf), jnp.where(values > 0, jnp.inf, zero)

    def _measure(self, noisy: Array) -> Array:
        return (noisy > 0).astype(noisy.dtype)

    def _noise(self, data: Data, learned: Learned) -> Array:
        return data.scale**-2

    def _expected(self, belief: Normal) -> Array:
        return ndtr(belief.mean / self._with_noise(belief).deviation)


class Censored(Thresholded):
    """Gaussian values, of which one at or beyond a limit says only that: the Tobit model. The noise is learned.

    A weight divides the noise variance.

    Args:
        low, high: A number, or one for each column, with NaN or infinity where there is none. A pandas series is
            matched to a frame's columns by label.
    """

    low: Any
    high: Any
    _labels: tuple[Labels | None, Labels | None] = eqx.field(static=True)

    _learns_noise: ClassVar[bool] = True
    _weighs_noise: ClassVar[bool] = True

    def __init__(self, low: ArrayLike | None = None, high: ArrayLike | None = None):
        if low is None and high is None:
            raise ValueError("Censored needs a limit: pass low, high or both. For values without one, use Gaussian().")
        self._labels = labels.of_rows(low), labels.of_rows(high)
        self.low, self.high = _limit("low", low, -np.inf), _limit("high", high, np.inf)

    def _for_data(self, values: Any, mask: Any, cols: int, columns: Labels | None) -> "Censored":
        def by_column(name: str, limit: Any, own: Labels | None) -> Any:
            if limit.ndim and own is not None and columns is not None:
                limit = labels.in_order(name, limit[None], own, columns)[0]
            if limit.shape not in ((), (cols,)):
                raise ValueError(f"{name} has shape {limit.shape}. Give one limit, or one for each of {cols} columns.")
            return limit.astype(values.dtype)

        low, high = map(by_column, ("low", "high"), (self.low, self.high), self._labels)
        if not is_traced(low, high) and np.any(crossed := low >= high):
            where = f" in column {np.argmax(crossed)}" if np.ndim(crossed) else ""
            raise ValueError(f"The limit low must be below high, but it is not{where}.")
        return Censored(low, high)

    def _in_columns(self, cols: Int[Array, "..."]) -> Self:
        return jax.tree.map(lambda limit: jnp.asarray(limit)[cols] if limit.ndim else limit, self)

    def _guess(self, values: Array) -> Array:
        return self._measure(values)

    def _edges(self, values: Array) -> tuple[Array, Array]:
        is_low = values <= self.low
        is_high = ~is_low & (values >= self.high)
        return jnp.where(is_high, self.high, -jnp.inf), jnp.where(is_low, self.low, jnp.inf)

    def _given(self, values: Array, belief: Normal) -> Truncated:
        found, score = super()._given(values, belief), (values - belief.mean) / belief.deviation
        is_point = (values > self.low) & (values < self.high)
        return found._replace(
            log_mass=jnp.where(is_point, norm.logpdf(score) - jnp.log(belief.deviation), found.log_mass),
            mean=jnp.where(is_point, score, found.mean),
            shrinkage=jnp.where(is_point, 1, found.shrinkage),
        )

    def _measure(self, noisy: Array) -> Array:
        return jnp.clip(noisy, self.low, self.high)

    def _expected(self, belief: Normal) -> Array:
        def lift(score: Array) -> Array:
            """E max(score − x, 0) for a standard normal x."""
            return score * ndtr(score) + norm.pdf(score)

        low, high = (standardised(limit, belief) for limit in (self.low, self.high))
        return self._measure(belief.mean + belief.deviation * (lift(low) - lift(-high)))


def _limit(name: str, given: Any, none: float) -> Any:
    limit = checks.real_array(name, none if given is None else given)
    return namespace(limit).where(limit == limit, limit, none)
