"""Estimates power spectra from periodograms: a smooth shape for each component, times peaks that neighbours share."""

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from jaxcomp.series.axes import Axes

Spectra = Float[Array, "components frequencies"]

# The series have variances near 1. A wider range of power than this allows is more than float32 can solve with.
FLOOR = 1e-6
# The knots of the shape lie this far apart: at least in bins, as a share of the frequency, at most as a share of all.
# Finer shapes fit the filled gaps as well as the data, and then keep the fill from improving.
LEAST_SPACING, SPACING, MOST_SPACING = 3, 1 / 2, 1 / 6
PEAK_EVIDENCE = 3  # the log-likelihood ratio at which a bin is as likely a peak as not
SKIRT = 9  # bins, over which the rest of the fine structure is averaged


def estimate(periodogram: Spectra, fine: Spectra, axes: Axes) -> tuple[Spectra, Spectra]:
    """The shape and the fine structure. `fine` is an earlier estimate, which keeps peaks out of the shape."""
    ratio, number = axes.neighbours(periodogram / shape(periodogram / fine, axes))
    is_peak = jax.nn.sigmoid(evidence(ratio, number) - PEAK_EVIDENCE)
    fine = is_peak * ratio + (1 - is_peak) * moving_mean(is_peak + (1 - is_peak) * ratio) + FLOOR
    fine = fine.at[:, 0].max(1)  # the mean was taken out of this bin
    return shape(periodogram / fine, axes), fine


def shape(periodogram: Spectra, axes: Axes) -> Spectra:
    """A log-linear spline by Whittle's likelihood, shrunk towards its neighbours' and theirs towards white noise."""
    hats = _hats(periodogram.shape[1]).astype(periodogram.dtype)
    weights = hats * (np.arange(hats.shape[1]) > 0)
    bins = weights.sum(1)[None]

    def score(_: int, knots: Array) -> Array:
        return knots + jnp.log((periodogram + FLOOR) * jnp.exp(-knots @ hats) @ weights.T / bins)

    knots = jax.lax.fori_loop(0, 3, score, jnp.zeros((len(periodogram), len(hats)), periodogram.dtype))
    level = knots @ bins.T / bins.sum()
    shared, number = axes.neighbours(knots - level)
    shared = _shrunk(shared, 1 / (bins * number))
    return jnp.exp((level + shared + _shrunk(knots - level - shared, 1 / bins)) @ hats)


def evidence(ratio: Array, number: Array) -> Array:
    """The log-likelihood ratio for more power than expected, from the mean of `number` periodograms over it."""
    ratio = jnp.maximum(ratio, 1)
    return number * (ratio - 1 - jnp.log(ratio))


def moving_mean(x: Spectra) -> Spectra:
    padded = jnp.pad(x, ((0, 0), (SKIRT // 2, SKIRT // 2)), "symmetric")
    return jnp.asarray(sum(padded[:, shift : shift + x.shape[1]] for shift in range(SKIRT))) / SKIRT


def _shrunk(x: Array, variance: Array | np.ndarray) -> Array:
    """Empirical Bayes along each row. The offset in the weights keeps the widest bands from deciding alone."""
    weights = 1 / (variance + 0.1) ** 2
    prior = jnp.sum(weights * (x**2 - variance), 1, keepdims=True) / weights.sum(1, keepdims=True)
    prior = jnp.maximum(prior, 0)
    return x * prior / (prior + variance)


def _hats(count: int) -> np.ndarray:
    knots = [0.0]
    while knots[-1] < count - 1:
        knots.append(knots[-1] + max(LEAST_SPACING, min(SPACING * knots[-1], MOST_SPACING * count)))
    places = np.array(knots) * (count - 1) / knots[-1]
    return np.array([np.interp(np.arange(count), places, unit) for unit in np.eye(len(knots))])
