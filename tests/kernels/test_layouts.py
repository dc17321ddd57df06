"""Every fast operator against its dense definition, in both layouts."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from numpy.testing import assert_allclose, assert_array_equal

import jaxcomp as jc
from jaxcomp.kernels import cavity, packing
from jaxcomp.kernels.chunked import ChunkedSide
from jaxcomp.kernels.dense import DenseSide

pytestmark = pytest.mark.float64


def pattern(fraction, shape=(37, 50)):
    random = np.random.default_rng(0)
    mask = random.random(shape) < fraction
    mask[3], mask[:, 5], mask[8] = False, False, True  # an empty row, and one that spans several chunks
    return jc.Observations.from_dense(values := random.standard_normal(shape), mask), mask, values * mask


@pytest.mark.parametrize(
    ("fraction", "side", "rank"), [(0.15, ChunkedSide, 3), (0.15, ChunkedSide, 35), (0.6, DenseSide, 3)]
)
def test_operations_match_their_dense_definitions(fraction, side, rank):
    observed, mask, dense = pattern(fraction)
    assert isinstance(observed.layout.rows, side)
    random = np.random.default_rng(1)
    u, a, v, b = (random.standard_normal((size, rank)) for size in (37, 37, 50, 50))

    @jax.jit
    def operations(observed):
        sampled = observed.sample(jc.LowRank(u, v))
        return {
            "sample": sampled.todense(),
            "sample of a dense matrix": observed.sample(u @ v.T).todense(),
            "times": observed @ v,
            "transposed times": observed.T @ u,
            "grams": observed.row_grams(v),
            "sums": observed.T.row_sums(),
            "normal": jnp.vstack(observed.layout.normal(u, v, a, b)),
            "adjoint": sampled.inner(observed) - jnp.vdot(u, observed @ v),
            "algebra": (-(2 * observed - sampled / 4) + observed.ones()).todense(),
        }

    tangent = mask * (a @ v.T + u @ b.T)
    expected = {
        "sample": mask * (u @ v.T),
        "sample of a dense matrix": mask * (u @ v.T),
        "times": dense @ v,
        "transposed times": dense.T @ u,
        "grams": np.einsum("ij,ja,jb->iab", dense, v, v),
        "sums": dense.sum(0),
        "normal": np.vstack([tangent @ v, tangent.T @ u]),
        "adjoint": 0,
        "algebra": mask * (1 + u @ v.T / 4) - 2 * dense,
    }
    for name, found in operations(observed).items():
        assert_allclose(found, expected[name], atol=1e-10, err_msg=name)


@pytest.mark.parametrize(("fraction", "priors"), [(0.15, ()), (0.6, ()), (0.15, (37,))])
def test_half_sweep_matches_refitting_without_each_entry(fraction, priors):
    observed, mask, dense = pattern(fraction)
    random = np.random.default_rng(2)
    v, root, prior_mean = (
        random.standard_normal((50, 2)),
        np.array([[1.0, 0], [0.5, 2]]),
        random.normal(size=(*priors, 2)),
    )
    layout, variance = observed.layout, 0.2 + 0.1

    @jax.jit
    def sweep():
        crossing = cavity.uniform_cavity(layout.cols, jnp.asarray(v), 0.2)
        own = cavity.uniform_cavity(layout.rows, jnp.zeros((37, 2)), 1.0)
        found = cavity.half_sweep(
            layout, cavity.Sites(observed.slots, 10.0), crossing, own, (prior_mean, root @ root.T), 0.3
        )
        spread = [jc.Entries(layout, x).todense() for x in (found.error, found.variance)]
        return found.mean, found.covariance, *spread

    def posterior(row, cols):
        precision = np.linalg.inv(root @ root.T)
        covariance = np.linalg.inv(precision + v[cols].T @ v[cols] / variance)
        expected = prior_mean[row] if priors else prior_mean
        return covariance @ (precision @ expected + v[cols].T @ dense[row, cols] / variance), covariance

    means, covariances, errors, variances = map(np.asarray, sweep())
    for row in range(10):
        cols = np.flatnonzero(mask[row])
        assert_allclose(means[row], posterior(row, cols)[0], atol=1e-10)
        assert_allclose(covariances[row], posterior(row, cols)[1], atol=1e-10)
        for col in cols:
            mean, covariance = posterior(row, cols[cols != col])
            assert_allclose(errors[row, col], dense[row, col] - mean @ v[col], atol=1e-10)
            assert_allclose(variances[row, col], 0.2 + v[col] @ covariance @ v[col], atol=1e-10)


@given(st.integers(1, 30), st.integers(1, 30), st.floats(0, 1), st.integers(0, 2**31))
def test_any_pattern_comes_back_in_the_order_given(rows, cols, fraction, seed):
    random = np.random.default_rng(seed)
    cells = random.permutation(rows * cols)[: max(1, int(fraction**2 * rows * cols))]
    entries = cells // cols, cells % cols, random.standard_normal(len(cells))
    observed = jc.Observations.from_entries(*entries, (rows, cols))
    assert_array_equal(observed.to_entries(), entries)
    assert np.asarray(observed.layout.cols.mask).sum() == len(cells)


def test_uneven_lines_do_not_blow_up_the_padding():
    size = 20_000  # one full row, one full column and a diagonal
    lines = np.arange(1, size)
    rows, cols = np.r_[0 * lines, lines, lines], np.r_[lines, 0 * lines, lines]
    observed = jc.Observations.from_entries(rows, cols, np.ones(len(rows)), (size, size))
    assert max(leaf.size for leaf in jax.tree.leaves(observed)) < 2.5 * len(rows)


def test_near_entry_counts_share_their_shapes():
    cells = np.random.default_rng(0).permutation(10**6)
    shapes = set()
    for count in range(20_000, 21_000, 50):
        observed = jc.Observations.from_entries(*np.divmod(cells[:count], 1000), np.ones(count), (1000, 1000))
        shapes.add(tuple(leaf.shape for leaf in jax.tree.leaves(observed)))
    assert len(shapes) <= 2


@given(st.integers(0, 10**9))
def test_buckets_waste_little(size):
    assert size <= packing.bucket(size) <= max(1.25 * size, size + 256)
