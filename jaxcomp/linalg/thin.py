"""Sums and products along a long axis, which XLA's CPU backend is slow to compile and to run."""

import functools
from collections.abc import Sequence

import jax.numpy as jnp
from jaxtyping import Array, Float

from jaxcomp.backend import tpu
from jaxcomp.backend.kernel import Kernel

# `inner` sums up to this many runs of rows apart, however many threads there are, so that results repeat.
RUNS = 16
WORK_IN_RUN = 200_000


def dot(*factors: Array) -> Float[Array, ""]:
    """The sum of the product of arrays of one shape. Of two it is their inner product, and of one its sum."""
    return Kernel("dot", _dot, ((),), 1, factors[0].size, splits=False)(*factors)[0]


def total(terms: Float[Array, "count *shape"], *weights: Float[Array, " count"]) -> Float[Array, "*shape"]:
    """`terms.sum(0)`, with weights or without."""
    return Kernel("total", _total, (terms.shape[1:],), 1, terms.size, splits=False)(terms, *weights)[0]


def mean(terms: Float[Array, "count *shape"]) -> Float[Array, "*shape"]:
    return total(terms) / len(terms)


def times(thin: Float[Array, "... r"], square: Float[Array, "r r"]) -> Float[Array, "... r"]:
    """`thin @ square`, in place if `thin` is not needed again. On a CPU the identity then costs nothing."""
    rank = len(square)
    work = thin.size * max(rank, 8)
    return Kernel("times_square", _times, (thin.shape,), rank, work, ((0, 0),), pullback=_pull_times)(thin, square)[0]


def inner(left: Float[Array, "rows r"], right: Float[Array, "rows r"]) -> Float[Array, "r r"]:
    """`left.T @ right`."""
    rank = left.shape[1]
    runs = min(1 + left.size * rank // WORK_IN_RUN, RUNS)
    kernel = Kernel("partial_inners", functools.partial(_inners, runs), ((runs, rank, rank),), rank, left.size * rank)
    return kernel(left, right)[0][0] if runs == 1 else total(kernel(left, right)[0])


def qr(matrix: Float[Array, "... rows cols"]) -> tuple[Array, Array]:
    """The thin QR decomposition. LAPACK's is slow at this shape, and leaves its threads spinning beside XLA's."""
    *stack, rows, cols = matrix.shape
    shapes = (*stack, rows, min(rows, cols)), (*stack, min(rows, cols), cols)
    q, r = Kernel("qr", _qr, shapes, 1, 2 * matrix.size * cols, splits=False, is_in_cpp=not stack and rows >= cols)(
        matrix
    )
    return q, r


def _dot(*factors: Array) -> tuple[Array]:
    *leading, last = factors
    # Not `vdot`, whose flattening would gather a sharded array.
    return (jnp.tensordot(functools.reduce(jnp.multiply, leading), last, last.ndim) if leading else last.sum(),)


def _total(terms: Array, weights: Array | None = None) -> tuple[Array]:
    return (terms.sum(0) if weights is None else jnp.tensordot(weights, terms, 1),)


def _qr(matrix: Array) -> tuple[Array, Array]:
    q, r = jnp.linalg.qr(matrix)
    return q, r


def _times(thin: Array, square: Array) -> tuple[Array]:
    return (tpu.product(thin, square),)


def _pull_times(inputs: Sequence[Array], _: Sequence[Array], cotangents: Sequence[Array]) -> tuple[Array, Array]:
    (thin, square), (pull,) = inputs, cotangents
    return times(pull, square.T), inner(thin.reshape(-1, len(square)), pull.reshape(-1, len(square)))


def _inners(runs: int, left: Array, right: Array) -> tuple[Array]:
    return (jnp.pad((left.T @ right)[None], ((0, runs - 1), (0, 0), (0, 0))),)
