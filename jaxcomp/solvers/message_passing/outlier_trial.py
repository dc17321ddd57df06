"""Puts the contaminated likelihood on trial: is what it rejects wrong, or noise, or a part of the matrix?"""

from typing import NamedTuple

import jax.numpy as jnp
from jax.scipy.special import entr
from jaxtyping import Array, Bool, Float, Int

from jaxcomp.backend.control import Flag, when
from jaxcomp.kernels.packing import positions
from jaxcomp.kernels.side import Slots
from jaxcomp.likelihoods.contaminated import has_heavy_tails
from jaxcomp.likelihoods.data import Data, LeaveOneOut, line_degrees, line_sums
from jaxcomp.linalg import thin
from jaxcomp.linalg.scalars import divide, epsilon
from jaxcomp.linalg.trees import frozen
from jaxcomp.results.status import ROUNDED
from jaxcomp.solvers.message_passing import lost_lines
from jaxcomp.solvers.message_passing.convergence import BEFORE_TAILS, Course
from jaxcomp.solvers.message_passing.iteration import Model

# Outliers that lower the errors' shape by less than this add about a tenth to the noise variance, and do little harm.
HARMFUL_SHAPE = 0.04
# The noise variance keeps this share in an iteration. Any less, and slow lines take good entries for outliers.
FASTEST_COOLING = 0.85
COLD = 1e4  # Once outliers are this many times wider than a prediction, in variance, lost lines will not recover.
BETWEEN_SEARCHES, MOST_SEARCHES = 8, 4  # iterations, and searches for a new start of those lines

# The rejected entries are outliers if:
GROSS = 16  # Their variance is this many times a prediction's, so that most can be told apart.
MOST_PREDICTABLE = 0.2  # Few were predicted better under Gaussian noise, as only small ones are by chance.
MOST_DISPERSION = 2.5  # They do not gather in some lines, as uneven noise does,
UNMISTAKABLE = 1000  # unless their variance is this many times a prediction's,
STAND_OUT = 5  # even under Gaussian noise it was this many times that of the other entries in their lines,
MOST_GATHERED = 0.2  # and they are under this share of all. More are a part of the matrix, like a photograph's detail.
LEAST_GAIN = 0.03  # Leaving them out helps to predict the others, by this share of their errors.


class Trial(NamedTuple):
    errors: Slots  # from leaving each entry out, under Gaussian noise
    mean_square: Float[Array, ""]  # of those
    is_lost: lost_lines.Flags
    searches: Int[Array, ""]
    is_apt: Bool[Array, ""]
    has_lines_to_find: Bool[Array, ""]

    @classmethod
    def after(cls, data: Data, errors: Slots) -> "Trial":
        no, none = jnp.array(False), jnp.zeros(sum(data.layout.shape), bool)
        return cls(errors, data.mean(errors, errors), none, jnp.int32(0), no, no)

    def least_noise(self, variance: Float[Array, ""], size: Array | float = 1.0) -> Float[Array, ""]:
        """The lowest noise variance that may follow this one. Rounding errors must not pass for outliers."""
        rounding = min(epsilon(variance) ** (4 / 3), 4 * ROUNDED**2) * size
        return frozen(jnp.maximum(jnp.minimum(FASTEST_COOLING * variance, self.mean_square), rounding))


def is_called_for(data: Data, before: Course, left_out: LeaveOneOut, looks: Bool[Array, ""]) -> Bool[Array, ""]:
    """If it `looks`: whether the errors of the iteration that began at `before` have heavy tails."""
    levels = before.beliefs.learned.noise.levels

    def look(_: Array) -> Array:
        assert levels is not None
        errors = left_out.error * jnp.sqrt(left_out.precision)
        # A few huge outliers pass for noisy lines, and are lost among the others. So lines also count by their levels.
        rows, cols = positions(data.layout)
        weights = map(data.layout.rows.keep, (jnp.ones_like(errors), levels.rows[rows] + levels.cols[cols]))
        return jnp.logical_or(*(has_heavy_tails(errors, each, HARMFUL_SHAPE, thin.dot) for each in weights))

    return when(looks, look, jnp.array(False), is_cheap=True)


def after_iteration(
    model: Model, course: Course, left_out: LeaveOneOut, old: Trial, is_on: Flag
) -> tuple[Course, Trial]:
    outliers = course.beliefs.learned.parameters
    trial, weight = when(is_on, lambda _: _watch(model, course, left_out, old), (old, outliers.weight))
    # After a search, nothing of the old messages is worth keeping.
    progress = course.progress._replace(is_undamped=course.progress.is_undamped | (trial.searches > old.searches))
    return course.with_parameters(outliers._replace(weight=weight))._replace(progress=progress), trial


def _watch(model: Model, course: Course, left_out: LeaveOneOut, old: Trial) -> tuple[Trial, Slots]:
    """It also gives the entries' next weights."""
    (layout, _, count, *_), beliefs = model.data, course.beliefs
    outliers, variance = beliefs.learned.parameters, left_out.typical_variance
    (share, width), rank = outliers.mixture, jnp.maximum(course.components.resolved(), 1)
    degrees, kept = line_degrees(layout).astype(count.dtype), line_sums(layout, outliers.inlier)

    is_lost = lost_lines.find(degrees, kept, outliers.mixture, rank) & (width > GROSS * variance)
    if any(model.features):  # which can hold a line in place
        can_stray = [beliefs.leeway(side) > variance for side in range(2)]
        is_lost &= jnp.where(jnp.arange(len(degrees)) < layout.shape[0], *can_stray)
    has_lost = is_lost.any()
    is_cold = (width > COLD * variance) | (course.progress.steady >= BEFORE_TAILS)
    is_due = has_lost & is_cold & (old.searches < MOST_SEARCHES) & (course.progress.iterations % BETWEEN_SEARCHES == 0)
    fixed = frozen((model.data, beliefs, is_lost, rank, variance, old.searches))
    weight, searches = when(is_due, lambda _: lost_lines.search(*fixed), outliers.weight), old.searches + is_due

    def larger(per_line: Array) -> Array:
        """Of the sums over the rows and over the columns."""
        return jnp.maximum(*map(thin.dot, jnp.split(per_line, layout.shape[:1])))

    # The variance of the number of outliers in a line, against what chance would give.
    is_spread = larger((degrees * (1 - share) - kept) ** 2) < MOST_DISPERSION * count * share * (1 - share)
    # Beside lines without noise, a choice of the noisy lines' entries can be fitted exactly. That stands out about 3.
    rejected, squares = layout.rows.keep(1 - outliers.inlier), old.errors**2
    usual = larger((degrees - kept) * line_sums(layout, outliers.inlier * squares) / jnp.maximum(kept, 1))
    stands_out = (width > UNMISTAKABLE * variance) & (thin.dot(rejected, squares) > STAND_OUT * usual)
    sizes, former = jnp.abs(left_out.error), jnp.abs(old.errors)
    is_unpredictable = thin.dot(rejected * sizes * ((2 * former < sizes) - MOST_PREDICTABLE)) < 0
    helps = model.data.mean(sizes - former * (1 - LEAST_GAIN * outliers.inlier)) < 0

    # Among flags or zeros, all that is kept is one value, and what is rejected is the data.
    centred = model.data.guess - divide(thin.dot(outliers.inlier, model.data.guess), left_out.count)
    noise = jnp.minimum(left_out.count * beliefs.learned.noise.variance, thin.dot(outliers.inlier, sizes, sizes))
    has_variety = 2 * thin.dot(outliers.inlier, centred, centred) > noise  # which the errors bound while it cools

    # Of all the ways to reject this share, some fit by chance. The entries to spare must outweigh that choice.
    spare = left_out.total_precision * beliefs.learned.noise.variance  # the entries, less their leverages
    is_beyond_chance = spare * jnp.log(width / variance) / 2 > count * (entr(share) + entr(1 - share))

    is_apt = (width > GROSS * variance) & is_unpredictable & helps & has_variety & is_beyond_chance
    is_apt &= is_spread | (stands_out & (share < MOST_GATHERED))
    has_lines_to_find = has_lost & (searches < MOST_SEARCHES)
    return old._replace(is_lost=is_lost, searches=searches, is_apt=is_apt, has_lines_to_find=has_lines_to_find), weight
