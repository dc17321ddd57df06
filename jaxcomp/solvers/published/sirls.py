"""sIRLS and Structured sIRLS: Adams, Kassab and Needell, "An Adaptation for Iterative Structured Matrix
Completion", Algorithm 2. Dense by definition."""

from typing import NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
from jaxtyping import Array, ArrayLike, Float, PRNGKeyArray

from jaxcomp import weights
from jaxcomp.linalg.svd import SVD, keep_leading
from jaxcomp.matrices.low_rank import LowRank
from jaxcomp.matrices.observations import Observations
from jaxcomp.solvers import starts
from jaxcomp.solvers.base import Estimate, Solver
from jaxcomp.solvers.published import dense
from jaxcomp.support import checks

SVD_PASSES = 2
SIGNIFICANT = 1e-2  # the rank estimate counts the singular values above this share of the largest
# The automatic schedule lowers γ slowly while it shapes the answer, and halves it from there on.
SLOW_DECAY = 0.85
SLOW_UNTIL = 1e-7
# The automatic ε is this many times γ's share of one entry, so that both biases fade together.
ENTRY_SHARE = 3


class State(NamedTuple):
    table: dense.Table
    matrix: Float[Array, "rows cols"]
    leading: SVD  # with spare triplets
    point: SVD  # those that the weights use
    smoothing: Float[Array, ""]  # γ
    entry_smoothing: Float[Array, ""]  # ε
    change: Float[Array, ""]


class SIRLS(Solver):
    """Short IRLS: gradient steps of size γ^(1 − p/2) on the missing entries, in place of an exact solve.

    The result is the last iterate at the given rank. It stops once the iterate moves by less than `tolerance`.

    Attributes:
        p: From 0, the log-determinant, to 1, the nuclear norm.
        decay: γ is `first_smoothing` × decayᵏ at step k. Halving is quick, and needs plenty of entries. The paper's
            baseline has 1 / 1.1, or 1 / 1.03 below an oversampling of 2.5. None is slow only at first.
        first_smoothing: γ⁰. The baseline has 0.01 times the spectral norm of the entries over `spectral_norm`.
        spectral_norm: That of the whole matrix, in the units of the data: the paper divides by it. None takes
            that of the entries with zeros between them, which is smaller by about the observed fraction.
        low_rank_steps: Gradient steps for each update of the weights: the paper's kₗ.
        estimate_rank: Treat the rank as a bound, and use the paper's estimate of it at each step.
    """

    max_steps: int = eqx.field(default=5000, static=True, kw_only=True)
    p: ArrayLike = eqx.field(default=1.0, kw_only=True)
    decay: ArrayLike | None = eqx.field(default=0.5, kw_only=True)
    low_rank_steps: int = eqx.field(default=1, static=True, kw_only=True)
    estimate_rank: bool = eqx.field(default=False, static=True, kw_only=True)
    first_smoothing: ArrayLike = eqx.field(default=1.0, kw_only=True, metadata={"formerly": 1.0})
    spectral_norm: ArrayLike | None = eqx.field(default=None, kw_only=True, metadata={"formerly": None})

    def __check_init__(self) -> None:
        checks.in_range("p", self.p, 0, 1)
        checks.in_range("decay", 0 if self.decay is None else self.decay, 0, 1)
        checks.whole_number("low_rank_steps", self.low_rank_steps)
        checks.positive("first_smoothing", self.first_smoothing)
        checks.positive("spectral_norm", 1 if self.spectral_norm is None else self.spectral_norm)

    def init(self, observed: Observations, rank: int, key: PRNGKeyArray, start: LowRank | None) -> State:
        table, one = dense.tabulate(self, observed, self.spectral_norm), jnp.ones((), observed.dtype)
        matrix = table.first_iterate(start)
        guess = starts.random(observed, min(rank + starts.SPARE_COLUMNS, *observed.shape), key).right
        leading = starts.leading_triplets(matrix, guess, starts.COLD_PASSES)
        smoothing = jnp.asarray(self.first_smoothing, observed.dtype)
        if start is not None:  # a large γ would shrink a good start away
            smoothing = weights.shrink_to_tail(smoothing, leading.s**2, rank)
        return State(
            table, matrix, leading, leading.truncate(rank), weights.shrink_geometrically(smoothing, 1), one, one
        )

    def step(self, observed: Observations, state: State) -> State:
        return self._promote_low_rank(observed, state, state.matrix)

    def estimate(self, observed: Observations, state: State) -> Estimate:
        matrix = dense.shrunk(state.table, state.point, state.smoothing)
        return Estimate(matrix, settled=dense.has_settled(self, state.change))

    def _promote_low_rank(self, observed: Observations, state: State, matrix: Array) -> State:
        leading = starts.leading_triplets(matrix, state.leading.v, SVD_PASSES)
        point = leading.truncate(len(state.point.s))
        if self.estimate_rank:
            most = jnp.ceil(observed.shape[1] * (1 - jnp.sqrt(1 - observed.fraction)))
            point = keep_leading(point, jnp.minimum(jnp.sum(point.s > SIGNIFICANT * point.s[0]), most))
        automatic = jnp.where(state.smoothing > SLOW_UNTIL, SLOW_DECAY, 0.5).astype(matrix.dtype)
        smoothing = weights.shrink_geometrically(state.smoothing, automatic if self.decay is None else self.decay)
        low_rank = weights.OneSided(point, smoothing, self.p)
        matrix = jax.lax.fori_loop(0, self.low_rank_steps, lambda _, x: self._fill(state, low_rank.spared(x)), matrix)
        change = dense.change_in_shrinkage(point, smoothing, state.smoothing)
        change = jnp.maximum(change, dense.relative_change(matrix, state.matrix))
        return State(state.table, matrix, leading, point, smoothing, state.entry_smoothing, change)

    def _fill(self, state: State, guess: Array) -> Array:
        return state.table.fill(guess)


class StructuredSIRLS(SIRLS):
    """sIRLS for data whose missing entries z are mostly near `center`: each step first shrinks them.

    It takes the options of `SIRLS`. The paper has `decay=0.5, entry_decay=0.9, sparsity_step=1e-6`, and
    gives `spectral_norm`.

    Attributes:
        sparsity_step: c in z ← z − c w (z − center). None is ε^(1 − q/2), the twin of the low-rank step.
        sparsity_steps: The paper's kₛ.
        q: The weights are w = ((z − center)² + ε)^(q/2 − 1): 1 stands for the ℓ1 norm, and 2 is the ℓ2 form.
        entry_decay: ε is entry_decayᵏ at step k. None keeps it in proportion to γ.
        center: The value that missing entries tend to have, in the units of the data.
        nonnegative: Clip missing entries at zero.
    """

    max_steps: int = eqx.field(default=2000, static=True, kw_only=True)
    low_rank_steps: int = eqx.field(default=10, static=True, kw_only=True)
    decay: ArrayLike | None = eqx.field(default=None, kw_only=True)
    sparsity_step: ArrayLike | None = eqx.field(default=None, kw_only=True)
    sparsity_steps: int = eqx.field(default=1, static=True, kw_only=True)
    q: ArrayLike = eqx.field(default=1.0, kw_only=True)
    entry_decay: ArrayLike | None = eqx.field(default=None, kw_only=True)
    center: ArrayLike = eqx.field(default=0.0, kw_only=True)
    nonnegative: bool = eqx.field(default=False, static=True, kw_only=True)

    def __check_init__(self) -> None:
        checks.in_range("sparsity_step", 0 if self.sparsity_step is None else self.sparsity_step)
        checks.whole_number("sparsity_steps", self.sparsity_steps)
        checks.in_range("q", self.q, 0, 2)
        checks.in_range("entry_decay", 0 if self.entry_decay is None else self.entry_decay, 0, 1)
        checks.in_range("center", self.center, -jnp.inf)

    def step(self, observed: Observations, state: State) -> State:
        """One pass of Algorithm 2."""
        if self.entry_decay is None:
            smoothing = weights.shrink_geometrically(state.smoothing, ENTRY_SHARE / state.matrix.size)
        else:
            smoothing = weights.shrink_geometrically(state.entry_smoothing, self.entry_decay)
        length = smoothing ** (1 - self.q / 2) if self.sparsity_step is None else self.sparsity_step
        center = state.table.in_units(observed, self.center)
        # A step never carries an entry past the centre, however small ε has become.
        kept = jnp.maximum(1 - length * weights.entrywise(state.matrix - center, smoothing, self.q), 0)
        matrix = self._fill(state, center + kept**self.sparsity_steps * (state.matrix - center))
        return self._promote_low_rank(observed, state._replace(entry_smoothing=smoothing), matrix)

    def _fill(self, state: State, guess: Array) -> Array:
        return state.table.fill(jnp.maximum(guess, 0) if self.nonnegative else guess)
