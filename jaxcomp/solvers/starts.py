"""First guesses."""

from typing import Literal, get_args

import equinox as eqx
import jax
import jax.numpy as jnp
from jaxtyping import Array, Float, PRNGKeyArray

from jaxcomp.least_squares import SparsePlusLowRank
from jaxcomp.linalg.scalars import divide, sqrt
from jaxcomp.linalg.svd import SVD, subspace_iteration, svd_of_product
from jaxcomp.matrices.entries import Entries
from jaxcomp.matrices.low_rank import LowRank
from jaxcomp.solvers.base import LeastSquares
from jaxcomp.solvers.base import random_factors as random
from jaxcomp.support import checks

Kind = Literal["balanced", "spectral", "random"]

# Extra columns, and passes over the entries, of a subspace iteration that has no warm start.
SPARE_COLUMNS = 5
COLD_PASSES = 10
# Share of the mean energy that is added to each line's, so that nearly empty lines are not blown up.
LIGHTEST = 0.3


class WithStart(LeastSquares):
    """A solver whose option `start` names the kind of its first point."""

    start: Kind = eqx.field(default="balanced", static=True, kw_only=True)

    def __check_init__(self) -> None:
        checks.one_of("start", self.start, *get_args(Kind))


def leading_triplets(matrix: Entries | SparsePlusLowRank | Array, guess: Float[Array, "cols k"], passes: int) -> SVD:
    transposed = matrix.T
    return subspace_iteration(lambda x: matrix @ x, lambda x: transposed @ x, guess, passes)


def spectral(observed: Entries, rank: int, key: PRNGKeyArray) -> SVD:
    """The best approximation of that rank to P_Ω(Y) / p, whose expectation is the full matrix."""
    return leading_triplets(observed / observed.fraction, _guess(observed, rank, key), COLD_PASSES).truncate(rank)


def balanced(observed: Entries, rank: int, key: PRNGKeyArray) -> SVD:
    """`spectral`, within the leading subspaces of the entries once every line is scaled to about the same norm.

    Weak components drown in the sampling noise of strong ones, whose singular vectors sit on the few heaviest
    lines. From such a start, descent often keeps them there.
    """
    squares, transposed = observed.like(observed.slots**2), observed.T
    energies = squares.row_sums(), squares.T.row_sums()
    rows, cols = (divide(1, sqrt(energy + LIGHTEST * energy.mean()))[:, None] for energy in energies)
    found = subspace_iteration(
        lambda x: rows * (observed @ (cols * x)),
        lambda x: cols * (transposed @ (rows * x)),
        _guess(observed, rank, key),
        COLD_PASSES,
    ).truncate(rank)
    return svd_of_product(found.u @ (found.u.T @ (observed @ found.v)) / observed.fraction, found.v)


def _guess(observed: Entries, rank: int, key: PRNGKeyArray) -> Float[Array, "cols k"]:
    return jax.random.normal(key, (observed.shape[1], min(rank + SPARE_COLUMNS, *observed.shape)), observed.dtype)


def first_point(observed: Entries, rank: int, key: PRNGKeyArray, start: LowRank | None, kind: Kind = "spectral") -> SVD:
    """The caller's start if there is one, and otherwise one of that kind."""
    if start is not None:
        return start.svd()
    if kind == "random":
        return random(observed, rank, key).svd()
    return (spectral if kind == "spectral" else balanced)(observed, rank, key)


def zero(observed: Entries, rank: int) -> LowRank:
    return LowRank(*(jnp.zeros((size, rank), observed.dtype) for size in observed.shape))


def with_columns(matrix: LowRank, rank: int) -> LowRank:
    """The closest matrix whose factors have exactly `rank` columns."""
    missing = rank - matrix.left.shape[1]
    if missing < 0:
        closest = matrix.svd().truncate(rank)
        return LowRank(closest.left, closest.right)
    return LowRank(*(jnp.pad(factor, ((0, 0), (0, missing))) for factor in (matrix.left, matrix.right)))
