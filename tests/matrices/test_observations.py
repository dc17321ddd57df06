import jax
import jax.numpy as jnp
import numpy as np
import pytest
import scipy.sparse
from jax.experimental import sparse as jax_sparse
from numpy.testing import assert_allclose, assert_array_equal

import jaxcomp as jc
from jaxcomp.matrices.inputs import as_observations

from_entries, from_dense = jc.Observations.from_entries, jc.Observations.from_dense
nan, inf = np.nan, np.inf
HOLES = np.array([[1, nan, 0], [nan, 5, 6]])
ENTRIES = np.array([0, 0, 1, 1]), np.array([0, 2, 1, 2]), np.array([1.0, 0, 5, 6])
COO = scipy.sparse.coo_array((ENTRIES[2], ENTRIES[:2]), (2, 3))
INDICES = np.stack(ENTRIES[:2], 1)


@pytest.mark.parametrize(
    "make",
    [
        lambda: HOLES,
        lambda: HOLES.tolist(),
        lambda: [[1, None, 0], [None, 5, 6]],
        lambda: jnp.asarray(HOLES),
        lambda: HOLES.astype(np.float16),
        lambda: np.ma.masked_invalid(np.nan_to_num(HOLES, nan=inf)),
        lambda: np.ma.masked_equal(np.nan_to_num(HOLES, nan=9).astype(int), 9),
        lambda: from_dense(np.nan_to_num(HOLES, nan=inf), ~np.isnan(HOLES)),
        lambda: from_dense(HOLES, np.ones((2, 3), int)),
        lambda: from_entries([0, 0, 1, 1, -7], [0, 2, 1, 2, 0], [1, 0, 5, 6, nan], (2, 3), mask=[1, 1, 1, 1, 0]),
        lambda: COO,
        lambda: COO.tocsr(),
        lambda: scipy.sparse.csc_matrix(COO),
        lambda: COO.tocsr().tolil(),
        lambda: jax_sparse.BCOO((np.r_[ENTRIES[2], 0], np.r_[INDICES, [[2, 3]]]), shape=(2, 3)),
        lambda: jax_sparse.BCSR((ENTRIES[2], ENTRIES[1], np.array([0, 2, 4])), shape=(2, 3)),
    ],
)
def test_every_input_type_gives_the_same_entries(make):
    assert sorted(zip(*as_observations(make()).to_entries(), strict=True)) == list(zip(*ENTRIES, strict=True))


def test_diagonal_format_keeps_its_stored_zeros():
    matrix = scipy.sparse.dia_array(([[1, 0, 9], [9, 9, 3]], [0, 2]), (2, 3))
    assert_array_equal(as_observations(matrix).to_entries(), [[0, 1, 0], [0, 1, 2], [1, 0, 3]])


@pytest.mark.parametrize(
    ("build", "error", "message"),
    [
        (lambda: from_entries([0, 2, 3], [0, 1, 1], [1, 2, 3], (2, 2)), ValueError, r"rows\[1\] is 2"),
        (lambda: from_entries([0, 1], [0, -1], [1, 2], (2, 2)), ValueError, r"cols\[1\] is -1"),
        (lambda: from_entries([0, 2**32], [0, 1], [1, 2], (2, 2)), ValueError, r"rows\[1\] is 4294967296"),
        (lambda: from_entries([0, 0.5], [0, 1], [1, 2], (2, 2)), ValueError, r"rows\[1\] is 0.5"),
        (lambda: from_entries(["a"], [0], [1], (2, 2)), TypeError, "rows must hold integers"),
        (lambda: from_entries([0, 1], [0], [1, 2], (2, 2)), ValueError, "rows has 2, cols has 1"),
        (lambda: from_entries([0, 1], [0, 1], [1, inf], (2, 2)), ValueError, r"values\[1\] is inf"),
        (lambda: from_entries([0, 1], [0, 1], [nan, 1], (2, 2)), ValueError, r"values\[0\] is nan"),
        (lambda: from_entries([0, 1], [0, 1], [1, "x"], (2, 2)), TypeError, r"values\[1\] is 'x'"),
        (lambda: from_entries([], [], [], (2, 2)), ValueError, "no observed entries"),
        (lambda: from_entries([0], [0], [1], (2,)), ValueError, "pair"),
        (lambda: from_entries([0], [0], [1], (2, 0)), ValueError, r"shape\[1\]"),
        (lambda: from_entries([1, 0, 1], [1, 0, 1], [1, 2, 3], (2, 2)), ValueError, r"\(1, 1\).*0 and 2.*mean"),
        (lambda: from_entries([0], [0], [1j], (2, 2)), TypeError, "complex"),
        (lambda: from_dense([[1, 2], [-inf, inf]]), ValueError, r"array\[1, 0\] is -inf"),
        (lambda: from_dense([[1, 2], [3, "four"]]), TypeError, r"array\[1, 1\] is 'four'"),
        (lambda: from_dense([[1, 2], [3]]), ValueError, "not rectangular"),
        (lambda: from_dense(np.eye(2, dtype=complex)), TypeError, "complex"),
        (lambda: from_dense([[None, 1j]]), TypeError, "1j"),
        (lambda: from_dense(np.full((2, 2), nan)), ValueError, "no observed entries"),
        (lambda: from_dense(np.zeros((0, 2))), ValueError, "no observed entries"),
        (lambda: from_dense(np.ones(3)), ValueError, "must be a matrix"),
        (lambda: from_dense(np.ones((2, 3, 3))), ValueError, "vmap"),
        (lambda: from_dense(HOLES, np.ones((3, 2), bool)), ValueError, "mask has shape"),
        (lambda: from_dense(HOLES, np.full((2, 3), 0.5)), ValueError, r"mask\[0, 0\] is 0.5"),
        (lambda: from_dense(HOLES).with_values([1, 2]), ValueError, "list of 4"),
        (lambda: from_dense(HOLES).with_values([1, 2, nan, 4]), ValueError, r"values\[2\] is nan"),
        (lambda: as_observations("table.csv"), TypeError, "str"),
    ],
)
def test_bad_input_names_the_first_offender(build, error, message):
    with pytest.raises(error, match=message):
        build()


@pytest.mark.parametrize("size", [1e100, 1e-100])
def test_values_outside_float32_say_how_to_turn_on_float64(size):
    with jax.enable_x64(False), pytest.raises(ValueError, match="jax_enable_x64"):
        from_dense(HOLES * size)


@pytest.mark.float64
def test_precision_follows_the_input_and_the_setting():
    assert from_dense(HOLES).dtype == from_dense([[1, 2]]).dtype == from_dense([[True]]).dtype == np.float64
    assert from_dense(HOLES.astype(np.float32)).dtype == from_dense(jnp.ones((1, 1), "bfloat16")).dtype == np.float32
    with jax.enable_x64(False):
        assert from_dense(HOLES).dtype == np.float32


@pytest.mark.parametrize("wrap", [lambda f: f, jax.jit])
def test_repeats_are_averaged_on_request(wrap):
    def build(rows, cols, values):
        observed = from_entries(rows, cols, values, (4, 4), duplicates="mean")
        return observed.todense()[:2, :2], observed.with_values(values**2).todense()[:2, :2], observed.valid

    first, second, valid = wrap(build)(np.array([1, 0, 1]), np.array([1, 0, 1]), np.array([1.0, 2, 5]))
    assert valid
    assert_allclose(first, [[2, 0], [0, 3]])
    assert_allclose(second, [[4, 0], [0, 13]])


@pytest.mark.parametrize("shape", [(2, 3), (9, 9)])
def test_with_values_takes_the_order_given_or_a_matrix(shape):
    observed = from_entries([1, 0, 1], [2, 1, 0], [0, 0, 0], shape)
    assert_array_equal(observed.with_values([7, 8, 9]).to_entries(), [[1, 0, 1], [2, 1, 0], [7, 8, 9]])
    full = np.add.outer(10 * np.arange(shape[0]), np.arange(shape[1]))
    assert_array_equal(observed.with_values(full).to_entries()[2], [12, 1, 10])
    assert_array_equal(from_dense(HOLES).with_values([1, 2, 3, 4]).todense(), [[1, 0, 2], [0, 3, 4]])


@pytest.mark.parametrize("shape", [(3, 3), (30, 20)])
def test_traced_entries_match_and_bad_ones_clear_valid(shape):
    def build(rows, cols, values, mask):
        observed = from_entries(rows, cols, values, shape, mask=mask)
        return observed.todense(), observed.T.todense(), observed.valid

    cases = [
        ([2, 0, 1, 2], [1, 0, 2, 2], [1, 2, 3, 4], [1, 1, 1, 1], True),
        ([2, 0, 1, -5], [1, 0, 2, 2], [1, 2, 3, nan], [1, 1, 1, 0], True),
        ([2, 0, 1, 99], [1, 0, 2, 2], [1, 2, 3, 4], [1, 1, 1, 1], False),
        ([2, 0, 1, 2], [1, -1, 2, 2], [1, 2, 3, 4], [1, 1, 1, 1], False),
        ([2, 0, 1, 2], [1, 0, 2, 1], [1, 2, 3, 4], [1, 1, 1, 1], False),
        ([2, 0, 1, 2], [1, 0, 2, 2], [1, inf, 3, 4], [1, 1, 1, 1], False),
        ([2, 0, 1, 2], [1, 0, 2, 2], [1, 2, 3, 4], [0, 0, 0, 0], False),
    ]
    *inputs, expected = map(np.array, zip(*cases, strict=True))
    dense, transposed, valid = jax.jit(jax.vmap(build))(*inputs)
    assert_array_equal(valid, expected)
    assert_array_equal(dense, transposed.mT)
    assert_array_equal(dense[0, :3, :3], [[2, 0, 0], [0, 0, 3], [0, 1, 4]])
    assert_array_equal(dense[1, :3, :3], [[2, 0, 0], [0, 0, 3], [0, 1, 0]])
    assert np.isfinite(dense).all()


@pytest.mark.parametrize("traced_mask", [False, True])
def test_what_is_masked_has_no_effect_on_values_or_gradients(traced_mask):
    mask = np.eye(6, dtype=bool)
    array = np.where(mask, 2.0, [[nan, inf, 1, 1, 1, 1]])
    array[5, 5] = nan

    def total(array, given):
        return from_dense(array, given if traced_mask else mask).norm() ** 2

    value, gradient = jax.jit(jax.value_and_grad(total))(array, mask)
    assert_allclose(value, 20)
    assert_allclose(gradient, np.diag([4, 4, 4, 4, 4, 0]))
