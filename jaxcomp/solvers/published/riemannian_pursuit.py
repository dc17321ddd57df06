"""Riemannian pursuit, or LRGeomCG Pursuit: Tan, Tsang, Wang, Vandereycken and Pan (2014), and Uschmajew and
Vandereycken (2015), "Greedy rank updates combined with Riemannian descent methods for low-rank optimization"."""

from typing import ClassVar, NamedTuple

import equinox as eqx
import jax.numpy as jnp
from jaxtyping import Array, ArrayLike, Bool, PRNGKeyArray

from jaxcomp.backend.control import when
from jaxcomp.least_squares import line_step
from jaxcomp.linalg.svd import keep_leading
from jaxcomp.matrices.low_rank import LowRank
from jaxcomp.matrices.observations import Observations
from jaxcomp.solvers import starts, stopping
from jaxcomp.solvers.base import Estimate, LeastSquares
from jaxcomp.solvers.published import descent
from jaxcomp.solvers.published.lrgeomcg import LRGeomCG
from jaxcomp.support import checks


class State(NamedTuple):
    search: descent.State
    settled: Bool[Array, ""]


class RiemannianPursuit(LeastSquares):
    """`LRGeomCG` at rank 1, 2, …, with an exact line search along the residual's leading triplets between ranks.

    A matrix of lower rank than the one given is returned at its own rank.

    Attributes:
        rank_step: The number of components that each stage adds.
        stage_tolerance: A stage ends once a step changes the residual's norm by less than this share.
    """

    rank_step: int = eqx.field(default=1, static=True, kw_only=True)
    stage_tolerance: ArrayLike = eqx.field(default=1e-4, kw_only=True)

    can_unroll: ClassVar[bool] = False  # reverse mode fails on the condition that raises the rank

    def __check_init__(self) -> None:
        checks.whole_number("rank_step", self.rank_step)
        checks.in_range("stage_tolerance", self.stage_tolerance, 0, 1)

    def init(self, observed: Observations, rank: int, key: PRNGKeyArray, start: LowRank | None) -> State:
        first = min(self.rank_step, rank) if start is None else rank
        point = descent.Point.at(observed, keep_leading(starts.first_point(observed, rank, key, start), first))
        return State(descent.State.first(point, first, key), jnp.array(False))

    def step(self, observed: Observations, state: State) -> State:
        def pursue(search: descent.State) -> descent.State:
            residual = observed.like(search.point.residual)
            steepest = descent.steepest_components(residual, search, self.rank_step)
            length = line_step(residual, steepest)
            return descent.grown(observed, search, LowRank(length * steepest.left, steepest.right))

        old = when(state.search.has_stalled(self.stage_tolerance), pursue, state.search)
        new = LRGeomCG().step(observed, old)
        before, after = state.search.point.residual, new.point.residual
        return State(new, stopping.is_at_rest(self, observed, before, after, new.has_full_rank))

    def estimate(self, observed: Observations, state: State) -> Estimate:
        return Estimate(state.search.point.svd, observed.like(state.search.point.residual), state.settled)
