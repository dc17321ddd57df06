"""HM-IRLS: Kümmerle and Sigl (2018), "Harmonic Mean Iteratively Reweighted Least Squares for Low-Rank Matrix Recovery".

The inverse of its weight operator is Z ↦ (U G Uᵀ Z + Z V G Vᵀ) / 2, with G = (Σ² + ε²)^(1 − p/2). By Woodbury's
identity, the interpolant of least weight is then a ridge fit A Vᵀ + U Bᵀ with the data written in.
"""

from typing import ClassVar, NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
from jaxtyping import Array, ArrayLike, Float, PRNGKeyArray

from jaxcomp.least_squares import SparsePlusLowRank
from jaxcomp.least_squares.normal_equations import Pair, solve_penalized
from jaxcomp.linalg.scalars import divide, epsilon
from jaxcomp.linalg.svd import SVD
from jaxcomp.linalg.trees import add_scaled
from jaxcomp.matrices.low_rank import LowRank
from jaxcomp.matrices.observations import Observations
from jaxcomp.solvers import starts
from jaxcomp.solvers.base import Estimate, Solver
from jaxcomp.support import checks
from jaxcomp.weights import shrink_to_tail

SVD_PASSES = 8
INNER_TOLERANCE = 1e-6
MAX_INNER_STEPS = 500


class State(NamedTuple):
    leading: SVD  # of the iterate: `rank` triplets and the spare ones
    smoothing: Float[Array, ""]  # ε
    estimate: SVD


class HMIRLS(Solver):
    """IRLS for the Schatten-p quasi-norm, whose weight is the harmonic mean of those of the two sides.

    The estimate is the iterate's best approximation of the given rank.

    Attributes:
        p: From 0, the log-determinant, to 1, the nuclear norm. The order of convergence is 2 − p.
        spare_rank: The weights use this many singular values beyond the rank. The paper uses all.
    """

    max_steps: int = eqx.field(default=400, static=True, kw_only=True)
    p: ArrayLike = eqx.field(default=0.5, kw_only=True)
    spare_rank: int = eqx.field(default=5, static=True, kw_only=True)

    _keeps_blocks: ClassVar[bool] = True

    def __check_init__(self) -> None:
        checks.in_range("p", self.p, 0, 1)
        checks.whole_number("spare_rank", self.spare_rank)

    def init(self, observed: Observations, rank: int, key: PRNGKeyArray, start: LowRank | None) -> State:
        columns = min(rank + self.spare_rank, *observed.shape)
        guess = jax.random.normal(key, (observed.shape[1], columns), observed.dtype)
        return _reweigh(observed, starts.zero(observed, rank) if start is None else start, guess, jnp.inf, rank)

    def step(self, observed: Observations, state: State) -> State:
        u, s, v = state.leading.u, state.leading.s, state.leading.v
        relief = jnp.expm1((1 - self.p / 2) * jnp.log1p(divide(s, state.smoothing) ** 2))  # G / ε^(2 − p) − 1
        ridge = 2 / jnp.maximum(relief, epsilon(s) ** 0.5)

        def penalty(pair: Pair) -> Pair:
            return pair[0] * ridge[None], pair[1] * ridge[None]

        # The solve is for a correction to the last iterate, less what the ridge would take from it anyway.
        sizes = (s * observed.fraction / (2 * observed.fraction + ridge))[None]
        guess, misfit = (u * sizes, v * sizes), observed.residual(LowRank(2 * u * sizes, v))
        rhs = add_scaled((misfit @ v, misfit.T @ u), -1, penalty(guess))
        correction = solve_penalized(observed, u, v, rhs, penalty, ridge, INNER_TOLERANCE, MAX_INNER_STEPS)
        a, b = add_scaled(guess, 1, correction)
        return _reweigh(observed, LowRank(a, v) + LowRank(u, b), v, state.smoothing, len(state.estimate.s))

    def estimate(self, observed: Observations, state: State) -> Estimate:
        return Estimate(state.estimate)


def _reweigh(observed: Observations, fit: LowRank, guess: Array, smoothing: ArrayLike, rank: int) -> State:
    leading = starts.leading_triplets(SparsePlusLowRank(observed.residual(fit), fit), guess, SVD_PASSES)
    smoothing = jnp.maximum(shrink_to_tail(smoothing, leading.s, rank), 4 * epsilon(leading.s) * leading.s[0])
    return State(leading, smoothing, leading.truncate(rank))
