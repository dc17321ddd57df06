"""Gaps that look like the real ones, cut where the values are known, and what the errors in them say."""

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, Int

from jaxcomp.linalg.scalars import divide
from jaxcomp.series.learning import Mask
from jaxcomp.series.process import Panel

SHARE = 0.1  # of the known cells: enough to measure with, and too few to change the problem
MAX_COPIES = 24  # of the pattern of holes, where these are few
GOLDEN = (5**0.5 - 1) / 2  # its multiples spread evenly and match no season
LEVEL = 0.9  # at which the intervals are matched to the errors
PRIOR_GAPS = 5  # The model's own intervals count as this many held-out gaps.
BLACKOUT = 0.9  # the share of series that are missing at once


def choose(known: Mask) -> Mask:
    """Copies of whole gaps, moved to other times and series."""
    times = known.shape[1]
    starts = _starts(~known)
    is_blackout = jnp.mean(~known, 0) >= BLACKOUT
    lots = jax.random.uniform(jax.random.key(0), known.shape, np.float32)
    lots = jnp.take_along_axis(jnp.where(is_blackout[None], lots[:1], lots), starts, 1)
    gaps = ~known & (lots * jnp.mean(~known) < SHARE)
    shifts = (np.arange(1, MAX_COPIES + 1) * GOLDEN % 1 * times).astype(np.int32)

    def add(state: tuple[Array, Mask]) -> tuple[Array, Mask]:
        copy, held = state
        more = held | (known & jnp.roll(gaps, (copy, jnp.asarray(shifts)[copy]), (0, 1)))
        is_spared = 2 * more.sum(1) > known.sum(1)  # a series keeps half of its values
        return copy + 1, jnp.where(is_spared[:, None], held, more)

    def is_short(state: tuple[Array, Mask]) -> Array:
        return (state[0] < MAX_COPIES) & (state[1].sum() < 0.7 * SHARE * known.sum())  # another copy would overshoot

    return jax.lax.while_loop(is_short, add, (jnp.int32(0), jnp.zeros_like(known)))[1]


def loss(errors: Panel, held: Mask) -> Float[Array, ""]:
    """The root mean square times the mean size: the first alone would hang on a few cells."""
    errors = jnp.where(held, errors, 0)
    return jnp.sqrt(jnp.sum(errors**2)) * jnp.sum(jnp.abs(errors))


def inflation(errors: Panel, drawn: Panel, held: Mask) -> Float[Array, ""]:
    """The factor by which errors that the model draws fall short of the true ones."""
    stride = 2 * (held.size // 2**19) + 1  # a sample is enough, and sorting is slow
    sizes = jnp.where(held[None], jnp.abs(jnp.stack([errors, drawn])), jnp.inf).reshape(2, -1)[:, ::stride]
    place = (LEVEL * held.ravel()[::stride].sum()).astype(jnp.int32)
    true, expected = jnp.sort(sizes, 1)[:, place]
    is_measured = jnp.isfinite(true) & (true > 0) & (expected > 0)
    gaps = jnp.sum(held[:, 1:] & ~held[:, :-1], dtype=errors.dtype)
    return divide(jnp.where(is_measured, true, 1), jnp.where(is_measured, expected, 1)) ** (gaps / (gaps + PRIOR_GAPS))


def _starts(holes: Mask) -> Int[Array, "series times"]:
    """For each hole, the time at which its gap begins."""
    clock = jnp.arange(holes.shape[1], dtype=jnp.int32)[None]
    return jax.lax.cummax(jnp.where(holes, 0, jnp.minimum(clock + 1, holes.shape[1] - 1)), 1)
