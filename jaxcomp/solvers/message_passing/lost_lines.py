"""Finds the lines that outliers have led astray, and gives them a new start by random sample consensus."""

import jax
import jax.numpy as jnp
from jaxtyping import Array, Bool, Float, Int

from jaxcomp.kernels.side import Side, Slots
from jaxcomp.linalg.scalars import divide
from jaxcomp.matrices.entries import Entries
from jaxcomp.matrices.low_rank import LowRank
from jaxcomp.results.posterior import Lines, regress
from jaxcomp.solvers.message_passing import priors
from jaxcomp.solvers.message_passing.beliefs import Beliefs
from jaxcomp.solvers.message_passing.outliers import Screen

# Beyond the `rank` entries that any line can fit, a sound one keeps at least this share of what the mixture expects.
CONFIRMING = 0.3
ODD = 3  # standard deviations
SAMPLES = 40  # in one search, each at about the cost of half a sweep
DRAWS = 5  # to find a sample of the right size
SLACK = 10  # a line fitted to a bare sample predicts with about this many times the usual variance


def find(observed: Entries, screen: Screen, rank: Int[Array, ""], is_sharp: Bool[Array, ""]) -> Lines:
    """The lines that reject entries, and keep too few to confirm themselves.

    Unless the fit `is_sharp`, entries agree by chance, so a line must also not reject most of its own against the odds.
    """

    def of(side: Side, inlier: Slots) -> Bool[Array, " lines"]:
        kept = side.sums(inlier)
        rejected, usual = side.degrees - kept, side.degrees * screen.mixture.share
        is_odd = (rejected > kept) & (rejected > usual + ODD * jnp.sqrt(usual))
        return (rejected > 0.5) & (~_is_confirmed(side, kept, screen, rank) | (is_odd & ~is_sharp))

    layout = observed.layout
    return of(layout.rows, screen.inlier), of(layout.cols, layout.transpose(screen.inlier))


def search(
    observed: Entries, beliefs: Beliefs, screen: Screen, lost: Lines, rank: Array, variance: Array, seed: Array
) -> Screen:
    """Fits each lost line to samples of `rank` of its entries, and trusts those that agree with the best fit.

    `variance` is that of a typical prediction.
    """

    def trust_of(entries: Entries, own: Array, doubt: Array, crossing: Array, trust: Slots, is_lost: Array) -> Slots:
        side, prior = entries.layout.rows, priors.learn(own, doubt, beliefs.is_alive)

        def sample_once(carry: tuple[Array, Array, Slots]) -> tuple[Array, Array, Slots]:
            count, best, trust = carry
            precision = _sample(side, rank, seed * SAMPLES + count, trust) / variance
            error = entries.residual(LowRank(regress(entries, crossing, prior, precision).mean, crossing)).slots
            agreement = jax.nn.sigmoid(-screen.mixture.log_odds(error, SLACK * variance))
            kept = side.sums(agreement)
            is_better = is_lost & (kept > best)
            new = jnp.maximum(agreement, variance / screen.mixture.width)
            return count + 1, jnp.where(is_better, kept, best), jnp.where(side.spread(is_better)[:, None], new, trust)

        def goes_on(carry: tuple[Array, Array, Slots]) -> Array:
            can_be_found = is_lost & (side.degrees > rank + 1)
            return (carry[0] < SAMPLES) & jnp.any(can_be_found & ~_is_confirmed(side, carry[1], screen, rank))

        return jax.lax.while_loop(goes_on, sample_once, (jnp.int32(0), jnp.zeros(side.lines, trust.dtype), trust))[2]

    u, v, layout = beliefs.u, beliefs.v, observed.layout
    trust = trust_of(observed.T, v.mean, v.doubt, u.mean, screen.trust_by_column, lost[1])
    return screen.trusting(layout, trust_of(observed, u.mean, u.doubt, v.mean, layout.rows.transpose(trust), lost[0]))


def share_of_entries(observed: Entries, lost: Lines) -> Float[Array, ""]:
    """That lie in lost lines, counting twice those in both a row and a column."""
    entries = sum(jnp.sum(side.degrees * flags) for side, flags in zip(observed.layout.sides, lost, strict=True))
    return divide(entries, observed.count).astype(observed.dtype)


def doubted(observed: Entries, trusted: Entries, lost: Lines, rank: Array, is_exact: Array) -> Lines:
    """The lines that an outlier may have led astray, and that would not show it in their own covariance."""
    # An exact fit believes a line with no entry to spare, and nothing has checked that line's entries.
    is_unchecked = is_exact & (trusted.count < observed.count)
    rows, cols = (
        (is_lost & (side.degrees > rank)) | (is_unchecked & (side.degrees >= rank) & (kept.degrees <= rank))
        for is_lost, side, kept in zip(lost, observed.layout.sides, trusted.layout.sides, strict=True)
    )
    return rows, cols


def _is_confirmed(side: Side, kept: Float[Array, " lines"], screen: Screen, rank: Array) -> Bool[Array, " lines"]:
    return kept - rank >= jnp.maximum(0.5, CONFIRMING * (side.degrees * (1 - screen.mixture.share) - rank))


def _sample(side: Side, size: Int[Array, ""], seed: Int[Array, ""], like: Slots) -> Slots:
    """Ones at entries drawn by chance, in most lines exactly `size` of them."""
    chance = side.spread(divide(size.astype(like.dtype), side.degrees))[:, None]

    def draw(number: Array, drawn: Slots) -> Slots:
        new = side.keep((_uniform(like, seed * DRAWS + number) < chance).astype(like.dtype))
        return jnp.where(side.spread(side.sums(drawn) == size)[:, None], drawn, new)

    return jax.lax.fori_loop(0, DRAWS, draw, jnp.zeros_like(like))


def _uniform(like: Slots, seed: Int[Array, ""]) -> Slots:
    """From a multiplicative hash, which compiles in a fraction of the time of `jax.random`."""
    golden = jnp.uint32(2654435761)
    mixed = jnp.arange(like.size, dtype=jnp.uint32).reshape(like.shape) + seed.astype(jnp.uint32) * golden
    for _ in range(3):
        mixed = (mixed ^ (mixed >> 15)) * golden
    return mixed.astype(like.dtype) / 2.0**32
