"""GNMR: Zilber and Nadler (2022), "GNMR: A provable one-line algorithm for low rank matrix recovery"."""

from typing import ClassVar, NamedTuple

import equinox as eqx
from jaxtyping import ArrayLike, PRNGKeyArray

from jaxcomp.least_squares import minimum_norm_step
from jaxcomp.linalg.scalars import sqrt
from jaxcomp.linalg.svd import SVD
from jaxcomp.matrices.low_rank import LowRank
from jaxcomp.matrices.observations import Observations
from jaxcomp.solvers import starts
from jaxcomp.solvers.base import Estimate, LeastSquares
from jaxcomp.support import checks

# Each solve starts from the present factors, and need only shrink what they leave.
INNER_TOLERANCE = 1e-6


class State(NamedTuple):
    factors: LowRank  # U and V
    estimate: SVD


class GNMR(LeastSquares):
    """Gauss-Newton steps on both factors, each the least-norm solution of its problem. The best iterate is returned.

    A step fits A Vᵀ + U Bᵀ to Y + α U Vᵀ, and moves to (A, B) + (1 − α) (U, V) / 2.

    Attributes:
        alpha: α. 1 is the setting variant, which keeps the factors balanced, 0 the averaging and −1 the updating one.
        max_inner_steps: The most LSQR steps in each step.
    """

    max_steps: int = eqx.field(default=700, static=True, kw_only=True)
    alpha: ArrayLike = eqx.field(default=1.0, kw_only=True)
    max_inner_steps: int = eqx.field(default=300, static=True, kw_only=True)

    trusts_its_limit: ClassVar[bool] = False
    can_unroll: ClassVar[bool] = False
    _keeps_blocks: ClassVar[bool] = True

    def __check_init__(self) -> None:
        checks.in_range("alpha", self.alpha, -1, 1)
        checks.whole_number("max_inner_steps", self.max_inner_steps)

    def init(self, observed: Observations, rank: int, key: PRNGKeyArray, start: LowRank | None) -> State:
        svd = starts.first_point(observed, rank, key, start)
        root = sqrt(svd.s)[None]
        return State(LowRank(svd.u * root, svd.v * root), svd)

    def step(self, observed: Observations, state: State) -> State:
        u, v, kept = state.factors.left, state.factors.right, (1 - self.alpha) / 2
        a, b = minimum_norm_step(
            observed + observed.sample(state.factors) * self.alpha,
            u,
            v,
            scaling="blocks",
            start=((1 - kept) * u, (1 - kept) * v),
            tolerance=INNER_TOLERANCE,
            max_steps=self.max_inner_steps,
        )
        linearised = LowRank(a - self.alpha * u, v) + LowRank(u, b)
        return State(LowRank(kept * u + a, kept * v + b), linearised.svd().truncate(u.shape[1]))

    def estimate(self, observed: Observations, state: State) -> Estimate:
        return Estimate(state.estimate)
