"""`minimize` beside pymanopt's conjugate gradients on three costs, from one start and to one accuracy.

pymanopt gets sparse gradients written by hand and a transport that stays factored. `--large` instead runs a cost that
never forms its 100,000 × 100,000 matrix. Times are processor seconds.
"""

import argparse
import time

import jax
import jax.numpy as jnp
import numpy as np
import pymanopt
import scipy.sparse
import scipy.sparse.linalg
import scipy.special

import jaxcomp as jc
from benchmarks import common
from benchmarks.pymanopt_peer import FixedRank

ACCURACY = 1e-6  # the relative distance to the minimum at which both are timed.
METHODS = ("cg", "trust-region")
WIDTH = 0.1  # of the pseudo-Huber loss
RIDGE = 0.01  # without which the logistic loss has no minimum


def sensing_cost(matrix, lefts, rights, values):
    """Each measurement is aᵀ X b."""
    return jnp.sum((jnp.sum((lefts @ matrix.left) * (rights @ matrix.right), 1) - values) ** 2) / 2


def robust_cost(matrix, observed):
    return jnp.sum(jnp.sqrt(observed.residual(matrix).slots ** 2 + WIDTH**2) - WIDTH)


def logistic_cost(matrix, signs):
    margins = signs.sample(matrix).slots * signs.slots
    square = jnp.vdot(matrix.left.T @ matrix.left, matrix.right.T @ matrix.right)
    return jnp.sum(jax.nn.softplus(-margins) * signs.slots**2) + RIDGE * square / 2


def sensing(random, size=200, rank=3, oversampling=6):
    """Each problem gives our cost and arguments, pymanopt's cost with Z V and Zᵀ U, and a spectral start."""
    lefts, rights = random.standard_normal((2, oversampling * rank * (2 * size - rank), size))
    truth = random.standard_normal((2, size, rank))
    values = np.sum((lefts @ truth[0]) * (rights @ truth[1]), 1)

    def peer(u, s, vt):
        by_left, by_right = lefts @ u, rights @ vt.T
        residual = (by_left * by_right) @ s - values

        def products():
            return lefts.T @ (residual[:, None] * by_right), rights.T @ (residual[:, None] * by_left)

        return residual @ residual / 2, products

    return sensing_cost, (lefts, rights, values), peer, spectral((lefts.T * values) @ rights / len(values), rank)


def sampled(random, size, rank, oversampling):
    cells = np.sort(random.choice(size**2, oversampling * rank * (2 * size - rank), replace=False))
    rows, cols = np.divmod(cells, size)

    def sample(left, right):
        return np.einsum("kr,kr->k", left.take(rows, 0), right.take(cols, 0))

    truth = random.standard_normal((2, size, rank)) / rank**0.25
    return rows, cols, sample, truth, scipy.sparse.csr_array((np.ones(len(rows)), (rows, cols)), (size, size))


def robust(random, size=1000, rank=5, oversampling=6):
    rows, cols, sample, truth, sparse = sampled(random, size, rank, oversampling)
    values = sample(*truth) + (random.random(len(rows)) < 0.05) * random.uniform(-5, 5, len(rows))
    sparse.data = values * size**2 / len(rows)
    start = spectral(sparse, rank)

    def peer(u, s, vt):
        residual = sample(u * s, vt.T.copy()) - values
        root = np.sqrt(residual**2 + WIDTH**2)

        def products():
            sparse.data = residual / root
            return sparse @ vt.T, sparse.T @ u

        return np.sum(root - WIDTH), products

    return robust_cost, (jc.Observations.from_entries(rows, cols, values, sparse.shape),), peer, start


def one_bit(random, size=1000, rank=5, oversampling=20):
    rows, cols, sample, truth, sparse = sampled(random, size, rank, oversampling)
    signs = np.sign(2 * sample(*truth) + random.logistic(size=len(rows)))
    sparse.data = signs * size**2 / len(rows)
    start = spectral(sparse, rank)

    def peer(u, s, vt):
        margins = signs * sample(u * s, vt.T.copy())

        def products():
            sparse.data = -signs * scipy.special.expit(-margins)
            return sparse @ vt.T + RIDGE * u * s, sparse.T @ u + RIDGE * vt.T * s

        return np.sum(np.logaddexp(0, -margins)) + RIDGE * s @ s / 2, products

    return logistic_cost, (jc.Observations.from_entries(rows, cols, signs, sparse.shape),), peer, start


PROBLEMS = {"sensing": sensing, "robust": robust, "one-bit": one_bit}


def spectral(matrix, rank):
    u, s, vt = scipy.sparse.linalg.svds(matrix, rank, random_state=0)
    return u[:, ::-1], s[::-1], vt[::-1]


def with_pymanopt(peer, start, steps):
    """The iterates. The gradient reuses the work of the last cost where that was at the same point."""
    manifold, last, iterates = FixedRank(len(start[0]), start[2].shape[1], len(start[1])), [None, None], []

    def evaluate(u, s, vt):
        if last[0] is not u:
            last[:] = u, peer(u, s, vt)
        return last[1]

    @pymanopt.function.numpy(manifold)
    def gradient(u, s, vt):
        times_v, transposed_times_u = evaluate(u, s, vt)[1]()
        core = u.T @ times_v
        iterates.append((time.process_time(), u * s, vt.T))
        return type(manifold.zero_vector(start))(times_v - u @ core, core, transposed_times_u - vt.T @ core.T)

    cost = pymanopt.function.numpy(manifold)(lambda u, s, vt: evaluate(u, s, vt)[0])
    optimizer = pymanopt.optimizers.ConjugateGradient(max_iterations=steps, min_gradient_norm=0, verbosity=0)
    with np.errstate(invalid="ignore"):  # its last step may divide 0 by 0
        optimizer.run(pymanopt.Problem(manifold, cost, riemannian_gradient=gradient), initial_point=start)
    return iterates


def processor_seconds(function, *args, **options):
    began = time.process_time()
    return jax.block_until_ready(function(*args, **options)), time.process_time() - began


def compare():
    table = common.Table(
        "Cost", "Method", "Steps", "Seconds", "Speed-up", "First call", "Distance to pymanopt's answer"
    )
    for name, problem in PROBLEMS.items():
        cost, args, peer, start = problem(np.random.default_rng(0))
        args, first = jax.device_put(args), jc.LowRank(start[0] * start[1], start[2].T)
        found = [processor_seconds(jc.minimize, cost, first, *args, method=method) for method in METHODS]
        iterates, minimum = with_pymanopt(peer, start, 1000), found[-1][0].matrix
        distances = [minimum.distance(jc.LowRank(*factors), relative=True) for _, *factors in iterates]
        steps = next((step for step, distance in enumerate(distances) if distance < ACCURACY), len(iterates) - 1)
        theirs = iterates[steps][0] - iterates[0][0]
        table.row(name, "pymanopt", steps, f"{theirs:.3f}", "", "", "")
        for method, (solution, cold) in zip(METHODS, found, strict=True):
            # The loosest tolerance that is accurate enough, as pymanopt is stopped at its first such iterate.
            for tolerance in ACCURACY * np.logspace(2, -2, 9):
                rough, _ = processor_seconds(jc.minimize, cost, first, *args, method=method, tolerance=tolerance)
                if minimum.distance(rough.matrix, relative=True) < ACCURACY:
                    break
            options = {"method": method, "tolerance": tolerance}
            ours = processor_seconds(jc.minimize, cost, first, *args, **options)[1]
            apart = solution.matrix.distance(jc.LowRank(*iterates[-1][1:]), relative=True)
            cells = rough.steps, f"{ours:.3f}", f"{theirs / ours:.1f}", f"{cold:.1f}", f"{apart:.0e}"
            table.row(name, method, *cells)


def large(size=100_000, rank=2, oversampling=8):
    rows, cols, sample, truth, sparse = sampled(np.random.default_rng(0), size, rank, oversampling)
    sparse.data = sample(*truth)
    observed = jc.Observations.from_entries(rows, cols, sparse.data, sparse.shape)
    u, s, vt = spectral(sparse * (size**2 / len(rows)), rank)
    solution, seconds = processor_seconds(jc.minimize, robust_cost, jc.LowRank(u * s, vt.T), observed, tolerance=1e-8)
    error = solution.matrix.distance(jc.LowRank(*truth), relative=True)
    table = common.Table("Entries", "Status", "Steps", "Error", "Seconds", "Peak GiB")
    table.row(len(rows), solution.status, solution.steps, f"{error:.0e}", f"{seconds:.0f}", f"{common.peak_gib():.1f}")


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--large", action="store_true")
    large() if parser.parse_args().large else compare()


if __name__ == "__main__":
    main()
