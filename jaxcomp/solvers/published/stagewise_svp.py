"""Stagewise SVP: Jain and Netrapalli, "Fast Exact Matrix Completion with Finite Samples", Algorithm 2."""

import math
from typing import Literal, NamedTuple

import equinox as eqx
import jax.numpy as jnp
from jaxtyping import Array, Bool, Int, PRNGKeyArray

from jaxcomp.linalg.scalars import epsilon
from jaxcomp.matrices.low_rank import LowRank
from jaxcomp.matrices.observations import Observations
from jaxcomp.solvers import stopping
from jaxcomp.solvers.base import Estimate
from jaxcomp.solvers.published import svp
from jaxcomp.support import checks

# A step that keeps this share of the residual shows that what is left lies beyond the stage's rank.
STALLED = 0.8
# Singular values within this factor of the next one join with it, as stages that would end at once.
CLUSTER = 0.7


class State(NamedTuple):
    descent: svp.State
    rank: Int[Array, ""]
    steps_in_stage: Int[Array, ""]
    settled: Bool[Array, ""]


class StagewiseSVP(svp.SVP):
    """SVP at rank 1, 2, …, so that no component is fitted while the error of stronger ones hides it.

    It takes the options of `SVP`. Where a stage has a Step I, only Steps I and IV use `fresh_samples`.

    Attributes:
        stages: "adaptive" ends a stage when its residual stalls, so a matrix of lower rank than the one given is
            returned at its own rank. "published" is Algorithm 2, Steps I to IV.
        stage_steps: The length of Step I, and of Step IV. With None, published stages take log(rows + cols).
            Adaptive ones then have no Step I, and add components of like size together.
    """

    stage_steps: int | None = eqx.field(default=None, static=True, kw_only=True)
    stages: Literal["adaptive", "published"] = eqx.field(
        default="adaptive", static=True, kw_only=True, metadata={"formerly": "adaptive"}
    )

    def __check_init__(self) -> None:
        checks.whole_number("stage_steps", 1 if self.stage_steps is None else self.stage_steps)
        checks.one_of("stages", self.stages, "adaptive", "published")

    def init(self, observed: Observations, rank: int, key: PRNGKeyArray, start: LowRank | None) -> State:  # type: ignore[override]
        first = jnp.int32(1 if start is None else rank)
        return State(super().init(observed, rank, key, start), first, jnp.int32(0), jnp.array(False))

    def step(self, observed: Observations, state: State) -> State:  # type: ignore[override]
        take_step = self._published_step if self.stages == "published" else self._adaptive_step
        descent, rank = take_step(observed, state)
        is_last = state.rank == len(descent.point.s)
        settled = stopping.is_at_rest(self, observed, state.descent.residual, descent.residual, is_last)
        rank = jnp.minimum(rank, len(descent.point.s))
        return State(descent, rank, jnp.where(rank > state.rank, 0, state.steps_in_stage + 1), settled)

    def estimate(self, observed: Observations, state: State) -> Estimate:  # type: ignore[override]
        return super().estimate(observed, state.descent)._replace(settled=state.settled)

    def _published_step(self, observed: Observations, state: State) -> tuple[svp.State, Int[Array, ""]]:
        """One step, and the rank of the next. The last stage stays in Step III until the run stops."""
        n, most, steps = float(sum(observed.shape)), len(state.descent.point.s), state.steps_in_stage + 1
        resampled = self.stage_steps or math.ceil(math.log(n))
        accuracy = jnp.maximum(0 if self.tolerance is None else self.tolerance, epsilon(state.descent.caution))
        refined = resampled + jnp.ceil(jnp.log(100 * most**2 / accuracy))  # line 2, with μ = 1

        is_fresh = (steps <= resampled) | ((steps > refined) & (state.rank < most))  # Steps I and IV
        descent = self._step_at_rank(observed, state.descent, state.rank, is_fresh)
        sizes = jnp.append(descent.leading.s, 0)
        moves_on = (steps == resampled) & (sizes[state.rank] > sizes[state.rank - 1] / n**2)  # Step II
        return descent, state.rank + (moves_on | (steps >= refined + resampled))

    def _adaptive_step(self, observed: Observations, state: State) -> tuple[svp.State, Int[Array, ""]]:
        steps = state.steps_in_stage + 1
        is_fresh = self.stage_steps is None or steps <= self.stage_steps
        descent = self._step_at_rank(observed, state.descent, state.rank, is_fresh)
        before, after = (observed.like(d.residual).norm() for d in (state.descent, descent))
        ends = (after > STALLED * before) & (steps >= (self.stage_steps or 1))

        sizes = descent.leading.s
        cluster = jnp.sum(sizes >= CLUSTER * sizes[jnp.minimum(state.rank, len(sizes) - 1)], dtype=jnp.int32)
        return descent, jnp.where(ends, state.rank + 1 if self.stage_steps else cluster, state.rank)
