"""When a run has fitted the data, and when it has come to rest."""

import jax.numpy as jnp
from jaxtyping import Array, ArrayLike, Bool, Float

from jaxcomp.linalg import thin
from jaxcomp.linalg.scalars import epsilon
from jaxcomp.matrices.entries import Entries
from jaxcomp.matrices.low_rank import LowRank
from jaxcomp.results.status import ROUNDED, rounding
from jaxcomp.solvers.base import Solver

# Relative residuals, in units of the dtype's epsilon.
DEFAULT_TOLERANCE = 50
ROUNDING_RESIDUAL = 500  # below this, a residual that has stopped falling is rounding error
ROUNDING_CHANGE = 8  # a step that moves the fit by less has only rounded differently
GOAL = 2 / 3  # of the residual that counts as exact in float32. Fits reach about half.


def may_stop(solver: Solver) -> Bool[Array, ""]:
    return jnp.asarray(True if solver.tolerance is None else solver.tolerance != 0)


def at_rounding(matrix: LowRank, learns_noise: bool, epsilons: float) -> ArrayLike:
    """A relative residual. In float32, a solver that can tell noise from a matrix goes on to the last digit."""
    if not learns_noise or matrix.right.dtype != jnp.float32:
        return epsilons * epsilon(matrix.right)
    squares = thin.mean(matrix.left**2) * thin.mean(matrix.right**2)
    return GOAL * rounding(jnp.float32, jnp.sum(squares > ROUNDED**2, dtype=jnp.float32))


def fits(solver: Solver, residual: Float[Array, ""], matrix: LowRank, learns_noise: bool) -> Bool[Array, ""]:
    tolerance = at_rounding(matrix, learns_noise, DEFAULT_TOLERANCE) if solver.tolerance is None else solver.tolerance
    return may_stop(solver) & (residual <= tolerance)


def has_settled(solver: Solver, change: Float[Array, ""], residual: Float[Array, ""]) -> Bool[Array, ""]:
    """Measured against the residual, so that slow progress towards an exact fit does not count."""
    share = epsilon(residual) ** (2 / 3) if solver.tolerance is None else jnp.minimum(solver.tolerance, 1e-3)
    return change <= jnp.maximum(share * residual, ROUNDING_CHANGE * epsilon(residual))


def is_at_rounding(residual: Float[Array, ""], earlier: Float[Array, ""]) -> Bool[Array, ""]:
    return (residual < ROUNDING_RESIDUAL * epsilon(residual)) & (residual >= earlier)


def is_at_rest(solver: Solver, observed: Entries, before: Array, after: Array, is_last: ArrayLike) -> Bool[Array, ""]:
    """The driver's test on two residuals, for a method in stages: only the last may end the run by standing still."""
    change, earlier, residual = (observed.like(x).norm() / observed.norm() for x in (after - before, before, after))
    return is_at_rounding(residual, earlier) | (is_last & has_settled(solver, change, residual))
