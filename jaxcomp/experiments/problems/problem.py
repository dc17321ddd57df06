"""A problem with a known answer."""

import equinox as eqx
import jax.numpy as jnp
from jaxtyping import Array, Bool, Float, Int, PRNGKeyArray

from jaxcomp.experiments.problems import spectra
from jaxcomp.linalg import scalars
from jaxcomp.matrices.low_rank import Factored, LowRank
from jaxcomp.matrices.observations import Observations, of_distinct_entries
from jaxcomp.support.tracing import is_traced


class Problem(eqx.Module):
    """Some entries of a matrix that is known. Under `vmap` every field gains a batch axis.

    Attributes:
        rows, cols, values: The list of entries, noise and outliers included. No position is observed twice.
        mask: False for items of the list that are not observed, as under the structured pattern.
        truth: The matrix without noise or outliers. In the library's problems it has a root mean square of 1.
        key: The key that a sweep gives the solver: pass it to `complete` to repeat the trial. The sweep sets it.
    """

    rows: Int[Array, " entries"]
    cols: Int[Array, " entries"]
    values: Float[Array, " entries"]
    mask: Bool[Array, " entries"]
    truth: LowRank
    key: PRNGKeyArray = None  # type: ignore[assignment]

    @property
    def observed(self) -> Observations:
        """Traced positions are taken on trust, which saves a sort."""
        if is_traced(self):
            return of_distinct_entries(self.rows, self.cols, self.values, self.mask, self.truth.shape)
        return Observations.from_entries(self.rows, self.cols, self.values, self.truth.shape, mask=self.mask)

    def error(self, matrix: Factored) -> Float[Array, ""]:
        """The relative Frobenius error of a `LowRank` over the whole matrix, from the factors."""
        return relative_error(matrix, self.truth)


def relative_error(matrix: Factored, truth: LowRank) -> Float[Array, ""]:
    """Sparse factors can multiply to zero, and then the error is absolute."""
    size = truth.norm()
    return (truth - matrix).norm() / jnp.where(size > 0, size, 1)


def weakest_share(truth: LowRank, rank: int) -> Float[Array, ""]:
    """The relative error of a fit that lacks only the last of `rank` components."""
    return spectra.weakest_share(truth.svd().s[:rank], scalars.epsilon(truth.left))


@eqx.filter_jit
def checksum(problem: Problem) -> tuple[Float[Array, ""], Float[Array, ""]]:
    """A number that tells problems apart, and by how much another device's rounding may move it."""
    terms = jnp.where(problem.mask, problem.values + problem.truth.at(problem.rows, problem.cols) / 2, 0)
    # Fibonacci hashing gives each position a weight from -1 to 1.
    cells = problem.rows.astype(jnp.uint32) * problem.truth.shape[1] + problem.cols.astype(jnp.uint32)
    weights = (cells * jnp.uint32(2654435769)).astype(terms.dtype) / 2.0**31 - 1
    return jnp.sum(weights * terms), scalars.epsilon(terms) ** 0.5 * scalars.norm(terms)
