"""Every solver's derivatives, of both kinds, against central differences on data that the model fits badly."""

import dataclasses
import functools

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
import pytest
from numpy.testing import assert_allclose

import jaxcomp as jc
from tests import measured, training
from tests.featured import featured
from tests.misfit import KINDS, RANK, SHAPE, misfit
from tests.problems import SOLVERS, slow_unless_central

pytestmark = pytest.mark.float64

SMALL = 16, 14
STEP = 1e-6


def probe(seed, shape):
    return np.random.default_rng([seed, 1]).standard_normal(shape)


def trials():
    for solver in SOLVERS:
        name, marks = type(solver).__name__, slow_unless_central(solver)
        if solver.is_least_squares:
            yield pytest.param(solver, "implicit", id=f"{name}-implicit", marks=marks)
        if solver.can_unroll:
            # Inner solves are differentiated as if they were exact.
            options = {"inner_tolerance": 1e-12} if hasattr(solver, "inner_tolerance") else {}
            options |= {"outliers": False} if hasattr(solver, "outliers") else {}  # four steps never get that far
            short = dataclasses.replace(solver, max_steps=4, **options)
            yield pytest.param(short, "unrolled", id=f"{name}-unrolled", marks=marks)


@pytest.mark.parametrize(("solver", "derivative"), [*trials()])
def test_on_misfit_data(solver, derivative):
    @jax.jit
    @functools.partial(jax.value_and_grad, has_aux=True)
    def score(values, mask):
        solution = jc.complete(jc.Observations.from_dense(values, mask), 2, solver=solver, derivative=derivative)
        return jnp.sum(probe(0, SMALL) * solution.todense()), solution.converged

    errors = []
    for kind in ("saturated", "higher rank", "ratings"):
        # With fewer entries, least squares on such data has no minimum.
        (values, mask), direction = misfit(kind, 0, SMALL, seen=0.85), probe(1, SMALL)
        ahead, behind = (score(values + step * direction, mask)[0][0] for step in (STEP, -STEP))
        (_, converged), gradient = score(values, mask)
        if converged or derivative == "unrolled":
            errors.append(abs(np.vdot(gradient, direction) - (ahead - behind) / (2 * STEP)) / np.linalg.norm(gradient))
    assert errors
    assert max(errors) < 1e-3


def all_that_a_solution_gives(values, mask, tolerance=None):
    """Five numbers of unit size, so that one reverse pass can weigh any of them."""
    solution = jc.complete(
        jc.Observations.from_dense(values, mask), RANK, solver=jc.MessagePassing(tolerance=tolerance)
    )
    rows, cols = np.indices(SHAPE)
    low, high = solution.interval(rows, cols)
    newcomers = solution.extend(jc.Observations.from_dense(probe(2, (3, SHAPE[1])), probe(3, (3, SHAPE[1])) > 0))
    doubts = solution.outlier_probability(rows, cols, solution.todense() + 2 * (high - low) / 2 + 0.1)
    parts = solution.todense(), high - low, solution.noise, newcomers.todense(), doubts
    return jnp.stack([jnp.sum(probe(4, part.shape) * part) for part in parts]), solution.converged


@jax.jit
@jax.vmap
def weighed(values, mask, weights):
    found, pull, converged = jax.vjp(lambda values: all_that_a_solution_gives(values, mask), values, has_aux=True)
    return found, pull(weights)[0], converged


converged_further = jax.jit(jax.vmap(functools.partial(all_that_a_solution_gives, tolerance=1e-9)))


@pytest.mark.parametrize("kinds", np.reshape([*KINDS], (-1, 2)).tolist(), ids=" and ".join)
@pytest.mark.parametrize("seed", [1, 2])
def test_the_default_solver_and_all_its_phases(kinds, seed):
    """Pure noise has no good derivative, and must not spoil the other member of its batch."""
    values, masks = map(np.stack, zip(*(misfit(kind, seed) for kind in kinds), strict=True))
    direction, is_judged = probe(5, values.shape), np.array(kinds) != "pure noise"

    def slope(function, step, *more):
        ahead, behind = (function(values + sign * step * direction, masks, *more)[0] for sign in (1, -1))
        return (ahead - behind) / (2 * step)

    # Differences of the same run magnify what it leaves unconverged, and a longer run can cross a jump.
    slopes = np.stack([slope(weighed, STEP, np.zeros((2, 5))), slope(converged_further, 10 * STEP)])
    for part, name in enumerate(["matrix", "interval", "noise", "extend", "outlier_probability"]):
        _, gradients, converged = weighed(values, masks, np.eye(5)[[part, part]])
        assert converged[is_judged].all()
        assert np.isfinite(gradients).all()
        errors = np.abs(np.sum(gradients * direction, (1, 2))[None] - slopes[..., part]).min(0)
        assert (errors < 2e-2 * np.linalg.norm(gradients, axis=(1, 2)))[is_judged].all(), name


@pytest.mark.slow
def test_the_default_solver_with_features():
    """Features explain a part of the factors, so a change in either the values or the features moves the result."""

    def outputs(values, rows, cols, mask):
        observed, nothing = jc.Observations.from_dense(values, mask), np.full((3, SHAPE[1]), np.nan)
        solution = jc.complete(observed, RANK, row_features=rows[3:], col_features=cols)
        newcomers = solution.extend(nothing, features=rows[:3])
        low, high = newcomers.interval(*np.indices(nothing.shape))
        parts = solution.todense(), newcomers.todense(), high - low
        return jnp.stack([jnp.sum(probe(4, part.shape) * part) for part in parts]), solution.converged

    @jax.jit
    def pulled(inputs, mask, weights):
        found, pull, converged = jax.vjp(lambda inputs: outputs(*inputs, mask), inputs, has_aux=True)
        return found, pull(weights)[0], converged

    for curve in (lambda x: x, np.tanh, lambda x: np.round(3 + x)):
        problem = featured(0, (3 + SHAPE[0], SHAPE[1]), count=4, oversampling=3, explained=0.7, noise=0.3)
        mask = ~np.isnan(problem.values[3:])
        inputs = [curve(np.nan_to_num(problem.values[3:])), problem.row_features, problem.col_features]
        for which, moved in enumerate(inputs):
            direction = probe(5, moved.shape)
            ahead, behind = (
                pulled([*inputs[:which], moved + step * direction, *inputs[which + 1 :]], mask, np.zeros(3))[0]
                for step in (STEP, -STEP)
            )
            for weights, slope in zip(np.eye(3), (ahead - behind) / (2 * STEP), strict=True):
                _, gradients, converged = pulled(inputs, mask, weights)
                assert converged
                assert abs(np.vdot(gradients[which], direction) - slope) < 1e-2 * np.linalg.norm(gradients[which])


@pytest.mark.parametrize(
    "kind",
    [pytest.param(kind, marks=[pytest.mark.slow] * (kind in ("overdispersed", "own"))) for kind in measured.KINDS],
)
def test_each_likelihood_with_weights(kind):
    problem = measured.measured(kind, shape=(45, 40), rank=2, seen=0.7)
    mask, cells, shift = ~np.isnan(problem.data), np.indices((45, 40)), 1e-3 * (kind == "censored")  # off the limits
    moving = {"weights": np.exp(0.3 * probe(0, mask.shape)), "likelihood": problem.options["likelihood"]}
    if kind in ("weights", "censored"):
        moving["values"] = np.nan_to_num(problem.data) - shift
    moving, fixed = eqx.partition(moving, eqx.is_array)

    @jax.jit
    @functools.partial(jax.value_and_grad, has_aux=True)
    def score(moving):
        options = eqx.combine(moving, fixed)
        observed = jc.Observations.from_dense(options.pop("values", problem.data), mask)
        solution = jc.complete(observed, 2, solver=jc.MessagePassing(exact=False, clustered=False), **options)
        parts = solution.todense(), solution.log_prob(*cells, problem.fresh - shift)
        return sum(jnp.sum(probe(number, mask.shape) * part) for number, part in enumerate(parts)), solution.converged

    (_, converged), gradient = score(moving)
    assert converged
    leaves, structure = jax.tree.flatten(moving)
    for place, slope in enumerate(jax.tree.leaves(gradient)):
        direction = probe(5, slope.shape)
        if np.isfinite(leaves[place]).all():
            moved = ([*leaves[:place], leaves[place] + x * direction, *leaves[place + 1 :]] for x in (STEP, -STEP))
            ahead, behind = (score(structure.unflatten(each))[0][0] for each in moved)
            assert abs(np.vdot(slope, direction) - (ahead - behind) / (2 * STEP)) < 1e-2 * np.linalg.norm(slope)


def test_a_run_that_is_cut_short_has_a_bounded_derivative_that_points_the_right_way():
    @jax.jit
    def moved(values, mask, direction):
        solver = jc.MessagePassing(max_steps=12, outliers=False)
        return jax.jvp(
            lambda x: jc.complete(jc.Observations.from_dense(x, mask), RANK, solver=solver).todense(),
            (values,),
            (direction,),
        )

    for kind in ("saturated", "higher rank", "scarce", "skewed", "pure noise"):
        values, mask = misfit(kind, 0)
        direction = mask * probe(6, SHAPE)
        (found, change), (ahead, _) = moved(values, mask, direction), moved(values + STEP * direction, mask, direction)
        assert np.linalg.norm(change) < 10 * np.linalg.norm(direction), kind
        # On pure noise the sweeps wander, and all that can be asked is that the result follows the data.
        assert np.vdot(change, direction if kind == "pure noise" else ahead - found) > 0, kind


@pytest.mark.slow
def test_a_network_trains_through_the_default_layer_in_float32():
    with jax.enable_x64(False):
        layer = jc.nn.Completion(training.RANK)
        losses, norms = training.trainer(lambda values, mask: layer(values, mask)[0], 80)(seed=0)
    assert losses[0] > 0.3
    assert_allclose(np.median(losses[-10:]), 0, atol=5 * training.NOISE**2)
    assert norms.max() < 100
