"""Singular value projection, as in Jain and Netrapalli, "Fast Exact Matrix Completion with Finite Samples"."""

from typing import ClassVar, NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
from jaxtyping import Array, ArrayLike, Bool, Float, Int, PRNGKeyArray

from jaxcomp.backend.control import select
from jaxcomp.least_squares import SparsePlusLowRank
from jaxcomp.linalg.backtracking import backtrack
from jaxcomp.linalg.scalars import epsilon
from jaxcomp.linalg.svd import SVD, keep_leading
from jaxcomp.matrices.low_rank import LowRank
from jaxcomp.matrices.observations import Observations
from jaxcomp.solvers import starts
from jaxcomp.solvers.base import Estimate, Solver
from jaxcomp.support import checks

SPARE_COLUMNS = 2  # of the subspace iteration
RECOVERY = 1.1  # of a step size that the safeguard has cut, in each step


class State(NamedTuple):
    point: SVD
    residual: Array  # entry by entry
    leading: SVD  # of the last matrix that was projected, with spare triplets
    caution: Float[Array, ""]  # the share of the step size in use
    parts_used: Int[Array, ""]
    key: PRNGKeyArray


class SVP(Solver):
    """Projected gradient descent from zero: X ← P_rank(X + P_Ω(Y − X) / p) (Algorithm 1).

    The paper's step diverges on an ill-conditioned matrix, or on very few entries, and the status says so.

    Attributes:
        step_size: In units of 1 / p, with p the observed fraction.
        safeguard: Halve the step size for as long as the step would raise the residual.
        fresh_samples: Split the entries at random into this many parts, and use the next for each step.
        svd_passes: Warm-started subspace iterations for each projection.
    """

    step_size: ArrayLike = eqx.field(default=1.0, kw_only=True)
    safeguard: bool = eqx.field(default=False, static=True, kw_only=True)
    fresh_samples: int = eqx.field(default=1, static=True, kw_only=True)
    svd_passes: int = eqx.field(default=2, static=True, kw_only=True)

    is_least_squares: ClassVar[bool] = True

    def __check_init__(self) -> None:
        checks.in_range("step_size", self.step_size)
        checks.whole_number("fresh_samples", self.fresh_samples)
        checks.whole_number("svd_passes", self.svd_passes)

    def init(self, observed: Observations, rank: int, key: PRNGKeyArray, start: LowRank | None) -> State:
        guess = starts.random(observed, min(rank + SPARE_COLUMNS, *observed.shape), key)
        leading = SVD(guess.left, guess.left[0], guess.right.T)
        point = keep_leading(leading.truncate(rank), 0) if start is None else start.svd()
        residual = observed if start is None else observed.residual(point)
        return State(point, residual.slots, leading, jnp.ones((), observed.dtype), jnp.int32(0), key)

    def step(self, observed: Observations, state: State) -> State:
        return self._step_at_rank(observed, state, jnp.int32(len(state.point.s)))

    def estimate(self, observed: Observations, state: State) -> Estimate:
        return Estimate(state.point, observed.like(state.residual))

    def _step_at_rank(self, observed: Observations, state: State, rank: Array, is_fresh: ArrayLike = True) -> State:
        inputs = self, observed, state, rank, jnp.asarray(is_fresh)
        if not self.safeguard:
            return _descend(inputs, jnp.ones((), observed.dtype))[0]
        state = backtrack(_descend, inputs, observed.dtype)
        return state._replace(caution=jnp.minimum(RECOVERY * state.caution, 1))


def _descend(inputs: tuple, share: Array) -> tuple[State, Bool[Array, ""]]:
    """A step with that share of the current step size, and whether it kept the residual from rising."""
    solver, observed, state, rank, is_fresh = inputs
    descent = before = observed.like(state.residual)
    if (parts := solver.fresh_samples) > 1:
        part = before.part(jax.random.fold_in(state.key, 1), state.parts_used % parts, parts) * parts
        descent = select(is_fresh, part, before)
    caution = share * state.caution
    length = caution * solver.step_size / observed.fraction
    moved = SparsePlusLowRank(descent * length, LowRank(state.point.left, state.point.right))
    leading = starts.leading_triplets(moved, state.leading.v, solver.svd_passes)

    point = keep_leading(leading.truncate(len(state.point.s)), rank)
    after = observed.residual(point)
    descends = after.norm() <= before.norm() + 10 * epsilon(share) * observed.norm()
    return State(point, after.slots, leading, caution, state.parts_used + is_fresh, state.key), descends
