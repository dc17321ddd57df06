"""Random patterns of positions, as pure functions of a key.

A pattern is a list of static length `capacity`, of which the first `count` are kept. The count may be
traced, and the kept positions do not depend on the capacity, so patterns of many sizes share a compilation.
"""

from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array, ArrayLike, Bool, Float, Int, PRNGKeyArray

from jaxcomp.backend.tpu import take

# After each pass of the shuffle, two cells stay in step with probability about 1 / side.
SHUFFLE_PASSES = 6

Count = Int[Array, ""] | int


class Positions(NamedTuple):
    rows: Int[Array, " capacity"]
    cols: Int[Array, " capacity"]
    kept: Bool[Array, " capacity"]

    @property
    def T(self) -> "Positions":
        return Positions(self.cols, self.rows, self.kept)

    def per_row(self, size: int, counted: ArrayLike = True) -> Int[Array, " rows"]:
        """The number of kept positions in each row, of those that are `counted`."""
        return jnp.zeros(size, jnp.int32).at[self.rows].add((self.kept & counted).astype(jnp.int32))


def uniform(key: PRNGKeyArray, shape: tuple[int, int], count: Count, capacity: int) -> Positions:
    """The first cells of a random shuffle of the matrix, which is never listed in full.

    The shuffle is a Feistel network: rotate each column by a random amount, then each row, and repeat.
    """
    bits = jax.random.bits(key, (SHUFFLE_PASSES, sum(shape)), jnp.uint32)

    def wrapped(place: Array, size: int) -> Array:
        """The remainder of a place below twice the size. Unsigned, a difference below zero is huge."""
        return jnp.minimum(place, place - size)

    def rotate(cells: tuple[Array, Array], shifts: Array) -> tuple[tuple[Array, Array], None]:
        rows, cols = cells
        rows = wrapped(rows + take(shifts[shape[0] :] % shape[0], cols), shape[0])
        cols = wrapped(cols + take(shifts[: shape[0]] % shape[1], rows), shape[1])
        return (rows, cols), None

    place = jnp.arange(capacity, dtype=jnp.uint32)
    (rows, cols), _ = jax.lax.scan(rotate, (place // shape[1], place % shape[1]), bits)
    return Positions(rows.astype(jnp.int32), cols.astype(jnp.int32), place.astype(jnp.int32) < count)


def covering(key: PRNGKeyArray, shape: tuple[int, int], count: Count, capacity: int, rank: int) -> Positions:
    """Uniform positions, of which a few are moved so that every line has at least `rank`.

    As far as entries can be spared, none joins a row and a column that both have only `rank`: it would be
    needed by both. Redrawing until all this holds would not finish below an oversampling of about 1.3.
    """
    if shape[0] > shape[1]:
        return covering(key, shape[::-1], count, capacity, rank).T
    first_key, column_key, row_key = jax.random.split(key, 3)
    positions = uniform(first_key, shape, count, capacity)
    positions = _top_up_rows(column_key, positions.T, shape[1], lambda *_: rank).T
    in_tight_column = take(positions.T.per_row(shape[1]), positions.cols) == rank

    def needed(positions: Positions, degrees: Array) -> Array:
        return rank + ((positions.per_row(shape[0], in_tight_column) > 0) & (degrees.min() >= rank))

    return _top_up_rows(row_key, positions, shape[0], needed)


def banded(key: PRNGKeyArray, shape: tuple[int, int], count: Count, capacity: int) -> Positions:
    """Each column is seen in one run of rows, as a tracked point is in a run of frames."""
    place = jnp.arange(capacity, dtype=jnp.int32)
    cols, offsets = place % shape[1], place // shape[1]
    column = jnp.arange(shape[1], dtype=jnp.int32)
    lengths = count // shape[1] + (column < count % shape[1])
    middles = (column + jax.random.uniform(key, (shape[1],))) / shape[1] * shape[0]
    firsts = jnp.clip(jnp.round(middles - lengths / 2).astype(jnp.int32), 0, shape[0] - lengths)
    kept = place < count
    return Positions(jnp.where(kept, take(firsts, cols) + offsets, 0).astype(jnp.int32), cols, kept)


def structured(key: PRNGKeyArray, is_zero: Bool[Array, "rows cols"], rates: Float[Array, " 2"]) -> Positions:
    """The share `rates[0]` of the zero entries and `rates[1]` of the others. The list holds every cell."""
    rows, cols, _ = uniform(key, (is_zero.shape[0], is_zero.shape[1]), is_zero.size, is_zero.size)

    def first_share(members: Array, rate: Array) -> Array:
        return members & (jnp.cumsum(members) <= jnp.round(rate * members.sum()))

    zero = is_zero[rows, cols]
    return Positions(rows, cols, first_share(zero, rates[0]) | first_share(~zero, rates[1]))


def _top_up_rows(
    key: PRNGKeyArray, positions: Positions, size: int, needed: Callable[[Positions, Array], ArrayLike]
) -> Positions:
    """Moves entries, each within its column, from rows with more than they need to rows with fewer.

    In one pass a row gives or gets at most one entry, so that moves cannot collide with each other.
    """
    capacity = len(positions.rows)
    place = jnp.arange(capacity, dtype=jnp.int32)

    def surplus_of(positions: Positions) -> Array:
        degrees = positions.per_row(size)
        return degrees - needed(positions, degrees)

    def move(carry: tuple[PRNGKeyArray, Positions, Array]) -> tuple[PRNGKeyArray, Positions, Array]:
        key, positions, surplus = carry
        key, ticket_key = jax.random.split(key)
        # Each row offers its entry with the highest ticket. The best offers are a random choice of spare entries.
        is_spare = positions.kept & (take(surplus, positions.rows) > 0)
        tickets = jnp.where(is_spare, jax.random.bits(ticket_key, (capacity,), jnp.uint32) | 1, 0)
        best = jax.ops.segment_max(tickets, positions.rows, size)
        is_offer = is_spare & (tickets == take(best, positions.rows))
        offers = jax.ops.segment_min(jnp.where(is_offer, place, capacity), positions.rows, size)
        offer = offers[jnp.argsort(best, descending=True)][jnp.cumsum(surplus < 0) - 1]

        column = take(positions.cols, jnp.minimum(offer, capacity - 1))
        is_taken = positions.per_row(size, positions.cols == take(column, positions.rows)) > 0
        moved = jnp.where((surplus < 0) & ~is_taken, offer, capacity)
        positions = positions._replace(
            rows=positions.rows.at[moved].set(jnp.arange(size, dtype=jnp.int32), mode="drop")
        )
        return key, positions, surplus_of(positions)

    start = key, positions, surplus_of(positions)
    return jax.lax.while_loop(lambda carry: (carry[2].min() < 0) & (carry[2].max() > 0), move, start)[1]
