"""The default solver: belief propagation, finished by Gauss-Newton where the data are exact."""

import dataclasses
from typing import Any, ClassVar, NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
from jaxtyping import Array, Bool, Int, PRNGKeyArray

from jaxcomp.backend.control import select, when, when_in_place
from jaxcomp.least_squares import SparsePlusLowRank
from jaxcomp.likelihoods.base import Propagated
from jaxcomp.likelihoods.contaminated import Contaminated
from jaxcomp.likelihoods.data import line_degrees
from jaxcomp.likelihoods.gaussian import Gaussian, Heteroscedastic
from jaxcomp.linalg import thin
from jaxcomp.linalg.scalars import SINGLE_RESOLUTION, epsilon
from jaxcomp.linalg.svd import SVD
from jaxcomp.linalg.trees import frozen, in_dtype
from jaxcomp.matrices.entries import Entries
from jaxcomp.matrices.low_rank import LowRank
from jaxcomp.matrices.observations import Observations
from jaxcomp.results.status import Status
from jaxcomp.solvers.base import Estimate, Inference, Limit, Solver
from jaxcomp.solvers.message_passing import (
    clustering,
    convergence,
    exact,
    limit,
    lost_lines,
    outlier_trial,
    posterior,
    schedule,
)
from jaxcomp.solvers.message_passing.convergence import Course
from jaxcomp.solvers.message_passing.iteration import Beliefs, Model
from jaxcomp.solvers.message_passing.outlier_trial import Trial
from jaxcomp.solvers.message_passing.rank import degrees_of_freedom
from jaxcomp.solvers.message_passing.schedule import Options, Phase, Schedule
from jaxcomp.solvers.message_passing.starts import first_order, incremental, offsets, random
from jaxcomp.solvers.message_passing.starts.offsets import Offsets
from jaxcomp.solvers.starts import leading_triplets
from jaxcomp.support.tracing import is_traced

MAX_INNER_STEPS = 300
# A stage is the sum of these, and says which code the run needs next: float64, and that of a restart.
DOUBLE, RESTARTS, INCREMENTAL, ROBUST = 1, 2, 4, 8


class State(NamedTuple):
    """A part that is None is not traced."""

    course: Course
    schedule: Schedule
    trial: Trial | None
    fit: exact.Fit | None
    draws: LowRank
    first_row: Int[Array, ""]  # of an incremental start
    offsets: Offsets | None
    has_short_lines: Bool[Array, ""] | None = None  # with some entries, but no more than the rank

    @property
    def dtype(self) -> jnp.dtype:
        """Of the iteration, which can be narrower than that of the data."""
        return self.course.progress.error.dtype


class MessagePassing(Solver):
    """Gaussian belief propagation with learned priors, noise and rank. There is nothing to tune.

    `rank` is an upper bound: spare components die out. Once left-out entries are predicted well, damped
    Gauss-Newton tries to fit the data exactly. If it cannot, the data are noisy, the iteration goes on, and
    the posterior mean is the answer. A step is one iteration, O(entries × rank²), or one Gauss-Newton step.

    The data decide each of the following unless it is set. False also leaves its code out, which compiles faster.

    Attributes:
        outliers: Whether to look for entries that are grossly wrong, and leave them out.
        exact: Whether to try an exact fit. True tries one even where the data look noisy.
        clustered: Whether the entries cluster, so that the start must be grown from where they overlap most.
    """

    max_steps: int = eqx.field(default=1000, static=True, kw_only=True)
    outliers: bool | None = eqx.field(default=None, static=True, kw_only=True, metadata={"formerly": False})
    exact: bool | None = eqx.field(default=None, static=True, kw_only=True, metadata={"formerly": None})
    clustered: bool | None = eqx.field(default=None, static=True, kw_only=True, metadata={"formerly": None})

    starts_at_random: ClassVar[bool] = True
    _learns_rank: ClassVar[bool] = True
    _takes_model: ClassVar[bool] = True
    _when: ClassVar[Any] = staticmethod(when)

    def __check_init__(self) -> None:
        for name in ("outliers", "exact", "clustered"):
            if (value := getattr(self, name)) is not None and not isinstance(value, bool):
                hint = " Their share is learned." if name == "outliers" else ""
                raise TypeError(f"{name} is {value!r}, but must be True, False or None.{hint}")

    def init(self, observed: Observations, rank: int, key: PRNGKeyArray, start: LowRank | None) -> State:
        return self._begin(observed, rank, key, start, None)

    def step(self, observed: Observations, state: State) -> State:
        options = self._options(observed)
        stage = INCREMENTAL * (options.clustered is not False) + ROBUST * (options.outliers is not False)
        if stage:
            state = self._when(
                state.schedule.is_in(Phase.RESTART), lambda old: self._enter(observed, old, stage), state
            )
        return self._go_on(observed, state)

    def estimate(self, observed: Observations, state: State) -> Estimate:
        (beliefs, _, progress), plan, fit = in_dtype(observed.dtype, state.course), state.schedule, state.fit
        cost = jnp.where(plan.doubts_outliers(state.trial, self._options(observed)), jnp.inf, progress.cost)
        data, likelihood, _ = self._model(observed, is_robust=False)
        shown = beliefs.matrix, cost, jnp.sqrt(beliefs.learned.noise.mean(likelihood._of_noise(data)))
        if fit is not None:
            # A fit's small residual proves nothing until it is far below the honest, left-out error.
            is_shown = fit.is_exact | (plan.is_in(Phase.FIT) & (fit.noise < 0.1 * progress.error))
            shown = select(is_shown, (LowRank(fit.point.left, fit.point.right), fit.noise, fit.noise), shown)
        return Estimate(shown[0], settled=plan.is_in(Phase.DONE), cost=shown[1], noise=shown[2])

    def _check_likelihood(self, likelihood: Propagated) -> None:
        name = "outliers" if self.outliers else "exact" if self.exact and not isinstance(likelihood, Gaussian) else None
        if name is not None:
            raise ValueError(f"{name}=True does not go with the likelihood {likelihood._name}. Leave out one of them.")

    def _options(self, observed: Observations) -> Options:
        named = observed._likelihood
        return Options(
            outliers=self.outliers if named is None else False,
            exact=self.exact if named is None or isinstance(named, Gaussian) else False,
            clustered=self.clustered if incremental.is_possible(observed.layout) else False,
            tolerance=self.tolerance,
        )

    def _model(self, observed: Observations, is_robust: bool, dtype: jnp.dtype | None = None) -> Model:
        model = Model.of(observed, Contaminated() if is_robust else Heteroscedastic())
        return model if dtype in (None, observed.dtype) else in_dtype(dtype, model)

    def _first_dtype(self, observed: Observations, rank: int) -> jnp.dtype:
        return observed.dtype

    def _init_attempt(
        self, observed: Observations, rank: int, key: PRNGKeyArray, start: LowRank | None, attempt: Int[Array, ""]
    ) -> State:
        if type(self).init is not MessagePassing.init:
            return super()._init_attempt(observed, rank, key, start, attempt)
        return self._begin(observed, rank, key, start, attempt)

    def _begin(
        self, observed: Observations, rank: int, key: PRNGKeyArray, start: LowRank | None, attempt: Array | None
    ) -> State:
        options, dtype = self._options(observed), self._first_dtype(observed, rank)
        model = self._model(observed, options.outliers is not False and not isinstance(self, _InStages), dtype)
        draws = random.draw(key, observed.shape, rank, observed.dtype)
        found = offsets.find(model)
        course = random.begin(model, in_dtype(dtype, draws), start, model.likelihood._begin(model.data), 1.0, found)
        is_clustered = jnp.array(bool(options.clustered))
        if options.clustered is None:
            is_clustered = clustering.is_clustered(observed.layout)
        if attempt is not None:  # restarts take turns between the random start and the incremental one
            is_clustered &= attempt % 2 == 0
        plan, fit = (
            Schedule.first(model.data, is_clustered, start is None, found is not None and found.dwarf, options),
            None,
        )
        if options.exact is not False:
            fit = exact.begin(SVD(draws.left, draws.left[0], draws.right.T), jnp.int32(0))
            # A run that ends during that fit would have no beliefs.
            if start is None and self.max_steps > schedule.POOR_STEPS and first_order.may_pay(observed, rank, dtype):
                fit = first_order.attempt(observed, draws, plan.is_in(Phase.ITERATE), fit)
                phase = jnp.where(fit.rank > 0, Phase.FIT.value, plan.phase)
                plan = plan._replace(phase=phase, fits=plan.fits._replace(rank=fit.rank, last_rank=fit.rank))
        trial = Trial.after(model.data, course) if isinstance(model.likelihood, Contaminated) else None
        state = State(course, plan, trial, fit, draws, incremental.first_row(observed.layout, draws, attempt), found)
        if dtype == observed.dtype:
            return state
        degrees = line_degrees(observed.layout)
        return state._replace(has_short_lines=jnp.any((degrees > 0) & (degrees <= rank)))

    def _enter(self, observed: Observations, state: State, stage: int) -> State:
        """Begins the beliefs again: incrementally, under the contaminated likelihood, or as they were before that."""
        plan, model = state.schedule, self._model(observed, bool(stage & ROBUST))
        data, size, trial = frozen(model.data), jnp.ones((), observed.dtype), None
        learned = model.likelihood._begin(data)
        if isinstance(model.likelihood, Contaminated):
            size, trial = jnp.where(plan.is_robust, data.typical_size, 1), Trial.after(data, state.course)
            learned = model.likelihood.switched(data, plan.is_robust, size)
        former = state.course.beliefs.matrix if state.trial is None else state.trial.estimate
        start = jax.tree.map(lambda factor: jnp.where(plan.is_robust, 0, factor), former)
        if stage & INCREMENTAL:

            def grown(_: tuple) -> tuple:
                robust = (
                    None if trial is None else incremental.Robust(plan.is_robust, trial.least_noise, learned.parameters)
                )
                return incremental.grow(rest, state.draws, state.first_row, size_of_rest, robust)

            rest, size_of_rest, below = data, size, None
            if state.offsets is not None:  # The waves have too few digits for both them and the rest.
                is_taken = state.offsets.dwarf & plan.restarts_incrementally
                below = LowRank(is_taken * state.offsets.matrix.left, state.offsets.matrix.right)
                rest = data._replace(guess=data.guess - data.layout.rows.sample(below.left, below.right))
                size_of_rest = jnp.where(is_taken, jnp.sqrt(state.offsets.rest) + epsilon(size), size)
            start, outliers = when(plan.restarts_incrementally, grown, (start, trial and learned.parameters))
            start = start if below is None else start + below
            learned = learned if trial is None else learned._replace(parameters=outliers)
        course = random.begin(model, state.draws, frozen(start), learned, size)
        return state._replace(course=course, schedule=plan.restarted(), trial=trial)

    def _go_on(self, observed: Observations, state: State) -> State:
        options, model = self._options(observed), self._model(observed, state.trial is not None, state.dtype)
        tries_single = _gains_from_single(observed, state.draws.left.shape[1])
        is_fitting = state.schedule.is_in(Phase.NEW_FIT, Phase.FIT)

        def iterate(old: tuple) -> tuple[Course, Schedule, Trial | None]:
            return _iterate(model, options, *old)

        def fit_once(old: tuple) -> tuple[exact.Fit, Schedule]:
            (fit, plan), trusted = old, _trusted(observed, state)

            def begin(_: exact.Fit) -> exact.Fit:
                mean = in_dtype(observed.dtype, state.course.beliefs.matrix)
                if not schedule.may_search(model.data, options):
                    return exact.begin(mean.svd(), plan.fits.rank)
                # The search needs directions for components that the iteration took for noise.
                filled = SparsePlusLowRank(trusted.residual(mean) * plan.fits.is_search, mean)
                return exact.begin(leading_triplets(filled, state.draws.right, 3), plan.fits.rank)

            fit = when(plan.is_in(Phase.NEW_FIT), begin, fit)
            outliers = state.course.beliefs.learned.parameters
            count = observed.count.astype(observed.dtype) if state.trial is None else thin.dot(outliers.inlier)
            # Under vmap, members that are not fitting must not hold up the inner loop.
            fit = exact.step(trusted, count, fit, self.tolerance, is_fitting * MAX_INNER_STEPS, tries_single)
            return fit, schedule.after_fit(model.data, fit, plan)

        if state.fit is None:
            return State._make(iterate(state[:3]) + state[3:])
        course, plan, trial = self._when(state.schedule.is_in(Phase.ITERATE), iterate, state[:3])
        state = state._replace(course=course, trial=trial)
        fit, plan = when(is_fitting, fit_once, (state.fit, plan))
        return state._replace(fit=fit, schedule=plan)

    def _least_numbers(self, observed: Observations, rank: int) -> int:
        """A message in each direction for each entry, and a covariance for each line, which a sweep holds anew.

        The counts are a little below the peaks of the compiled stages. One traced loop also holds the restarts.
        """
        is_one_loop, blocks = is_traced(observed), rank * (rank + 2)
        copies = 2 if not is_one_loop else 2.25 if self._options(observed).clustered is False else 3.5
        by_entry = int(observed.slots.size * (copies * rank + 10))
        numbers = by_entry + blocks * (2 * sum(observed.shape) + max(observed.shape))
        is_plain = not is_one_loop and self.tolerance is None and observed.measurements is None
        if not (is_plain and _gains_from_single(observed, rank)):
            return numbers
        return max(numbers // 2, 2 * blocks * sum(observed.shape))  # The result is in float64 even then.

    def _without_trials(self) -> Solver:
        return dataclasses.replace(self, exact=bool(self.exact), clustered=bool(self.clustered))

    def _undifferentiated(self) -> Solver:
        return self._as(_InPlace)

    def _in_stages(self, is_cold: bool) -> Solver:
        return self._as(_InStages, is_cold)

    def _as(self, variant: type, *more: Any) -> Solver:
        if type(self) is not MessagePassing:  # a subclass may have its own steps
            return self
        return variant(*more, **{field.name: getattr(self, field.name) for field in dataclasses.fields(self)})

    def _limit(self, observed: Observations, state: State, status: Int[Array, ""]) -> Limit:
        # With features, or without an exact fit, the iteration itself can reach rounding error.
        is_noiseless = (status == int(Status.CONVERGED)) & (any(observed.features) or state.fit is None)
        is_result = is_noiseless | (status == int(Status.SETTLED)) | (status == int(Status.MAX_STEPS))
        if state.fit is not None:
            is_result &= ~state.fit.is_exact
        model, course = self._model(observed, state.trial is not None), in_dtype(observed.dtype, state.course)
        return limit.of(model, course, is_result, is_noiseless)

    def _infer(self, observed: Observations, state: State, point: Any = None) -> Inference:
        model = self._model(observed, state.trial is not None)
        beliefs = point or in_dtype(observed.dtype, state.course.beliefs)
        trusted, is_doubted = _trusted(observed, state).layout, None
        is_exact = None if state.fit is None else state.fit.is_exact
        if state.trial is not None:
            rank = state.course.components.resolved()
            rank = rank if state.fit is None else jnp.where(state.fit.is_exact, state.fit.rank, rank)
            is_fitted = jnp.array(False) if is_exact is None else is_exact
            is_doubted = lost_lines.doubted(observed.layout, trusted, state.trial.is_lost, rank, is_fitted)
        weight_unit = observed.measurements and observed.measurements.weight_unit
        progress = in_dtype(observed.dtype, state.course.progress)
        believed = posterior.of(model, beliefs, is_doubted, weight_unit, progress.errors)
        freedom = degrees_of_freedom(*observed.shape, state.course.components.alive)
        is_useless = isinstance(model.likelihood, Gaussian) and progress.is_useless(model.data, freedom)
        return Inference(believed, is_exact, trusted, is_useless)


class _InPlace(MessagePassing):
    """The same run, whose steps never copy the messages and have no reverse mode."""

    _when: ClassVar[Any] = staticmethod(when_in_place)


class _InStages(_InPlace):
    """The same run, which pauses before each restart. So from Python only what the data need is compiled.

    A large problem also begins in float32, and pauses if it needs more digits.
    """

    is_cold: bool = eqx.field(static=True)

    def step(self, observed: Observations, state: State) -> State:
        return self._go_on(observed, state)

    def _first_dtype(self, observed: Observations, rank: int) -> jnp.dtype:
        """A start, a tolerance, weights and a likelihood's values may all have digits or sizes that it cannot hold."""
        is_plain = self.is_cold and self.tolerance is None and observed.measurements is None
        return jnp.dtype(jnp.float32) if is_plain and _gains_from_single(observed, rank) else observed.dtype

    def _next_stage(self, state: State) -> Int[Array, ""]:
        # From Python, NumPy spares these few operations a compilation each.
        progress = state.course.progress
        needed = state.schedule, state.has_short_lines, progress.error, progress.is_undamped, progress.review.cuts
        plan, has_short_lines, error, falls_fast, cuts = needed if is_traced(needed) else jax.device_get(needed)
        stage = plan.is_in(Phase.RESTART) * (
            RESTARTS + INCREMENTAL * plan.restarts_incrementally + ROBUST * plan.is_robust
        )
        if has_short_lines is None or state.dtype == state.draws.left.dtype:
            return stage
        # A short line magnifies rounding twice over. Once the error levels off, that looks like outliers or circling.
        is_magnified = has_short_lines & ~falls_fast & (error**2 < SINGLE_RESOLUTION)
        return stage + DOUBLE * (plan.is_in(Phase.ITERATE) & ((error < SINGLE_RESOLUTION) | is_magnified | (cuts > 0)))

    def _enter(self, observed: Observations, state: State, stage: int) -> State:
        state = in_dtype(observed.dtype, state)
        return super()._enter(observed, state, stage) if stage & RESTARTS else state


def _gains_from_single(observed: Observations, rank: int) -> bool:
    """On a cheap problem float32 would save less time than its second compilation takes."""
    patience = convergence.patience(observed.slots.size, sum(observed.shape), rank)
    return observed.dtype == jnp.float64 and patience < convergence.CHEAP


def _iterate(
    model: Model, options: Options, old: Course, plan: Schedule, trial: Trial | None
) -> tuple[Course, Schedule, Trial | None]:
    least_noise: Any = 0.0
    if trial is not None:
        size = jnp.sum(old.components.strengths)
        least_noise = plan.is_robust * trial.least_noise(old.beliefs.learned.noise.variance, size)
    course, left_out = convergence.advance(model, old, least_noise)

    has_heavy_tails = jnp.array(False)
    if options.outliers is None:
        is_open = ~plan.has_had_heavy_tails
        is_retry = plan.fits.has_failed & (course.progress.error < plan.fits.retry_below)
        has_heavy_tails = outlier_trial.is_called_for(model.data, old, course, left_out, is_open, is_retry)
    if trial is not None:
        u, v, learned = course.beliefs
        watched, searches = (trial, learned.parameters.weight), trial.searches
        trial, weight = when(plan.is_robust, lambda old: outlier_trial.watch(model, course, left_out, old[0]), watched)
        learned = learned._replace(parameters=learned.parameters._replace(weight=weight))
        # After a search, nothing of the old messages is worth keeping.
        is_undamped = course.progress.is_undamped | (trial.searches > searches)
        course = Course(Beliefs(u, v, learned), course.components, course.progress._replace(is_undamped=is_undamped))
    return course, schedule.after_iteration(model, course, trial, has_heavy_tails, plan, options), trial


def _trusted(observed: Observations, state: State) -> Entries:
    """The entries that are more likely good than not."""
    layout = observed.layout
    if state.trial is not None:
        layout = layout.restrict(state.course.beliefs.learned.parameters.inlier > 0.5)
    return Entries(
        layout, observed.slots if state.trial is None else layout.rows.keep(observed.slots), root=observed.root
    )
