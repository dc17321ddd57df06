"""R3MC: Mishra and Sepulchre (2014), "R3MC: A Riemannian three-factor algorithm for low-rank matrix completion".

A point is U R Vᵀ, turned after each step so that R is the diagonal Σ. That solves the paper's Lyapunov equations
entry by entry. A direction (ξ_U, ξ_R, ξ_V) is kept in a `Tangent` as left = ξ_U Σ, core = ξ_R and right = ξ_V Σ,
whose plain inner product is then the paper's metric. Unlike in `geometry`, Uᵀ left is not zero.
"""

from typing import ClassVar, Literal, NamedTuple

import equinox as eqx
import jax.numpy as jnp
from jaxtyping import Array, ArrayLike, Bool, Float, PRNGKeyArray

from jaxcomp.backend.control import when
from jaxcomp.geometry import Tangent, inner
from jaxcomp.least_squares import line_step
from jaxcomp.linalg.backtracking import backtrack
from jaxcomp.linalg.scalars import divide
from jaxcomp.linalg.svd import SVD, keep_leading, svd_of_matrix, svd_of_product
from jaxcomp.matrices.low_rank import LowRank
from jaxcomp.matrices.observations import Observations
from jaxcomp.solvers import starts, stopping
from jaxcomp.solvers.base import Estimate, LeastSquares
from jaxcomp.solvers.published import descent
from jaxcomp.support import checks

RULES = {"fletcher-reeves": descent.fletcher_reeves, "polak-ribiere": descent.polak_ribiere}


class State(NamedTuple):
    search: descent.State
    settled: Bool[Array, ""]


class R3MC(LeastSquares):
    """Conjugate gradients on three factors, in a metric that scales each by the others.

    Attributes:
        beta: The rule of conjugation. "polak-ribiere" takes fewer steps, and needs more entries.
        rank_update: Begin at rank 1, and add the residual's leading singular triplet whenever a stage ends.
            That suits ill-conditioned matrices.
        stage_tolerance: A stage ends once a step changes the residual's norm by less than this share.
    """

    beta: Literal["fletcher-reeves", "polak-ribiere"] = eqx.field(default="fletcher-reeves", static=True, kw_only=True)
    rank_update: bool = eqx.field(default=False, static=True, kw_only=True)
    stage_tolerance: ArrayLike = eqx.field(default=1e-4, kw_only=True)

    can_unroll: ClassVar[bool] = False  # its directions depend on singular vectors, which ties leave undefined

    def __check_init__(self) -> None:
        checks.one_of("beta", self.beta, *RULES)
        checks.in_range("stage_tolerance", self.stage_tolerance, 0, 1)

    def init(self, observed: Observations, rank: int, key: PRNGKeyArray, start: LowRank | None) -> State:
        svd = starts.first_point(observed, rank, key, start)
        if start is None:
            rank = 1 if self.rank_update else rank
            svd = keep_leading(svd._replace(s=svd.s * observed.fraction), rank)  # the method starts from P_Ω(Y) itself
        return State(descent.State.first(descent.Point.at(observed, svd), rank, key), jnp.array(False))

    def step(self, observed: Observations, state: State) -> State:
        def update_rank(search: descent.State) -> descent.State:
            steepest = descent.steepest_components(observed.like(search.point.residual), search, 1)
            return descent.grown(observed, search, steepest)

        search = state.search
        if self.rank_update:
            search = when(search.has_stalled(self.stage_tolerance), update_rank, search)
        search = _conjugate_step(observed, search, self.beta)
        before, after = state.search.point.residual, search.point.residual
        return State(search, stopping.is_at_rest(self, observed, before, after, search.has_full_rank))

    def estimate(self, observed: Observations, state: State) -> Estimate:
        return Estimate(state.search.point.svd, observed.like(state.search.point.residual), state.settled)


def _conjugate_step(observed: Observations, search: descent.State, rule: str) -> descent.State:
    old, residual = search.point.svd, observed.like(search.point.residual)
    times_v = residual @ old.v
    gradient = -horizontal(old, Tangent(old.u.T @ times_v, times_v, residual.T @ old.u))
    direction = descent.conjugate(gradient, search, RULES[rule](gradient, search))
    velocity = LowRank(direction.left + old.u @ direction.core, old.v) + LowRank(old.u, direction.right)
    length = line_step(residual, velocity)
    inputs = observed, search, direction * length, length * inner(gradient, direction)
    new, turn = backtrack(_armijo, inputs, observed.dtype)

    def transport(tangent: Tangent) -> Tangent:
        left, right = (divide(part, old.s[None]) for part in (tangent.left, tangent.right))
        turned = Tangent(turn.u.T @ tangent.core @ turn.v, left @ turn.left, right @ turn.v * turn.s[None])
        return horizontal(new.svd, turned)

    return search.moved(new, transport(gradient), transport(direction), inner(gradient, gradient))


def _armijo(inputs: tuple, share: Array) -> tuple[tuple[descent.Point, SVD], Bool[Array, ""]]:
    """Retracts each factor on its own. With the point comes the SVD of its R, by which it was turned."""
    observed, search, move, slope = inputs
    old = search.point.svd
    per_size = divide(share, old.s)[None]
    u, v = _polar(old.u + move.left * per_size), _polar(old.v + move.right * per_size)
    turn = keep_leading(svd_of_matrix(jnp.diag(old.s) + share * move.core), search.rank)
    new = descent.Point.at(observed, SVD(u @ turn.u, turn.s, turn.vt @ v.T))
    return (new, turn), descent.passes_armijo(observed, search.point, new, share * slope)


def _polar(columns: Float[Array, "lines rank"]) -> Float[Array, "lines rank"]:
    u, _, vt = svd_of_product(columns, jnp.eye(columns.shape[1], dtype=columns.dtype))
    return u @ vt


def horizontal(point: SVD, direction: Tangent) -> Tangent:
    """Projects on the directions that keep U and V orthonormal, then removes those that only turn the factors."""
    s_row, s_col = point.s[:, None], point.s[None]
    inverse = divide(1, s_row**2 + s_col**2)
    along_u, along_v, core = point.u.T @ direction.left, point.v.T @ direction.right, direction.core
    # The skew matrices Uᵀ ξ_U and Vᵀ ξ_V that the first projection leaves.
    spin_u, spin_v = ((s_col * along - s_row * along.T) * inverse for along in (along_u, along_v))

    # The coupled equations for the turn (U Θ_U, Σ Θ_V − Θ_U Σ, V Θ_V) that is closest to the direction.
    pull_u = spin_u - (s_col * core - s_row * core.T) * inverse
    pull_v = spin_v + (s_row * core - s_col * core.T) * inverse
    coupling = s_row * s_col * inverse
    turn_u, turn_v = ((a + coupling * b) / (2 - 2 * coupling**2) for a, b in ((pull_u, pull_v), (pull_v, pull_u)))
    return Tangent(
        core - (s_row * turn_v - turn_u * s_col),
        direction.left + point.u @ ((spin_u - turn_u) * s_col - along_u),
        direction.right + point.v @ ((spin_v - turn_v) * s_col - along_v),
    )
