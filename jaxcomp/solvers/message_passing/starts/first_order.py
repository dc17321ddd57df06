"""The fast path to the exact fit, where entries are plentiful and the matrix is easy.

A step of conjugate gradients on the factors costs O(rank) for each entry, an iteration O(rank²), and float32 will do
for it. It keeps up its pace only on data that are exact, well conditioned and of the full rank given. On any others it
is dropped, usually within the time of two iterations, and nothing of it is kept.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array, Bool, Float

from jaxcomp.backend.control import Flag, select, when
from jaxcomp.least_squares.normal_equations import Pair
from jaxcomp.linalg import blocks, thin
from jaxcomp.linalg.scalars import divide, epsilon
from jaxcomp.linalg.trees import add_scaled, frozen, in_dtype, vdot
from jaxcomp.matrices.entries import Entries
from jaxcomp.matrices.low_rank import LowRank
from jaxcomp.solvers.message_passing import exact
from jaxcomp.solvers.message_passing.exact import Fit
from jaxcomp.solvers.message_passing.rank import degrees_of_freedom

# With a shorter message the iterations are as fast, and below this many multiply-adds they end before it is traced.
LEAST_BYTES, LEAST_WORK = 80, 10**6
# Entries for each unknown, of the matrix and of every line. At 2, a late step leaves about 1 / √2 of the residual.
PLENTY = 2
# For the start. With fewer, descent can meet a saddle; with many more, weak components give way to sampling noise.
POWER_STEPS = 6
# Below a residual of `NEAR` an easy problem converges linearly, and steps may leave this share of it on average.
# Noise and spare components both slow it down.
LATE_PACE, NEAR = 0.85, 0.03
REACHED, FLOOR = 100, 5  # epsilons of residual, at which it has succeeded, and at which it stops
# Over the strongest component. Descent would not have found a weaker one at this pace, so that one is spare.
WEAKEST = 0.01


class _State(NamedTuple):
    factors: Pair
    misfit: Array  # in slots
    residual: Float[Array, ""]
    pace: Float[Array, ""]
    direction: Pair
    scaled: Pair  # the last gradient, preconditioned,
    slope: Float[Array, ""]  # and its product with that gradient


def may_pay(observed: Entries, rank: int, dtype: jnp.dtype) -> bool:
    """Beside iterations in this `dtype`. The path is traced only then. Features need the iterations."""
    has_room = observed.slots.size >= PLENTY * rank * max(observed.shape)
    is_costly = rank * dtype.itemsize >= LEAST_BYTES and observed.slots.size * rank**2 >= LEAST_WORK
    return has_room and is_costly and not any(observed.features)


def attempt(observed: Entries, draws: LowRank, is_wanted: Flag, fit: Fit) -> Fit:
    """The same fit, or one at the full rank that is a step or two from exact."""
    rank = draws.right.shape[1]

    def descended(old: Fit) -> Fit:
        end = _descend(*frozen(in_dtype(jnp.float32, (observed, draws.right))))
        point = LowRank(*(factor.astype(observed.dtype) for factor in end.factors)).svd()
        is_easy = (end.residual < REACHED * epsilon(end.residual)) & (point.s[-1] > WEAKEST * point.s[0])
        return select(is_easy, exact.begin(point, jnp.int32(rank)), old)

    return when(_has_plenty(observed, rank) & is_wanted, descended, fit)


def _has_plenty(observed: Entries, rank: int) -> Bool[Array, ""]:
    fewest = jnp.minimum(*(jnp.min(side.degrees) for side in observed.layout.sides))
    return (fewest >= PLENTY * rank) & (observed.count >= PLENTY * degrees_of_freedom(*observed.shape, rank))


def _descend(observed: Entries, guess: Float[Array, "cols rank"]) -> _State:
    """Polak-Ribière, with the exact step of the linearised problem."""
    transposed, size = observed.T, observed.norm()

    def scaled(products: Array, entries: Entries, crossing: Array) -> Array:
        """Divides by each line's normal equations, as they are on average over patterns."""
        share = entries.layout.rows.degrees.astype(crossing.dtype)[:, None] / len(crossing)
        return thin.times(products, blocks.inverse(thin.inner(crossing, crossing))) / share

    def power_step(_: int, factors: Pair) -> Pair:
        u = scaled(observed @ factors[1], observed, factors[1])
        return u, scaled(transposed @ u, transposed, u)

    def step(old: _State) -> _State:
        (u, v), misfit = old.factors, observed.like(old.misfit)
        gradient = misfit @ v, misfit.T @ u
        new = scaled(gradient[0], observed, v), scaled(gradient[1], transposed, u)
        slope = vdot(gradient, new)
        direction = add_scaled(
            new, jnp.maximum(divide(slope - vdot(gradient, old.scaled), old.slope), 0), old.direction
        )
        along = observed.sample(LowRank(direction[0], v) + LowRank(u, direction[1]))
        factors = add_scaled(old.factors, divide(vdot(gradient, direction), along.inner(along)), direction)
        misfit = observed.residual(LowRank(*factors))
        residual = misfit.norm() / size
        return _State(
            factors, misfit.slots, residual, 0.7 * old.pace + 0.3 * residual / old.residual, direction, new, slope
        )

    def goes_on(state: _State) -> Bool[Array, ""]:
        early_pace = 1 - 1 / guess.shape[1]  # An iteration costs about `rank` steps, which must gain as much.
        keeps_pace = state.pace < jnp.where(state.residual > NEAR, early_pace, LATE_PACE)
        return keeps_pace & (state.residual > FLOOR * epsilon(size))

    u, v = jax.lax.fori_loop(
        0, POWER_STEPS, power_step, (jnp.zeros((observed.shape[0], guess.shape[1]), guess.dtype), guess)
    )
    first = observed.sample(LowRank(u, v))
    length = divide(first.inner(observed), first.inner(first))
    misfit, nothing, zero = observed - first * length, (0 * u, 0 * v), jnp.zeros_like(size)
    return jax.lax.while_loop(
        goes_on, step, _State((length * u, v), misfit.slots, misfit.norm() / size, zero, nothing, nothing, zero)
    )
