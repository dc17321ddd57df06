"""The weight operators and the least-squares steps against dense linear algebra."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from jax.test_util import check_grads
from numpy.testing import assert_allclose

import jaxcomp as jc
from jaxcomp import geometry, least_squares, weights

pytestmark = pytest.mark.float64

RANDOM = np.random.default_rng(0)
ROWS, COLS = 9, 7
DATA = RANDOM.standard_normal((ROWS, COLS))
MASK = RANDOM.random((ROWS, COLS)) < 0.8
OBSERVED = jc.Observations.from_dense(DATA, MASK)
U, V = RANDOM.standard_normal((ROWS, 2)), RANDOM.standard_normal((COLS, 2))
ITERATE = RANDOM.standard_normal((ROWS, COLS))
FULL = np.linalg.svd(ITERATE)
LEADING = geometry.SVD(*map(jnp.asarray, np.linalg.svd(ITERATE, full_matrices=False))).truncate(4)
SMOOTHING = (FULL.S[1] + FULL.S[2]) / 2


def jacobian(u, v):
    """Of the observed entries of A vᵀ + u Bᵀ in A and B, both flattened."""
    by_b = np.einsum("ia,jk->ijka", u, np.eye(COLS)).reshape(ROWS * COLS, -1)
    return np.hstack([np.kron(np.eye(ROWS), v), by_b])[MASK.ravel()]


def two_sided(p):
    """Definition 2.1 as a matrix that acts on flattened matrices."""
    left, right = (np.maximum(np.pad(FULL.S, (0, size - COLS)), SMOOTHING) for size in (ROWS, COLS))
    basis = np.kron(FULL.U, FULL.Vh.T)
    return basis * np.outer(left, right).ravel() ** (p / 2 - 1) @ basis.T


def test_weight_operators_match_their_definitions():
    @jax.jit
    @jax.vmap
    def apply(p):
        return weights.TwoSided(LEADING, SMOOTHING, p)(DATA), weights.OneSided(LEADING, 0.3, p)(DATA)

    low_rank = np.asarray(LEADING.left @ LEADING.vt)
    values, vectors = np.linalg.eigh(low_rank.T @ low_rank + 0.3 * np.eye(COLS))
    for p, both, one in zip((0, 0.5, 1), *apply(np.array([0, 0.5, 1])), strict=True):
        assert_allclose(both.ravel(), two_sided(p) @ DATA.ravel(), atol=1e-12)
        assert_allclose(one, DATA @ (vectors * values ** (p / 2 - 1) @ vectors.T), atol=1e-12)
    assert_allclose(weights.entrywise(DATA, 1e-20) * DATA**2, np.abs(DATA))


def test_schedules_never_rise_and_stop_above_zero():
    sizes = jnp.array([5.0, 3, 2])
    assert [weights.shrink_to_tail(old, sizes, rank) for old, rank in ((9, 1), (1, 1), (9, 3))] == [3, 1, 0]
    assert weights.shrink_geometrically(jnp.array(1.0), 0.5) == 0.5
    assert weights.shrink_geometrically(jnp.array(0.0), 0.5) > 0


@jax.jit
def weighted_step(p, regularization):
    operator = weights.TwoSided(LEADING, SMOOTHING, p)
    return least_squares.weighted_step(OBSERVED, operator, regularization, tolerance=1e-12) @ jnp.eye(COLS)


@pytest.mark.parametrize("p", [0.0, 0.7])
@pytest.mark.parametrize("regularization", [0.0, 2.0])
def test_weighted_step_solves_its_quadratic_program(p, regularization):
    seen = np.linalg.inv(two_sided(p))[:, MASK.ravel()]
    expected = seen @ np.linalg.solve(seen[MASK.ravel()] + regularization * np.eye(MASK.sum()), DATA[MASK])
    assert_allclose(weighted_step(p, regularization).ravel(), expected, atol=1e-9)


@pytest.mark.parametrize("scaling", ["none", "columns", "blocks", "block-columns"])
def test_minimum_norm_step_matches_the_pseudo_inverse(scaling):
    system = jacobian(U, V)
    norms = np.linalg.norm(system, axis=0) if "columns" in scaling else 1
    found = jax.jit(lambda: least_squares.minimum_norm_step(OBSERVED, U, V, scaling=scaling, start=(U, V)))()
    assert_allclose(np.vstack(found).ravel(), np.linalg.pinv(system / norms, 1e-10) @ DATA[MASK] / norms, atol=1e-9)


def test_tangent_step_is_the_damped_least_squares_solution():
    point = jc.LowRank(U, V).svd()
    u, v = np.asarray(point.u), np.asarray(point.v)
    system = jacobian(u, v)
    a, b = np.split(np.linalg.solve(system.T @ system + 0.1 * np.eye(32), system.T @ DATA[MASK]).reshape(-1, 2), [ROWS])
    found = jax.jit(lambda: least_squares.tangent_step(OBSERVED, point, 0.1, tolerance=1e-12))()
    assert_allclose(geometry.embed(point, found).todense(), a @ v.T + u @ b.T, atol=1e-10)

    # The longer side is eliminated, so the transpose takes the other branch.
    flipped = jc.LowRank(V, U).svd()
    found = jax.jit(lambda: least_squares.tangent_step(OBSERVED.T, flipped, 0.1, tolerance=1e-12))()
    assert_allclose(geometry.embed(flipped, found).todense().T, a @ v.T + u @ b.T, atol=1e-10)
    step = jax.jit(lambda scale, d: least_squares.tangent_step(OBSERVED * scale, point, d, tolerance=1e-12).left)
    check_grads(step, (1.5, 0.1), 1)


def test_line_step_and_row_fits_match_lstsq():
    along = (U @ V.T)[MASK]
    assert_allclose(least_squares.line_step(OBSERVED, jc.LowRank(U, V)), along @ DATA[MASK] / (along @ along))
    plain, ridged = jax.jit(jax.vmap(lambda ridge: least_squares.fit_rows(OBSERVED, V, ridge)))(np.array([0, 0.5]))
    for row, seen in enumerate(MASK):
        assert_allclose(plain[row], np.linalg.lstsq(V[seen], DATA[row, seen])[0])
        assert_allclose(
            ridged[row], np.linalg.solve(V[seen].T @ V[seen] + 0.5 * np.eye(2), V[seen].T @ DATA[row, seen])
        )
