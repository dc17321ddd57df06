"""Least squares by damped variable projection.

The longer factor V is eliminated exactly, and the shorter, orthonormal U takes Levenberg-Marquardt
steps on what is left. The Hessian is the Schur complement of the Gauss-Newton matrix of both factors.
"""

from collections.abc import Callable
from typing import ClassVar, NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
from jaxtyping import Array, Bool, Float, Int, PRNGKeyArray

from jaxcomp.backend.control import select
from jaxcomp.least_squares import fit_rows, row_inverses
from jaxcomp.least_squares.normal_equations import solve_damped
from jaxcomp.linalg import blocks, thin
from jaxcomp.linalg.scalars import divide, epsilon
from jaxcomp.linalg.svd import keep_leading
from jaxcomp.matrices.entries import Entries
from jaxcomp.matrices.low_rank import LowRank
from jaxcomp.matrices.observations import Observations
from jaxcomp.solvers.base import Estimate, Solver
from jaxcomp.solvers.message_passing.starts import least_squares
from jaxcomp.solvers.orientation import as_wide, is_tall
from jaxcomp.support import checks

# The reduced system is formed and factored up to this many unknowns. Tracks make it too
# ill-conditioned for conjugate gradients, which take over beyond.
MAX_DIRECT_UNKNOWNS = 1200
INNER_TOLERANCE = 1e-3
MAX_INNER_STEPS = 300

FIRST_DAMPING = 1e-4
MAX_DAMPING = 1e6
# Components held back at the start join in once a step gains less than this share of the residual.
STALLED = 0.01


class State(NamedTuple):
    u: Float[Array, "short rank"]  # orthonormal
    v: Float[Array, "long rank"]  # the best for u, with orthogonal columns that are zero past `active`
    residual: Float[Array, ""]
    damping: Float[Array, ""]
    active: Int[Array, ""]


class GaussNewton(Solver):
    """Least squares at a given rank, for data with hard local minima such as feature tracks.

    It starts from the default solver's beliefs, so one start mostly does. Restarts take turns between random factors
    and such beliefs.

    Attributes:
        sweeps: The most iterations of message passing that make the start, when `init` gives none.
    """

    max_steps: int = eqx.field(default=500, static=True, kw_only=True)
    sweeps: int = eqx.field(default=100, static=True, kw_only=True)

    starts_at_random: ClassVar[bool] = True
    is_least_squares: ClassVar[bool] = True
    can_unroll: ClassVar[bool] = False
    _keeps_blocks: ClassVar[bool] = True

    def __check_init__(self) -> None:
        checks.whole_number("sweeps", self.sweeps, least=0)

    def init(self, observed: Observations, rank: int, key: PRNGKeyArray, start: LowRank | None) -> State:
        if start is None:
            return self._cold_state(observed, rank, key, jnp.int32(0))
        return self._at(observed, start, jnp.int32(rank))

    def _cold_state(self, observed: Observations, rank: int, key: PRNGKeyArray, attempt: Int[Array, ""]) -> State:
        return self._at(observed, *least_squares.start(observed.unweighted(), rank, key, self.sweeps, attempt))

    def _at(self, observed: Observations, start: LowRank, active: Int[Array, ""]) -> State:
        short = start.svd().v if is_tall(observed) else start.svd().u
        return _eliminate(as_wide(observed), short, jnp.array(FIRST_DAMPING, observed.dtype), active)

    def step(self, observed: Observations, state: State) -> State:
        wide = as_wide(observed)
        rank = state.u.shape[1]
        direct = state.u.size <= MAX_DIRECT_UNKNOWNS
        solve = (_direct_solver if direct else _iterative_solver)(wide, state)
        gradient = wide.residual(LowRank(state.u, state.v)) @ state.v
        rounding = epsilon(state.u)

        def is_acceptable(trial: State) -> Bool[Array, ""]:
            # Close to the minimum the cost is flat to rounding, and steps still gain digits.
            return trial.residual <= state.residual + 4 * rounding * wide.norm()

        def attempt(damping: Array) -> State:
            moved = state.u + solve(gradient, damping)
            return _eliminate(wide, thin.qr(moved)[0], damping, state.active)

        untried = state._replace(residual=state.residual + jnp.inf, damping=state.damping / 10)
        trial = jax.lax.while_loop(
            lambda trial: ~is_acceptable(trial) & (trial.damping < MAX_DAMPING),
            lambda trial: attempt(10 * trial.damping),
            untried,
        )
        moved = select(is_acceptable(trial), trial, state)
        moved = moved._replace(damping=jnp.maximum(moved.damping / 10, rounding))

        is_stuck = (moved.residual > (1 - STALLED) * state.residual) & (moved.residual > 1e3 * rounding * wide.norm())
        widens = is_stuck & (state.active < rank)
        return jax.lax.cond(widens, lambda: _eliminate(wide, moved.u, moved.damping, jnp.int32(rank)), lambda: moved)

    def estimate(self, observed: Observations, state: State) -> Estimate:
        return Estimate(LowRank(state.v, state.u) if is_tall(observed) else LowRank(state.u, state.v))


def _active_columns(u: Array, active: Array) -> Array:
    return u * (jnp.arange(u.shape[1]) < active)[None]


def _eliminate(wide: Entries, u: Array, damping: Array, active: Array) -> State:
    """Solves for V, and rotates U to the singular vectors, so that damping can be set for each component."""
    v = fit_rows(wide.T, _active_columns(u, active))
    rotation = keep_leading(LowRank(jnp.eye(u.shape[1], dtype=u.dtype), v).svd(), active).u
    rotation = rotation + jnp.diag(jnp.arange(u.shape[1]) >= active)
    u, v = u @ rotation, v @ rotation
    return State(u, v, wide.residual(LowRank(u, v)).norm(), damping, active)


def _damping_scale(wide: Entries, state: State) -> Float[Array, " rank"]:
    """The typical diagonal of the Hessian for each component."""
    sizes = jnp.sum(state.v**2, 0)
    return wide.fraction * jnp.maximum(sizes, epsilon(sizes) ** 2 * sizes[0])


def _direct_solver(wide: Entries, state: State) -> Callable[[Array, Array], Array]:
    """Forms H = Σⱼ (Pⱼ − Pⱼ U (Uᵀ Pⱼ U)⁻¹ Uᵀ Pⱼ) ⊗ vⱼ vⱼᵀ, where Pⱼ keeps column j's observed rows."""
    u, v = _active_columns(state.u, state.active), state.v
    (rows, rank), ones = u.shape, wide.ones()
    inverses, ones_by_column = row_inverses(wide.T, u), ones.T

    def block_row(unit: Array) -> Array:
        in_row = ones_by_column @ unit[:, None]
        coupling = wide.sample(LowRank(u, in_row * (inverses @ (unit @ u))))
        return -coupling.row_grams(v)

    off_diagonal = jax.lax.map(block_row, jnp.eye(rows, dtype=u.dtype))
    hessian = off_diagonal.at[jnp.diag_indices(rows)].add(ones.row_grams(v))
    scale = _damping_scale(wide, state)
    # U's own span changes nothing. Penalising it keeps H invertible as the damping vanishes.
    hessian += (u @ u.T)[:, :, None, None] * jnp.diag(scale)[None, None]
    hessian = hessian.transpose(0, 2, 1, 3).reshape(rows * rank, rows * rank)

    def solve(gradient: Array, damping: Array) -> Array:
        root = blocks.cholesky(blocks.add_diagonal(hessian, damping * jnp.tile(scale, rows)))
        return jax.scipy.linalg.cho_solve((root, True), gradient.ravel()).reshape(rows, rank)

    return solve


def _iterative_solver(wide: Entries, state: State) -> Callable[[Array, Array], Array]:
    """The same H, never formed, is what the normal equations of both factors leave once V is eliminated."""
    per_size = divide(1, jnp.linalg.norm(state.v, axis=0))[None]
    u, v = _active_columns(state.u, state.active), state.v * per_size

    def solve(gradient: Array, damping: Array) -> Array:
        rhs, dampings = (gradient * per_size, jnp.zeros_like(v)), (damping * wide.fraction, 0)
        return solve_damped(wide, u, v, rhs, dampings, INNER_TOLERANCE, MAX_INNER_STEPS)[0] * per_size

    return solve
