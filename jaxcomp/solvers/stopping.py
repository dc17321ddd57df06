"""When a run has fitted the data, and when it has come to rest."""

import jax.numpy as jnp
from jaxtyping import Array, ArrayLike, Bool, Float

from jaxcomp.linalg.scalars import epsilon
from jaxcomp.matrices.entries import Entries
from jaxcomp.solvers.base import Solver

# Relative residuals, in units of the dtype's epsilon.
DEFAULT_TOLERANCE = 50
ROUNDING_RESIDUAL = 500  # below this, a residual that has stopped falling is rounding error
ROUNDING_CHANGE = 8  # a step that moves the fit by less has only rounded differently


def may_stop(solver: Solver) -> Bool[Array, ""]:
    return jnp.asarray(True if solver.tolerance is None else solver.tolerance != 0)


def fits(solver: Solver, residual: Float[Array, ""]) -> Bool[Array, ""]:
    tolerance = DEFAULT_TOLERANCE * epsilon(residual) if solver.tolerance is None else solver.tolerance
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
