"""RTRMC 2p: Boumal and Absil (2015), "Low-rank matrix completion via preconditioned optimization on the Grassmann
manifold".

The unknown is the span of the shorter factor U, and the other is fitted to it. At X = U Σ Vᵀ a change H of U is kept
as H Σ. In that variable the paper's preconditioner is the identity, and its trust region is a ball.
"""

import math
from collections.abc import Callable
from typing import ClassVar, NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
from jaxtyping import Array, Bool, Float, PRNGKeyArray

from jaxcomp.backend.control import select
from jaxcomp.least_squares import fit_rows, row_inverses
from jaxcomp.linalg import blocks
from jaxcomp.linalg.scalars import divide, epsilon, norm
from jaxcomp.linalg.svd import orthonormal
from jaxcomp.linalg.trust_region import ACCEPTABLE, LOOSEST, next_radius, truncated_cg
from jaxcomp.matrices.entries import Entries
from jaxcomp.matrices.low_rank import LowRank
from jaxcomp.matrices.observations import Observations
from jaxcomp.solvers import starts
from jaxcomp.solvers.base import Estimate
from jaxcomp.solvers.orientation import as_wide, is_tall
from jaxcomp.solvers.published import descent
from jaxcomp.support import checks

MAX_REJECTIONS = 20  # in one step, by when the radius has shrunk by 1e-12


class State(NamedTuple):
    point: descent.Point  # of the matrix with the shorter side first
    radius: Float[Array, ""]
    largest_radius: Float[Array, ""]


class RTRMC(starts.WithStart):
    """Newton's method in a trust region, on the subspace of the shorter side.

    Attributes:
        start: "balanced", a spectral start on lines of equal norm; "spectral", as in the paper; or "random".
        max_inner_steps: The most conjugate-gradient steps for each trial step.
    """

    max_steps: int = eqx.field(default=400, static=True, kw_only=True)
    max_inner_steps: int = eqx.field(default=500, static=True, kw_only=True)

    can_unroll: ClassVar[bool] = False
    _keeps_blocks: ClassVar[bool] = True

    def __check_init__(self) -> None:
        checks.whole_number("max_inner_steps", self.max_inner_steps)

    def init(self, observed: Observations, rank: int, key: PRNGKeyArray, start: LowRank | None) -> State:
        svd = starts.first_point(observed, rank, key, start, self.start)
        point = _fit(observed.T, svd.v) if is_tall(observed) else _fit(observed, svd.u)
        diameter = point.svd.s[0] * math.sqrt(rank) * math.pi / 2  # of the Grassmann manifold
        return State(point, diameter / 8, diameter)

    def step(self, observed: Observations, state: State) -> State:
        """Trial steps until one is accepted."""
        wide, old = as_wide(observed), state.point
        downhill, hessian = newton_system(wide, old)
        # It falls with the gradient, which makes the convergence quadratic.
        tolerance = jnp.clip(norm(downhill) / wide.norm(), epsilon(downhill) ** 0.5, LOOSEST)
        slack = descent.rounding(wide, old.cost)

        def attempt(carry: tuple[State, Array, Array]) -> tuple[State, Bool[Array, ""], Array]:
            radius = carry[0].radius
            step = truncated_cg(hessian, downhill, radius, tolerance, self.max_inner_steps)
            new = _fit(wide, orthonormal(old.svd.u + divide(step.move, old.svd.s[None])))
            share = divide(old.cost - new.cost + slack, step.gain + slack)
            radius = jnp.minimum(next_radius(radius, share, step.is_at_edge), state.largest_radius)
            is_accepted = share > ACCEPTABLE
            return State(select(is_accepted, new, old), radius, state.largest_radius), is_accepted, carry[2] + 1

        untried = state, jnp.array(False), jnp.int32(0)
        return jax.lax.while_loop(lambda carry: ~carry[1] & (carry[2] < MAX_REJECTIONS), attempt, untried)[0]

    def estimate(self, observed: Observations, state: State) -> Estimate:
        matrix = LowRank(state.point.svd.left, state.point.svd.right)
        return Estimate(matrix.T if is_tall(observed) else matrix)


def _fit(wide: Entries, u: Float[Array, "short rank"]) -> descent.Point:
    return descent.Point.at(wide, LowRank(u, fit_rows(wide.T, u)).svd())


def newton_system(wide: Entries, point: descent.Point) -> tuple[Array, Callable[[Array], Array]]:
    """The negative gradient and the exact Hessian, both in the variable H Σ."""
    u, v, per_size = point.svd.u, point.svd.v, divide(1, point.svd.s)[None]
    residual = wide.like(point.residual)
    by_column = residual.T
    inverses = row_inverses(by_column, u)

    def across(matrix: Array) -> Array:
        return matrix - u @ (u.T @ matrix)

    def hessian(a: Array) -> Array:
        # How the fitted factor V Σ follows.
        b = blocks.apply(inverses, by_column @ (a * per_size) - by_column.normal(v, u, jnp.zeros_like(v), a)[0])
        return across(wide.normal(u, v, a, b)[0] - residual @ (b * per_size))

    return across(residual @ v), hessian
