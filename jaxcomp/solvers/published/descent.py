"""What the Riemannian descent methods share: conjugate directions, Armijo's test, and a rank that grows."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array, ArrayLike, Bool, Float, Int, PRNGKeyArray

from jaxcomp.backend.control import select
from jaxcomp.geometry import Tangent, inner
from jaxcomp.linalg.scalars import divide, epsilon, sqrt
from jaxcomp.linalg.svd import SVD, keep_leading
from jaxcomp.matrices.entries import Entries
from jaxcomp.matrices.low_rank import LowRank
from jaxcomp.solvers import starts

ARMIJO = 1e-4


class Point(NamedTuple):
    svd: SVD  # zero past the rank that is in use
    residual: Array  # entry by entry
    cost: Float[Array, ""]

    @classmethod
    def at(cls, observed: Entries, svd: SVD) -> "Point":
        """With the cost ½ ‖P_Ω(X − Y)‖²."""
        residual = observed.residual(svd)
        return cls(svd, residual.slots, residual.inner(residual) / 2)


class State(NamedTuple):
    """Of nonlinear conjugate gradients."""

    point: Point
    gradient: Tangent  # at the last point, carried here
    direction: Tangent  # likewise
    gradient_size: Float[Array, ""]  # its squared norm before it was carried; 0 restarts the conjugation
    change: Float[Array, ""]  # of the residual's norm in the last step, relative
    rank: Int[Array, ""]  # in use
    key: PRNGKeyArray

    @classmethod
    def first(cls, point: Point, rank: ArrayLike, key: PRNGKeyArray) -> "State":
        u, s, v = point.svd.u, point.svd.s, point.svd.v
        none, zero = Tangent(jnp.diag(0 * s), 0 * u, 0 * v), jnp.zeros_like(point.cost)
        return cls(point, none, none, zero, zero + 1, jnp.asarray(rank, jnp.int32), key)

    def moved(self, point: Point, gradient: Tangent, direction: Tangent, gradient_size: Array) -> "State":
        change = jnp.abs(1 - sqrt(divide(point.cost, self.point.cost)))
        return State(point, gradient, direction, gradient_size, change, self.rank, self.key)

    @property
    def has_full_rank(self) -> Bool[Array, ""]:
        return self.rank == len(self.point.svd.s)

    def has_stalled(self, tolerance: ArrayLike) -> Bool[Array, ""]:
        """Whether it is time for a higher rank. Rounding alone can keep the change at a few epsilons."""
        return (self.change < jnp.maximum(tolerance, 10 * epsilon(self.change))) & ~self.has_full_rank


def fletcher_reeves(gradient: Tangent, state: State) -> Float[Array, ""]:
    return divide(inner(gradient, gradient), state.gradient_size)


def polak_ribiere(gradient: Tangent, state: State, powell: ArrayLike | None = None) -> Float[Array, ""]:
    """Never negative, and zero where successive gradients overlap by more than the share `powell`."""
    size, overlap = inner(gradient, gradient), inner(gradient, state.gradient)
    beta = jnp.maximum(divide(size - overlap, state.gradient_size), 0)
    return beta if powell is None else jnp.where(jnp.abs(overlap) < powell * size, beta, 0)


def conjugate(gradient: Tangent, state: State, beta: Array, smallest_cosine: float = 0) -> Tangent:
    """The next direction, or the steepest descent if their cosine is too small."""
    direction = state.direction * beta - gradient
    lengths = sqrt(inner(direction, direction)) * sqrt(inner(gradient, gradient))
    return select(-inner(direction, gradient) > smallest_cosine * lengths, direction, -gradient)


def rounding(observed: Entries, cost: Array) -> Float[Array, ""]:
    """The error of a computed cost. Near a minimum the cost is flat to within it, and steps still gain digits."""
    return 10 * epsilon(cost) * (cost + sqrt(cost) * observed.norm())


def passes_armijo(observed: Entries, old: Point, new: Point, predicted_change: Array) -> Bool[Array, ""]:
    return new.cost <= old.cost + ARMIJO * predicted_change + rounding(observed, old.cost)


def steepest_components(residual: Entries, state: State, count: int) -> LowRank:
    """The residual's leading singular triplets: `count` of them, or as many as the rank has room for."""
    room = len(state.point.svd.s)
    found = starts.spectral(residual, min(count, room), jax.random.fold_in(state.key, state.rank))
    found = keep_leading(found, room - state.rank)
    return LowRank(found.left * residual.fraction, found.right)


def grown(observed: Entries, state: State, components: LowRank) -> State:
    """A fresh start from the point plus the components."""
    room = len(state.point.svd.s)
    rank = jnp.minimum(state.rank + components.left.shape[1], room)
    svd = keep_leading((components + state.point.svd).svd().truncate(room), rank)
    return State.first(Point.at(observed, svd), rank, state.key)
