"""The default solver: belief propagation, finished by Gauss-Newton where the data are exact."""

from typing import ClassVar, NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
from jaxtyping import Array, Int, PRNGKeyArray

from jaxcomp.least_squares import SparsePlusLowRank
from jaxcomp.linalg.svd import SVD
from jaxcomp.linalg.trees import frozen, select, when
from jaxcomp.matrices.entries import Entries
from jaxcomp.matrices.low_rank import LowRank
from jaxcomp.matrices.observations import Observations
from jaxcomp.results.status import Status
from jaxcomp.solvers import starts
from jaxcomp.solvers.base import Estimate, Inference, Solver
from jaxcomp.solvers.message_passing import (
    derivative,
    exact_fit,
    growth,
    inference,
    learning,
    lost_lines,
    outliers,
    screening,
    shortcut,
)
from jaxcomp.solvers.message_passing import plan as planning
from jaxcomp.solvers.message_passing.outliers import Screen
from jaxcomp.solvers.message_passing.plan import Plan
from jaxcomp.support.tracing import is_traced

MAX_INNER_STEPS = 300
# A stage is the sum of these, and says which code a new beginning needs.
BEGINS_AGAIN, GROWS, SCREENS = 1, 2, 4


class State(NamedTuple):
    learning: learning.Learning
    fit: exact_fit.Fit
    plan: Plan
    nudge: LowRank  # random
    unscreened: LowRank  # the estimate when the screen for outliers was turned on


class MessagePassing(Solver):
    """Gaussian belief propagation with learned priors, noise and rank. There is nothing to tune.

    `rank` is an upper bound: spare components die out. Once left-out entries are predicted well, damped
    Gauss-Newton tries to fit the data exactly. If it cannot, the data are noisy, the sweeps go on, and
    the posterior mean is the answer. A step is one sweep, O(entries × rank²), or one Gauss-Newton step.
    Where the entries cluster, the first step also grows a start from where they overlap most.

    Attributes:
        outliers: Whether to look for entries that are grossly wrong, and leave them out. By default the data decide.
    """

    max_steps: int = eqx.field(default=1000, static=True, kw_only=True)
    outliers: bool | None = eqx.field(default=None, static=True, kw_only=True, metadata={"formerly": False})

    starts_at_random: ClassVar[bool] = True
    _learns_rank: ClassVar[bool] = True
    _takes_features: ClassVar[bool] = True

    def __check_init__(self) -> None:
        if self.outliers is not None and not isinstance(self.outliers, bool):
            raise TypeError(f"outliers is {self.outliers!r}, but must be True, False or None. Their share is learned.")

    def init(self, observed: Observations, rank: int, key: PRNGKeyArray, start: LowRank | None) -> State:
        return self._begin(observed, rank, key, start, None if self.outliers is False else outliers.off(observed))

    def step(self, observed: Observations, state: State) -> State:
        stage = GROWS | (0 if self.outliers is False else SCREENS)
        return self._go_on(
            observed, when(state.plan.begins_again, lambda old: self._enter(observed, old, stage), state)
        )

    def estimate(self, observed: Observations, state: State) -> Estimate:
        sweeps, fit, trials = state.learning, state.fit, state.plan.trials
        # A trial's small residual proves nothing until it is far below the honest, left-out error.
        is_fitting = (trials.rank > 0) & ~trials.is_fresh
        shows_fit = is_fitting & (fit.is_exact | (fit.noise < 0.1 * sweeps.error))
        # Neither error alone ranks sweeps: the weights shift, and the plain one is ruled by lines with few entries.
        error = jnp.sqrt(sweeps.error * sweeps.plain_error)
        if self.outliers is None:
            error = jnp.where(planning.is_screen_in_doubt(sweeps, state.plan), jnp.inf, error)
        return Estimate(
            select(shows_fit, LowRank(fit.point.left, fit.point.right), sweeps.beliefs.matrix),
            settled=state.plan.is_done,
            cost=jnp.where(shows_fit, fit.noise, error),
            noise=jnp.where(shows_fit, fit.noise, jnp.sqrt(sweeps.beliefs.mean_noise(observed.layout))),
        )

    def _begin(
        self,
        observed: Observations,
        rank: int,
        key: PRNGKeyArray,
        start: LowRank | None,
        screen: Screen | None,
    ) -> State:
        # As `starts.random`, but in one draw: each takes long to compile.
        draws = jax.random.normal(key, (sum(observed.shape), rank), observed.dtype) / rank**0.25
        nudge = LowRank(*jnp.split(draws, observed.shape[:1]))
        sweeps = learning.begin(observed, nudge, start, screen)
        u, v = sweeps.beliefs.u.mean, sweeps.beliefs.v.mean
        plan = planning.begin(observed, growth.is_needed(observed.layout), start is None, self.outliers)
        fit = exact_fit.begin(SVD(u, u[0], v.T), plan.trials.rank)
        if start is None and self.max_steps > planning.POOR_STEPS:  # a run that ends in its trial would have no beliefs
            fit, plan = shortcut.attempt(observed, nudge, fit, plan)
        return State(sweeps, fit, plan, nudge, sweeps.beliefs.matrix)

    def _enter(self, observed: Observations, state: State, stage: int) -> State:
        """Begins the sweeps again: from a grown start, with a screen, or as they were before the screen."""
        plan, fixed = state.plan, frozen(observed)
        screen, size = None, jnp.ones((), observed.dtype)
        is_better = state.learning.plain_error <= plan.unscreened_error
        unscreened = select(plan.screens | is_better, state.learning.beliefs.matrix, state.unscreened)
        if stage & SCREENS:
            sizes = screening.sizes(fixed)
            if self.outliers is None:
                plan = plan._replace(screens=plan.screens & ~sizes.is_mostly_one_value)
            size = jnp.where(plan.screens, sizes.typical, size)
            screen = select(
                plan.screens, outliers.begin(fixed, size, frozen(state.learning.errors)), outliers.off(fixed)
            )
        start = jax.tree.map(lambda factor: factor * ~plan.screens, unscreened)
        if stage & GROWS and growth.is_possible(observed.layout):
            start, screen = when(plan.grows, lambda _: growth.grow(fixed, state.nudge, screen, size), (start, screen))
        sweeps = learning.begin(observed, state.nudge, frozen(start), screen, size)
        plan = plan._replace(begins_again=jnp.array(False), awaits_growth=jnp.array(False))
        return State(sweeps, state.fit, plan, state.nudge, unscreened)

    def _go_on(self, observed: Observations, state: State) -> State:
        plan, trials = state.plan, state.plan.trials
        is_sweeping, is_fitting = (trials.rank == 0) & ~plan.is_done, (trials.rank > 0) & ~plan.is_done

        def fit_once(fit: exact_fit.Fit) -> exact_fit.Fit:
            trusted = outliers.without(observed, state.learning.beliefs.screen)
            fit = when(trials.is_fresh, lambda _: exact_fit.begin(_trial_start(trusted, state), trials.rank), fit)
            # Under vmap, members that are not fitting must not hold up the inner loop.
            return exact_fit.step(trusted, fit, self.tolerance, is_fitting * MAX_INNER_STEPS)

        sweeps = when(is_sweeping, lambda sweeps: learning.sweep(observed, sweeps), state.learning)
        fit = when(is_fitting, fit_once, state.fit)
        after_sweep = planning.after_sweep(observed, sweeps, plan, self.tolerance, self.outliers)
        planned = select(is_sweeping, after_sweep, planning.after_fit(observed, fit, plan))
        return state._replace(learning=sweeps, fit=fit, plan=select(plan.is_done, plan, planned))

    def _in_stages(self) -> Solver:
        if type(self) is not MessagePassing:  # a subclass may have its own steps
            return self
        return _InStages(max_steps=self.max_steps, tolerance=self.tolerance, outliers=self.outliers)

    def _infer(self, observed: Observations, state: State) -> Inference:
        sweeps, is_exact = state.learning, state.fit.is_exact
        trusted = outliers.without(observed, sweeps.beliefs.screen)
        doubted = sweeps.findings.lost
        if sweeps.beliefs.screen is not None:
            rank = jnp.where(is_exact, state.fit.rank, learning.resolved_rank(sweeps))
            doubted = lost_lines.doubted(observed, trusted, doubted, rank, is_exact)
        posterior = inference.posterior(observed, sweeps.beliefs, doubted, trusted.count < observed.count)
        return Inference(posterior, is_exact, trusted.layout)

    def _at_limit(self, observed: Observations, state: State, status: Int[Array, ""]) -> State:
        sweeps = state.learning
        is_noiseless = (status == int(Status.CONVERGED)) & any(observed.features)
        has_swept = is_noiseless | (status == int(Status.SETTLED)) | (status == int(Status.MAX_STEPS))
        ending = derivative.Ending(
            is_result=has_swept & ~state.fit.is_exact,
            is_at_rest=is_noiseless | learning.is_at_rest(sweeps),
            is_noiseless=is_noiseless,
            is_drifting=(sweeps.change >= learning.SETTLED_CHANGE) & ~state.plan.is_clustered & ~is_noiseless,
            sweeps=sweeps.sweeps,
            damping=sweeps.damping,
        )
        return state._replace(
            learning=sweeps._replace(beliefs=derivative.at_fixed_point(observed, sweeps.beliefs, ending))
        )


class _InStages(MessagePassing):
    """The same run, which pauses before each new beginning. So from Python only what the data need is compiled."""

    def init(self, observed: Observations, rank: int, key: PRNGKeyArray, start: LowRank | None) -> State:
        return self._begin(observed, rank, key, start, None)

    def step(self, observed: Observations, state: State) -> State:
        return self._go_on(observed, state)

    def _next_stage(self, state: State) -> Int[Array, ""]:
        # From Python, NumPy spares these few operations a compilation each.
        plan = state.plan if is_traced(state.plan) else jax.device_get(state.plan)
        return plan.begins_again * (BEGINS_AGAIN + GROWS * plan.grows + SCREENS * plan.screens)


def _trial_start(observed: Entries, state: State) -> SVD:
    mean = state.learning.beliefs.matrix
    if not planning.may_search(observed):
        return mean.svd()
    # The search needs directions for components that the sweeps took for noise.
    filled = SparsePlusLowRank(observed.residual(mean) * state.plan.trials.is_searching, mean)
    return starts.leading_triplets(filled, state.nudge.right, 3)
