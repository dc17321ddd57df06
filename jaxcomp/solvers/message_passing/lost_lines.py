"""Finds the lines that outliers have led astray, and gives them a new start by random sample consensus.

Vectors over the lines hold the rows and then the columns.
"""

import jax
import jax.numpy as jnp
from jaxtyping import Array, Bool, Float, Int

from jaxcomp.kernels.layout import Layout
from jaxcomp.kernels.packing import positions
from jaxcomp.kernels.side import Slots
from jaxcomp.least_squares import row_inverses
from jaxcomp.likelihoods.contaminated import Mixture
from jaxcomp.likelihoods.data import Data, line_degrees, line_sums
from jaxcomp.linalg import blocks
from jaxcomp.linalg.scalars import divide
from jaxcomp.matrices.entries import Entries
from jaxcomp.matrices.low_rank import LowRank
from jaxcomp.solvers.message_passing.iteration import Beliefs

# Beyond the `rank` entries that any line can fit, a sound one keeps at least this share of what the mixture expects.
CONFIRMING = 0.3
SAMPLES = 40  # in one search, each at about the cost of an iteration
DRAWS = 5  # to find a sample of the right size
SLACK = 10  # a line fitted to a bare sample predicts with about this many times the usual variance

Flags = Bool[Array, " rows+cols"]


def find(degrees: Array, kept: Array, mixture: Mixture, rank: Array) -> Flags:
    """The lines that reject entries, and keep too few to confirm themselves."""
    return (degrees - kept > 0.5) & ~_is_confirmed(degrees, kept, mixture, rank)


def search(data: Data, beliefs: Beliefs, is_lost: Flags, rank: Array, variance: Array, seed: Array) -> Slots:
    """Fits each lost line to samples of `rank` of its entries, and gives weight to those that agree with the best fit.

    `variance` is that of a typical prediction.
    """
    layout, outliers, degrees = data.layout, beliefs.learned.parameters, line_degrees(data.layout)
    mixture, (rows, cols) = outliers.mixture, positions(layout)
    cols, chance = cols + layout.shape[0], is_lost * divide(rank, degrees).astype(variance.dtype)
    u, v = (jnp.where(jnp.arange(side.mean.shape[1])[None] < rank, side.mean, 0) for side in beliefs[:2])

    def sample_once(carry: tuple[Array, Array, Slots]) -> tuple[Array, Array, Slots]:
        count, best, weight = carry

        def draw(number: Array, drawn: Slots) -> Slots:
            is_off = is_lost & (line_sums(layout, drawn) != rank)
            new = _uniform(drawn, (seed * SAMPLES + count) * DRAWS + number) < jnp.maximum(chance[rows], chance[cols])
            return jnp.where(is_off[rows] | is_off[cols], layout.rows.mask & new, drawn)

        drawn = jax.lax.fori_loop(0, DRAWS, draw, jnp.zeros_like(weight))
        sample, values = Entries(layout, data.guess * drawn, root=drawn), Entries(layout, data.guess)
        new_u, new_v = (
            blocks.apply(row_inverses(own, other), own @ other) for own, other in ((sample, v), (sample.T, u))
        )
        by_row, by_col = (values.residual(LowRank(*factors)).slots for factors in ((new_u, v), (u, new_v)))
        agreement = jax.nn.sigmoid(-mixture.log_odds(jnp.where(is_lost[rows], by_row, by_col), SLACK * variance))
        kept = line_sums(layout, agreement)
        is_better, faint = is_lost & (kept > best), beliefs.learned.noise.variance / mixture.width
        weight = jnp.where(is_better[rows] | is_better[cols], jnp.maximum(agreement, faint), weight)
        return count + 1, jnp.maximum(kept, best), weight

    def goes_on(carry: tuple[Array, Array, Slots]) -> Array:
        is_open = is_lost & (degrees > rank + 1) & ~_is_confirmed(degrees, carry[1], mixture, rank)
        return (carry[0] < SAMPLES) & is_open.any()

    return jax.lax.while_loop(goes_on, sample_once, (jnp.int32(0), jnp.zeros_like(chance), outliers.weight))[2]


def doubted(layout: Layout, trusted: Layout, is_lost: Flags, rank: Array, is_exact: Array) -> Flags:
    """The lines that an outlier may have led astray, and that would not show it in their own covariance."""
    degrees, kept = line_degrees(layout), line_degrees(trusted)
    # An exact fit believes a line with no entry to spare, and nothing has checked that line's entries.
    is_unchecked = is_exact & jnp.any(kept < degrees) & (degrees >= rank) & (kept <= rank)
    return (is_lost & (degrees > rank)) | is_unchecked


def _is_confirmed(degrees: Array, kept: Float[Array, " rows+cols"], mixture: Mixture, rank: Array) -> Flags:
    return kept - rank >= jnp.maximum(0.5, CONFIRMING * (degrees * (1 - mixture.share) - rank))


def _uniform(like: Slots, seed: Int[Array, ""]) -> Slots:
    """From a multiplicative hash, which compiles in a fraction of the time of `jax.random`."""
    golden = jnp.uint32(2654435761)
    mixed = jnp.arange(like.size, dtype=jnp.uint32).reshape(like.shape) + seed.astype(jnp.uint32) * golden
    for _ in range(3):
        mixed = (mixed ^ (mixed >> 15)) * golden
    return mixed.astype(like.dtype) / 2.0**32
