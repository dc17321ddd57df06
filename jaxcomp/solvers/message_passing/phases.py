"""The default solver's state, and the functions from one state to the next. `schedule.py` says whose turn it is."""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array, Int

from jaxcomp.backend.control import Flag, negated, select, when
from jaxcomp.least_squares import SparsePlusLowRank
from jaxcomp.likelihoods.contaminated import Contaminated
from jaxcomp.likelihoods.gaussian import Heteroscedastic
from jaxcomp.linalg import thin
from jaxcomp.linalg.scalars import epsilon
from jaxcomp.linalg.trees import frozen, in_dtype
from jaxcomp.matrices.entries import Entries
from jaxcomp.matrices.low_rank import LowRank
from jaxcomp.matrices.observations import Observations
from jaxcomp.solvers.message_passing import convergence, exact, outlier_trial, schedule
from jaxcomp.solvers.message_passing.iteration import Model
from jaxcomp.solvers.message_passing.outlier_trial import Trial
from jaxcomp.solvers.message_passing.schedule import Options, Phase, Schedule, Turn
from jaxcomp.solvers.message_passing.starts import first_order, incremental, random
from jaxcomp.solvers.message_passing.starts.offsets import Offsets
from jaxcomp.solvers.starts import leading_triplets

MAX_INNER_STEPS = 300


class State(NamedTuple):
    """A part that is None is not traced."""

    schedule: Schedule
    origin: LowRank  # where a restart begins: the caller's start, or the estimate from before the trial of outliers
    draws: LowRank
    first_row: Int[Array, ""]  # of an incremental start
    offsets: Offsets | None
    fit: Any  # an `exact.Fit`, unless the options rule one out
    course: Any = None  # a `convergence.Course`, from the first restart on
    trial: Trial | None = None

    @property
    def dtype(self) -> jnp.dtype:
        """Of the iteration, which can be narrower than that of the data."""
        return self.course.progress.error.dtype

    def without_trial(self) -> "State":
        if self.trial is None:
            return self
        return self._replace(course=self.course.with_parameters(None), trial=None)


def model_of(observed: Observations, is_robust: bool, dtype: jnp.dtype | None = None) -> Model:
    model = Model.of(observed, Contaminated() if is_robust else Heteroscedastic())
    return model if dtype in (None, observed.dtype) else in_dtype(dtype, model)


def restart(observed: Observations, options: Options, turn: Turn, state: State) -> State:
    """Begins the beliefs: from nothing or from the origin, incrementally, or under the contaminated likelihood."""
    is_cold, rank = negated(turn.is_warm), state.draws.left.shape[1]
    # A state that has no course yet is free to take any dtype.
    is_free = state.course is None and (is_cold is True or turn.is_coarse is True)
    dtype = jnp.dtype(jnp.float32) if is_free and begins_in_single(observed, options, rank) else observed.dtype
    model = model_of(observed, turn.is_robust is not False, dtype)
    start, draws = in_dtype(dtype, (state.origin, state.draws))
    data, size, trial, origin = frozen(model.data), jnp.ones((), dtype), None, state.origin
    learned = model.likelihood._begin(model.data)
    if isinstance(model.likelihood, Contaminated):
        errors = data.guess
        if options.outliers is None and state.course is not None:
            errors, estimate = frozen(in_dtype(dtype, (state.course.progress.errors, state.course.beliefs.matrix)))
            origin = select(turn.is_robust, estimate, origin)
        size, trial = jnp.where(turn.is_robust, data.typical_size, 1), Trial.after(data, errors)
        learned = model.likelihood.switched(data, jnp.asarray(turn.is_robust), size)
        start = jax.tree.map(lambda factor: jnp.where(turn.is_robust, 0, factor), start)

    offsets = None if turn.takes_offsets is False else in_dtype(dtype, state.offsets)
    below = offsets and offsets.matrix_if(turn.takes_offsets)

    def grown(_: tuple) -> tuple:
        rest, size_of_rest = data, size
        if offsets and below:  # The waves have too few digits for both them and the rest.
            rest = data._replace(guess=data.guess - data.layout.rows.sample(below.left, below.right))
            size_of_rest = jnp.where(turn.takes_offsets, jnp.sqrt(offsets.rest) + epsilon(size), size)
        robust = trial and incremental.Robust(jnp.asarray(turn.is_robust), trial.least_noise, learned.parameters)
        return incremental.grow(rest, draws, state.first_row, size_of_rest, robust)

    start, outliers = when(turn.grows, grown, (start, trial and learned.parameters))
    learned = learned if trial is None else learned._replace(parameters=outliers)
    matrix = below if is_cold is True else start + below if below else start
    course = random.begin(model, draws, matrix, learned, size, is_cold)
    state = state._replace(schedule=state.schedule.restarted(), origin=origin, course=course, trial=trial)
    return state if is_cold is False else _after_fast_path(observed, options, is_cold, state)


def widen(observed: Observations, state: State) -> State:
    """Goes on in the data's own dtype."""
    return in_dtype(observed.dtype, state._replace(schedule=state.schedule.moved_to(Phase.ITERATE)))


def iterate(observed: Observations, options: Options, state: State) -> State:
    """One iteration of belief propagation."""
    model, old, trial = model_of(observed, state.trial is not None, state.dtype), state.course, state.trial
    is_robust = state.schedule.turn.is_robust
    least_noise: Any = 0.0
    if trial is not None:
        least_noise = is_robust * trial.least_noise(
            old.beliefs.learned.noise.variance, jnp.sum(old.components.strengths)
        )
    course, left_out = convergence.advance(model, old, least_noise)
    if trial is not None:
        course, trial = outlier_trial.after_iteration(model, course, left_out, trial, is_robust)
    options = options._replace(may_widen=state.dtype != observed.dtype)
    plan = schedule.after_iteration(model, old, course, left_out, trial, state.schedule, options)
    return state._replace(schedule=plan, course=course, trial=trial)


def fit(observed: Observations, options: Options, state: State) -> State:
    """One step of Gauss-Newton towards an exact fit."""
    data, plan, entries = model_of(observed, False).data, state.schedule, trusted(observed, state)

    def begin(_: Any) -> exact.Fit:
        mean = in_dtype(observed.dtype, state.course.beliefs.matrix)
        if not schedule.may_search(data, options):
            return exact.begin(mean.svd(), plan.fits.rank)
        # The search needs directions for components that the iteration took for noise.
        filled = SparsePlusLowRank(entries.residual(mean) * plan.fits.is_search, mean)
        return exact.begin(leading_triplets(filled, state.draws.right, 3), plan.fits.rank)

    count = data.count if state.trial is None else thin.dot(state.course.beliefs.learned.parameters.inlier)
    # Under vmap, members that are not fitting must not hold up the inner loop.
    inner_steps = (plan.turn.phase == Phase.FIT.value) * MAX_INNER_STEPS
    tries_single = gains_from_single(observed, state.draws.left.shape[1])
    found = exact.step(
        entries, count, when(plan.fits.is_new, begin, state.fit), options.tolerance, inner_steps, tries_single
    )
    return state._replace(schedule=schedule.after_fit(data, found, plan), fit=found)


def trusted(observed: Observations, state: State) -> Entries:
    """The entries that are more likely good than not."""
    if state.trial is None:
        return Entries(observed.layout, observed.slots, root=observed.root)
    layout = observed.layout.restrict(state.course.beliefs.learned.parameters.inlier > 0.5)
    return Entries(layout, layout.rows.keep(observed.slots), root=observed.root)


def gains_from_single(observed: Observations, rank: int) -> bool:
    """On a cheap problem float32 would save less time than its second compilation takes."""
    patience = convergence.patience(observed.slots.size, sum(observed.shape), rank)
    return observed.dtype == jnp.float64 and patience < convergence.CHEAP


def begins_in_single(observed: Observations, options: Options, rank: int) -> bool:
    """From a cold or a coarse start. A tolerance, weights or a likelihood's values may have too many digits."""
    return options.tolerance is None and observed.measurements is None and gains_from_single(observed, rank)


def _after_fast_path(observed: Observations, options: Options, is_wanted: Flag, state: State) -> State:
    has_time = options.max_steps > schedule.POOR_STEPS  # A run that ends during that fit would have no beliefs.
    if not (state.fit and has_time and first_order.may_pay(observed, state.draws.left.shape[1], state.dtype)):
        return state
    found = first_order.attempt(observed, state.draws, is_wanted, state.fit)
    return state._replace(schedule=state.schedule.fitting(found.rank * is_wanted), fit=found)
