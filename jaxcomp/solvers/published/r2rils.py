"""R2RILS: Bauch, Nadler and Zilber (2021), "Rank 2r iterative least squares"."""

from typing import ClassVar, NamedTuple, get_args

import equinox as eqx
import jax.numpy as jnp
from jaxtyping import Array, ArrayLike, Float, Int, PRNGKeyArray

from jaxcomp.least_squares import minimum_norm_step
from jaxcomp.least_squares.steps import Scaling
from jaxcomp.linalg.scalars import divide
from jaxcomp.linalg.svd import SVD
from jaxcomp.matrices.low_rank import LowRank
from jaxcomp.matrices.observations import Observations
from jaxcomp.solvers import starts
from jaxcomp.solvers.base import Estimate
from jaxcomp.support import checks

# "Attenuating Non-convergence": every few steps the old subspaces get this weight, to break orbits.
ATTENUATION = 1 + 2**0.5
ATTENUATE_EVERY = 5
ATTENUATED_RUN = 2  # steps in a row, since the orbits have period 2
# Below this relative residual a solve starts from the last one. Far from a fit, that would pile up
# whatever the entries barely see.
CLOSE = 0.01
# Warm-started solves need only shrink what the last one left.
WARM_TOLERANCE = 1e-6
INNER_STEPS = {False: 4000, True: 300}  # by whether blocks precondition the solve


class State(NamedTuple):
    u: Float[Array, "rows rank"]  # columns of unit norm, not orthogonal
    v: Float[Array, "cols rank"]
    a: Float[Array, "rows rank"]  # the paper's Ũ
    b: Float[Array, "cols rank"]  # and Ṽ
    lifted: LowRank  # X̂, of twice the rank (equation 7)
    estimate: SVD
    residual: Array  # entry by entry
    movement: Float[Array, ""]  # ‖X̂ − last X̂‖ / √(rows × cols)
    change: Float[Array, ""]  # of the residual's norm, relative
    steps: Int[Array, ""]


class R2RILS(starts.WithStart):
    """Least squares over U Bᵀ + A Vᵀ, then averaging of the old and new subspaces. The best iterate is returned.

    `tolerance` is the paper's first stopping rule. Attributes:
        start: "balanced", a spectral start on lines of equal norm; "spectral"; or "random", which suits tracks.
        scaling: Of the least-squares system: "none" is Algorithm 1 and "columns" the paper's normalised
            variant. "blocks" and "block-columns" give their iterates faster; see `least_squares.minimum_norm_step`.
        attenuate_after: The step from which two averages in every five favour the old subspaces.
        movement: The second rule: stop once X̂ moves by less than this in each entry, over the values' size.
        stagnation: The third rule: stop once the residual's norm changes by less than this share.
        max_inner_steps: The most LSQR steps in each step: by default the paper's 4000, or 300 with blocks.
    """

    max_steps: int = eqx.field(default=1000, static=True, kw_only=True)
    scaling: Scaling = eqx.field(default="block-columns", static=True, kw_only=True)
    attenuate_after: int = eqx.field(default=40, static=True, kw_only=True)
    movement: ArrayLike | None = eqx.field(default=None, kw_only=True)
    stagnation: ArrayLike | None = eqx.field(default=None, kw_only=True)
    max_inner_steps: int | None = eqx.field(default=None, static=True, kw_only=True)

    trusts_its_limit: ClassVar[bool] = False
    can_unroll: ClassVar[bool] = False

    def __check_init__(self) -> None:
        checks.one_of("scaling", self.scaling, *get_args(Scaling))
        checks.whole_number("attenuate_after", self.attenuate_after, least=0)
        checks.whole_number("max_inner_steps", 1 if self.max_inner_steps is None else self.max_inner_steps)
        checks.in_range("movement", 0 if self.movement is None else self.movement)
        checks.in_range("stagnation", 0 if self.stagnation is None else self.stagnation, 0, 1)

    def _least_numbers(self, observed: Observations, rank: int) -> int:
        blocks = 3 * sum(observed.shape) + max(observed.shape) if self.scaling.startswith("block") else 0
        return super()._least_numbers(observed, rank) + rank**2 * blocks

    def init(self, observed: Observations, rank: int, key: PRNGKeyArray, start: LowRank | None) -> State:
        point = starts.first_point(observed, rank, key, start, self.start)
        u, v, far = point.u, point.v, jnp.array(jnp.inf, observed.dtype)
        lifted = starts.with_columns(LowRank(point.left, v), 2 * rank)
        return State(u, v, 0 * u, 0 * v, lifted, point, observed.residual(point).slots, far, far, jnp.int32(0))

    def step(self, observed: Observations, state: State) -> State:
        """One pass of Algorithm 1."""
        is_close = observed.like(state.residual).norm() < CLOSE * observed.norm()
        has_blocks = self.scaling.startswith("block")
        a, b = minimum_norm_step(
            observed,
            state.u,
            state.v,
            scaling=self.scaling,
            start=(is_close * state.a, is_close * state.b),
            tolerance=WARM_TOLERANCE if has_blocks else 0.0,
            max_steps=self.max_inner_steps or INNER_STEPS[has_blocks],
        )
        attenuates = (state.steps >= self.attenuate_after) & (state.steps % ATTENUATE_EVERY < ATTENUATED_RUN)
        weight = jnp.where(attenuates, ATTENUATION, 1).astype(observed.dtype)
        u, v = (_unit_columns(weight * old + _unit_columns(new)) for old, new in ((state.u, a), (state.v, b)))

        lifted = LowRank(state.u, b) + LowRank(a, state.v)
        estimate = lifted.svd().truncate(u.shape[1])
        residual = observed.residual(estimate)
        change = jnp.abs(1 - divide(observed.like(state.residual).norm(), residual.norm()))
        movement = lifted.distance(state.lifted) / float(len(u) * len(v)) ** 0.5
        return State(u, v, a, b, lifted, estimate, residual.slots, movement, change, state.steps + 1)

    def estimate(self, observed: Observations, state: State) -> Estimate:
        rules = (state.movement, self.movement), (state.change, self.stagnation)
        met = [measured <= limit for measured, limit in rules if limit is not None]
        return Estimate(state.estimate, observed.like(state.residual), jnp.any(jnp.array(met)) if met else None)


def _unit_columns(matrix: Array) -> Array:
    return divide(matrix, jnp.linalg.norm(matrix, axis=0, keepdims=True))
