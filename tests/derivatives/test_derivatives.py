"""Derivatives with respect to weights and options, of higher order, and in degenerate cases."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from jax.test_util import check_grads
from numpy.testing import assert_allclose

import jaxcomp as jc
from tests.planted import planted
from tests.problems import SOLVERS, observe, with_holes

pytestmark = pytest.mark.float64

SHAPE, RANK = (40, 30), 2
RANDOM = np.random.default_rng(0)
PROBE = RANDOM.standard_normal(SHAPE)


def small(condition=1, noise=0.0):
    return planted(0, SHAPE, RANK, 6, condition, noise)


OBSERVED = observe(small())
DIRECTION = RANDOM.standard_normal(len(small().values))


def score(solution):
    return jnp.sum(PROBE * jnp.sin(solution.todense()))


def assert_matches_differences(value_and_gradient, point, direction, rtol, step=1e-5):
    ahead, behind = (
        value_and_gradient(jax.tree.map(lambda x, d, s=s: x + s * d, point, direction))[0] for s in (step, -step)
    )
    gradient = value_and_gradient(point)[1]
    found = sum(np.vdot(g, d) for g, d in zip(jax.tree.leaves(gradient), jax.tree.leaves(direction), strict=True))
    assert all(np.isfinite(leaf).all() for leaf in jax.tree.leaves(gradient))
    assert_allclose(found, (ahead - behind) / (2 * step), rtol=rtol)


def by_values(rank=RANK, **options):
    return jax.jit(jax.value_and_grad(lambda values: score(jc.complete(OBSERVED.with_values(values), rank, **options))))


def test_second_derivatives_in_values_and_weights():
    @jax.jit
    def loss(values, weights):
        return score(jc.complete(OBSERVED.with_values(values), RANK, solver=jc.ScaledASD(), weights=weights))

    point = small(noise=0.1).values, np.exp(0.3 * DIRECTION)
    check_grads(jax.jit(jax.grad(loss, (0, 1))), point, 1, ["fwd", "rev"], atol=1e-5, rtol=1e-5, eps=1e-5)


def test_weights_give_the_weighted_minimum_and_zero_ignores_an_entry():
    problem, weights = small(noise=0.1), np.exp(PROBE)
    data = with_holes(problem)
    data[problem.rows[0], problem.cols[0]], weights[problem.rows[0], problem.cols[0]] = 1e6, 0
    found = np.asarray(jc.complete(data, RANK, weights=weights, solver=jc.GaussNewton()).todense())
    pull = weights * np.nan_to_num(data - found)
    assert max(np.abs(pull @ found.T).max(), np.abs(pull.T @ found).max()) < 1e-7
    assert problem.error(found, np.eye(30)) < 0.1


def test_a_regularization_weight_and_entry_weights_have_derivatives():
    def loss(both):
        solution = jc.complete(
            observe(small(noise=0.1)), RANK, solver=jc.LRGeomCG(regularization=both[0]), weights=both[1]
        )
        return score(solution) + solution.residual

    function, weights = jax.jit(jax.value_and_grad(loss)), np.exp(0.3 * DIRECTION)
    assert_matches_differences(function, (0.2, weights), (1.0, 0 * weights), 1e-5)
    assert_matches_differences(function, (0.2, weights), (0.0, DIRECTION), 1e-5)
    weights[3] = 0
    nudged = weights + 1e-5 * (weights == 0)
    difference = (function((0.2, nudged))[0] - function((0.2, weights))[0]) / 1e-5
    assert_allclose(function((0.2, weights))[1][1][3], difference, rtol=1e-3)


@pytest.mark.slow
def test_default_solver_with_twice_the_rank_under_vmap_with_holes_and_thin_lines():
    def loss(data, mask):
        solution = jc.complete(
            jc.Observations.from_dense(data, mask), 2 * RANK, solver=jc.MessagePassing(outliers=False)
        )
        return jnp.sum((PROBE * jnp.sin(solution.todense()))[1:]) + solution.noise

    batch = np.stack([with_holes(small(3, 0.1)), with_holes(small(1, 0.1)), with_holes(small())])
    masks = ~np.isnan(batch)
    masks[1:, 0] = np.arange(30) == np.argmax(masks[0, 0])  # one entry in the first row
    batch[0][~masks[0]] = np.inf
    function = jax.jit(jax.vmap(jax.value_and_grad(loss)))
    gradients = function(batch, masks)[1]
    assert np.isfinite(gradients).all()
    assert not gradients[~masks].any()

    # Exact data stay exact along the manifold, which the last direction follows.
    directions = np.stack([PROBE, PROBE, PROBE[:, :RANK] @ small().right.T * 5])
    ahead, behind = (function(batch + step * directions, masks)[0] for step in (1e-7, -1e-7))
    assert_allclose(np.sum(gradients * directions, (1, 2)), (ahead - behind) / 2e-7, rtol=5e-3)


def test_forward_mode_and_grad_outside_jit_and_vmap_agree():
    def loss(values):
        return jc.complete(OBSERVED.with_values(values), RANK, solver=jc.ScaledASD()).at(3, 4)

    values = small(noise=0.1).values
    forward = jax.jvp(loss, (values,), (DIRECTION,))[1]
    reverse = jax.grad(lambda batch: jax.jit(jax.vmap(loss))(batch)[1])(np.stack([2 * values, values]))
    assert_allclose(reverse @ DIRECTION, [0, forward], rtol=1e-7)


@pytest.mark.parametrize(
    ("make", "option"),
    [
        (lambda x: jc.SVP(step_size=x, max_steps=4), 0.8),
        (lambda x: jc.StructuredSIRLS(sparsity_step=x, max_steps=4), 0.1),
        (lambda x: jc.StructuredIRLS(alpha=x, max_steps=4), 0.01),
        (lambda x: jc.NuclearNorm(alpha=x, max_steps=4), 0.01),
        (lambda x: jc.MatrixIRLS(regularization=x, max_steps=4, svd_passes=2, inner_tolerance=1e-10), 3.0),
    ],
    ids=["SVP", "StructuredSIRLS", "StructuredIRLS", "NuclearNorm", "MatrixIRLS"],
)
def test_unrolled_derivatives_of_truncated_solvers(make, option):
    def loss(both):
        return score(jc.complete(OBSERVED.with_values(both[1]), RANK, solver=make(both[0]), derivative="unrolled"))

    point = option, small(2, 0.1).values
    assert_matches_differences(jax.jit(jax.value_and_grad(loss)), point, (0.1, DIRECTION), 1e-5, step=1e-6)


def test_unrolling_to_convergence_survives_equal_singular_values():
    function = by_values(solver=jc.LRGeomCG(max_steps=100), derivative="unrolled")
    assert_matches_differences(function, small().values, DIRECTION, 1e-5)


@pytest.mark.parametrize(
    "solver", [s for s in SOLVERS if not s.is_least_squares and s != jc.MessagePassing()], ids=type
)
def test_solvers_without_a_rule_name_the_option_that_works(solver):
    with pytest.raises(ValueError, match='derivative="unrolled"'):
        jax.eval_shape(by_values(solver=solver), DIRECTION)


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"solver": jc.GaussNewton(), "derivative": "unrolled"}, 'derivative="implicit"'),
        ({"derivative": "exact"}, "'implicit', 'unrolled'"),
        ({"solver": jc.SIRLS(), "weights": np.ones(SHAPE)}, "GaussNewton"),
        ({"weights": -np.ones(SHAPE)}, r"entry \(\d+, \d+\) is -1"),
        ({"weights": np.zeros(SHAPE)}, "all are zero"),
        ({"weights": np.ones(3)}, "weights has shape"),
    ],
)
def test_bad_options_are_named(options, message):
    with pytest.raises(ValueError, match=message):
        jc.complete(OBSERVED, RANK, **options)


def test_the_defaults_gradient_lowers_for_accelerators():
    def loss(rows, cols, values):
        return jc.complete(jc.Observations.from_entries(rows, cols, values, (300, 200)), 3).todense().sum()

    lists = [jax.ShapeDtypeStruct((5000,), dtype) for dtype in ("int32", "int32", "float32")]
    with jax.enable_x64(False):
        text = jax.export.export(jax.jit(jax.grad(loss, 2)), platforms=["cuda", "tpu"])(*lists).mlir_module()
    assert "xf64>" not in text
    assert "precision = [DEFAULT" not in text
