"""Every native kernel on awkward input. Run as a script, it is what AddressSanitizer watches."""

import dataclasses
import sys
from pathlib import Path

import jax
import numpy as np

import jaxcomp as jc
from jaxcomp.backend.cpu import library
from jaxcomp.kernels import cavity, packing
from jaxcomp.linalg import blocks, thin
from jaxcomp.linalg.balancing import balance
from jaxcomp.linalg.svd import svd_of_matrix


def inputs(rank, dtype, shape=(83, 70), fraction=0.2):
    random = np.random.default_rng(rank)
    mask = random.random(shape) < fraction
    mask[8], mask[0], mask[-1], mask[:, 5] = True, False, False, False  # a long line, and empty ones
    observed = jc.Observations.from_dense(random.standard_normal(shape).astype(dtype), mask)
    u, a, v, b = (random.standard_normal((size, rank)).astype(dtype) / rank**0.5 for size in np.repeat(shape, 2))
    return observed, u, v, a, b


def all_kernels(observed, u, v, a, b):
    rows, cols, rank = observed.layout.rows, observed.layout.cols, u.shape[1]
    square = thin.inner(u, a)
    stack = blocks.add_diagonal(observed.ones().row_grams(v), 1)
    cavities = cavity.uniform_cavity(cols, v, 0.2), cavity.uniform_cavity(rows, u, 0.1)
    moments = [blocks.add_diagonal(thin.inner(x, x), 1) for x in (u, v)]
    is_kept = (np.arange(rank) != 1) | (rank < 3)
    living = np.outer(is_kept, is_kept)
    prior = a[1] * is_kept, moments[0] * living / len(u)

    def sweep(values, precision, cavities, prior):
        prior = prior[0] * np.broadcast_to(is_kept, prior[0].shape), (prior[1] + prior[1].T) * living / 2
        return cavity.half_sweep(observed.layout, cavity.Sites(values, precision), *cavities, prior, 0.3, *numbers[-2:])

    numbers = *cavities[0], *cavities[1], *prior, *np.array([10, 0.3], u.dtype), u * is_kept[None], 1 + u[:, 0] ** 2
    swept, pull = jax.vjp(sweep, observed.slots, 10 / (1 + observed.slots**2), cavities, prior)
    by_line, pull_by_line = jax.vjp(
        lambda means, precision: sweep(observed.slots, precision, cavities, (means, prior[1])), a, u.dtype.type(10)
    )
    # Signs are arbitrary in both of these.
    left, sizes, right = svd_of_matrix(square)
    of_u, of_v, balanced = balance(*moments, is_kept)
    return {
        "sample": rows.sample(u, v),
        "times": observed.T @ u,
        "normal": observed.normal(u, v, a, b),
        "grams": stack,
        "order": packing.sort_positions(*(jax.numpy.ravel(x) for x in packing.positions(observed.layout))),
        "inverse": blocks.inverse(stack),
        "apply": blocks.apply(stack, u),
        "thin": (square, thin.times(v, square), thin.total(stack), thin.total(stack, u[:, 0]), thin.qr(u)),
        "sums": (thin.dot(u**2), thin.dot(u, a + u), thin.dot(u, u, a, a), rows.sums(observed.slots + 1)),
        "svd": (sizes, left * sizes[None] @ right),
        "balance": (balanced, of_u @ of_v.T, of_u.T @ moments[0] @ of_u, of_v.T @ moments[1] @ of_v),
        "sweep": swept,
        "given sums": cavity._by_kernel(rows, cols.mask, observed.slots, *numbers, stack, u),
        "own priors": (by_line, pull_by_line(by_line)),
        "pullback": pull(jax.tree.map(jax.numpy.cos, swept)),
    }


def with_bad_indices(observed, names):
    random = np.random.default_rng(0)
    bad = np.array([-1, -(2**31), 2**31 - 1, *observed.shape, observed.slots.size, 10**6], np.int32)

    def spoil(side):
        indices = {name: np.asarray(getattr(side, name)) for name in names}
        spoilt = {n: np.where(random.random(x.shape) < 0.3, random.choice(bad, x.shape), x) for n, x in indices.items()}
        return dataclasses.replace(side, mask=np.ones_like(side.mask), **spoilt)

    layout = dataclasses.replace(observed.layout, rows=spoil(observed.layout.rows), cols=spoil(observed.layout.cols))
    return dataclasses.replace(observed, layout=layout)


if __name__ == "__main__":
    jax.config.update("jax_enable_x64", True)
    library.FOLDER = Path(sys.argv[1])
    print(library.load().file)
    for dtype, rank in [(np.float64, 1), (np.float64, 3), (np.float64, 5), (np.float32, 7), (np.float32, 13)]:
        observed, *factors = inputs(rank, dtype, (200, 130))
        # Not under jit: each array then has an allocation of its own, whose ends the sanitizer guards.
        for names in ((), ("crossing", "twin"), ("line",)):
            jax.block_until_ready(all_kernels(with_bad_indices(observed, names) if names else observed, *factors))
    print("clean")
