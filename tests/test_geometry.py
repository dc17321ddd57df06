"""The manifold against pymanopt and against dense definitions."""

import jax
import jax.numpy as jnp
import numpy as np
import pymanopt
import pytest
from numpy.testing import assert_allclose

import jaxcomp as jc
from jaxcomp import geometry, least_squares, weights

pytestmark = pytest.mark.float64

RANDOM = np.random.default_rng(0)
MANIFOLD = pymanopt.manifolds.FixedRankEmbedded(9, 7, 2)
HERE, THERE = (jc.LowRank(RANDOM.standard_normal((9, 2)), RANDOM.standard_normal((7, 2))).svd() for _ in range(2))
AMBIENT, DATA = RANDOM.standard_normal((2, 9, 7))
MASK = RANDOM.random((9, 7)) < 0.7
OBSERVED = jc.Observations.from_dense(DATA, MASK)


def theirs(point):
    return tuple(map(np.asarray, point))


def dense(point, tangent):
    return geometry.embed(point, tangent).todense()


def assert_same_tangent(ours, other):
    for found, expected in zip((ours.left, ours.core, ours.right), other, strict=True):
        assert_allclose(found, expected, atol=1e-12)


def misfit(matrix):
    return OBSERVED.residual(matrix).norm() ** 2 / 2


def test_agrees_with_pymanopt():
    @jax.jit
    def ours():
        tangent = geometry.project(HERE, AMBIENT)
        moved = geometry.retract(HERE, tangent)
        return (
            tangent,
            geometry.inner(tangent, tangent),
            moved.left @ moved.vt,
            geometry.transport(HERE, tangent, THERE),
        )

    tangent, size, moved, carried = ours()
    other = MANIFOLD.projection(theirs(HERE), AMBIENT)
    u, s, vt = MANIFOLD.retraction(theirs(HERE), other)
    assert_same_tangent(tangent, other)
    assert_allclose(size, MANIFOLD.inner_product(theirs(HERE), other, other))
    assert_allclose(moved, u * s @ vt, atol=1e-12)
    assert_same_tangent(carried, MANIFOLD.transport(theirs(HERE), theirs(THERE), other))


def test_projects_sparse_factored_and_dense_matrices_alike_under_vmap():
    points = jax.tree.map(lambda *x: jnp.stack(x), HERE, THERE)
    project = jax.jit(jax.vmap(geometry.project, (0, None)))
    for matrix in (OBSERVED, jc.LowRank(DATA * MASK, np.eye(7))):
        assert_same_tangent(
            jax.tree.map(lambda x: x[1], project(points, matrix)), MANIFOLD.projection(theirs(THERE), DATA * MASK)
        )


def test_gradient_and_hessian_match_the_papers_formulas():
    @jax.jit
    def ours():
        tangent = geometry.project(HERE, AMBIENT)
        found = geometry.gradient(misfit, HERE), geometry.hessian(misfit, HERE, tangent)
        return tangent, [dense(HERE, each) for each in (tangent, *found)]

    tangent, (direction, gradient, hessian) = jax.tree.map(np.asarray, ours())
    u, s, vt = theirs(HERE)
    off_u, off_v, residual = np.eye(9) - u @ u.T, np.eye(7) - vt.T @ vt, MASK * (u * s @ vt - DATA)
    bend = off_u @ residual @ tangent.right / s @ vt + u / s @ tangent.left.T @ residual @ off_v
    assert_allclose(gradient, residual - off_u @ residual @ off_v, atol=1e-12)
    assert_allclose(hessian, MASK * direction - off_u @ (MASK * direction) @ off_v + bend, atol=1e-12)


@pytest.fixture(scope="module")
def slopes():
    def cost(matrix):
        return jnp.sum(jnp.cos(matrix.todense()) * DATA)

    @jax.jit
    def check(gradient_factor, hessian_factor):
        return geometry.taylor_check(
            cost,
            HERE,
            jax.random.key(0),
            own_gradient=lambda point: geometry.gradient(cost, point) * gradient_factor,
            own_hessian=lambda point, tangent: geometry.hessian(cost, point, tangent) * hessian_factor,
        )[:2]

    return check


@pytest.mark.parametrize(("factors", "expected"), [((1.0, 1.0), (2, 3)), ((1.0, 1.1), (2, 2)), ((1.1, 1.0), (1, 1))])
def test_taylor_check_tells_right_from_wrong(slopes, factors, expected):
    assert_allclose(slopes(*factors), expected, atol=0.1)


def test_retraction_stays_orthonormal_for_a_tangent_with_dependent_columns():
    tangent = geometry.Tangent(jnp.eye(2), jnp.zeros((9, 2)), jnp.zeros((7, 2)))
    moved = geometry.retract(HERE, tangent)
    assert_allclose(moved.u.T @ moved.u, np.eye(2), atol=1e-14)
    assert_allclose(moved.s, HERE.s + 1)


THIN = geometry.Tangent(np.ones((1, 1)), np.ones((9, 1)), np.ones((7, 1)))
FLAT = geometry.Tangent(np.ones((2, 2)), np.ones((1, 2)), np.ones((7, 2)))


@pytest.mark.parametrize(
    ("call", "culprit"),
    [
        (lambda: OBSERVED.residual(DATA.T), "matrix"),
        (lambda: OBSERVED.sample(jc.LowRank(HERE.v, HERE.v)), "left"),
        (lambda: geometry.project(HERE, OBSERVED.T), "matrix"),
        (lambda: geometry.retract(HERE, THIN), "core"),
        (lambda: geometry.transport(HERE, FLAT, THERE), "left"),
        (lambda: geometry.inner(FLAT, THIN), "core"),
        (lambda: weights.OneSided(HERE, 0.1)(DATA.T), "matrix"),
        (lambda: least_squares.fit_rows(OBSERVED, HERE.u), "right"),
        (lambda: least_squares.minimum_norm_step(OBSERVED, HERE.u, HERE.v[:, :1]), "v"),
        (lambda: least_squares.minimum_norm_step(OBSERVED, HERE.u, HERE.v, start=(HERE.v, HERE.u)), "A"),
    ],
)
def test_the_parts_name_an_argument_of_the_wrong_shape(call, culprit):
    with pytest.raises(ValueError, match=f"has shape .* but expected .*`{culprit}`"):
        jax.eval_shape(call)
