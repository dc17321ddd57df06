"""pymanopt's conjugate gradients on its fixed-rank manifold, given all the help that its interface takes.

It gets the baseline's spectral start, a sparse Riemannian gradient written by hand, the exact linearised step, and a
transport that stays factored.
"""

import numpy as np
import pymanopt
import scipy.sparse
import scipy.sparse.linalg


class _Fitted(Exception):
    """pymanopt cannot stop on the cost, so this carries the point out."""


class FixedRank(pymanopt.manifolds.FixedRankEmbedded):
    def transport(self, start, end, tangent):
        """pymanopt's own forms the dense matrix, which makes a solve over ten times as long at 8000 × 8000."""
        left, _, right = map(scipy.sparse.linalg.aslinearoperator, self.embedding(start, tangent))
        return self.projection(end, left @ right.T)


def solve(rows, cols, values, shape, rank, tolerance, max_steps=2000):
    """Returns (left, right)."""
    order = np.lexsort((cols, rows))
    rows, cols, values = rows[order], cols[order], values[order]
    residual = scipy.sparse.csr_array((values, (rows, cols)), shape)
    u, s, vt = scipy.sparse.linalg.svds(residual * (shape[0] * shape[1] / len(values)), rank, random_state=0)
    manifold = FixedRank(*shape, rank)

    def sample(left, right):
        return np.einsum("kr,kr->k", left.take(rows, 0), right.take(cols, 0))

    @pymanopt.function.numpy(manifold)
    def cost(u, s, vt):
        residual.data = sample(u * s, vt.T.copy()) - values
        if np.linalg.norm(residual.data) < tolerance * np.linalg.norm(values):
            raise _Fitted(u * s, vt.T)
        return residual.data @ residual.data / 2

    @pymanopt.function.numpy(manifold)
    def gradient(u, s, vt):
        """The optimiser has always just evaluated the cost here."""
        return manifold.projection((u, s, vt), residual)

    class ExactStep:
        def search(self, objective, manifold, point, direction, cost, slope):
            u, _, vt = point
            along = sample(np.hstack([u @ direction.M + direction.Up, u]), np.hstack([vt.T, direction.Vp]))
            length = -slope / (along @ along)
            return length * manifold.norm(point, direction), manifold.retraction(point, length * direction)

    stops = {"max_iterations": max_steps, "min_gradient_norm": 0, "min_step_size": 0}
    optimizer = pymanopt.optimizers.ConjugateGradient("PolakRibiere", line_searcher=ExactStep(), verbosity=0, **stops)
    try:
        problem = pymanopt.Problem(manifold, cost, riemannian_gradient=gradient)
        u, s, vt = optimizer.run(problem, initial_point=(u, s, vt)).point
    except _Fitted as fitted:
        return fitted.args
    return u * s, vt.T
