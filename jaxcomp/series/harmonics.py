"""The mean of each series: a level, a trend and the harmonics of one period, such as a week.

A power spectrum alone cannot carry a season far into a gap unless the period divides the length of the FFT.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float, Int
from scipy.fft import next_fast_len

from jaxcomp.series import spectrum
from jaxcomp.series.axes import Axes

MAX_HARMONICS = 128  # weaker ones are left to the spectrum
MAX_PERIOD = 2**15  # a harmonic's number times a phase must fit in int32
SEARCHED_AXES = 32  # seasons show in the leading ones
OVERSAMPLING = 4  # of the periodogram, so that no peak falls between two bins
CONTRAST = 3  # A season has this much more evidence on its harmonics than between them. A broad hump has the same.
OWN_SHARE = 0.1  # of a coefficient's prior variance comes from itself, so that a season of one component survives


class Harmonics(NamedTuple):
    period: Int[Array, ""]
    numbers: Int[Array, " harmonics"]  # cycles in a period. Zero marks a place that is not used.

    @classmethod
    def none(cls, times: int) -> "Harmonics":
        return cls(jnp.int32(1), jnp.zeros(min(MAX_HARMONICS, times // 4), jnp.int32))

    def basis(self, span: Bool[Array, " times"], dtype: np.dtype) -> Float[Array, "terms times"]:
        """The level, the trend, the cosines and the sines, each of norm near 1 over the span of the data."""
        clock, length = jnp.arange(len(span), dtype=jnp.int32), span.sum().astype(dtype)
        trend = 12**0.5 * ((clock - jnp.argmax(span)).astype(dtype) - (length - 1) / 2) / length
        steps = self.numbers[:, None] * (clock % self.period)[None] % self.period
        phase, size = 2 * np.pi * steps.astype(dtype) / self.period, (self.numbers > 0)[:, None].astype(dtype) * 2**0.5
        terms = [jnp.ones_like(trend)[None], trend[None], size * jnp.cos(phase), size * jnp.sin(phase)]
        return jnp.concatenate(terms) / jnp.sqrt(length)

    def bins(self, length: int) -> Int[Array, " terms"]:
        """The bin of each term in an FFT of that length."""
        own = jnp.round(self.numbers / self.period * length).astype(jnp.int32)
        return jnp.concatenate([jnp.arange(2, dtype=jnp.int32), own, own])


def dual(basis: Float[Array, "terms times"], span: Bool[Array, " times"]) -> Float[Array, "terms times"]:
    """What gives the coefficients of least squares over the span. The ridge is for the unused terms."""
    inside = basis * span[None]
    return jnp.linalg.inv(inside @ inside.T + 1e-5 * jnp.eye(len(basis), dtype=basis.dtype)) @ inside


def wiener_gain(power: Float[Array, "components terms"], noise: Array, axes: Axes) -> Array:
    """The share of each coefficient to keep. A cosine and its sine share one, and the level is kept whole."""
    cosines, sines = jnp.split(power[:, 2:], 2, axis=1)
    ratio = jnp.concatenate([power[:, :2], *2 * [(cosines + sines) / 2]], 1) / noise
    ratio = (1 - OWN_SHARE) * axes.neighbours(ratio)[0] + OWN_SHARE * ratio
    return (1 - 1 / jnp.maximum(ratio, 1)).at[:, 0].set(1)


def search(series: Float[Array, "series times"], span: Bool[Array, " times"], axes: Axes, count: int) -> Harmonics:
    """The period whose comb of harmonics has the most evidence, and the `count` strongest of these."""
    if count == 0:
        return Harmonics.none(0)
    evidence = _evidence(series, span, Axes(axes.basis[:, :SEARCHED_AXES]))
    size, longest = 2 * (len(evidence) - 1), min(len(span) // 2, MAX_PERIOD)
    # Each harmonic is there or not, at even odds. By Poisson's formula, the sum over a comb of frequencies is one over
    # the multiples of its period.
    odds = jnp.logaddexp(evidence, 0) - np.log(2).item()
    lagged, periods = jnp.fft.irfft(odds), np.arange(2, longest + 1, dtype=np.int32)
    multiples = [np.arange(period, size // 2, period, dtype=np.int32) for period in periods]
    owners = np.repeat(periods - 2, list(map(len, multiples)))
    lags = np.concatenate(multiples)
    signs = np.stack([np.ones(len(lags), np.int8), 1 - 2 * (lags // (owners + 2) % 2).astype(np.int8)], 1)
    sums = jax.ops.segment_sum(lagged[lags][:, None] * signs, owners, len(periods))
    on, between = periods[None] * (lagged[0] / 2 + sums.T)
    is_possible = (2 * periods <= span.sum()) & (on > CONTRAST * between)
    scores = jnp.where(is_possible, on - odds[0] / 2, -jnp.inf)
    period = jnp.argmax(scores).astype(jnp.int32) + 2

    numbers = jnp.arange(1, longest // 2 + 1, dtype=jnp.int32)
    own = evidence[jnp.round(jnp.minimum(numbers / period, 0.5) * size).astype(jnp.int32)]
    strengths, places = jax.lax.top_k(jnp.where(2 * numbers < period, own, -jnp.inf), count)
    is_real = scores.max() > np.log(len(span))  # one period of so many scores this much by chance
    return Harmonics(period, jnp.where(is_real & (strengths > 1 - spectrum.PEAK_EVIDENCE), numbers[places], 0))


def _evidence(series: Array, span: Array, axes: Axes) -> Float[Array, " frequencies"]:
    """The log odds of a spectral line at each frequency of a fine grid."""
    size = 2 * OVERSAMPLING * next_fast_len(len(span) // 2, real=True)
    periodogram = jnp.abs(jnp.fft.rfft(axes.basis.T @ series * span[None], size)) ** 2 / span.sum()
    coarse = periodogram[:, ::OVERSAMPLING]
    # Cutting off at 3 times the background keeps lines out of it, and 95% of the mean of an exponential.
    background = jax.lax.fori_loop(
        0, 3, lambda _, last: spectrum.shape(jnp.minimum(coarse, 3 * last), axes) / 0.95, jnp.full_like(coarse, jnp.inf)
    )
    weights = 1 / (jnp.arange(axes.width, dtype=series.dtype) + 4)
    weights /= weights.sum()
    ratio = weights @ (periodogram / jnp.repeat(background, OVERSAMPLING, 1)[:, : periodogram.shape[1]])
    is_season = jnp.arange(len(ratio)) * span.sum().astype(series.dtype) > 1.5 * size  # slower waves are trends
    return spectrum.evidence(ratio, 1 / (weights @ weights)) * is_season - spectrum.PEAK_EVIDENCE
