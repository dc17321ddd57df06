"""LMaFit: Wen, Yin and Zhang's nonlinear successive over-relaxation."""

from typing import NamedTuple

import jax.numpy as jnp
from jaxtyping import Array, Float, PRNGKeyArray

from jaxcomp.backend.control import select, when
from jaxcomp.least_squares import SparsePlusLowRank
from jaxcomp.linalg.scalars import divide, epsilon
from jaxcomp.linalg.svd import orthonormal
from jaxcomp.matrices.low_rank import LowRank
from jaxcomp.matrices.observations import Observations
from jaxcomp.solvers import starts
from jaxcomp.solvers.base import Estimate

SLOW = 0.7  # a step that keeps this share of the residual asks for more relaxation


class State(NamedTuple):
    matrix: LowRank
    residual: Array  # entry by entry
    relaxation: Float[Array, ""]  # ω
    increment: Float[Array, ""]  # δ


class LMaFit(starts.WithStart):
    """Alternating least squares against the full matrix X + ω P_Ω(Y − X), with ω raised while that helps.

    Attributes:
        start: "balanced", a spectral start on lines of equal norm; "spectral"; or "random".
    """

    def init(self, observed: Observations, rank: int, key: PRNGKeyArray, start: LowRank | None) -> State:
        point = starts.first_point(observed, rank, key, start, self.start)
        # The method's first step from zero has ω = 1, and so lacks the spectral start's factor of 1 / p.
        matrix = LowRank(point.u, point.v * point.s[None] * (observed.fraction if start is None else 1))
        one = jnp.ones((), observed.dtype)
        return State(matrix, observed.residual(matrix).slots, one, one)

    def step(self, observed: Observations, state: State) -> State:
        before = observed.like(state.residual)

        def relax(state: State) -> State:
            filled = SparsePlusLowRank(before * state.relaxation, state.matrix)
            left = orthonormal(filled @ orthonormal(state.matrix.right))
            matrix = LowRank(left, filled.T @ left)
            return state._replace(matrix=matrix, residual=observed.residual(matrix).slots)

        new = relax(state)
        after = observed.like(new.residual).norm()
        increment = jnp.maximum(state.increment, (state.relaxation - 1) / 4)
        bolder = new._replace(relaxation=state.relaxation + increment, increment=increment)
        new = select(divide(after, before.norm()) > SLOW, bolder, new)

        # ω = 1 never raises the residual, so a step that did not clearly lower it is taken again with that.
        overshot = (after > (1 - 10 * epsilon(after)) * before.norm()) & (state.relaxation > 1)
        careful = 0.1 * jnp.maximum(state.relaxation - 1, state.increment)
        plain = state._replace(relaxation=jnp.ones_like(after), increment=careful)
        return when(overshot, lambda _: relax(plain), new)

    def estimate(self, observed: Observations, state: State) -> Estimate:
        return Estimate(state.matrix, observed.like(state.residual))
