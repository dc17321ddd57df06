"""Decides when to screen the entries for outliers, and whether what the screen finds is worth it."""

import math
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array, Bool, Float, Int

from jaxcomp.kernels.layout import Layout
from jaxcomp.kernels.side import Side, Slots
from jaxcomp.linalg import thin
from jaxcomp.linalg.scalars import divide, sqrt
from jaxcomp.linalg.trees import frozen, when
from jaxcomp.matrices.entries import Entries
from jaxcomp.results.posterior import Lines
from jaxcomp.solvers.message_passing import lost_lines
from jaxcomp.solvers.message_passing.beliefs import Beliefs
from jaxcomp.solvers.message_passing.levels import Levels
from jaxcomp.solvers.message_passing.noise import LeaveOneOut
from jaxcomp.solvers.message_passing.outliers import Screen

# The mean size of Gaussian errors over their root mean square, and its standard error for one error.
GAUSSIAN_SHAPE, SHAPE_ERROR = math.sqrt(2 / math.pi), 0.21
# Outliers that lower the shape by less than this add about a tenth to the noise variance, and do little harm.
HARMFUL_SHAPE = 0.04
BISECTIONS = 40

# A screen is apt if it rejects wrong values, and not the tail of the noise or a part of the matrix. Then:
GROSS = 16  # Their variance is this many times a prediction's, so that most can be told apart.
MOST_PREDICTABLE = 0.2  # Few were predicted better without the screen, as only small ones are by chance.
MOST_DISPERSION = 2.5  # They do not gather in some lines, as uneven noise does,
UNMISTAKABLE = 1000  # unless their variance is this many times a prediction's,
STAND_OUT = 5  # even without the screen it was this many times that of the other entries in their lines,
MOST_GATHERED = 0.2  # and they are under this share of all. More are a part of the matrix, like a photograph's detail.
MOST_LOST = 0.25  # Lines that they have led astray hold under this share of the entries.
MOST_SEARCHES = 4  # for a new start of those lines


class Findings(NamedTuple):
    is_apt: Bool[Array, ""]
    lost: Lines
    searches: Int[Array, ""]

    @property
    def has_lost(self) -> Bool[Array, ""]:
        return self.lost[0].any() | self.lost[1].any()

    @property
    def has_lines_to_find(self) -> Bool[Array, ""]:
        return self.has_lost & (self.searches < MOST_SEARCHES)


class Sizes(NamedTuple):
    typical: Float[Array, ""]  # like the root mean square, but from the median
    is_mostly_one_value: Bool[Array, ""]  # as zeros or flags are. A screen would reject every other value.


def sizes(observed: Entries) -> Sizes:
    values, mask = observed.slots, observed.layout.rows.mask
    size, median = _median(jnp.abs(values), values != 0), _median(values, mask)
    return Sizes(jnp.where(size > 0, 1.5 * size, 1), 2 * jnp.sum(mask & (values == median)) >= observed.count)


def _median(values: Slots, is_counted: Array) -> Float[Array, ""]:
    """By bisection, since a sort would gather the entries of a mesh on one device."""
    half, largest = jnp.sum(is_counted) / 2, jnp.max(jnp.abs(values))

    def halve(_: int, bounds: tuple[Array, Array]) -> tuple[Array, Array]:
        middle = (bounds[0] + bounds[1]) / 2
        is_low = jnp.sum(is_counted & (values <= middle)) < half
        return jnp.where(is_low, middle, bounds[0]), jnp.where(is_low, bounds[1], middle)

    above = jax.lax.fori_loop(0, BISECTIONS, halve, (-largest, largest))[1]
    return jnp.max(jnp.where(is_counted & (values <= above), values, -jnp.inf))


def has_heavy_tails(layout: Layout, left_out: LeaveOneOut, levels: Levels) -> Bool[Array, ""]:
    """Kurtosis would miss outliers that are many: only the peak of the good entries gives those away.

    A few huge ones pass for noisy lines, and are lost among the others. So lines also count by their noise levels.
    """
    squares = left_out.error**2 * left_out.precision

    def is_heavy(sizes: Array, squares: Array, entries: Array, independent: Array) -> Array:
        shape = divide(sizes, sqrt(squares * entries))
        return shape < GAUSSIAN_SHAPE - HARMFUL_SHAPE - 3 * divide(SHAPE_ERROR, sqrt(independent))

    def in_noisy_lines(side: Side, squares: Slots, level: Array) -> Array:
        weights, degrees = level / jnp.max(level), side.degrees.astype(level.dtype)
        sizes, total = (thin.dot(weights, side.sums(x)) for x in (jnp.sqrt(squares), squares))
        entries = thin.dot(weights, degrees)
        return is_heavy(sizes, total, entries, divide(entries**2, thin.dot(weights**2, degrees)))

    return (
        is_heavy(thin.total(jnp.sqrt(squares)).sum(), thin.total(squares).sum(), left_out.entries, left_out.entries)
        | in_noisy_lines(layout.rows, squares, levels.rows)
        | in_noisy_lines(layout.cols, layout.transpose(squares), levels.cols)
    )


def nothing_found(observed: Entries) -> Findings:
    lost = jnp.zeros(observed.shape[0], bool), jnp.zeros(observed.shape[1], bool)
    return Findings(jnp.array(False), lost, jnp.int32(0))


def watch(
    observed: Entries,
    beliefs: Beliefs,
    screen: Screen,
    left_out: LeaveOneOut,
    old: Findings,
    rank: Array,
    may_search: Array,
) -> tuple[Screen, Findings]:
    """After a sweep with the screen on. `rank` counts the resolved components."""
    variance = left_out.typical_variance
    contrast = screen.mixture.width / variance
    rows, cols = lost_lines.find(observed, screen, rank, jnp.sum(beliefs.strengths) > UNMISTAKABLE * variance)
    can_stray = jnp.full(2, contrast > GROSS)
    if any(observed.features):
        can_stray &= beliefs.leeways > variance
    lost = rows & can_stray[0], cols & can_stray[1]
    is_unmistakable = (contrast > UNMISTAKABLE) & (_prominence(observed, screen) > STAND_OUT)
    is_random = (is_unmistakable & (screen.mixture.share < MOST_GATHERED)) | (
        _dispersion(observed, screen) < MOST_DISPERSION
    )
    is_apt = (contrast > GROSS) & is_random & (_predictable_share(observed, screen, left_out) < MOST_PREDICTABLE)
    is_apt &= lost_lines.share_of_entries(observed, lost) < MOST_LOST
    new = Findings(is_apt, lost, old.searches)

    searches = new.has_lines_to_find & may_search
    fixed = frozen((observed, beliefs, screen, lost, rank, variance, old.searches))
    return when(searches, lambda _: lost_lines.search(*fixed), screen), new._replace(searches=old.searches + searches)


def _dispersion(observed: Entries, screen: Screen) -> Float[Array, ""]:
    """The variance of the number of outliers in a row or a column, over what chance would give."""
    share = screen.mixture.share

    def of(side: Side, inlier: Slots) -> Array:
        entries = side.degrees.astype(inlier.dtype)
        surplus = entries * (1 - share) - side.sums(inlier)
        return divide(thin.dot(surplus, surplus), thin.total(entries) * share * (1 - share))

    layout = observed.layout
    return jnp.maximum(of(layout.rows, screen.inlier), of(layout.cols, layout.transpose(screen.inlier)))


def _prominence(observed: Entries, screen: Screen) -> Float[Array, ""]:
    """The rejected entries' squared errors before the screen, over those of the kept entries in their rows or columns.

    Beside lines without noise, a screen can fit a choice of the noisy lines' entries exactly. That gives about 3.
    """
    layout, squares = observed.layout, screen.errors_before**2

    def usual(side: Side, inlier: Slots, squares: Slots) -> Array:
        kept = side.sums(inlier)
        return thin.dot(side.degrees - kept, side.sums(inlier * squares) / jnp.maximum(kept, 1))

    by_column = usual(layout.cols, *map(layout.transpose, (screen.inlier, squares)))
    rejected = thin.dot(layout.rows.keep(1 - screen.inlier), squares)
    return divide(rejected, jnp.maximum(usual(layout.rows, screen.inlier, squares), by_column))


def _predictable_share(observed: Entries, screen: Screen, left_out: LeaveOneOut) -> Float[Array, ""]:
    """Of the rejected entries' errors, the share that was under half as large while all entries were trusted."""
    outlier = observed.layout.rows.keep(1 - screen.inlier) * jnp.abs(left_out.error)
    was_better = (2 * jnp.abs(screen.errors_before) < jnp.abs(left_out.error)).astype(outlier.dtype)
    return divide(thin.dot(outlier, was_better), thin.total(outlier).sum())
