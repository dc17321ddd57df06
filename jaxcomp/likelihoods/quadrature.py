"""Expectation propagation for any density, by Gauss-Hermite quadrature around each entry's own mode."""

from collections.abc import Callable
from typing import Any, ClassVar

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array

from jaxcomp.kernels.cavity import Sites
from jaxcomp.kernels.side import Slots
from jaxcomp.likelihoods.base import Learned, Normal, Propagated, Tilted
from jaxcomp.likelihoods.data import Data
from jaxcomp.linalg.scalars import epsilon
from jaxcomp.linalg.trees import frozen

NODES, WEIGHTS = np.polynomial.hermite_e.hermegauss(15)
LOG_WEIGHTS = np.log(WEIGHTS / WEIGHTS.sum())
NEWTON_STEPS, LONGEST_STEP = 2, 3  # from a good guess at the mode, in deviations
BISECTIONS, DECADES = 30, 16  # without one

LogDensity = Callable[[Array], Array]


class ByQuadrature(Propagated):
    _is_log_concave: ClassVar[bool] = True

    def _tilt(self, data: Data, learned: Learned, mean: Slots, variance: Slots) -> Tilted:
        return tilt_sites(self.log_prob, data, learned, mean, variance, None if self._is_log_concave else data.guess)

    def _log_evidence(self, values: Array, belief: Normal) -> Array:
        def log_density(latent: Array) -> Array:
            return self.log_prob(values, latent)

        variance = jnp.maximum(belief.deviation**2, epsilon(belief.mean) ** 2)
        peak = None if self._is_log_concave else self._guess(values)
        offset = offset_of_mode(log_density, belief.mean, variance)
        return tilt(log_density, belief.mean, variance, offset, 0, peak).log_evidence


def tilt_sites(
    log_prob: Callable, data: Data, learned: Learned, mean: Slots, variance: Slots, peak: Slots | None = None
) -> Tilted:
    """`tilt` for every entry, from where its old site puts the mode."""
    assert learned.sites is not None
    old = frozen(learned.sites)
    offset = (old.values - mean) * old.precision / (old.precision + 1 / variance)
    return tilt(lambda latent: log_prob(data.values, data.scale * latent), mean, variance, offset, old.precision, peak)


def tilt(
    log_density: LogDensity, mean: Array, variance: Array, offset: Array, curvature: Any, peak: Array | None = None
) -> Tilted:
    """Of the cavity N(mean, variance). `offset` from its mean, and the `curvature` there, are guesses at the mode's.

    The site comes from regressing the density's slope on the latent value under the tilted distribution. By Stein's
    lemma that matches moments, and it subtracts no two precisions, whichever of cavity and likelihood is the stronger.

    A density with heavy tails gives two modes: one near its own `peak`, and one near the cavity's mean, at which the
    value is an outlier. So where that peak rises above the density's tangent, a second set of nodes covers the cavity.
    """
    if peak is not None:
        level, slope = _with_slope(log_density, mean)
        bulge = frozen(jnp.nan_to_num(log_density(peak) - level - slope * (peak - mean), posinf=0))
        offset = jnp.where(bulge > 0, frozen(peak - mean), offset)
    for _ in range(NEWTON_STEPS):
        slope, bend = jax.jvp(lambda x: _with_slope(log_density, x)[1], (mean + offset,), (jnp.ones_like(mean),))
        steepness = jnp.maximum(-bend, curvature)
        width = (steepness + 1 / variance) ** -0.5
        offset += width * jnp.clip(width * (slope - offset / variance), -LONGEST_STEP, LONGEST_STEP)
    centre, width, steepness = frozen((mean + offset, width, steepness))

    # Nodes are in units of the width, from the centre.
    nodes, log_weights = (jnp.asarray(x, mean.dtype).reshape(-1, *[1] * mean.ndim) for x in (NODES, LOG_WEIGHTS))
    if peak is None:
        log_weights += nodes**2 / 2
    else:
        # The two sets share each point by their densities there: the balance heuristic of Veach and Guibas (1995).
        shift, stretch = frozen(((mean - centre) / width, jnp.sqrt(variance) / width))
        log_share = jnp.log(jnp.clip(bulge, 0, 1))[None]
        nodes = jnp.concatenate(jnp.broadcast_arrays(nodes, shift[None] + stretch[None] * nodes))
        of_cavity = log_share - jnp.log(stretch)[None] - ((nodes - shift[None]) / stretch[None]) ** 2 / 2
        log_weights = jnp.concatenate(jnp.broadcast_arrays(log_weights, log_weights + log_share))
        log_weights -= jnp.logaddexp(-(nodes**2) / 2, of_cavity)

    def at(node: Array, log_weight: Array) -> tuple[Array, Array]:
        log_prob, slope = _with_slope(log_density, centre + width * node)
        return log_weight + log_prob - (centre - mean + width * node) ** 2 / (2 * variance), slope

    logs, slopes = jax.vmap(at)(nodes, log_weights)
    highest = frozen(logs.max(0))
    masses = jnp.exp(logs - highest[None])
    total, slopes = masses.sum(0), jnp.where(masses > 0, slopes, 0)
    middle, slope = (jnp.sum(masses * x, 0) / total for x in (nodes, slopes))
    spread, trend = (jnp.sum(masses * (nodes - middle[None]) * x, 0) / total for x in (nodes, slopes))
    guard = epsilon(mean) ** 0.5  # if all the mass is on one node, this is Newton's step
    precision = (guard * steepness - trend / width) / (spread + guard)
    # Where the density is not log-concave, the least precision that carries its slope with a site 3 deviations off.
    least = jnp.minimum(jnp.minimum(slope**2 / 9, 0.1 / variance), -precision)
    # No site is so far off that the cavity's mean would be lost in its rounding.
    near = jnp.abs(slope) * epsilon(mean) ** 0.4 + jnp.finfo(mean.dtype).tiny ** 0.25
    precision = jnp.maximum(precision, jnp.maximum(least, near))
    sites = Sites(centre + width * middle + slope / precision, precision)
    return Tilted(sites, highest + jnp.log(total * width / jnp.sqrt(variance)))


def offset_of_mode(log_density: LogDensity, mean: Array, variance: Array) -> Array:
    """From the cavity's mean. Under a log-concave density it is no further than the slope there would take it."""
    reach = frozen(variance * _with_slope(log_density, mean)[1])

    def offset(power: Array) -> Array:
        return jnp.nan_to_num(reach) * 10**power

    def halve(number: Array, power: Array) -> Array:
        rises = (_with_slope(log_density, mean + offset(power))[1] - offset(power) / variance) * jnp.sign(reach) > 0
        return power + jnp.where(rises, DECADES, -DECADES) / 2 ** (number + 2).astype(power.dtype)

    return offset(frozen(jax.lax.fori_loop(0, BISECTIONS, halve, jnp.full_like(reach, -DECADES / 2))))


def _with_slope(log_density: LogDensity, latent: Array) -> tuple[Array, Array]:
    return jax.jvp(log_density, (latent,), (jnp.ones_like(latent),))
