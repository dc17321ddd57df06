"""What is believed before the first sweep."""

from typing import NamedTuple

import jax.numpy as jnp
from jaxtyping import Array, ArrayLike, Float

from jaxcomp.kernels.cavity import uniform_cavity
from jaxcomp.kernels.side import Side
from jaxcomp.linalg import thin
from jaxcomp.linalg.scalars import divide, epsilon, sqrt
from jaxcomp.matrices.entries import Entries
from jaxcomp.matrices.low_rank import LowRank
from jaxcomp.matrices.side_information import Features, are_derived
from jaxcomp.solvers.message_passing import levels, regression
from jaxcomp.solvers.message_passing.beliefs import Belief, Beliefs
from jaxcomp.solvers.message_passing.outliers import Screen
from jaxcomp.solvers.message_passing.priors import Moments

FIRST_NOISE = 0.1  # of what the start leaves unexplained. From a low noise, weak components emerge one by one.
# Of the values' variance in data such as ratings, where a low noise would take most of the sweeps to rise.
RATED_SIGNAL, RATED_NOISE = 0.2, 0.6


class _Guess(NamedTuple):
    means: LowRank
    sizes: Float[Array, " rank"]  # of each component's entries
    unexplained: Float[Array, ""]  # the mean square that the components are still expected to add
    noise_variance: Float[Array, ""]


def begin(observed: Entries, nudge: LowRank, start: LowRank | None, screen: Screen | None, size: ArrayLike) -> Beliefs:
    """Beliefs as wide as the part of the data that `start` leaves unexplained.

    `nudge` is random and of unit size, and `size` is that of a typical value.
    """
    rank = nudge.left.shape[1]
    if start is not None:
        guess = _at(observed, start, screen, size)
    else:
        guess = _offset_and_noise(observed, rank) if are_derived(observed.features) else _nothing(nudge, size)

    # A factor's entry has variance `spread`, so that each component adds unexplained / rank to a value's.
    share = guess.unexplained / rank
    spread = share / (guess.sizes + jnp.sqrt(share))
    if start is None and are_derived(observed.features):
        spread = spread.at[0].max(guess.unexplained)  # for the offsets of the lines
    is_unused = guess.sizes**2 < 1e-4 * share

    def belief(side: Side, mean: Array, draws: Array, features: Features | None) -> Belief:
        # Zero is a fixed point, which unused components need a nudge to leave.
        mean = mean + 0.1 * rank**0.25 * (is_unused * jnp.sqrt(spread))[None] * draws
        covariance = jnp.broadcast_to(jnp.diag(spread), (len(mean), rank, rank))
        prior = Moments(jnp.zeros_like(spread if features is None else mean), jnp.diag(spread))
        learned = None if features is None else regression.begin(features, mean, spread)
        return Belief.of(mean, covariance, uniform_cavity(side, mean, guess.unexplained), prior, learned)

    means, draws = ((factors.left, factors.right) for factors in (guess.means, nudge))
    u, v = map(belief, observed.layout.sides, means, draws, observed.features)
    even = levels.even(observed.shape, observed.dtype)
    return Beliefs(u, v, guess.noise_variance, even, jnp.int32(rank), jnp.array(False), screen)


def _nothing(like: LowRank, size: ArrayLike) -> _Guess:
    left, right = jnp.zeros_like(like.left), jnp.zeros_like(like.right)
    unexplained = jnp.asarray(size, left.dtype) ** 2
    return _Guess(LowRank(left, right), left[0], unexplained, FIRST_NOISE * unexplained)


def _offset_and_noise(observed: Entries, rank: int) -> _Guess:
    offset = divide(thin.total(observed.slots).sum(), observed.count.astype(observed.dtype))
    sizes, variance = jnp.abs(offset) * (jnp.arange(rank) == 0), jnp.maximum(1 - offset**2, epsilon(offset))
    left, right = (jnp.broadcast_to(sqrt(sizes), (lines, rank)) for lines in observed.shape)
    return _Guess(LowRank(left, jnp.sign(offset) * right), sizes, RATED_SIGNAL * variance, RATED_NOISE * variance)


def _at(observed: Entries, start: LowRank, screen: Screen | None, size: ArrayLike) -> _Guess:
    squares = observed.residual(start).slots ** 2 * (1 if screen is None else screen.trust)
    unexplained = divide(thin.total(squares).sum(), observed.count.astype(observed.dtype))
    unexplained += (size * epsilon(squares)) ** 2
    u, s, vt = start.svd()
    sizes = s / float(observed.shape[0] * observed.shape[1]) ** 0.5
    means = LowRank(*(basis * sqrt(len(basis) * sizes)[None] for basis in (u, vt.T)))
    return _Guess(means, sizes, unexplained, FIRST_NOISE * unexplained)
