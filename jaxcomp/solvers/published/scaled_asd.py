"""ScaledASD: Tanner and Wei's scaled alternating steepest descent."""

from jaxtyping import Array, PRNGKeyArray

from jaxcomp.least_squares import line_step
from jaxcomp.linalg.svd import divide_by_gram
from jaxcomp.matrices.entries import Entries
from jaxcomp.matrices.low_rank import LowRank
from jaxcomp.matrices.observations import Observations
from jaxcomp.solvers import starts
from jaxcomp.solvers.base import Estimate


class ScaledASD(starts.WithStart):
    """An exact line search in each factor in turn, along its gradient scaled by the other's inverse Gram matrix.

    Attributes:
        start: "balanced", a spectral start on lines of equal norm; "spectral"; or "random".
    """

    def init(self, observed: Observations, rank: int, key: PRNGKeyArray, start: LowRank | None) -> LowRank:
        point = starts.first_point(observed, rank, key, start, self.start)
        return LowRank(point.left, point.right)

    def step(self, observed: Observations, state: LowRank) -> LowRank:
        left = _descend(observed, state.left, state.right)
        return LowRank(left, _descend(observed.T, state.right, left))

    def estimate(self, observed: Observations, state: LowRank) -> Estimate:
        return Estimate(state)


def _descend(observed: Entries, own: Array, other: Array) -> Array:
    residual = observed.residual(LowRank(own, other))
    direction = divide_by_gram(residual @ other, other)
    return own + line_step(residual, LowRank(direction, other)) * direction
