"""Each paper's variants do what the paper says of them."""

import itertools

import cvxpy
import jax
import jax.numpy as jnp
import numpy as np
import pytest
from numpy.testing import assert_allclose

import jaxcomp as jc
from jaxcomp.solvers import gauss_newton, starts
from tests.planted import planted
from tests.problems import RANK, easy, error, observe, projected, sparse, truth, with_holes

pytestmark = pytest.mark.float64

unconverged = pytest.mark.filterwarnings("ignore::jaxcomp.ConvergenceWarning", "ignore::jaxcomp.UndeterminedWarning")


def test_matrix_irls_as_published_with_schatten_weights_recovers_an_ill_conditioned_matrix():
    problem = planted(0, (130, 90), RANK, 3.8, 1e8)

    def solve(p, movement):
        solver = jc.MatrixIRLS(p=jnp.array(p), movement=jnp.array(movement), push=1.0, polish=False)
        return jc.complete(observe(problem), RANK, solver=solver)

    for p in (0.0, 0.5):
        solution = solve(p, 1e-13)
        assert error(solution, problem) < 1e-11
    early = solve(0.5, 1e-4)
    assert early.status is jc.Status.SETTLED
    assert early.steps < solution.steps


def test_gauss_newton_reaches_a_minimum_by_conjugate_gradients_too(monkeypatch):
    problem = sparse(noise=0.1)
    start = jc.LowRank(problem.left, problem.right)
    monkeypatch.setattr(gauss_newton, "MAX_DIRECT_UNKNOWNS", 0)
    found = np.asarray(jc.complete(observe(problem), RANK, solver=jc.GaussNewton(sweeps=0), init=start).todense())
    residual = np.nan_to_num(with_holes(problem) - found)
    assert max(np.abs(residual @ found.T).max(), np.abs(residual.T @ found).max()) < 1e-7


def test_lrgeomcg_homotopy_recovers_a_decaying_spectrum_and_stagnation_stops_it_on_noise():
    solver = jc.LRGeomCG(start="random", homotopy=True, stagnation=1e-3)
    problem = easy(condition=30)
    assert error(jc.complete(observe(problem), RANK, solver=solver), problem) < 1e-12
    solution = jc.complete(observe(easy(noise=0.01)), RANK, solver=solver)
    assert solution.status is jc.Status.SETTLED
    assert 1e-5 < 1 - solution.history[-1] / solution.history[-2] < 1e-3


def test_lrgeomcg_regularization_reaches_a_stationary_point_of_its_cost():
    problem, mu = easy(), 0.2
    data = with_holes(problem) / np.sqrt(np.mean(problem.values**2))
    solution = jc.complete(data, RANK, solver=jc.LRGeomCG(regularization=mu), init=jc.LMaFit(max_steps=20))
    u, s, vt = map(np.asarray, solution.matrix.svd())
    assert_allclose(np.nan_to_num(data - u * s @ vt) @ vt.T, u * 2 * mu**2 * (s - s**-3), atol=1e-7)


@unconverged
def test_svp_takes_the_papers_steps():
    problem = easy()
    data, expected = with_holes(problem), 0
    for _ in range(3):
        expected = projected(expected + np.nan_to_num(data - expected) / np.mean(~np.isnan(data)), RANK)
    assert_allclose(jc.complete(data, RANK, solver=jc.SVP(max_steps=3, svd_passes=40)).todense(), expected, atol=1e-9)


def test_svp_diverges_on_few_samples_unless_safeguarded():
    problem = sparse()
    with pytest.warns(jc.ConvergenceWarning, match="blew up"):
        jc.complete(observe(problem), RANK, solver=jc.SVP())
    assert error(jc.complete(observe(problem), RANK, solver=jc.SVP(safeguard=True, max_steps=3000)), problem) < 1e-10


@unconverged
def test_fresh_samples_are_disjoint_parts_that_serve_svp():
    problem = planted(0, (130, 90), 2, 25, 2)
    observed = observe(problem)
    assert_allclose(sum(observed.part(jax.random.key(0), index, 3).slots for index in range(3)), observed.slots)
    solution = jc.complete(observed, 2, solver=jc.SVP(fresh_samples=2, step_size=0.8, max_steps=60))
    assert error(solution, problem) < 1e-6


def test_stagewise_svp_stops_at_the_true_rank():
    problem = planted(0, (130, 90), 2, 25, 5)
    solution = jc.complete(observe(problem), 4, solver=jc.StagewiseSVP(stage_steps=5))
    assert solution.rank == 2
    assert error(solution, problem) < 1e-12


@unconverged
def test_stagewise_svp_takes_steps_i_to_iv_of_algorithm_2():
    """The second singular value is too small for Step II and the third is not, so the stages differ."""
    random, shape, parts, tolerance = np.random.default_rng(0), (130, 90), 2, 1e-9
    u, v = (np.linalg.qr(random.standard_normal((size, 3)))[0] for size in shape)
    data = np.where(random.random(shape) < 0.9, u * np.array([[1, 1e-7, 5e-8]]) @ v.T, np.nan)
    observed, key = jc.Observations.from_dense(data), jax.random.key(0)
    solver = jc.StagewiseSVP(
        stages="published", stage_steps=16, fresh_samples=parts, svd_passes=30, tolerance=tolerance
    )
    fresh = itertools.cycle(
        [parts * observed.ones().part(jax.random.fold_in(key, 1), i, parts).todense() for i in (0, 1)]
    )
    iterates, refining = [np.zeros(shape)], int(np.ceil(np.log(100 * 3**2 / tolerance)))

    def steps(rank, count, samples):
        for sample in itertools.islice(samples, count):
            moved = iterates[-1] + np.asarray(sample) * np.nan_to_num(data - iterates[-1]) / np.mean(~np.isnan(data))
            iterates.append(projected(moved, rank))
        return np.linalg.svdvals(moved)

    for rank in (1, 2):
        sizes = steps(rank, 16, fresh)
        assert (sizes[rank] > sizes[rank - 1] / sum(shape) ** 2) == (rank == 2)
        if rank == 1:
            steps(rank, refining, itertools.repeat(1))
            steps(rank, 16, fresh)
    steps(3, 16, fresh)
    steps(3, 3, itertools.repeat(1))

    def step(state, _):
        state = solver.step(observed, state)
        return state, solver.estimate(observed, state).residual.norm()

    found = jax.jit(lambda: jax.lax.scan(step, solver.init(observed, 3, key, None), length=len(iterates) - 1)[1])()
    assert_allclose(found, [np.linalg.norm(np.nan_to_num(data - x)) for x in iterates[1:]], rtol=1e-4, atol=1e-14)


def test_the_balanced_start_keeps_weak_components_off_the_heaviest_lines():
    observed, key = observe(planted(0, (600, 600), 5, 2.8, 10)), jax.random.key(0)
    plain, balanced = (np.abs(start(observed, 5, key).u).max() for start in (starts.spectral, starts.balanced))
    assert balanced < 0.25 < plain


@unconverged
@pytest.mark.parametrize("scaling", ["none", "blocks"])
def test_r2rils_takes_the_papers_steps(scaling):
    problem = planted(0, (12, 10), 2, 2.2, 2, 0.1)
    start = jc.LowRank(*(np.random.default_rng(1).standard_normal((size, 2)) for size in problem.shape))
    u, v, estimates = np.asarray(start.svd().u), np.asarray(start.svd().v), []

    def unit(x):
        return x / np.linalg.norm(x, axis=0)

    for step in range(4):
        system = np.hstack([np.kron(np.eye(12), v), np.einsum("ia,jk->ijka", u, np.eye(10)).reshape(120, -1)])
        found = np.linalg.pinv(system[problem.rows * 10 + problem.cols], 1e-10) @ problem.values
        a, b = np.split(found.reshape(-1, 2), [12])
        estimates.append(projected(u @ b.T + a @ v.T, 2))
        weight = 1 + np.sqrt(2) if step < 2 else 1
        u, v = unit(weight * u + unit(a)), unit(weight * v + unit(b))
    residuals = [np.linalg.norm(x[problem.rows, problem.cols] - problem.values) for x in estimates]
    solver = jc.R2RILS(max_steps=4, scaling=scaling, attenuate_after=0, movement=1e-9, stagnation=1e-9)
    solution = jc.complete(observe(problem), 2, solver=solver, init=start)
    assert_allclose(solution.history * np.linalg.norm(problem.values), residuals, rtol=1e-3)


@pytest.mark.filterwarnings("ignore::jaxcomp.UndeterminedWarning")
@pytest.mark.parametrize("penalty", ["l1", "l2"])
def test_nuclear_norm_agrees_with_cvxpy(penalty):
    data = with_holes(planted(0, (10, 8), 2, 1.4))
    missing = np.isnan(data)
    for alpha, center in ((0.0, 0.0), (0.2, 0.0), (0.2, 1.5)):
        matrix = cvxpy.Variable(data.shape)
        extra = cvxpy.norm(matrix[missing] - center, int(penalty[1]))
        goal = cvxpy.Minimize(cvxpy.normNuc(matrix) + alpha * extra)
        cvxpy.Problem(goal, [matrix[~missing] == data[~missing]]).solve(cvxpy.SCS, eps=1e-9)
        solver = jc.NuclearNorm(alpha=jnp.array(alpha), center=jnp.array(center), penalty=penalty, tolerance=1e-9)
        assert_allclose(jc.complete(data, 8, solver=solver).todense(), matrix.value, atol=1e-4)


def structured(seed, zero_rate, nonzero_rate):
    random = np.random.default_rng(seed)
    left, right = (random.random((30, 8)) * (random.random((30, 8)) < share) for share in (0.3, 0.5))
    matrix = left @ right.T
    return matrix, random.random(matrix.shape) < np.where(matrix == 0, zero_rate, nonzero_rate)


@pytest.mark.parametrize(
    ("make", "weight"),
    [
        (lambda weight: jc.StructuredSIRLS(sparsity_step=weight, max_steps=300), 1e-4),
        (lambda weight: jc.StructuredIRLS(alpha=weight, max_steps=60), 1.0),
    ],
    ids=["StructuredSIRLS", "StructuredIRLS"],
)
def test_structure_helps_where_zeros_are_sampled_less_and_harms_where_they_are_sampled_more(make, weight):
    """The baseline is the same solver with no weight on structure, so that nothing else can make the difference."""

    @jax.jit
    def distance(weight, matrix, mask):
        solution = jc.complete(jc.Observations.from_dense(matrix, mask), 8, solver=make(weight))
        return solution.matrix.distance(matrix, relative=True)

    def errors(*rates):
        return np.array([[distance(each, *structured(seed, *rates)) for seed in range(4)] for each in (weight, 0.0)])

    weighted, plain = errors(0.02, 1.0)
    assert (plain > 1e-3).all()
    assert (weighted < plain / 2).all()
    weighted, plain = errors(0.9, 0.6)
    assert (weighted > plain).all()


@unconverged
def test_structured_sirls_takes_the_papers_steps_at_the_papers_scale():
    matrix, mask = structured(0, 0.3, 0.8)
    norm = np.linalg.norm(matrix, 2)
    x, weights = mask * matrix / norm, 1
    for k in range(1, 5):
        x = np.where(mask, x, x - 1e-2 * weights * x)
        u, s, vt = np.linalg.svd(x)
        gamma = 0.1 * 0.5**k
        w = vt.T * (np.where(np.arange(30) < 25, s**2, 0) + gamma) ** -0.5 @ vt
        expected = (u * s**3 / (s**2 + gamma))[:, :25] @ vt[:25]
        for _ in range(10):
            x = np.where(mask, x, x - gamma**0.5 * x @ w)
        weights = (x**2 + 0.9 ** (k + 1)) ** -0.5  # ε runs one step ahead of the paper's
    options = {"decay": 0.5, "entry_decay": 0.9, "sparsity_step": 1e-2, "first_smoothing": 0.1, "spectral_norm": norm}
    solution = jc.complete(np.where(mask, matrix, np.nan), 25, solver=jc.StructuredSIRLS(max_steps=4, **options))
    assert_allclose(solution.todense(), norm * expected, atol=1e-9)


@unconverged
@pytest.mark.parametrize(
    "make",
    [
        lambda center: jc.StructuredSIRLS(
            q=2.0, sparsity_step=1.0, low_rank_steps=1, center=center, nonnegative=True, max_steps=200
        ),
        lambda center: jc.StructuredIRLS(q=2.0, alpha=1e6, decay=0.5, center=center, nonnegative=True, max_steps=30),
    ],
)
def test_a_strong_penalty_pulls_missing_entries_to_the_centre_in_the_datas_units(make):
    data = np.where(np.eye(6, dtype=bool), np.nan, 300.0)
    for center, expected in ((500.0, 500), (-500.0, 0)):
        solution = jc.complete(data, 6, solver=make(jnp.array(center)))
        assert_allclose(np.diag(solution.todense()), expected, atol=1)


def test_sirls_estimates_the_rank():
    problem = easy()
    solution = jc.complete(observe(problem), 6, solver=jc.SIRLS(estimate_rank=True, decay=0.9))
    assert solution.rank == RANK
    assert_allclose(solution.todense(), truth(problem), atol=1e-8)


@pytest.mark.parametrize("solver", [jc.IRLS(), jc.StructuredIRLS(), jc.SIRLS(), jc.StructuredSIRLS(), jc.NuclearNorm()])
def test_dense_methods_refuse_a_size_that_would_not_fit(solver):
    observed = jc.Observations.from_entries([0], [0], [1.0], (50_000, 50_000))
    with pytest.raises(ValueError, match=r"dense by definition.*186 GiB.*default solver"):
        jc.complete(observed, 1, solver=solver)


@pytest.mark.parametrize("solver", [jc.GaussNewton(), jc.MatrixIRLS()], ids=lambda solver: type(solver).__name__)
def test_second_order_solvers_find_the_right_matrix_under_a_rank_that_is_too_high(solver):
    problem = planted(0, (130, 90), 1, 26.5)
    solution = jc.complete(observe(problem), RANK, solver=solver)
    assert solution.rank == 1
    assert error(solution, problem) < 1e-10


def test_a_wrong_exact_fit_under_a_rank_that_is_too_high_warns():
    with pytest.warns(jc.UndeterminedWarning, match="rank is probably too high"):
        jc.complete(observe(planted(1, (130, 90), 2, 13, 10)), RANK, solver=jc.LRGeomCG())
