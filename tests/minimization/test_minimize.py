"""`minimize` against closed forms, dense definitions and pymanopt. The tests share one cost and so its compilation."""

import jax
import jax.numpy as jnp
import numpy as np
import pymanopt
import pytest
from numpy.testing import assert_allclose

import jaxcomp as jc
from jaxcomp import geometry
from jaxcomp.minimization import pullback

pytestmark = pytest.mark.float64

SHAPE, RANK = (9, 7), 2
random = np.random.default_rng(0)
START = jc.LowRank(*(random.standard_normal((size, RANK)) for size in SHAPE))
TRUTH = random.standard_normal((9, RANK)) @ random.standard_normal((RANK, 7))
NOISY = TRUTH + 0.1 * random.standard_normal(SHAPE)
SENSORS = random.standard_normal((63, 63)) / 8
each_method = pytest.mark.parametrize("method", ["cg", "trust-region"])


def cost(matrix, target, sensors, width, power, nuclear, offset):
    residual = sensors @ (matrix.todense() - target).ravel()
    loss = jnp.where(power == 2, residual**2, (residual**2 + width**2 + (power == 2)) ** (power / 2))
    return jnp.sum(loss) / 2 + nuclear * matrix.svd().s.sum() + offset


def solve(target, start=START, sensors=None, width=0.0, power=2.0, nuclear=0.0, offset=0.0, **options):
    sensors = np.eye(63) if sensors is None else sensors
    return jc.minimize(cost, start, target, sensors, width, power, nuclear, offset, **options)


def truncated(matrix, shrink=0):
    u, s, vt = np.linalg.svd(matrix, full_matrices=False)
    return u[:, :RANK] * (s[:RANK] - shrink) @ vt[:RANK]


@each_method
@pytest.mark.parametrize("nuclear", [0.0, 0.5])
def test_the_nearest_matrix_is_the_truncated_and_shrunken_svd(method, nuclear):
    solution = solve(NOISY, nuclear=nuclear, method=method)
    assert (solution.status, solution.rank, len(solution.history)) == (jc.Status.CONVERGED, RANK, solution.steps)
    assert_allclose(solution.matrix.svd().todense(), truncated(NOISY, nuclear), atol=1e-10)
    assert solve(NOISY, solution, nuclear=nuclear, method=method).steps <= 2


@each_method
@pytest.mark.parametrize(
    ("size", "start", "offset"),
    [(1e100, 1e100, 0), (1e-100, 1e-100, 0), (1, 1e-8, 0), (1, np.array([[1, 0]]), 0), (1, 1, 1e14)],
    ids=["huge", "tiny", "tiny start", "start of a lower rank", "a cost whose changes are lost in rounding"],
)
def test_sensing_recovers_the_matrix(method, size, start, offset):
    start = jc.LowRank(START.left * start, START.right)
    assert_allclose(
        np.asarray(solve(TRUTH * size, start, SENSORS, offset=1.0 * offset, method=method)) / size, TRUTH, atol=1e-9
    )


@each_method
def test_a_robust_loss_ends_where_pymanopt_does(method):
    spoilt, manifold = (
        NOISY + 5 * (np.arange(63).reshape(SHAPE) % 20 == 0),
        pymanopt.manifolds.FixedRankEmbedded(9, 7, 2),
    )

    @pymanopt.function.numpy(manifold)
    def loss(u, s, vt):
        return np.hypot(u * s @ vt - spoilt, 0.3).sum()

    @pymanopt.function.numpy(manifold)
    def gradient(u, s, vt):
        return manifold.projection((u, s, vt), (u * s @ vt - spoilt) / np.hypot(u * s @ vt - spoilt, 0.3))

    start = jc.LowRank(NOISY, np.eye(7)).svd().truncate(RANK)
    problem = pymanopt.Problem(manifold, loss, riemannian_gradient=gradient)
    u, s, vt = (
        pymanopt.optimizers.ConjugateGradient(verbosity=0).run(problem, initial_point=[*map(np.array, start)]).point
    )
    assert_allclose(solve(spoilt, start, width=0.3, power=1.0, method=method), u * s @ vt, atol=1e-4)


@pytest.mark.parametrize(
    ("settings", "status", "message"),
    [
        ({"power": 1.0, "width": 1e-100}, jc.Status.SUSPECT, "kinks"),
        ({"sensors": 0 * SENSORS, "nuclear": -1.0}, jc.Status.DIVERGED, "has a minimum"),
        ({"power": 1.0, "width": 1e-100, "method": "trust-region"}, jc.Status.MAX_STEPS, "ran out of steps"),
    ],
)
def test_a_run_that_finds_no_minimum_says_so(settings, status, message):
    with pytest.warns(jc.ConvergenceWarning, match=message):
        solution = solve(NOISY, **settings)
    assert solution.status == status
    assert np.isfinite(solution.matrix.left).all()


def masked(matrix, weights, target, factor, constant, nuclear):
    return factor * (
        jnp.sum(weights * (matrix.todense() - target) ** 2) / 2 + nuclear * matrix.svd().s.sum() + constant
    )


def planted(values, offset=0.0):
    """A matrix with those singular values for each entry, a mask, and a random start of rank 3."""
    random = np.random.default_rng(len(values))
    u, v = (np.linalg.qr(random.standard_normal((size, len(values))))[0] for size in (40, 30))
    start = [random.standard_normal((size, 3)) for size in (40, 30)]
    return u * values @ v.T * 1200**0.5 + offset, 1.0 * (random.random((40, 30)) < 0.6), start


each_precision = pytest.mark.parametrize("is_double", [False, True], ids=["float32", "float64"])


@each_method
@each_precision
def test_no_size_of_the_start_the_cost_or_a_component_changes_the_answer(method, is_double):
    cases = [([1, 1, 1], 0, size, start, 1, 0) for size in (1e-8, 1, 1e8) for start in (1e-8, 1, -1e3, 1e8)]
    cases += [([1, 1, 1], 0, 1e-8, 1, 1e-12, 0), ([1, 1, 1], 0, 1e8, 1e8, 1e12, 0), ([1, 1, 1], 0, 1, 1e4, 1, 1e20)]
    cases += [
        ([1e4, 1e2, 1], 0, 1, 1, 1, 0),
        ([1, 1], 3e4, 1, 1, 1, 0),
        ([1, 1], 0, 1, 1e4, 1, 0),
        ([0], 0, 1, 1, 1, 0),
    ]
    with jax.enable_x64(is_double):
        for case in cases:
            values, offset, size, start, factor, constant = case
            truth, seen, (left, right) = planted(values, offset)
            start = jc.LowRank(left * start * size, right)
            found = jc.minimize(masked, start, seen, truth * size, 1.0 * factor, 1.0 * constant, 0.0, method=method)
            assert (found.status, found.rank) == (jc.Status.CONVERGED, np.linalg.matrix_rank(truth)), case
            allowed = max(1e-10 if is_double else 1e-4, 50 * np.finfo(found.matrix.left.dtype).eps * abs(truth).max())
            assert_allclose(np.asarray(found, float) / size, truth, atol=allowed, rtol=0, err_msg=str(case))


@each_method
def test_a_nuclear_norm_sets_the_rank_and_may_leave_nothing(method):
    truth, seen, start = planted([3, 2, 1])
    u, s, vt = np.linalg.svd(truth, full_matrices=False)
    with jax.enable_x64(False):
        for nuclear in (0.9 * s[2], 1.1 * s[2], 0.97 * s[0], 1.03 * s[0]):
            found = jc.minimize(
                masked, jc.LowRank(*start), 1 + 0 * seen, truth, 1.0, 0.0, float(nuclear), method=method
            )
            assert (found.status, found.rank) == (jc.Status.CONVERGED, np.sum(s > nuclear))
            assert_allclose(found, u * np.maximum(s - nuclear, 0) @ vt, atol=1e-4)


def test_members_of_a_batch_find_their_own_sizes_and_ranks():
    _, seen, (left, right) = planted([1])
    truths, starts = np.stack([planted(values)[0] for values in ([1e3, 30, 1], [1, 1], [0])]), np.array([1e-8, 1e8, 1])

    def fit(truth, start):
        found = jc.minimize(lambda x: jnp.sum(seen * (x.todense() - truth) ** 2), jc.LowRank(left * start, right))
        return found.matrix.todense(), found.status, found.rank

    with jax.enable_x64(False):
        found, status, rank = jax.jit(jax.vmap(fit))(truths, starts)
    assert (status.tolist(), rank.tolist()) == ([0, 0, 0], [3, 2, 0])
    assert_allclose(found, truths, atol=0.01)


def test_a_cost_that_falls_for_ever_has_not_converged_when_it_underflows():
    truth, _, start = planted([1, 1])
    with jax.enable_x64(False), pytest.warns(jc.ConvergenceWarning, match="has a minimum"):
        jc.minimize(lambda x: jnp.sum(jax.nn.softplus(-np.sign(truth) * x.todense())), jc.LowRank(*start))


def test_the_hessian_is_that_of_the_geometry():
    def quartic(matrix):
        return jnp.sum((matrix.todense() - NOISY) ** 4)

    @jax.jit
    def both(point):
        tangent = geometry.project(point, jnp.asarray(TRUTH))
        return pullback.hessian(quartic, point)(tangent), geometry.hessian(quartic, point, tangent)

    jax.tree.map(lambda ours, theirs: assert_allclose(ours, theirs, atol=1e-9), *both(START.svd()))


def test_derivatives_under_vmap_are_finite_differences_and_a_bad_member_stays_alone():
    def entry(target, weights):
        solution = jc.minimize(lambda matrix, w: jnp.sum(w * (matrix.todense() - target) ** 2), START, weights)
        return solution.matrix.todense()[0, 1], solution.status

    batched = jax.jit(jax.vmap(jax.value_and_grad(entry, (0, 1), has_aux=True)))
    weights, moves = 1 + np.abs(SENSORS[:9, :7]), 1e-4 * np.random.default_rng(1).standard_normal((2, *SHAPE))
    unseen = weights * (np.arange(9) > 0)[:, None]
    targets = np.stack([NOISY, NOISY + moves[0], NOISY - moves[0], NOISY * np.nan, NOISY])
    (values, status), gradients = batched(
        targets, np.stack([weights, weights + moves[1], weights - moves[1], weights, unseen])
    )
    assert status.tolist() == [0, 0, 0, jc.Status.INVALID_INPUT, 0]
    assert_allclose(np.vdot(np.array(gradients)[:, 0], moves), (values[1] - values[2]) / 2, rtol=1e-6)
    assert np.isnan(gradients[0][4]).any()  # the cost leaves that entry free


def test_nothing_is_the_size_of_the_matrix():
    def fit(start, rows, values):
        return jc.minimize(lambda x: jnp.sum((x.at(rows, rows) - values) ** 2), start, method="trust-region").matrix

    factor = jnp.ones((100_000, 2))
    assert "100000,100000" not in str(jax.make_jaxpr(fit)(jc.LowRank(factor, factor), np.arange(9), np.ones(9)))


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda: jc.minimize(lambda x: x.todense(), START), r"one real floating-point number.*float64\[9,7\]"),
        (lambda: jc.minimize(lambda x: (x.norm(), 1), START), "returns a tuple"),
        (lambda: jc.minimize(lambda x: jnp.sum(x.left**2), START), "no function of the matrix"),
        (lambda: solve(NOISY * np.nan), "The cost is not finite"),
        (lambda: solve(NOISY, sensors=0 * SENSORS, power=1.0), "gradient is not finite"),
        (lambda: solve(NOISY, jc.LowRank(0 * START.left, START.right)), "not zero"),
        (lambda: solve(NOISY, TRUTH), "start must be a LowRank"),
        (lambda: solve(NOISY, jc.LowRank(1j * START.left, START.right)), "complex"),
        (lambda: solve(NOISY, method="newton"), "method must be one of"),
        (lambda: solve(NOISY, tolerance=1e-20), "cannot reach"),
    ],
)
def test_bad_input_is_named(call, message):
    with pytest.raises((TypeError, ValueError), match=message):
        call()
