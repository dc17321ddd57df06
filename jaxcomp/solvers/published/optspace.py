"""OptSpace: Keshavan, Montanari and Oh (2010), "Matrix completion from a few entries"."""

import jax.numpy as jnp
from jaxtyping import Array, Bool, PRNGKeyArray

from jaxcomp.least_squares import line_step
from jaxcomp.linalg import blocks
from jaxcomp.linalg.backtracking import backtrack
from jaxcomp.linalg.cg import conjugate_gradient
from jaxcomp.linalg.scalars import epsilon
from jaxcomp.linalg.svd import svd_of_product
from jaxcomp.matrices.entries import Entries
from jaxcomp.matrices.low_rank import LowRank
from jaxcomp.matrices.observations import Observations
from jaxcomp.solvers import starts
from jaxcomp.solvers.base import Estimate, LeastSquares
from jaxcomp.solvers.published import descent

OVERFULL = 2  # a line with more than this many times the mean number of entries is left out of the start
MAX_CORE_STEPS = 100


class OptSpace(LeastSquares):
    """Trimming, a spectral start, then gradient descent on the two subspaces with the best core S between them.

    The number of its steps grows with the square of the condition number.
    """

    def _least_numbers(self, observed: Observations, rank: int) -> int:
        return super()._least_numbers(observed, rank) + rank**2 * observed.shape[0]

    def init(self, observed: Observations, rank: int, key: PRNGKeyArray, start: LowRank | None) -> descent.Point:
        svd = starts.first_point(trimmed(observed.unweighted()), rank, key, start)
        return _with_best_core(observed, LowRank(svd.left, svd.right))

    def step(self, observed: Observations, state: descent.Point) -> descent.Point:
        svd, residual, (rows, cols) = state.svd, observed.like(state.residual), observed.shape
        # The paper's bases have columns of length √rows and √cols, and that sets the share of each side.
        down_u, down_v = residual @ svd.v * svd.s[None] / rows, residual.T @ svd.left / cols
        velocity = LowRank(down_u * svd.s[None], svd.v) + LowRank(svd.left, down_v)
        length = line_step(residual, velocity)
        slope = -length * (rows * jnp.sum(down_u**2) + cols * jnp.sum(down_v**2))
        return backtrack(_armijo, (observed, state, length * down_u, length * down_v, slope), observed.dtype)

    def estimate(self, observed: Observations, state: descent.Point) -> Estimate:
        return Estimate(state.svd, observed.like(state.residual))


def trimmed(observed: Entries) -> Entries:
    """With zeros in the overfull lines, on which the leading singular vectors would otherwise sit."""
    counts = (side.ones().row_sums()[:, None] for side in (observed, observed.T))
    kept = LowRank(*((count <= OVERFULL * count.mean()).astype(observed.dtype) for count in counts))
    return observed.like(observed.slots * observed.sample(kept).slots)


def _armijo(inputs: tuple, share: Array) -> tuple[descent.Point, Bool[Array, ""]]:
    observed, old, move_u, move_v, slope = inputs
    moved = LowRank((old.svd.u + share * move_u) * old.svd.s[None], old.svd.v + share * move_v)
    new = _with_best_core(observed, moved)
    return new, descent.passes_armijo(observed, old, new, share * slope)


def _with_best_core(observed: Entries, guess: LowRank) -> descent.Point:
    """The least-squares fit U S Vᵀ within the subspaces of the guess."""
    u, s, vt = guess.svd()
    grams = observed.ones().row_grams(vt.T)
    correction = conjugate_gradient(
        lambda core: u.T @ blocks.apply(grams, u @ core),
        u.T @ (observed.residual(guess) @ vt.T),
        tolerance=epsilon(s) ** 0.5,
        max_steps=MAX_CORE_STEPS,
    )
    return descent.Point.at(observed, svd_of_product(u @ (jnp.diag(s) + correction), vt.T))
