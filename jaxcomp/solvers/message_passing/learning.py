"""Sweeps of belief propagation, watched: when to drop a component, to hand over, and to stop."""

from typing import NamedTuple

import jax.numpy as jnp
from jaxtyping import Array, ArrayLike, Bool, Float, Int

from jaxcomp.linalg import thin
from jaxcomp.linalg.scalars import divide, epsilon, sqrt
from jaxcomp.linalg.trees import when
from jaxcomp.matrices.entries import Entries
from jaxcomp.matrices.low_rank import LowRank
from jaxcomp.matrices.side_information import are_derived
from jaxcomp.solvers.message_passing import beginning, damping, screening
from jaxcomp.solvers.message_passing import beliefs as propagation
from jaxcomp.solvers.message_passing.beliefs import Beliefs
from jaxcomp.solvers.message_passing.damping import Damping
from jaxcomp.solvers.message_passing.outliers import Screen
from jaxcomp.solvers.message_passing.screening import Findings

# On ill-conditioned data weak components emerge one after another as the noise estimate falls. So one
# may be dropped only once the noise variance has moved by less than this share for this many sweeps.
STEADY_NOISE = 0.02
STEADY_SWEEPS = 10
# Until the noise holds still, a line's errors tell how far it lags, and not how noisy it is.
SWEEPS_BEFORE_LEVELS = 2
# A component is dead if it has less than this share of the smallest energy that can be told from noise,
# and is not on its way up.
DEAD_ENERGY = 0.3
EMERGING_GROWTH = 1.1  # in one sweep. A spare component can creep up to a small fixed point.

# Damping would hold the error's fall to its root in each sweep, so one that cuts it to this share frees the next.
FAST_FALL = 0.8

RESOLVED_CERTAINTY = 0.5
# Leave-one-out error, over the weakest resolved component, at which Gauss-Newton can take over.
# The share rises geometrically from the one oversampling to the other.
HANDOVER_SCARCE, SCARCE_OVERSAMPLING = 0.02, 1.5
HANDOVER_PLENTIFUL, PLENTIFUL_OVERSAMPLING = 0.2, 2.5
# An unresolved component may be spare or only weak, so more evidence is asked for.
HANDOVER_WITH_SPARES = 1e-3

# The priors take long steps once each sweep leaves this share of a small change.
HASTE_RATE = 0.9
# Change of the leave-one-out errors in one sweep, over their size, at which noisy data count as fitted.
SETTLED_CHANGE = 1e-5
# Real data converge ever more slowly in directions that no longer matter next to the noise.
SLOW_CHANGE = 1e-3
SLOW_RATE = 0.97
# Those directions do matter to a derivative, so where sweeps are cheap they go on for this many multiply-adds.
SLOW_WORK = 50_000_000
MOST_SLOW_SWEEPS = 200
CHEAP_SWEEPS = 40  # A problem that can afford as many is followed to its fixed point.

STUCK = 0.5  # an error that keeps this share from one review of the damping to the next
# Lost lines look for a new start once outliers are this many times wider than a prediction, in variance.
COLD = 1e4
SWEEPS_BETWEEN_SEARCHES = 8


class Learning(NamedTuple):
    beliefs: Beliefs
    sweeps: Int[Array, ""]
    errors: Array  # the leave-one-out error of each entry
    error: Float[Array, ""]  # their typical size, weighted by precision
    plain_error: Float[Array, ""]  # their root mean square
    change: Float[Array, ""]  # of the errors in the last sweep, over their size
    rate: Float[Array, ""]  # the recent ratio of one change to the one before
    steady_sweeps: Int[Array, ""]
    has_faint: Bool[Array, ""]  # whether a living component is still below the dead energy
    is_falling_fast: Bool[Array, ""]
    is_emerging: Bool[Array, " rank"]
    damping: Damping
    slow_sweeps: Int[Array, ""]
    has_heavy_tails: Bool[Array, ""]  # false on the sweeps that do not look
    findings: Findings  # of the screen for outliers

    @property
    def doubt(self) -> Float[Array, ""]:
        """The error, unless a screen still expects more noise and so may have let small outliers pass."""
        screen = self.beliefs.screen
        return (
            self.error if screen is None else jnp.maximum(self.error, screen.is_on * sqrt(self.beliefs.noise_variance))
        )


def begin(
    observed: Entries, nudge: LowRank, start: LowRank | None, screen: Screen | None = None, size: ArrayLike = 1.0
) -> Learning:
    beliefs = beginning.begin(observed, nudge, start, screen, size)
    one, zero, no = jnp.ones((), observed.dtype), jnp.int32(0), jnp.array(False)
    watched = observed.slots, one, one, one, one, zero, no, no, beliefs.is_alive
    findings = screening.nothing_found(observed)
    return Learning(beliefs, zero, *watched, damping.begin(observed.slots), zero, no, findings)


def sweep(observed: Entries, old: Learning) -> Learning:
    kept, is_cheap = old.damping.kept * ~old.is_falling_fast, _patience(old) >= CHEAP_SWEEPS
    # Taking turns halves the cost of the regressions, but never quite comes to rest.
    turns = (old.sweeps % 2 == 0, old.sweeps % 2 == 1) if are_derived(observed.features) else None
    beliefs, left_out = propagation.sweep(observed, old.beliefs, kept, old.damping.noise_floor, turns)
    is_steady = jnp.abs(beliefs.noise_variance / old.beliefs.noise_variance - 1) < STEADY_NOISE
    steady_sweeps = jnp.where(is_steady, old.steady_sweeps + 1, 0)

    is_faint = _over_detectable(observed, beliefs) < DEAD_ENERGY
    is_dead = is_faint & ~old.is_emerging & (steady_sweeps >= STEADY_SWEEPS)
    is_kept = _survivors(beliefs.is_alive & ~is_dead, steady_sweeps)
    beliefs = propagation.rebalance(beliefs, is_kept)
    has_levels = beliefs.levels.is_on | (steady_sweeps >= SWEEPS_BEFORE_LEVELS)
    beliefs = beliefs._replace(levels=beliefs.levels._replace(is_on=has_levels))
    is_creeping = (steady_sweeps >= STEADY_SWEEPS) & (old.change < SLOW_CHANGE) & (old.rate > HASTE_RATE)
    if is_cheap:
        beliefs = beliefs._replace(is_hastened=beliefs.is_hastened | is_creeping)

    errors, error = left_out.error, left_out.size(left_out.error)

    def distance(earlier: Array) -> Array:
        return divide(left_out.size(errors - earlier), error)

    step = distance(old.errors)
    change = step * ((1 - damping.KEPT[0]) / (1 - old.damping.kept) if is_cheap else 1)
    rate = 0.8 * old.rate + 0.2 * jnp.minimum(divide(change, old.change), 1.1)
    reviews = (old.sweeps + 1) % damping.SWEEPS_BETWEEN_REVIEWS == 0
    # Until the error has stopped falling, its tails are those of the lines that lag.
    looks = (reviews & (error > STUCK * old.damping.last_error)) | (steady_sweeps % STEADY_SWEEPS == STEADY_SWEEPS // 2)
    new = old._replace(
        beliefs=beliefs,
        sweeps=old.sweeps + 1,
        errors=errors,
        error=error,
        plain_error=divide(observed.like(errors).norm(), observed.norm()),
        change=change,
        rate=rate,
        steady_sweeps=steady_sweeps,
        has_faint=(beliefs.alive < old.beliefs.alive) | jnp.any((is_faint & is_kept)[1:]),
        is_falling_fast=error < FAST_FALL * old.error,
        # Both are balanced. Straight after a sweep, the turn of the gauge would pass for growth.
        is_emerging=beliefs.strengths > EMERGING_GROWTH * old.beliefs.strengths,
        damping=when(
            reviews,
            lambda last: damping.review(last, errors, error, distance(last.last_errors)),
            old.damping._replace(path=old.damping.path + step),
            is_cheap=True,
        ),
        slow_sweeps=old.slow_sweeps + ((change < SLOW_CHANGE) & (rate > SLOW_RATE)),
        has_heavy_tails=when(
            looks,
            lambda _: screening.has_heavy_tails(observed.layout, left_out, old.beliefs.levels),
            jnp.array(False),
            is_cheap=True,
        ),
    )
    if (screen := beliefs.screen) is None:
        return new
    # Until the other lines are far surer than the outliers are wide, or have stopped, a lost line may recover.
    is_cold = (screen.mixture.width > COLD * left_out.typical_variance) | (steady_sweeps >= STEADY_SWEEPS // 2)
    may_search, rank = is_cold & (new.sweeps % SWEEPS_BETWEEN_SEARCHES == 0), jnp.maximum(resolved_rank(new), 1)
    screen, findings = when(
        screen.is_on,
        lambda _: screening.watch(observed, beliefs, screen, left_out, old.findings, rank, may_search),
        (screen, old.findings),
    )
    # After a search, nothing of the old messages is worth keeping.
    is_free = new.is_falling_fast | (findings.searches > old.findings.searches)
    return new._replace(beliefs=beliefs._replace(screen=screen), is_falling_fast=is_free, findings=findings)


def resolved_rank(state: Learning, certainty: ArrayLike = RESOLVED_CERTAINTY) -> Int[Array, ""]:
    """The number of leading components that the data have pinned down."""
    return jnp.sum(jnp.cumprod(state.beliefs.certainties > certainty), dtype=jnp.int32)


def can_hand_over(observed: Entries, state: Learning, rank: Int[Array, ""]) -> Bool[Array, ""]:
    """Whether the first `rank` components predict left-out entries well enough for Gauss-Newton to take over."""
    strengths = state.beliefs.strengths
    weakest = strengths[jnp.maximum(rank - 1, 0)]
    oversampling = divide(observed.count, degrees_of_freedom(*observed.shape, rank)).astype(observed.dtype)
    plenty = jnp.clip((oversampling - SCARCE_OVERSAMPLING) / (PLENTIFUL_OVERSAMPLING - SCARCE_OVERSAMPLING), 0, 1)
    # The error spreads over components of like size, and each must stand clear only of its own part.
    alike = jnp.sum((strengths >= weakest) & (strengths < 4 * weakest)).astype(observed.dtype)
    share = HANDOVER_SCARCE * (HANDOVER_PLENTIFUL * jnp.sqrt(alike) / HANDOVER_SCARCE) ** plenty
    share = jnp.where(rank < state.beliefs.alive, HANDOVER_WITH_SPARES, share)
    return (rank > 0) & (state.error < share * sqrt(weakest))


def has_settled(state: Learning, tolerance: ArrayLike | None) -> Bool[Array, ""]:
    """Whether further sweeps would change nothing that matters next to the noise."""
    if tolerance is None:
        is_slow = (state.slow_sweeps > _patience(state)) & (state.change < SLOW_CHANGE)
        is_still = (state.change < SETTLED_CHANGE) | is_slow
    else:
        is_still = state.change < tolerance
    return (is_still | _is_only_rounding(state)) & (state.steady_sweeps >= STEADY_SWEEPS) & ~state.has_faint


def is_at_rest(state: Learning) -> Bool[Array, ""]:
    """Whether the beliefs are close to a fixed point at which no component is on its way out."""
    is_still = (state.change < SLOW_CHANGE) | _is_only_rounding(state)
    return is_still & ~state.has_faint


def _patience(state: Learning) -> int:
    """The number of slow sweeps that are worth their cost."""
    rank, lines = len(state.is_emerging), sum(map(len, state.findings.lost))
    return min(SLOW_WORK // ((state.errors.size + lines * rank) * max(rank, 8) ** 2), MOST_SLOW_SWEEPS)


def _is_only_rounding(state: Learning) -> Bool[Array, ""]:
    return state.change * state.error < 20 * epsilon(state.error)


def degrees_of_freedom(rows: ArrayLike, cols: ArrayLike, rank: ArrayLike) -> Array:
    """Of the matrices of one shape and rank. A float, since the count can overflow int32."""
    rank = jnp.asarray(rank, float)
    return rank * (rows + cols - rank)


def _over_detectable(observed: Entries, beliefs: Beliefs) -> Float[Array, " rank"]:
    """Each component's strength over the least that shows: the noise variance over a line's number of entries.

    Lines count by their entries. In ratings, a few long lines reveal what the typical line never could.
    What features predict shows sooner still, since all the entries bear on a few coefficients.
    """
    ratio = 1 / beliefs.noise_variance
    for side, belief, features in zip(observed.layout.sides, (beliefs.u, beliefs.v), observed.features, strict=True):
        entries = side.degrees.astype(observed.dtype)
        count = thin.total(entries)
        weights = divide(entries, count)[:, None]
        length = jnp.maximum(divide(thin.dot(entries, entries), count) - 1, count / len(entries))
        energy = thin.total(weights * belief.mean**2) * jnp.sqrt(length)
        if features is not None and belief.regression is not None:
            predicted = belief.regression.expected - thin.total(weights * belief.regression.expected)[None]
            energy = jnp.maximum(
                energy, thin.total(weights * predicted**2) * jnp.sqrt(count / features.design.shape[1])
            )
        ratio = ratio * energy
    return ratio


def _survivors(is_living: Bool[Array, " rank"], steady_sweeps: Int[Array, ""]) -> Bool[Array, " rank"]:
    """The first component always stays. A dead one that is expected to outweigh a living one gets longer."""
    place = jnp.arange(len(is_living))
    is_ahead = place < jnp.max(place * is_living)
    return is_living | (place == 0) | (is_ahead & (steady_sweeps < 3 * STEADY_SWEEPS))
