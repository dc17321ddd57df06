"""IRLS-p and Structured IRLS: Adams, Kassab and Needell, "An Adaptation for Iterative Structured Matrix
Completion", equation 6 and Algorithm 1. Dense by definition."""

from typing import NamedTuple

import equinox as eqx
import jax.numpy as jnp
from jaxtyping import Array, ArrayLike, Float, PRNGKeyArray

from jaxcomp import weights
from jaxcomp.linalg.cg import conjugate_gradient
from jaxcomp.linalg.scalars import epsilon
from jaxcomp.linalg.svd import SVD, svd_of_matrix
from jaxcomp.matrices.low_rank import LowRank
from jaxcomp.matrices.observations import Observations
from jaxcomp.solvers.base import Estimate, Solver
from jaxcomp.solvers.published import dense
from jaxcomp.support import checks

INNER_TOLERANCE = 1e-6
MAX_INNER_STEPS = 200
DEFAULT_ALPHA = 0.3
FASTEST_DECAY = 0.1  # of γ in one step, where it follows the singular values


class State(NamedTuple):
    table: dense.Table
    matrix: Float[Array, "rows cols"]
    svd: SVD
    smoothing: Float[Array, ""]  # γ
    entry_smoothing: Float[Array, ""]  # ε
    estimate: LowRank
    change: Float[Array, ""]


class IRLS(Solver):
    """Minimises Tr(W XᵀX) over the missing entries, with W = (XᵀX + γ I)^(p/2 − 1) from the last iterate.

    The result is the last iterate at the given rank. It stops once the iterate moves by less than `tolerance`.

    Attributes:
        p: From 0, the log-determinant, to 1, the nuclear norm.
        decay: γ is decayᵏ at step k: the paper has 0.5. None lets γ follow σ²_{rank+1}, which cannot
            shrink too fast for the iterate to keep up.
    """

    p: ArrayLike = eqx.field(default=1.0, kw_only=True)
    decay: ArrayLike | None = eqx.field(default=None, kw_only=True)

    def __check_init__(self) -> None:
        checks.in_range("p", self.p, 0, 1)
        checks.in_range("decay", 0 if self.decay is None else self.decay, 0, 1)

    def init(self, observed: Observations, rank: int, key: PRNGKeyArray, start: LowRank | None) -> State:
        table, one = dense.tabulate(self, observed), jnp.ones((), observed.dtype)
        matrix = table.first_iterate(start)
        return self._reweigh(table, matrix, rank, one, one, one, FASTEST_DECAY if start is None else 0)

    def step(self, observed: Observations, state: State) -> State:
        return self._advance(state, self._minimise(state, 0, 0), state.entry_smoothing)

    def estimate(self, observed: Observations, state: State) -> Estimate:
        return Estimate(state.estimate, settled=dense.has_settled(self, state.change))

    def _minimise(self, state: State, penalty: ArrayLike, center: ArrayLike) -> Array:
        """The quadratic program, with Σ penalty (z − center)² added for the missing entries z."""
        low_rank, missing = weights.OneSided(state.svd, state.smoothing, self.p), state.table.is_missing
        relative = penalty / low_rank.largest
        correction = conjugate_gradient(
            lambda z: z - missing * low_rank.spared(missing * z) + relative * z,
            missing * (low_rank.spared(state.matrix) - state.matrix - relative * (state.matrix - center)),
            precondition=lambda z: z / (1 + relative),
            tolerance=INNER_TOLERANCE,
            max_steps=MAX_INNER_STEPS,
        )
        return state.matrix + correction

    def _advance(self, state: State, matrix: Array, entry_smoothing: Array) -> State:
        rank, change = state.estimate.left.shape[1], dense.relative_change(matrix, state.matrix)
        return self._reweigh(state.table, matrix, rank, state.smoothing, entry_smoothing, change, FASTEST_DECAY)

    def _reweigh(
        self, table: dense.Table, matrix: Array, rank: int, old: Array, entry: Array, change: Array, fastest: float
    ) -> State:
        svd = svd_of_matrix(matrix)
        smoothing = weights.shrink_geometrically(old, fastest if self.decay is None else self.decay)
        if self.decay is None:
            smoothing = jnp.maximum(smoothing, weights.shrink_to_tail(old, svd.s**2, rank))
        smoothing = jnp.maximum(smoothing, (10 * epsilon(old)) ** 2)
        leading = svd.truncate(rank)
        change = jnp.maximum(change, dense.change_in_shrinkage(leading, smoothing, old))
        return State(table, matrix, svd, smoothing, entry, dense.shrunk(table, leading, smoothing), change)


class StructuredIRLS(IRLS):
    """IRLS for data whose missing entries z are mostly near `center`: it adds α Σ w (z − center)².

    It takes the options of `IRLS`. Attributes:
        alpha: α. None is 0.3 / √(rows × cols), which is small enough to leave an easy problem exact.
        q: The weights are w = ((z − center)² + ε)^(q/2 − 1): 1 stands for the ℓ1 norm, and 2 is the ℓ2 form.
        entry_decay: ε is entry_decayᵏ at step k, but stays above γ / (rows × cols).
        center: The value that missing entries tend to have, in the units of the data.
        nonnegative: Clip missing entries at zero.
    """

    alpha: ArrayLike | None = eqx.field(default=None, kw_only=True)
    q: ArrayLike = eqx.field(default=1.0, kw_only=True)
    entry_decay: ArrayLike = eqx.field(default=0.9, kw_only=True)
    center: ArrayLike = eqx.field(default=0.0, kw_only=True)
    nonnegative: bool = eqx.field(default=False, static=True, kw_only=True)

    def __check_init__(self) -> None:
        checks.in_range("alpha", 0 if self.alpha is None else self.alpha)
        checks.in_range("q", self.q, 0, 2)
        checks.in_range("entry_decay", self.entry_decay, 0, 1)
        checks.in_range("center", self.center, -jnp.inf)

    def step(self, observed: Observations, state: State) -> State:
        center = state.table.in_units(observed, self.center)
        alpha = DEFAULT_ALPHA / state.matrix.size**0.5 if self.alpha is None else self.alpha
        penalty = alpha * weights.entrywise(state.matrix - center, state.entry_smoothing, self.q)
        matrix = self._minimise(state, penalty, center)
        if self.nonnegative:
            matrix = state.table.fill(jnp.maximum(matrix, 0))
        # On noisy data γ levels off. If ε did not, the iteration would never come to rest.
        least = jnp.minimum(state.smoothing / matrix.size, state.entry_smoothing)
        smoothing = jnp.maximum(weights.shrink_geometrically(state.entry_smoothing, self.entry_decay), least)
        return self._advance(state, matrix, smoothing)
