"""The papers' baselines take the steps of their definitions, which are written out here with full matrices."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
import scipy.linalg
from numpy.testing import assert_allclose

import jaxcomp as jc
from jaxcomp.geometry import SVD
from jaxcomp.linalg.trust_region import truncated_cg
from jaxcomp.solvers.published import descent, optspace, rtrmc
from tests.planted import planted
from tests.problems import RANK, easy, error, observe, projected, truth, with_holes

pytestmark = pytest.mark.float64

SMALL = planted(0, (10, 12), 2, 2.2, 2, 0.1)
SEEN = ~np.isnan(with_holes(SMALL))
DATA = np.nan_to_num(with_holes(SMALL))
RANDOM = np.random.default_rng(1)
START = projected(truth(SMALL) + 0.3 * RANDOM.standard_normal(SMALL.shape), 2)
U, S, VT = SVD(*np.linalg.svd(START)).truncate(2)


@jax.jit
def after_two_steps(solver):
    observed = observe(SMALL)
    state = solver.init(observed, 2, jax.random.key(0), jc.LowRank(U * S, VT.T))
    matrix = solver.estimate(observed, jax.lax.fori_loop(0, 2, lambda _, s: solver.step(observed, s), state)).matrix
    return matrix.left @ matrix.right.T


def jacobian(function, size):
    """Of a linear function."""
    return np.array([function(unit).ravel() for unit in np.eye(size)]).T


@pytest.mark.parametrize("alpha", [1.0, 0.0, -1.0])
def test_gnmr(alpha):
    u, v = U * S**0.5, VT.T * S**0.5
    for _ in range(2):
        system = jacobian(lambda x, u=u, v=v: (x[:20].reshape(10, 2) @ v.T + u @ x[20:].reshape(12, 2).T)[SEEN], 44)
        a, b = np.split((np.linalg.pinv(system, 1e-10) @ (DATA + alpha * u @ v.T)[SEEN]).reshape(-1, 2), [10])
        linearised = a @ v.T + u @ b.T - alpha * u @ v.T
        u, v = (1 - alpha) / 2 * u + a, (1 - alpha) / 2 * v + b
    assert_allclose(after_two_steps(jc.GNMR(alpha=alpha)), projected(linearised, 2), atol=1e-5)


@pytest.mark.parametrize("p", [0.0, 0.5, 1.0])
def test_hm_irls(p):
    matrix, smoothing, seen = np.where(SEEN, DATA, START), np.inf, SEEN.ravel()
    for _ in range(2):
        smoothing = min(smoothing, np.linalg.svdvals(matrix)[2])
        left, right = (
            scipy.linalg.fractional_matrix_power(x @ x.T + smoothing**2 * np.eye(len(x)), 1 - p / 2)
            for x in (matrix, matrix.T)
        )
        inverse = np.kron(left, np.eye(12)) + np.kron(np.eye(10), right)
        matrix = (inverse[:, seen] @ np.linalg.solve(inverse[seen][:, seen], DATA[SEEN])).reshape(10, 12)
    assert_allclose(after_two_steps(jc.HMIRLS(p=p, spare_rank=8)), projected(matrix, 2), atol=1e-5)


def test_r3mc():
    """In the paper's own coordinates, where R is not diagonal and each projection is a least-squares problem."""

    def split(x):
        return np.split(x.reshape(-1, 2), [10, 12])

    def join(*parts):
        return np.concatenate(parts).ravel()

    def geometry(u, r, v):
        def weigh(x):
            du, dr, dv = split(x)
            return join(du @ r @ r.T, dr, dv @ r.T @ r)

        def stretch(x):
            return np.array([basis.T @ d + d.T @ basis for basis, d in zip((u, v), split(x)[::2], strict=True)])

        metric, turn = jacobian(weigh, 48), np.array([[0, 1], [-1, 0]])
        vertical = np.array([join(u @ turn, -turn @ r, 0 * v), join(0 * u, r @ turn, v @ turn)])
        basis = scipy.linalg.null_space(np.vstack([jacobian(stretch, 48), vertical @ metric]))
        return metric, basis @ np.linalg.solve(basis.T @ metric @ basis, basis.T)

    u, r, v, direction, size = U, np.diag(S), VT.T, np.zeros(48), np.inf
    for _ in range(2):
        (metric, lift), misfit = geometry(u, r, v), SEEN * (u @ r @ v.T - DATA)
        gradient = lift @ join(misfit @ v @ r.T, u.T @ misfit @ v, misfit.T @ u @ r)
        direction = gradient @ metric @ gradient / size * (lift @ metric @ direction) - gradient
        size, (du, dr, dv) = gradient @ metric @ gradient, split(direction)
        along = SEEN * (du @ r @ v.T + u @ dr @ v.T + u @ r @ dv.T)
        t = -np.vdot(along, misfit) / np.vdot(along, along)
        u, r, v = scipy.linalg.polar(u + t * du)[0], r + t * dr, scipy.linalg.polar(v + t * dv)[0]
    assert_allclose(after_two_steps(jc.R3MC()), u @ r @ v.T, atol=1e-10)


def test_optspace():
    def best_core(x, y):
        system = jacobian(lambda core: (x @ core.reshape(2, 2) @ y.T)[SEEN], 4)
        return np.linalg.lstsq(system, DATA[SEEN])[0].reshape(2, 2)

    x, y = U, VT.T
    for _ in range(2):
        x, y = (np.linalg.qr(basis)[0] * len(basis) ** 0.5 for basis in (x, y))
        core = best_core(x, y)
        residual = SEEN * (DATA - x @ core @ y.T)
        dx, dy = residual @ y @ core.T, residual.T @ x @ core
        along = SEEN * (dx @ core @ y.T + x @ core @ dy.T)
        x, y = (basis + d * np.vdot(along, residual) / np.vdot(along, along) for basis, d in ((x, dx), (y, dy)))
    assert_allclose(after_two_steps(jc.OptSpace()), x @ best_core(x, y) @ y.T, atol=1e-7)


def test_optspace_trims_overfull_lines():
    data = np.where(np.eye(12, dtype=bool), 2.0, np.nan)
    data[3], data[:, 7] = 5, 6
    found = jax.jit(lambda observed: optspace.trimmed(observed).todense())(jc.Observations.from_dense(data))
    assert_allclose(found, np.diag(2.0 * ~np.isin(np.arange(12), [3, 7])))


def test_rtrmc_has_the_gradient_and_hessian_of_its_cost():
    def fit(basis):
        return np.array(
            [basis @ np.linalg.lstsq(basis[seen], y[seen])[0] for y, seen in zip(DATA.T, SEEN.T, strict=True)]
        ).T

    u, s, vt = np.linalg.svd(fit(U))
    svd, move = SVD(u[:, :2], s[:2], vt[:2]), u[:, 2:] @ np.random.default_rng(0).standard_normal((8, 2))

    @jax.jit
    def derivatives(observed):
        downhill, hessian = rtrmc.newton_system(observed, descent.Point.at(observed, svd))
        return -jnp.vdot(downhill, move), jnp.vdot(hessian(move), move)

    behind, here, ahead = (
        np.sum((fit(svd.u + t * move / svd.s[None]) - DATA)[SEEN] ** 2) / 2 for t in (-1e-3, 0, 1e-3)
    )
    assert_allclose(
        derivatives(observe(SMALL)), [(ahead - behind) / 2e-3, (ahead - 2 * here + behind) / 1e-6], rtol=1e-5
    )


@pytest.mark.parametrize(
    ("lowest", "radius", "is_at_edge"), [(0.5, 100.0, False), (0.5, 1.5, True), (-1.0, 100.0, True)]
)
def test_the_trust_region_step(lowest, radius, is_at_edge):
    curvatures = np.array([lowest, 1, 2, 5])
    step = truncated_cg(lambda x: curvatures * x, jnp.ones(4), radius, 1e-12, 10)
    assert step.is_at_edge == is_at_edge
    assert_allclose(step.gain, np.sum(step.move - curvatures * step.move**2 / 2))
    assert step.gain > 8 / curvatures.sum()  # that of steepest descent
    if is_at_edge:
        assert_allclose(np.linalg.norm(step.move), radius)
    else:
        assert_allclose(step.move, 1 / curvatures)


def test_fpca_ends_at_the_fixed_point_of_its_shrinkage():
    data = with_holes(easy(noise=0.1))
    data /= np.sqrt(np.nanmean(data**2))
    found = np.asarray(jc.complete(data, RANK, solver=jc.FPCA(regularization=3.0)).todense())
    u, s, vt = np.linalg.svd(np.where(np.isnan(data), found, data), full_matrices=False)
    assert_allclose(found, u * np.maximum(s - 3, 0) @ vt, atol=1e-8)


@pytest.mark.parametrize("solver", [jc.RiemannianPursuit(), jc.R3MC(rank_update=True)], ids=type)
def test_a_growing_rank_copes_with_ill_conditioning_and_stops_at_the_true_rank(solver):
    for rank, condition in ((RANK, 1e6), (2, 10)):
        problem = planted(0, (130, 90), rank, 27 / rank, condition)
        solution = jc.complete(observe(problem), RANK, solver=solver)
        assert solution.rank == rank
        assert error(solution, problem) < 1e-12
