"""What the methods that are dense by definition share: the full matrix, its size limit and the stopping rule."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array, ArrayLike, Bool, Float

from jaxcomp.linalg.scalars import divide, epsilon, norm, sqrt
from jaxcomp.linalg.svd import SVD
from jaxcomp.matrices.low_rank import LowRank
from jaxcomp.matrices.observations import Observations
from jaxcomp.solvers.base import Solver
from jaxcomp.support import checks

# Full matrices that a step holds at once, the workspace of an SVD included.
COPIES = 10
POWER_STEPS = 20


class Table(NamedTuple):
    """The data as full matrices, divided by a spectral norm."""

    values: Float[Array, "rows cols"]  # zero where missing
    is_missing: Bool[Array, "rows cols"]
    unit: Float[Array, ""]  # what the driver's values were divided by

    def fill(self, guess: ArrayLike) -> Float[Array, "rows cols"]:
        """The data, with the guess in the missing entries."""
        return jnp.where(self.is_missing, guess, self.values)

    def first_iterate(self, start: LowRank | None, center: ArrayLike = 0) -> Float[Array, "rows cols"]:
        return self.fill(center if start is None else start.todense() / self.unit)

    def in_units(self, observed: Observations, value: ArrayLike) -> Array:
        """Converts an option from the units of the caller's data."""
        return jnp.asarray(value / (1 if observed.scale is None else observed.scale) / self.unit, self.unit.dtype)


def tabulate(solver: Solver, observed: Observations, spectral_norm: ArrayLike | None = None) -> Table:
    """Adams, Kassab and Needell divide by the norm of the whole matrix. Without it, that of the entries serves."""
    rows, cols = observed.shape
    checks.fits_in_memory(
        f"{type(solver).__name__} is dense by definition, and on a {rows} × {cols} matrix",
        COPIES * rows * cols * observed.dtype.itemsize,
        "Use the default solver or MatrixIRLS, which never form the matrix.",
    )
    values = observed.todense()
    if spectral_norm is None:
        unit = _spectral_norm(values)
    else:
        unit = jnp.asarray(spectral_norm / (1 if observed.scale is None else observed.scale), observed.dtype)
    unit = jnp.where(unit > 0, unit, 1)
    return Table(values / unit, observed.ones().todense() == 0, unit)


def _spectral_norm(values: Float[Array, "rows cols"]) -> Float[Array, ""]:
    def power_step(_: int, vector: Array) -> Array:
        return divide(image := values.T @ (values @ vector), norm(image))

    first = jax.random.normal(jax.random.key(0), values.shape[1:], values.dtype)
    return norm(values @ jax.lax.fori_loop(0, POWER_STEPS, power_step, first))


def relative_change(new: Array, old: Array) -> Float[Array, ""]:
    return sqrt(divide(jnp.sum((new - old) ** 2), jnp.sum(new**2)))


def has_settled(solver: Solver, change: Array) -> Bool[Array, ""]:
    """The paper's rule, on the relative distance between consecutive iterates. Its own tolerance is 1e-5."""
    default = max(epsilon(change) ** 0.75, 16 * epsilon(change))
    return change < (default if solver.tolerance is None else solver.tolerance)


def shrunk(table: Table, svd: SVD, smoothing: Array) -> LowRank:
    """The low-rank part of an IRLS iterate, in the driver's units.

    The iterate itself fits the data from the first step. This fits them only once γ has become small.
    """
    return LowRank(svd.u * (table.unit * _shrink(svd.s, smoothing))[None], svd.v)


def change_in_shrinkage(svd: SVD, smoothing: Array, old_smoothing: Array) -> Float[Array, ""]:
    """How much `shrunk` still moves with γ. The iterate itself stands still from the start if nothing is missing."""
    return relative_change(_shrink(svd.s, smoothing), _shrink(svd.s, old_smoothing))


def _shrink(sizes: Array, smoothing: Array) -> Array:
    return sizes * sizes**2 / (sizes**2 + smoothing)
