"""NIHT: Tanner and Wei's normalised iterative hard thresholding."""

from typing import NamedTuple

import equinox as eqx
import jax
from jaxtyping import Array, Float, PRNGKeyArray

from jaxcomp.least_squares import SparsePlusLowRank, line_step
from jaxcomp.linalg.svd import SVD
from jaxcomp.matrices.low_rank import LowRank
from jaxcomp.matrices.observations import Observations
from jaxcomp.solvers import starts
from jaxcomp.solvers.base import Estimate, LeastSquares
from jaxcomp.solvers.published import svp
from jaxcomp.support import checks


class State(NamedTuple):
    point: SVD
    guess: Float[Array, "cols columns"]  # of the next right singular vectors, with spare ones


class NIHT(LeastSquares):
    """SVP whose step size is exact for the part of the gradient in the current column space.

    Attributes:
        svd_passes: Warm-started subspace iterations for each projection.
    """

    svd_passes: int = eqx.field(default=2, static=True, kw_only=True)

    def __check_init__(self) -> None:
        checks.whole_number("svd_passes", self.svd_passes)

    def init(self, observed: Observations, rank: int, key: PRNGKeyArray, start: LowRank | None) -> State:
        point = starts.first_point(observed, rank, key, start)
        if start is None:
            point = point._replace(s=point.s * observed.fraction)  # the method thresholds P_Ω(Y) itself
        shape = observed.shape[1], min(rank + svp.SPARE_COLUMNS, *observed.shape)
        return State(point, jax.random.normal(key, shape, observed.dtype).at[:, :rank].set(point.v))

    def step(self, observed: Observations, state: State) -> State:
        point = state.point
        residual = observed.residual(point)
        length = line_step(residual, LowRank(point.u, residual.T @ point.u))
        moved = SparsePlusLowRank(residual * length, LowRank(point.left, point.right))
        leading = starts.leading_triplets(moved, state.guess, self.svd_passes)
        return State(leading.truncate(len(point.s)), leading.v)

    def estimate(self, observed: Observations, state: State) -> Estimate:
        return Estimate(state.point)
