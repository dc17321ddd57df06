"""FPCA: Ma, Goldfarb and Chen (2011), "Fixed point and Bregman iterative methods for matrix rank minimization"."""

from typing import NamedTuple

import equinox as eqx
import jax.numpy as jnp
from jaxtyping import Array, ArrayLike, Bool, Float, Int, PRNGKeyArray

from jaxcomp.least_squares import SparsePlusLowRank
from jaxcomp.linalg.scalars import epsilon, norm
from jaxcomp.linalg.svd import SVD, keep_leading
from jaxcomp.matrices.low_rank import LowRank
from jaxcomp.matrices.observations import Observations
from jaxcomp.solvers import starts, stopping
from jaxcomp.solvers.base import Estimate, LeastSquares
from jaxcomp.solvers.published import svp
from jaxcomp.support import checks

DECAY = 0.25  # η: of μ, from one stage to the next
STILL = 1e-8  # a step that moves the iterate by less than this share of its norm ends the stage


class State(NamedTuple):
    point: SVD
    residual: Array  # entry by entry
    guess: Float[Array, "cols columns"]  # of the next right singular vectors, with spare ones
    shrinkage: Float[Array, ""]  # μ
    steps_in_stage: Int[Array, ""]
    settled: Bool[Array, ""]


class FPCA(LeastSquares):
    """Fixed-point continuation: a gradient step, then shrinkage of the leading singular values by a falling μ.

    Each stage minimises ½ ‖P_Ω(X − Y)‖² + μ ‖X‖_* up to the rank given.

    Attributes:
        regularization: The last μ. None lets it fall to zero, which ends at a least-squares fit.
        step_size: τ, below 2. Unlike that of `SVP`, it is not divided by the observed fraction.
        stage_steps: The most steps for each μ but the last.
    """

    max_steps: int = eqx.field(default=15000, static=True, kw_only=True)
    regularization: ArrayLike | None = eqx.field(default=None, kw_only=True)
    step_size: ArrayLike = eqx.field(default=1.0, kw_only=True)
    stage_steps: int = eqx.field(default=500, static=True, kw_only=True)

    def __check_init__(self) -> None:
        checks.in_range("regularization", 0 if self.regularization is None else self.regularization)
        checks.in_range("step_size", self.step_size, 0, 2)
        checks.whole_number("stage_steps", self.stage_steps)

    def init(self, observed: Observations, rank: int, key: PRNGKeyArray, start: LowRank | None) -> State:
        residual = observed if start is None else observed.residual(start)
        leading = starts.spectral(residual, min(rank + svp.SPARE_COLUMNS, *observed.shape), key)
        point = keep_leading(leading.truncate(rank), 0) if start is None else start.svd()
        guess = leading.v if start is None else leading.v.at[:, :rank].set(point.v)
        shrinkage = self._lowered(observed, leading.s[0] * observed.fraction)
        return State(point, residual.slots, guess, shrinkage, jnp.int32(0), jnp.array(False))

    def step(self, observed: Observations, state: State) -> State:
        old = LowRank(state.point.left, state.point.right)
        length = self.step_size / jnp.max(observed.ones().slots) ** 2  # the largest weight bounds the curvature
        moved = SparsePlusLowRank(observed.like(state.residual) * length, old)
        leading = starts.leading_triplets(moved, state.guess, 1)  # one pass keeps up with so short a step
        point = leading._replace(s=jnp.maximum(leading.s - length * state.shrinkage, 0)).truncate(len(state.point.s))
        residual = observed.residual(point).slots

        lowered, steps = self._lowered(observed, state.shrinkage), state.steps_in_stage + 1
        is_still = old.distance(point) <= max(STILL, 10 * epsilon(lowered)) * norm(point.s)
        ends = is_still | (steps >= self.stage_steps)
        settled = stopping.is_at_rest(self, observed, state.residual, residual, lowered == state.shrinkage)
        shrinkage = jnp.where(ends, lowered, state.shrinkage)
        return State(point, residual, leading.v, shrinkage, jnp.where(ends, 0, steps), settled)

    def estimate(self, observed: Observations, state: State) -> Estimate:
        return Estimate(state.point, observed.like(state.residual), state.settled)

    def spectral_penalty(self, singular_values: Array) -> Array | None:
        return None if self.regularization is None else singular_values * self.regularization

    def _lowered(self, observed: Observations, shrinkage: Array) -> Array:
        lowered = jnp.where(shrinkage > epsilon(shrinkage) * observed.norm(), DECAY * shrinkage, 0)
        return jnp.maximum(lowered, 0 if self.regularization is None else self.regularization).astype(observed.dtype)
