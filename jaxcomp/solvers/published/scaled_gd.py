"""ScaledGD: Tong, Ma and Chi's scaled gradient descent."""

from typing import NamedTuple

import equinox as eqx
import jax.numpy as jnp
from jaxtyping import Array, ArrayLike, Float, PRNGKeyArray

from jaxcomp.backend.control import select
from jaxcomp.linalg.scalars import sqrt
from jaxcomp.linalg.svd import divide_by_gram
from jaxcomp.matrices.low_rank import LowRank
from jaxcomp.matrices.observations import Observations
from jaxcomp.solvers import starts
from jaxcomp.solvers.base import Estimate
from jaxcomp.support import checks

# The remedy for divergence in the MatrixIRLS paper's comparison: the step shrinks by this factor.
RETREAT = 1.5
# A residual this many times the lowest so far counts as divergence.
DIVERGING = 1.1


class Point(NamedTuple):
    matrix: LowRank
    residual: Array  # entry by entry


class State(NamedTuple):
    point: Point
    best: Point
    caution: Float[Array, ""]  # the share of the step size in use


class ScaledGD(starts.WithStart):
    """Gradient descent on both factors at once, each gradient scaled by the other's inverse Gram matrix.

    Attributes:
        step_size: η, in units of 1 / p, with p the observed fraction.
        safeguard: On divergence, go back to the best iterate with a shorter step.
        start: "balanced", a spectral start on lines of equal norm; "spectral"; or "random".
    """

    step_size: ArrayLike = eqx.field(default=0.5, kw_only=True)
    safeguard: bool = eqx.field(default=True, static=True, kw_only=True)

    def __check_init__(self) -> None:
        checks.in_range("step_size", self.step_size)

    def init(self, observed: Observations, rank: int, key: PRNGKeyArray, start: LowRank | None) -> State:
        svd = starts.first_point(observed, rank, key, start, self.start)
        root = sqrt(svd.s)[None]
        point = Point(LowRank(svd.u * root, svd.v * root), observed.residual(svd).slots)
        return State(point, point, jnp.ones((), observed.dtype))

    def step(self, observed: Observations, state: State) -> State:
        def size(point: Point) -> Array:
            return observed.like(point.residual).norm()

        retreats = self.safeguard & (size(state.point) > DIVERGING * size(state.best))
        old, caution = select(retreats, state.best, state.point), state.caution / jnp.where(retreats, RETREAT, 1)

        left, right = old.matrix.left, old.matrix.right
        descent = observed.like(old.residual) * (caution * self.step_size / observed.fraction)
        matrix = LowRank(left + divide_by_gram(descent @ right, right), right + divide_by_gram(descent.T @ left, left))
        new = Point(matrix, observed.residual(matrix).slots)
        return State(new, select(size(new) < size(state.best), new, state.best), caution)

    def estimate(self, observed: Observations, state: State) -> Estimate:
        return Estimate(state.point.matrix, observed.like(state.point.residual))
