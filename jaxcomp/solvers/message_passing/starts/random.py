"""The first beliefs: at zero or at a given matrix, as wide as what that leaves unexplained, and perturbed at random."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array, ArrayLike, Float, PRNGKeyArray

from jaxcomp.kernels.cavity import uniform_cavity
from jaxcomp.kernels.side import Side
from jaxcomp.likelihoods.base import Learned
from jaxcomp.likelihoods.data import Data
from jaxcomp.likelihoods.noise import Levels
from jaxcomp.linalg import thin
from jaxcomp.linalg.scalars import divide, epsilon, sqrt
from jaxcomp.matrices.low_rank import LowRank
from jaxcomp.matrices.side_information import Features, are_derived
from jaxcomp.solvers.message_passing.convergence import Course, Progress
from jaxcomp.solvers.message_passing.iteration import Belief, Beliefs, Model
from jaxcomp.solvers.message_passing.priors.regression import Regression
from jaxcomp.solvers.message_passing.priors.shared import Shared
from jaxcomp.solvers.message_passing.rank import Components
from jaxcomp.support import tpu

PERTURBATION = 0.1  # of the prior's deviation. Zero is a fixed point, which unused components need one to leave.
FIRST_NOISE = 0.1  # of what the start leaves unexplained. From a low noise, weak components emerge one by one.
DWARFING = 300  # times the typical square. Among Gaussian factors, hardly a line has a tenth of that.
# Of the values' variance in data such as ratings, where a low noise would take most of the iterations to rise.
RATED_SIGNAL, RATED_NOISE = 0.2, 0.6


class _Guess(NamedTuple):
    means: LowRank
    sizes: Float[Array, " rank"]  # of each component's entries
    unexplained: Float[Array, ""]  # the mean square that the components are still expected to add
    noise_variance: Float[Array, ""]


def draw(key: PRNGKeyArray, shape: tuple[int, int], rank: int, dtype: jnp.dtype) -> LowRank:
    """Standard normal factors, from one call, since each takes long to compile."""
    return LowRank(*jnp.split(jax.random.normal(key, (sum(shape), rank), dtype), shape[:1]))


def begin(model: Model, draws: LowRank, start: LowRank | None, learned: Learned, size: ArrayLike = 1.0) -> Course:
    """`learned` is the likelihood's beginning, and `size` is that of a typical value."""
    rank, is_rated = draws.left.shape[1], start is None and are_derived(model.features)
    if start is not None:
        guess = _at(model, start, learned, size)
    elif is_rated:
        guess = _offset_and_noise(model, rank)
    else:
        guess, learned = _nothing(model.data, draws, learned)

    # A factor's entry has variance `spread`, so that each component adds unexplained / rank to a value's.
    share = guess.unexplained / rank
    spread = share / (guess.sizes + jnp.sqrt(share))
    if is_rated:
        spread = spread.at[0].max(guess.unexplained)  # for the offsets of the lines
    perturbation = jnp.where(guess.sizes**2 < 1e-4 * share, PERTURBATION * jnp.sqrt(spread), 0)

    def belief(side: Side, mean: Array, draws: Array, features: Features | None) -> Belief:
        mean, covariance = mean + perturbation[None] * draws, jnp.diag(spread)
        prior = Shared(jnp.zeros_like(spread), covariance)
        return Belief(
            mean,
            tpu.long_axis_last(jnp.broadcast_to(covariance, (len(mean), rank, rank))),
            uniform_cavity(side, mean, guess.unexplained),
            prior if features is None else Regression.begin(features, len(mean), prior._replace(mean=thin.mean(mean))),
        )

    pairs = ((factors.left, factors.right) for factors in (guess.means, draws))
    u, v = map(belief, model.data.layout.sides, *pairs, model.features)
    learned = learned._replace(noise=learned.noise._replace(variance=guess.noise_variance))
    return Course(Beliefs(u, v, learned), Components.first(guess.sizes**2), Progress.first(model.data))


def _nothing(data: Data, like: LowRank, learned: Learned) -> tuple[_Guess, Learned]:
    """At first a line's own values are its noise. Lines that dwarf the others would each take a component without."""
    zero, unexplained, levels = jax.tree.map(jnp.zeros_like, like), jnp.ones_like(data.count), learned.noise.levels
    if levels is not None:
        squares = data.relative_sizes**2
        rows, cols = jnp.split(1 + squares**2 / (squares + DWARFING), data.layout.shape[:1])
        inverses = Levels(rows, cols, levels.pliancy).in_slots(data.layout, -1)
        typical = data.mean(inverses)  # What all levels share belongs to the common variance.
        levels, unexplained = (
            levels._replace(rows=rows * typical, cols=cols),
            data.mean(inverses, data.guess**2) / typical,
        )
    guess = _Guess(zero, zero.left[0], unexplained, FIRST_NOISE * unexplained)
    return guess, learned._replace(noise=learned.noise._replace(levels=levels))


def _offset_and_noise(model: Model, rank: int) -> _Guess:
    offset = model.data.mean(model.data.guess)
    sizes, variance = jnp.abs(offset) * (jnp.arange(rank) == 0), jnp.maximum(1 - offset**2, epsilon(offset))
    left, right = (jnp.broadcast_to(sqrt(sizes), (lines, rank)) for lines in model.data.layout.shape)
    return _Guess(LowRank(left, jnp.sign(offset) * right), sizes, RATED_SIGNAL * variance, RATED_NOISE * variance)


def _at(model: Model, start: LowRank, learned: Learned, size: ArrayLike) -> _Guess:
    side, sites = model.data.layout.rows, model.likelihood._sites(model.data, learned)
    weights, residual = side.keep(sites.precision), sites.values - side.sample(start.left, start.right)
    unexplained = divide(thin.dot(weights, residual, residual), thin.dot(weights)) + (size * epsilon(residual)) ** 2
    u, s, vt = start.svd()
    sizes = s / float(len(u) * vt.shape[1]) ** 0.5
    means = LowRank(*(basis * sqrt(len(basis) * sizes)[None] for basis in (u, vt.T)))
    return _Guess(means, sizes, unexplained, FIRST_NOISE * unexplained)
