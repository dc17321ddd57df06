"""Decides what the next step is: a sweep, a step towards an exact fit, or a new beginning."""

from typing import NamedTuple

import jax.numpy as jnp
from jaxtyping import Array, ArrayLike, Bool, Float, Int

from jaxcomp.linalg import blocks, thin
from jaxcomp.linalg.scalars import divide
from jaxcomp.matrices.entries import Entries
from jaxcomp.matrices.side_information import MOSTLY_NOISE, are_derived
from jaxcomp.solvers.message_passing import learning
from jaxcomp.solvers.message_passing.exact_fit import Fit
from jaxcomp.solvers.message_passing.learning import Learning

POOR_STEPS = 5
# After a failed hand-over, the next waits until the leave-one-out error has fallen to this share.
RETRY_ERROR = 0.2
# On a clustered pattern a spare component can resolve in one region. So the trials begin with the components that
# are far surer than that.
SURE_CERTAINTY = 0.995

# Regions can settle in gauges of their own only if they are pinned down. So where an offset ties them together, as in
# ratings, growth waits until the sweeps leave less than this share of the values' variance unexplained.
UNEXPLAINED = 0.5

# With the pattern's own features no derivative is taken, so the sweeps can stop once they move the squared error by
# less than a thousandth. Faint components then go on trading places for a long time.
ROUGH_CHANGE = 0.02

SWEEPS_FOR_FEATURES = 50
LEFT_TO_FEATURES = 0.01  # of the directions of a line, on average: those that its entries leave to its prior

SPARE_SHARE = 0.15  # of the entries. With fewer to spare, they cannot be checked against each other.
SWEEPS_TO_JUDGE = 100  # a screen, if the noise has not come to rest before
WORTH_LOST_LINES = 1.5  # a screen that loses some lines must cut the error of the others this many times

# Statistics cannot tell a signal from noise in a matrix with this few cells, nor a flat spectrum of
# high rank in a nearly complete one. There an exact fit is searched for before the data count as noisy.
TINY_CELLS = 1600
NEARLY_COMPLETE = 0.9
SWEEPS_BEFORE_SEARCH = 100
POOR_STEPS_IN_SEARCH = 25


class Trials(NamedTuple):
    """Of exact fits, at rising ranks."""

    rank: Int[Array, ""]  # of the one under way, or 0 while sweeping
    last_rank: Int[Array, ""]
    is_fresh: Bool[Array, ""]  # it has yet to take a step
    is_searching: Bool[Array, ""]  # it belongs to the search, not to a hand-over
    has_searched: Bool[Array, ""]
    retry_below: Float[Array, ""]


class Plan(NamedTuple):
    trials: Trials
    is_clustered: Bool[Array, ""]
    awaits_growth: Bool[Array, ""]
    begins_again: Bool[Array, ""]
    screens: Bool[Array, ""]  # for outliers
    has_screened: Bool[Array, ""]  # or has had reason to, and could not
    unscreened_error: Float[Array, ""]  # the leave-one-out errors before that: plain,
    unscreened_typical: Float[Array, ""]  # and weighted
    is_done: Bool[Array, ""]

    @property
    def grows(self) -> Bool[Array, ""]:
        """When it begins again. Once a screen has been dropped, the sweeps go on from the better estimate."""
        return self.is_clustered & (self.screens | self.awaits_growth | ~self.has_screened)


def begin(observed: Entries, is_clustered: Bool[Array, ""], is_cold: bool, outliers: bool | None) -> Plan:
    no, none, never = jnp.array(False), jnp.int32(0), jnp.array(jnp.inf, observed.dtype)
    screens = jnp.array(outliers is True)
    trials = Trials(none, none, no, no, no, never)
    grows, is_anchored = is_clustered & is_cold, _variance(observed) < 1 / 2
    return Plan(trials, is_clustered, grows, screens | (grows & ~is_anchored), screens, screens, never, never, no)


def after_sweep(
    observed: Entries, sweeps: Learning, plan: Plan, tolerance: ArrayLike | None, outliers: bool | None
) -> Plan:
    trials, is_free = plan.trials, ~sweeps.findings.has_lines_to_find
    resolved, sure = learning.resolved_rank(sweeps), learning.resolved_rank(sweeps, SURE_CERTAINTY)
    lowest = jnp.where(plan.is_clustered & (sure > 0), sure, resolved)
    hands_over = learning.can_hand_over(observed, sweeps, lowest) & (sweeps.doubt < trials.retry_below) & is_free
    hands_over &= _has_no_more_use_for_features(sweeps)
    settled = learning.has_settled(sweeps, tolerance)
    if tolerance is None and are_derived(observed.features):
        is_rough = (sweeps.change < ROUGH_CHANGE) & (sweeps.steady_sweeps >= learning.STEADY_SWEEPS)
        settled |= is_rough & (sweeps.error**2 > MOSTLY_NOISE * _variance(observed))
    settled &= is_free

    is_suspicious = sweeps.has_heavy_tails & ~hands_over
    starts_screen = is_suspicious & ~plan.has_screened & _has_entries_to_spare(observed, sweeps)
    has_verdict = (sweeps.steady_sweeps >= learning.STEADY_SWEEPS) | (sweeps.sweeps >= SWEEPS_TO_JUDGE)
    is_in_doubt = is_screen_in_doubt(sweeps, plan) & (outliers is None)
    drops_screen = has_verdict & is_free & is_in_doubt
    hands_over &= ~is_in_doubt
    switches = (starts_screen | drops_screen) & (outliers is None)
    restarts = switches | (plan.awaits_growth & (sweeps.plain_error**2 < UNEXPLAINED * _variance(observed)))

    first = _first_rank_to_search(observed, sweeps)
    is_due = settled | (_is_tiny(observed) & (sweeps.sweeps >= SWEEPS_BEFORE_SEARCH))
    searches = is_due & ~hands_over & ~restarts & ~trials.has_searched & _can_be_confirmed(observed, first)
    rank = jnp.where(hands_over & ~restarts, lowest, jnp.where(searches, first, 0))
    trials = Trials(
        rank,
        last_rank=jnp.where(hands_over, resolved, len(sweeps.is_emerging)),
        is_fresh=rank > 0,
        is_searching=searches,
        has_searched=(trials.has_searched | searches) & ~restarts,
        retry_below=jnp.where(restarts, jnp.inf, jnp.where(hands_over, RETRY_ERROR * sweeps.doubt, trials.retry_below)),
    )
    return plan._replace(
        trials=trials,
        begins_again=restarts,
        screens=plan.screens ^ switches,
        has_screened=plan.has_screened | is_suspicious,
        unscreened_error=jnp.where(switches & starts_screen, sweeps.plain_error, plan.unscreened_error),
        unscreened_typical=jnp.where(switches & starts_screen, sweeps.error, plan.unscreened_typical),
        is_done=settled & (rank == 0) & ~restarts,
    )


def after_fit(observed: Entries, fit: Fit, plan: Plan) -> Plan:
    trials = plan.trials
    patience = jnp.where(trials.is_searching & _is_tiny(observed), POOR_STEPS_IN_SEARCH, POOR_STEPS)
    ends = fit.stalled | (fit.poor_steps >= patience)
    higher = trials.rank + 1
    climbs = (higher <= trials.last_rank) & _can_be_confirmed(observed, higher)
    fails = ends & ~fit.is_exact
    trials = trials._replace(rank=jnp.where(fails, climbs * higher, trials.rank), is_fresh=fails & climbs)
    return plan._replace(trials=trials, is_done=ends & fit.is_exact)


def is_screen_in_doubt(sweeps: Learning, plan: Plan) -> Bool[Array, ""]:
    """Whether it is on, and what it rejects may be the tail of the noise, or a part of the matrix."""
    if (screen := sweeps.beliefs.screen) is None:
        return jnp.array(False)
    costs_too_much = sweeps.findings.has_lost & (WORTH_LOST_LINES * sweeps.error > plan.unscreened_typical)
    return screen.is_on & (~sweeps.findings.is_apt | costs_too_much)


def may_search(observed: Entries) -> bool:
    """Known from shapes alone, so that the search is not compiled for large sparse problems."""
    return _is_tiny(observed) or observed.slots.size >= observed.shape[0] * observed.shape[1]


def _has_no_more_use_for_features(sweeps: Learning) -> Bool[Array, ""] | bool:
    """Gauss-Newton ignores them. So their regression must have had its time, and the entries must outweigh it."""
    sides = [side for side in (sweeps.beliefs.u, sweeps.beliefs.v) if side.regression is not None]
    if not sides:
        return True
    alive = sweeps.beliefs.is_alive
    left_to_priors = (
        jnp.sum(blocks.inverse(blocks.add_diagonal(side.assumed.covariance, ~alive)) * side.doubt) for side in sides
    )
    return (sweeps.sweeps >= SWEEPS_FOR_FEATURES) & (sum(left_to_priors) < LEFT_TO_FEATURES)


def _has_entries_to_spare(observed: Entries, sweeps: Learning) -> Bool[Array, ""]:
    """By their count, or by the share of the leave-one-out error that is noise, which counts only what is in use."""
    freedom = learning.degrees_of_freedom(*observed.shape, sweeps.beliefs.alive)
    is_noise = sweeps.beliefs.noise_variance > SPARE_SHARE * sweeps.error**2
    return is_noise | (freedom < (1 - SPARE_SHARE) * observed.count)


def _variance(observed: Entries) -> Float[Array, ""]:
    """Of the values, whose mean square is 1."""
    return 1 - divide(thin.total(observed.slots).sum(), observed.count.astype(observed.dtype)) ** 2


def _is_tiny(observed: Entries) -> bool:
    return observed.shape[0] * observed.shape[1] <= TINY_CELLS


def _first_rank_to_search(observed: Entries, sweeps: Learning) -> Int[Array, ""]:
    """Tiny matrices try every rank from 1, nearly complete ones the bound, and others none (0)."""
    if _is_tiny(observed):
        return jnp.int32(1)
    is_worth_it = may_search(observed) & (observed.fraction >= NEARLY_COMPLETE)
    return is_worth_it * jnp.int32(len(sweeps.is_emerging))


def _can_be_confirmed(observed: Entries, rank: Int[Array, ""]) -> Bool[Array, ""]:
    """With fewer entries than degrees of freedom, noise has an exact fit too."""
    rows, cols = (jnp.sum(side.degrees > 0) for side in observed.layout.sides)
    has_enough = observed.count >= learning.degrees_of_freedom(rows, cols, rank)
    return (rank > 0) & (rank <= jnp.minimum(rows, cols)) & has_enough
