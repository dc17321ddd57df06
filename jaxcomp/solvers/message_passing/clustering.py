"""Tells a clustered pattern from a uniform one, by how slowly random walks on it mix."""

import jax
import jax.numpy as jnp
from jaxtyping import Array, Bool, Float

from jaxcomp.kernels.layout import Layout, uniform_singular_value
from jaxcomp.linalg import thin
from jaxcomp.linalg.scalars import divide

# A walk can start between two clusters, or in a few stray lines, so there are several and two must agree.
WALKS = 4
MOST_STEPS = 12
MIXED = 1e-3  # the χ² distance from the steady state at which a walk ends
# The pattern's second singular value must be this many times a uniform pattern's, or half way from there to 1.
MARGIN = 1.4


def is_clustered(layout: Layout) -> Bool[Array, ""]:
    """A uniform pattern mixes in two or three steps, which together cost less than an iteration."""
    rows, cols = (side.degrees.astype(jnp.float32)[:, None] for side in layout.sides)
    ones, count = [side.mask.astype(jnp.float32) for side in layout.sides], jnp.sum(rows)

    def step(walks: tuple[Array, Array, Array, Array]) -> tuple[Array, Array, Array, Float[Array, " walks"]]:
        steps, density, _, distance = walks
        density = divide(layout.rows.times(ones[0], divide(layout.cols.times(ones[1], density), cols)), rows)
        return steps + 1, density, distance, thin.total(rows * (density - 1) ** 2) / count

    def goes_on(walks: tuple[Array, Array, Array, Array]) -> Bool[Array, ""]:
        return (walks[0] < MOST_STEPS) & (jnp.sum(walks[3] > MIXED) > 1)

    places, ends = (jnp.arange(WALKS, dtype=jnp.float32)[None] + 0.5) / WALKS * count, jnp.cumsum(rows, 0)
    start = divide(count * ((ends - rows <= places) & (places < ends)), rows)
    far = jnp.full(WALKS, jnp.inf, jnp.float32)
    *_, before, after = jax.lax.while_loop(goes_on, step, (jnp.int32(0), start, far, far))

    # In the end, a step multiplies χ² by the fourth power of the value.
    height, width = (jnp.sum(degrees > 0, dtype=jnp.float32) for degrees in (rows, cols))
    uniform = uniform_singular_value(height, width, count)
    return jnp.sum(after > jnp.minimum(MARGIN * uniform, (1 + uniform) / 2) ** 4 * before) > 1
