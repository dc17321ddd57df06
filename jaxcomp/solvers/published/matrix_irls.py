"""MatrixIRLS: Kümmerle and Mayrink Verdun (2021), "A Scalable Second Order Method for Ill-Conditioned
Matrix Completion from Few Samples"."""

from typing import ClassVar, NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
from jaxtyping import Array, ArrayLike, Bool, Float, PRNGKeyArray

from jaxcomp.backend.control import select
from jaxcomp.least_squares import SparsePlusLowRank, weighted_step
from jaxcomp.linalg.scalars import epsilon
from jaxcomp.linalg.svd import SVD, keep_leading
from jaxcomp.matrices.low_rank import LowRank
from jaxcomp.matrices.observations import Observations
from jaxcomp.solvers import starts
from jaxcomp.solvers.base import Estimate, Solver
from jaxcomp.support import checks
from jaxcomp.weights import TwoSided, shrink_to_tail

STALLED = 0.05  # ε has stalled when σ_{rank+1} is within this share of it
# Once a step changes the residual by less than this share of it, the data count as noisy.
STILL = 1e-3


class State(NamedTuple):
    leading: SVD  # of the iterate X: `rank` triplets and the spare ones
    smoothing: Float[Array, ""]  # ε
    tangent_part: LowRank  # of X, which warm-starts the next solve
    estimate: SVD
    residual: Array  # of the estimate, entry by entry
    is_polishing: Bool[Array, ""]
    movement: Float[Array, ""] | None  # of the tangent part, relative


class MatrixIRLS(Solver):
    """Iteratively reweighted least squares on a smoothed log-determinant, for ill-conditioned matrices.

    The iterate is a sparse matrix plus a tangent vector, and the estimate is its best approximation of
    the given rank. `push=1, polish=False` is the paper's Algorithm 1, and its experiments add
    `inner_tolerance=1e-5 / κ, movement=1e-9`.

    Attributes:
        p: 0 for the log-determinant, or up to 1 for the Schatten-p quasi-norm.
        regularization: λ. Each step then minimises λ ⟨X, W X⟩ + ‖P_Ω X − Y‖², and does not interpolate.
        push: Multiplies ε when it stalls. That activates a spare component, which frees one that has
            been caught on a few lines.
        polish: Without regularization, end at the least-squares fit of that rank if a residual is left.
        spare_rank: How far the number of singular values above ε may exceed the rank.
        svd_passes: Warm-started subspace iterations for the singular vectors in each step.
        inner_tolerance: The reduction that conjugate gradients must reach in each step.
        max_inner_steps: The most conjugate-gradient steps in each step.
        movement: The paper's stopping rule: stop once a step moves the iterate by less than this share of its norm.
    """

    max_steps: int = eqx.field(default=400, static=True, kw_only=True)
    p: ArrayLike = eqx.field(default=0.0, kw_only=True)
    regularization: ArrayLike | None = eqx.field(default=None, kw_only=True)
    push: ArrayLike = eqx.field(default=0.8, kw_only=True)
    polish: bool = eqx.field(default=True, static=True, kw_only=True)
    spare_rank: int = eqx.field(default=5, static=True, kw_only=True)
    svd_passes: int = eqx.field(default=8, static=True, kw_only=True)
    inner_tolerance: ArrayLike = eqx.field(default=1e-2, kw_only=True)
    max_inner_steps: int = eqx.field(default=500, static=True, kw_only=True)
    movement: ArrayLike | None = eqx.field(default=None, kw_only=True, metadata={"formerly": None})

    takes_weights: ClassVar[bool] = False  # its step relies on P_Ω P_Ω* = I
    _keeps_blocks: ClassVar[bool] = True

    @property
    def is_least_squares(self) -> bool:  # type: ignore[override]
        return self.polish and self.regularization is None

    def __check_init__(self) -> None:
        for name in ("p", "push", "inner_tolerance"):
            checks.in_range(name, getattr(self, name), 0, 1)
        checks.in_range("regularization", 0 if self.regularization is None else self.regularization)
        checks.in_range("movement", 0 if self.movement is None else self.movement, 0, 1)
        for name in ("spare_rank", "svd_passes", "max_inner_steps"):
            checks.whole_number(name, getattr(self, name))

    def init(self, observed: Observations, rank: int, key: PRNGKeyArray, start: LowRank | None) -> State:
        """With W = I the first iterate is P_Ω(Y): the start, zero by default, with the data written in."""
        columns = min(rank + self.spare_rank, *observed.shape)
        start = starts.zero(observed, rank) if start is None else start
        guess = jax.random.normal(key, (observed.shape[1], columns), observed.dtype)
        leading = starts.leading_triplets(SparsePlusLowRank(observed.residual(start), start), guess, starts.COLD_PASSES)
        smoothing = jnp.maximum(shrink_to_tail(jnp.inf, leading.s, rank), self._least_smoothing(leading))
        estimate, tangent_part = leading.truncate(rank), starts.with_columns(start, 2 * columns)
        residual, movement = observed.residual(estimate), None if self.movement is None else jnp.ones_like(smoothing)
        return State(leading, smoothing, tangent_part, estimate, residual.slots, jnp.array(False), movement)

    def step(self, observed: Observations, state: State) -> State:
        """One pass of Algorithm 1. With ε at rounding level and no spare components it is a Gauss-Newton step."""
        rank = len(state.estimate.s)
        point = select(state.is_polishing, keep_leading(state.leading, rank), state.leading)
        iterate = weighted_step(
            observed,
            TwoSided(point, state.smoothing, self.p),
            0.0 if self.regularization is None else self.regularization,
            start=state.tangent_part,
            tolerance=self.inner_tolerance,
            max_steps=self.max_inner_steps,
        )
        leading = starts.leading_triplets(iterate, state.leading.v, self.svd_passes)
        estimate = leading.truncate(rank)
        residual = observed.residual(estimate)
        is_still = (residual - observed.like(state.residual)).norm() < STILL * residual.norm()
        is_polishing = state.is_polishing | (self.is_least_squares & is_still)

        has_stalled = jnp.abs(shrink_to_tail(jnp.inf, leading.s, rank) - state.smoothing) < STALLED * state.smoothing
        smoothing = shrink_to_tail(state.smoothing, leading.s, rank) * jnp.where(has_stalled, self.push, 1)
        smoothing = jnp.maximum(jnp.where(is_polishing, 0, smoothing), self._least_smoothing(leading))
        smoothing, tangent_part = smoothing.astype(observed.dtype), iterate.low_rank
        movement = None if self.movement is None else state.tangent_part.distance(tangent_part, relative=True)
        return State(leading, smoothing, tangent_part, estimate, residual.slots, is_polishing, movement)

    def estimate(self, observed: Observations, state: State) -> Estimate:
        settled = None if state.movement is None else state.movement <= self.movement  # type: ignore[operator]
        return Estimate(state.estimate, observed.like(state.residual), settled)

    def _least_smoothing(self, leading: SVD) -> Array:
        """Rounding level, or the ε at which λ W balances the data: below it the singular vectors would freeze."""
        rounding = 4 * epsilon(leading.s) * leading.s[0]
        if self.regularization is None:
            return rounding
        balanced = jnp.maximum(self.regularization, rounding**2) ** (1 / (2 - self.p))
        return jnp.maximum(rounding, balanced).astype(rounding.dtype)
