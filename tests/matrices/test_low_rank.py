import jax
import jax.numpy as jnp
import numpy as np
import pytest
from numpy.testing import assert_allclose

import jaxcomp as jc

pytestmark = pytest.mark.float64

LEFT, RIGHT = (np.random.default_rng(size).standard_normal((size, 3)) for size in (7, 5))
MATRIX, DENSE = jc.LowRank(LEFT, RIGHT), LEFT @ RIGHT.T


def test_matches_the_dense_matrix():
    u, s, vt = MATRIX.svd()
    assert_allclose(s, np.linalg.svd(DENSE)[1][:3])
    assert_allclose(u @ np.diag(s) @ vt, DENSE, atol=1e-13)
    assert_allclose(MATRIX.todense(), DENSE)
    assert_allclose(MATRIX.at([6, 0], [1, 4]), DENSE[[6, 0], [1, 4]])
    assert_allclose(MATRIX.at(np.arange(7)[:, None], np.arange(5)), DENSE)
    assert_allclose(MATRIX.norm(), np.linalg.norm(DENSE))
    assert_allclose(MATRIX.distance(2 * DENSE, relative=True), 0.5)


@pytest.mark.parametrize("scale", [1e-200, 1, 1e200])
def test_distance_keeps_its_digits_between_near_matrices(scale):
    near = jc.LowRank(LEFT * (1 + 1e-12) * scale, RIGHT)
    assert_allclose(near.distance(jc.LowRank(LEFT * scale, RIGHT), relative=True), 1e-12, rtol=1e-2)


def test_distance_has_the_right_gradient_where_columns_are_dependent():
    other = jc.LowRank(2 * LEFT, RIGHT)
    gradient = jax.jit(jax.grad(lambda left: jc.LowRank(left, RIGHT).distance(other)))(LEFT)
    assert_allclose(gradient, -DENSE @ RIGHT / np.linalg.norm(DENSE))


def test_batches_work_without_vmap():
    batch = jc.LowRank(np.stack([LEFT, 3 * LEFT]), np.stack([RIGHT, RIGHT]))
    assert_allclose(batch.at([1], [2]), [[DENSE[1, 2]], [3 * DENSE[1, 2]]])
    assert_allclose(batch.distance(MATRIX, relative=True), [0, 2], atol=1e-14)


def test_bad_positions_raise_or_give_nan_when_traced():
    with pytest.raises(ValueError, match=r"rows\[1\] is 7"):
        MATRIX.at([0, 7], [0, 0])
    with pytest.raises(ValueError, match="broadcast"):
        MATRIX.at([0, 1], [0, 1, 2])
    found = jax.jit(jc.LowRank.at)(MATRIX, jnp.array([0, 7, -1]), jnp.array([0, 0, 0]))
    assert_allclose(found, [DENSE[0, 0], np.nan, np.nan])


def test_mismatched_shapes_are_refused():
    with pytest.raises(ValueError, match=r"\(7, 3\) and \(3, 5\)"):
        jc.LowRank(LEFT, RIGHT.T)
    with pytest.raises(ValueError, match="same shape"):
        MATRIX.distance(MATRIX.T)


def test_todense_refuses_a_huge_matrix_with_the_size_and_the_alternative():
    factor = np.ones((100_000, 1))
    with pytest.raises(ValueError, match=r"74.5 GiB.*\.at\("):
        jc.LowRank(factor, factor).todense()


def test_complex_factors_have_the_norm_and_the_gradient_of_their_matrix():
    assert_allclose(jc.LowRank(np.array([[1j], [1j]]), np.ones((2, 1))).norm(), 2)
    factors = LEFT + 1j * LEFT[::-1], RIGHT - 2j * RIGHT[::-1]
    distance = np.linalg.norm(factors[0] @ factors[1].T - DENSE)
    assert_allclose([jc.LowRank(*factors).distance(other) for other in (MATRIX, DENSE)], distance)
    found = jax.grad(lambda pair: jc.LowRank(*pair).norm())(factors)
    expected = jax.grad(lambda pair: jnp.linalg.norm(pair[0] @ pair[1].T))(factors)
    assert_allclose(np.vstack(found), np.vstack(expected))


def test_what_needs_a_real_matrix_refuses_a_complex_one_by_name():
    matrix, observed = jc.LowRank(LEFT, 1j * RIGHT), jc.Observations.from_dense(DENSE)
    for use in (jc.LowRank.svd, observed.residual, lambda start: jc.complete(observed, 3, init=start)):
        with pytest.raises(TypeError, match="holds complex numbers"):
            use(matrix)
    with pytest.raises(TypeError, match="holds complex numbers"):
        observed.sample(1j * DENSE)
