"""The distribution of a value, from its density alone: a table on a grid that is fine at the mode and reaches far.

The grid is mode + width × sinh(t) for evenly spaced t. Its step grows with the distance, so a few points serve for any
scale and for tails as heavy as Cauchy's.
"""

from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array, Bool, Float

from jaxcomp.backend.control import select, when
from jaxcomp.linalg.scalars import divide
from jaxcomp.linalg.trees import frozen, zeros_of

POINTS = 256
CANDIDATES, ZOOMS = 17, 10  # Each zoom narrows the search for the mode eightfold.
SEARCHED, REACH = 10, 1e3  # times the data's range, or the width if that is larger
WHOLE_MASS, LOST_MASS = 1e-3, 0.02  # errors in the total, with which a reading is surely right, and surely wrong


class Table(NamedTuple):
    """Of one distribution. Where it misses some mass, it holds NaN."""

    mode: Float[Array, ""]
    width: Float[Array, ""]
    places: Float[Array, " points+1"]  # the values of t between the points
    below: Float[Array, " points+1"]  # the distribution function there
    mean: Float[Array, ""]
    is_discrete: Bool[Array, ""]

    def distribution(self, value: Array) -> Array:
        return jnp.interp(jnp.arcsinh((value - self.mode) / self.width), self.places, self.below)

    def value_at(self, place: Array) -> Array:
        return self.mode + self.width * jnp.sinh(place)


def density_at(log_density: Callable[[Array], Array], values: Array) -> Array:
    """Zero where the formula fails, which then stays out of the derivative too."""
    densities = frozen(jnp.exp(log_density(values)))
    is_defined = (densities > 0) & (densities < jnp.inf)
    stand_in = values[jnp.argmax(is_defined)]
    return jnp.where(is_defined, jnp.exp(log_density(jnp.where(is_defined, values, stand_in))), 0)


def tabulate(log_density: Callable[[Array], Array], latent: Array, bounds: Array, is_whole: Bool[Array, ""]) -> Table:
    """`bounds` are those of the data, and `is_whole` tells whether all of them were whole numbers.

    A formula can go on past the values that are possible. So of its readings, as a distribution on all numbers or on
    those from zero on, and on whole numbers or on a continuum, the one is taken whose mass is closest to 1.
    """
    low, high = bounds
    span = jnp.where(high > low, high - low, jnp.maximum(jnp.abs(high), 1))

    def reading(least: Array, is_discrete: Array) -> tuple[Table, Array]:
        def log_at(values: Array) -> Array:
            logs = log_density(jnp.where(is_discrete, jnp.round(values), values))
            return jnp.nan_to_num(frozen(logs), nan=-jnp.inf, neginf=-jnp.inf)

        def zoom(_: int, ends: Array) -> Array:
            candidates = jnp.linspace(ends[0], ends[1], CANDIDATES)
            found = log_at(candidates)
            best = jnp.argmax(jnp.where(found < jnp.inf, found, -jnp.inf))
            return candidates[jnp.clip(best + jnp.array([-1, 1]), 0, CANDIDATES - 1)]

        first = jnp.maximum(jnp.minimum(low, latent) - SEARCHED * span, least)
        ends = jnp.stack([first, jnp.maximum(high, latent) + SEARCHED * span])
        mode = frozen(jax.lax.fori_loop(0, ZOOMS, zoom, frozen(ends)).mean())
        width = frozen(jnp.exp(-log_at(mode[None])[0])) / 4
        reach = REACH * jnp.maximum(span, width)
        behind = jnp.minimum(reach, mode - least + is_discrete / 2)
        places = jnp.linspace(-jnp.arcsinh(behind / width), jnp.arcsinh(reach / width), POINTS + 1)
        middles = (places[1:] + places[:-1]) / 2
        offsets, steps = width * jnp.sinh(middles), width * jnp.cosh(middles) * (places[1] - places[0])

        edges = jnp.ceil(mode + width * jnp.sinh(places))  # whole numbers count for the step that holds them
        offsets = jnp.where(is_discrete, jnp.round((edges[1:] + edges[:-1] - 1) / 2) - mode, offsets)
        masses = jnp.where(is_discrete, jnp.diff(edges), steps) * density_at(log_density, mode + offsets)
        below = jnp.append(0, jnp.cumsum(masses))
        # Under a wide distribution, the sum over whole numbers cannot be told from the integral.
        mean, is_discrete = mode + divide(masses @ offsets, below[-1]), is_discrete | (is_whole & (width > 1))
        table = Table(mode, width, places, divide(below, below[-1]), mean, is_discrete)
        return table, jnp.nan_to_num(jnp.abs(below[-1] - 1), nan=jnp.inf)

    def improved(best: tuple[Table, Array], kind: tuple[Array, Array, Array]) -> tuple[tuple[Table, Array], None]:
        def with_this(best: tuple[Table, Array]) -> tuple[Table, Array]:
            found = reading(*kind[:2])
            return select(found[1] < best[1], found, best)

        return when(kind[2] & (best[1] > WHOLE_MASS), with_this, best), None

    least, is_discrete = jnp.array([-jnp.inf, 0, 0], low.dtype), jnp.array([False, False, True])
    is_possible = jnp.stack([True, low >= 0, (low >= 0) & is_whole])
    blank = zeros_of(jax.eval_shape(reading, least[0], is_discrete[0]))[0], jnp.full_like(low, jnp.inf)
    table, lost = jax.lax.scan(improved, blank, (least, is_discrete, is_possible))[0]
    poison = jnp.where(lost < LOST_MASS, 0 * low, jnp.nan)
    return table._replace(below=table.below + poison, mean=table.mean + poison)
