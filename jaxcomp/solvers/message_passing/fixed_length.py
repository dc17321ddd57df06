"""The default solver's iteration, a fixed number of times and with no schedule: what `Completion` runs."""

from typing import Any, ClassVar, NamedTuple

import equinox as eqx
import jax.numpy as jnp
from jaxtyping import Array, Float, Int, PRNGKeyArray

from jaxcomp.kernels.side import Slots
from jaxcomp.likelihoods.data import Controls
from jaxcomp.linalg import thin
from jaxcomp.linalg.scalars import divide
from jaxcomp.linalg.trees import frozen
from jaxcomp.matrices.low_rank import LowRank
from jaxcomp.matrices.observations import Observations
from jaxcomp.matrices.side_information import Features
from jaxcomp.solvers.base import Estimate
from jaxcomp.solvers.bayesian import Bayesian, Inference
from jaxcomp.solvers.message_passing import MessagePassing, posterior
from jaxcomp.solvers.message_passing.convergence import DAMPING, NOISE_FLOOR
from jaxcomp.solvers.message_passing.iteration import Beliefs, Model, learn_priors, propagate
from jaxcomp.solvers.message_passing.schedule import ROUGH_CHANGE
from jaxcomp.solvers.message_passing.starts import offsets, random

# Of the start's part in the span of the features, over its random part. If they tell of the factors, that saves the
# iterations in which the components would emerge, and if they do not, it is as good as any other start.
LEANING = 5


class State(NamedTuple):
    beliefs: Beliefs
    steps: Int[Array, ""]
    errors: Slots  # of leaving each entry out
    change: Float[Array, ""]  # of those in the last iteration, over their size


class Iterations(Bayesian):
    """Nothing in it depends on a decision, so its cost is fixed and its unrolled derivative is that of its result."""

    max_steps: int = eqx.field(default=10, static=True, kw_only=True)

    _takes_all_steps: ClassVar[bool] = True

    def _least_numbers(self, observed: Observations, rank: int) -> int:
        return MessagePassing(clustered=False)._least_numbers(observed, rank)

    def init(self, observed: Observations, rank: int, key: PRNGKeyArray, start: LowRank | None) -> State:
        model, draws = Model.of(observed), random.draw(key, observed.shape, rank, observed.dtype)
        draws = LowRank(*(_leaning(*pair, key) for pair in zip((draws.left, draws.right), model.features, strict=True)))
        is_cold = start is None
        if is_cold and (found := offsets.find(model)) is not None:
            start = found.matrix_if(found.dwarf)
        beliefs = random.begin(model, draws, start, model.likelihood._begin(model.data), is_cold=is_cold).beliefs
        return State(beliefs, jnp.int32(0), frozen(model.data.guess), jnp.ones_like(model.data.count))

    def step(self, observed: Observations, state: State) -> State:
        model, has_begun = Model.of(observed), state.steps > 0
        # So few iterations have no time to circle, and need less damping.
        controls = Controls(has_begun * DAMPING / 2, NOISE_FLOOR, regresses=(has_begun, has_begun))
        controls = controls._replace(learns_levels=state.steps >= self.max_steps // 2)
        beliefs, left_out = propagate(model, learn_priors(model, state.beliefs, controls), controls)
        left_out = frozen(left_out)
        change = divide(left_out.size(left_out.error - state.errors), left_out.size(left_out.error))
        return State(beliefs, state.steps + 1, left_out.error, change)

    def estimate(self, observed: Observations, state: State) -> Estimate:
        data, likelihood, _ = Model.of(observed)
        noise = jnp.sqrt(state.beliefs.learned.noise.mean(likelihood._of_noise(data)))
        cost = -state.steps.astype(noise.dtype)  # the last iterate is the result
        return Estimate(state.beliefs.matrix, settled=state.change < ROUGH_CHANGE, cost=cost, noise=noise)

    def _infer(self, observed: Observations, state: State, point: Any = None) -> Inference:
        weight_unit = observed.measurements and observed.measurements.weight_unit
        return Inference(posterior.of(Model.of(observed), state.beliefs, None, weight_unit), None, observed.layout)


def _leaning(draws: Float[Array, "lines rank"], features: Features | None, key: PRNGKeyArray) -> Array:
    if features is None:
        return draws
    given, rank = features.design[:, 1:], draws.shape[1]
    size = max(given.shape[1], rank)
    mixing = thin.qr(random.draw(key, (size, 0), rank, draws.dtype).left)[0][: given.shape[1]]
    return draws + LEANING * (size / given.shape[1]) ** 0.5 * given @ mixing
