"""Learns the model from series with holes, by stochastic expectation maximisation.

The E-step finds the posterior mean and one draw of the error about it. The sum of their periodograms is unbiased for
that of the whole series, and the M-step smooths it.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array, Bool, Float
from scipy.fft import next_fast_len

from jaxcomp.linalg.scalars import sqrt
from jaxcomp.series import harmonics, spectrum
from jaxcomp.series.axes import Axes
from jaxcomp.series.harmonics import Harmonics
from jaxcomp.series.process import Panel, Process, normal

Mask = Bool[Array, "series times"]

# The FFT joins the two ends, so holes are put between them: this share of the length, and more on short series.
PADDING, LEAST_PADDING = 0.15, 64
# The first fill is a cautious one: EM takes a bold fill of a long gap for data, and is slow to forget it.
FIRST_CORRELATION, FIRST_DEVIATION = 0.5, 0.35
# The axes are fitted after dividing by this power of the mean spectrum. At 0 a few slow waves would decide them, and
# at 1/2 the noise would weigh as much as the seasons.
WHITENING = 0.4


class Schedule(NamedTuple):
    steps: int
    seasonal: int  # the step that looks for a period, once the pattern of the holes has left the periodogram
    revealed: int  # the first step that sees the held-out cells
    averaged: int  # the number of last steps whose means are averaged


class Model(NamedTuple):
    process: Process
    harmonics: Harmonics
    deviations: Float[Array, "components terms"]  # of the mean's coefficients, in the posterior

    def error(self, key: Array, basis: Array, holes: Mask, watched: Mask) -> tuple[Panel, Panel]:
        """A draw of the posterior's error, in two parts: that of the stationary process and that of the mean."""
        first, second = jax.random.split(key)
        coefficients = self.deviations * normal(first, self.deviations.shape, basis.dtype)
        mean = self.process.axes.synthesise(coefficients) @ basis
        force, unknown = self.process.perturbation(second), jnp.zeros((), basis.dtype)
        return self.process.condition(jnp.where(holes, 0, -mean), holes, force, watched, unknown), mean


class Fit(NamedTuple):
    model: Model
    mean: Panel
    change: Panel  # of the mean, in the last step
    error: Panel  # a draw of it
    blind_mean: Panel  # the mean and a draw of its error, before the held-out cells were revealed
    blind_error: Panel


class _State(NamedTuple):
    model: Model
    basis: Float[Array, "terms times"]
    dual: Float[Array, "terms times"]
    fine: Array
    seasonal: Panel
    residual: Panel  # the posterior mean, less the seasonal part
    seasonal_error: Panel
    residual_error: Panel


def padded(x: Array, value: float | bool) -> Array:
    times = x.shape[-1]
    length = 2 * next_fast_len((times + max(int(PADDING * times), min(times, LEAST_PADDING))) // 2 + 1, real=True)
    return jnp.pad(x, [(0, 0)] * (x.ndim - 1) + [(0, length - times)], constant_values=value)


def span_of(is_seen: Bool[Array, " times"]) -> Bool[Array, " times"]:
    """From the first time with a value to the last."""
    return (jnp.cumsum(is_seen) > 0) & (jnp.cumsum(is_seen[::-1])[::-1] > 0)


def first_fill(values: Panel, known: Mask) -> Panel:
    """The nearest values on either side, fading to zero."""
    times = values.shape[1]
    clock = jnp.arange(times, dtype=jnp.int32)[None]
    before = jax.lax.cummax(jnp.where(known, clock, -1), 1)
    after = jax.lax.cummin(jnp.where(known, clock, times), 1, reverse=True)
    weights = [FIRST_CORRELATION ** jnp.abs(clock - side).astype(values.dtype) for side in (before, after)]
    nearest = [jnp.take_along_axis(values * known, jnp.clip(side, 0, times - 1), 1) for side in (before, after)]
    return jnp.where(known, values, (weights[0] * nearest[0] + weights[1] * nearest[1]) / (1 + weights[0] * weights[1]))


def learn(values: Panel, known: Mask, held: Mask, is_seen: Array, start: Panel, schedule: Schedule) -> Fit:
    """`values` have variances near 1, `is_seen` marks the times with any, and `start` is a first fill without `held`."""
    (series, times), dtype = values.shape, values.dtype
    count = is_seen.sum().astype(dtype)
    density = jnp.sum(known & is_seen[None], dtype=dtype) / (series * count)
    span, inside = padded(span_of(is_seen), False), padded(jnp.ones((1, times), bool), False)
    values, known, held = padded(values, 0), padded(known, False), padded(held, False)
    keys = jax.random.split(jax.random.key(0), schedule.steps + 2)

    def with_harmonics(state: _State, found: Harmonics) -> _State:
        basis = found.basis(span, dtype)
        return state._replace(model=state.model._replace(harmonics=found), basis=basis, dual=harmonics.dual(basis, span))

    def searched(state: _State) -> _State:
        filled, axes = jax.lax.stop_gradient((state.seasonal + state.residual, state.model.process.axes))
        number = len(state.model.harmonics.numbers)
        return with_harmonics(state, harmonics.search(filled[:, :times], span[:times], axes, number))

    @jax.checkpoint
    def step(carry: tuple[_State, Fit], index: Array) -> tuple[tuple[_State, Fit], None]:
        last, fit = carry
        state = last
        if schedule.seasonal < schedule.steps:
            state = jax.lax.cond(index == schedule.seasonal, searched, lambda state: state, state)
        is_blind = index < schedule.revealed
        state = _maximised(state, span, count, density)
        state = _expected(state, keys[index], values, ~known | (held & is_blind), inside)
        mean, error = (state.seasonal + state.residual)[:, :times], (state.seasonal_error + state.residual_error)[:, :times]
        fit = Fit(
            state.model,
            fit.mean + jnp.where(index >= schedule.steps - schedule.averaged, mean / schedule.averaged, 0),
            mean - (last.seasonal + last.residual)[:, :times],
            error,
            jnp.where(is_blind, mean, fit.blind_mean),
            jnp.where(is_blind, error, fit.blind_error),
        )
        return (state, fit), None

    axes, none, zero = Axes.random(keys[-1], series, dtype), Harmonics.none(times), jnp.zeros_like(values)
    flat = jnp.ones((series if axes.is_full else axes.count + series, values.shape[1] // 2 + 1), dtype)
    model = Model(Process(axes, flat), none, jnp.zeros((len(flat), 2 + 2 * len(none.numbers)), dtype))
    error = FIRST_DEVIATION * (~known | held) * normal(keys[-2], values.shape, dtype)
    state = with_harmonics(_State(model, zero, zero, flat, zero, padded(start, 0), zero, error), none)
    fit = Fit(model, *5 * [jnp.zeros_like(start)])
    return jax.lax.scan(step, (state, fit), jnp.arange(schedule.steps))[0][1]


def _maximised(state: _State, span: Array, count: Array, density: Array) -> _State:
    """New axes, spectra and seasonal means. `count` times have values, and `density` is the share known at these."""
    (axes, spectra), found = state.model.process, state.model.harmonics
    filled, error = state.seasonal + state.residual, state.seasonal_error + state.residual_error
    residual, residual_error, seasonal = map(_fourier, (state.residual, state.residual_error, state.seasonal * span[None]))

    samples = jnp.concatenate([residual + seasonal, residual_error], 1) * jnp.tile(spectra.mean(0) ** -WHITENING, 4)[None]
    axes = axes.updated(samples)
    signal = axes.signal(samples, count, density)

    power = axes.analyse(residual) ** 2 + axes.analyse(residual_error) ** 2
    # Fitting the axes took degrees of freedom from the noise.
    is_noise = 1 - jnp.pad(signal, (0, len(power) - axes.count))[:, None]
    periodogram = axes.pooled(jnp.add(*jnp.split(power, 2, 1)), signal) * (1 + is_noise * signal.sum() / (count - signal.sum()))
    shape, fine = spectrum.estimate(periodogram, state.fine, axes)
    spectra = shape * fine + spectrum.FLOOR

    coefficients = axes.analyse(filled @ state.dual.T)
    noise = jnp.maximum(shape, spectrum.moving_mean(spectra))[:, found.bins(len(span))]
    gain = harmonics.wiener_gain(axes.pooled(coefficients**2 + axes.analyse(error @ state.dual.T) ** 2, signal), noise, axes)
    seasonal = axes.synthesise(gain * coefficients) @ state.basis
    deviations = sqrt(noise * gain / (1 - gain + gain * density * count / span.sum()))
    return state._replace(
        model=Model(Process(axes, spectra), found, deviations),
        fine=fine,
        seasonal=seasonal,
        residual=jnp.where(span[None], filled - seasonal, state.residual),
    )


def _expected(state: _State, key: Array, values: Panel, holes: Mask, inside: Array) -> _State:
    watched = holes & inside
    residual_error, seasonal_error = state.model.error(key, state.basis, holes, watched)
    variance = jnp.sum(watched * (residual_error + seasonal_error) ** 2)
    start = jnp.where(holes, state.residual, values - state.seasonal)
    residual = state.model.process.condition(start, holes, jnp.zeros_like(start), watched, variance)
    return state._replace(residual=residual, seasonal_error=seasonal_error, residual_error=residual_error)


def _fourier(x: Panel) -> Array:
    """The real parts and then the imaginary ones, so that products with the axes stay real."""
    waves = jnp.fft.rfft(x, norm="ortho")
    return jnp.concatenate([waves.real, waves.imag], 1)
