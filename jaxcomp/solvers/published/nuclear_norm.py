"""Nuclear norm minimisation, and Structured NNM (Adams, Kassab and Needell, equation 7). Dense by definition."""

from typing import Literal, NamedTuple

import equinox as eqx
import jax.numpy as jnp
from jaxtyping import Array, ArrayLike, Float, Int, PRNGKeyArray

from jaxcomp.linalg.scalars import divide, norm
from jaxcomp.linalg.svd import SVD, svd_of_matrix
from jaxcomp.matrices.low_rank import LowRank
from jaxcomp.matrices.observations import Observations
from jaxcomp.solvers import starts
from jaxcomp.solvers.base import Estimate, Solver
from jaxcomp.solvers.published import dense
from jaxcomp.support import checks

FIRST_THRESHOLD = 0.2
# For this many steps the threshold is halved or doubled when one of ADMM's two residuals is this
# many times the other. After that it is fixed, which convergence needs.
BALANCING_STEPS = 200
IMBALANCE = 5


class State(NamedTuple):
    table: dense.Table
    filled: Float[Array, "rows cols"]  # Z, which holds the data
    multiplier: Float[Array, "rows cols"]  # of X = Z
    estimate: LowRank  # X, at the given rank
    threshold: Float[Array, ""]  # 1 / ADMM's penalty
    change: Float[Array, ""]
    steps: Int[Array, ""]


class NuclearNorm(Solver):
    """Minimises ‖X‖_* + α ‖missing entries − center‖ subject to P_Ω X = P_Ω Y, by ADMM.

    The problem is convex and does not use the rank: the result is its solution cut to that rank.

    Attributes:
        alpha: α. 0 is plain nuclear norm minimisation.
        penalty: The norm on the missing entries.
        center: The value that missing entries tend to have, in the units of the data.
    """

    max_steps: int = eqx.field(default=5000, static=True, kw_only=True)
    alpha: ArrayLike = eqx.field(default=0.0, kw_only=True)
    penalty: Literal["l1", "l2"] = eqx.field(default="l1", static=True, kw_only=True)
    center: ArrayLike = eqx.field(default=0.0, kw_only=True)

    def __check_init__(self) -> None:
        checks.in_range("alpha", self.alpha)
        checks.one_of("penalty", self.penalty, "l1", "l2")
        checks.in_range("center", self.center, -jnp.inf)

    def init(self, observed: Observations, rank: int, key: PRNGKeyArray, start: LowRank | None) -> State:
        table, one = dense.tabulate(self, observed), jnp.ones((), observed.dtype)
        filled = table.first_iterate(start)
        # Zero, since a start that fits the data would end the run before it is optimal.
        return State(table, filled, 0 * filled, starts.zero(observed, rank), FIRST_THRESHOLD * one, one, jnp.int32(0))

    def step(self, observed: Observations, state: State) -> State:
        table, threshold = state.table, state.threshold
        u, s, vt = svd_of_matrix(state.filled - threshold * state.multiplier)
        shrunk = SVD(u, jnp.maximum(s - threshold, 0), vt)
        low_rank = shrunk.left @ vt

        center = table.in_units(observed, self.center)
        offset = table.is_missing * (low_rank + threshold * state.multiplier - center)
        size = jnp.abs(offset) if self.penalty == "l1" else norm(offset)
        filled = table.fill(center + offset * (1 - jnp.minimum(divide(threshold * self.alpha, size), 1)))
        multiplier = state.multiplier + (low_rank - filled) / threshold

        primal, dual = dense.relative_change(filled, low_rank), dense.relative_change(filled, state.filled)
        factor = jnp.where(primal > IMBALANCE * dual, 0.5, jnp.where(dual > IMBALANCE * primal, 2, 1))
        threshold *= jnp.where(state.steps < BALANCING_STEPS, factor, 1).astype(threshold.dtype)
        cut = shrunk.truncate(state.estimate.left.shape[1])
        estimate = LowRank(cut.left * table.unit, cut.right)
        return State(table, filled, multiplier, estimate, threshold, jnp.maximum(primal, dual), state.steps + 1)

    def estimate(self, observed: Observations, state: State) -> Estimate:
        return Estimate(state.estimate, settled=dense.has_settled(self, state.change), cost=state.change)
