"""What a posterior says of new measurements: their means, quantiles, densities and joint draws."""

from collections.abc import Callable
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
from jaxtyping import Array, Float, Int, PRNGKeyArray

from jaxcomp.backend.precision import full_precision
from jaxcomp.likelihoods.base import Normal, Propagated
from jaxcomp.likelihoods.gaussian import Gaussian
from jaxcomp.linalg import blocks
from jaxcomp.linalg.scalars import divide, epsilon, sqrt
from jaxcomp.matrices.low_rank import LowRank
from jaxcomp.results.calibration import corrected
from jaxcomp.results.posterior import Factor, Posterior

BATCH = 1 << 12  # cells at once, since a likelihood may take a table of numbers for each

Cells = Int[Array, "*cells"]


@eqx.filter_jit
def expected(matrix: LowRank, posterior: Posterior, rows: Cells, cols: Cells) -> Array:
    return _by_cell(lambda likelihood, belief: likelihood._expected(belief), matrix, posterior, rows, cols)


@eqx.filter_jit
def interval(matrix: LowRank, posterior: Posterior, rows: Cells, cols: Cells, level: Array) -> tuple[Array, Array]:
    def ends(likelihood: Propagated, belief: Normal, score: Array) -> tuple[Array, Array]:
        return likelihood._quantile(-score, belief), likelihood._quantile(score, belief)

    score = corrected(2**0.5 * jax.lax.erf_inv(level), posterior.calibration)
    return _by_cell(ends, matrix, posterior, rows, cols, score)


@eqx.filter_jit
def log_prob(matrix: LowRank, posterior: Posterior, rows: Cells, cols: Cells, values: Array) -> Array:
    def density(likelihood: Propagated, belief: Normal, value: Array) -> Array:
        found = likelihood._log_evidence(value, belief)
        if posterior.likelihood is None and (mixture := posterior.mixture) is not None:
            wide = Normal(belief.mean, jnp.hypot(belief.deviation, posterior.scale * sqrt(mixture.width)))
            share = jnp.where(mixture.share > 0, mixture.share, 0.5)
            mixed = jnp.logaddexp(found + jnp.log1p(-share), likelihood._log_evidence(value, wide) + jnp.log(share))
            found = jnp.where(mixture.share > 0, mixed, found)
        return jnp.where(jnp.isnan(value), jnp.nan, jnp.where(likelihood._allows(value), found, -jnp.inf))

    return _by_cell(density, matrix, posterior, rows, cols, values)


@eqx.filter_jit
def outlier_probability(matrix: LowRank, posterior: Posterior, rows: Cells, cols: Cells, values: Array) -> Array:
    mixture, scale = posterior.expected_outliers(), posterior.scale

    def chance(_: Propagated, belief: Normal, value: Array) -> Array:
        return jax.nn.sigmoid(mixture.log_odds((value - belief.mean) / scale, (belief.deviation / scale) ** 2))

    return _by_cell(chance, matrix, posterior, rows, cols, values)


@eqx.filter_jit
@full_precision
def sample(key: PRNGKeyArray, matrix: LowRank, posterior: Posterior, rows: Cells, cols: Cells, count: int) -> Array:
    """Each draw takes one factor for a row or a column, and uses it in all the cells of that line."""
    shape, rows, cols = rows.shape, rows.ravel(), cols.ravel()
    likelihood, centre = (posterior.likelihood or Gaussian())._in_columns(cols), matrix.at(rows, cols)
    u, v = _drawing(posterior.u, rows), _drawing(posterior.v, cols)
    noise, slack = sqrt(posterior.noise(rows, cols)), sqrt(posterior.slack_variance(rows, cols) / 2)
    deviation = posterior.deviation(rows, cols)

    def once(key: PRNGKeyArray) -> Array:
        of_rows, of_cols, of_cells, of_values = jax.random.split(key, 4)
        (u_mean, u_error), (v_mean, v_error) = u(of_rows), v(of_cols)
        normal = jax.random.normal(of_cells, (2, len(rows) + 1), centre.dtype)
        # Entries that the pattern leaves open err together in ways that are not known, so they share half of it.
        error = jnp.sum(u_error * (v_mean + v_error) + u_mean * v_error, 1) + slack * (normal[0, 0] + normal[0, 1:])
        error = posterior.scale * (error + noise * normal[1, 1:])
        if posterior.calibration is not None:  # a Gaussian copula
            error = deviation * corrected(divide(error, deviation), posterior.calibration)
        return likelihood._draw(of_values, centre + error)

    batch = min(max(BATCH // max(len(rows), 1), 1), count)
    return jax.lax.map(once, jax.random.split(key, count), batch_size=batch).reshape(count, *shape)


def _drawing(factor: Factor, lines: Int[Array, " cells"]) -> Callable[[PRNGKeyArray], tuple[Array, Array]]:
    """From a key, the mean of each cell's line and a draw of its error."""
    is_few = len(lines) < len(factor.mean)
    drawn = lines if is_few else jnp.arange(len(factor.mean))

    def root(covariance: Float[Array, "rank rank"]) -> Array:
        return blocks.root(blocks.add_diagonal(covariance, epsilon(covariance) ** 0.75 * jnp.diagonal(covariance)))

    roots = jax.vmap(root)(factor.covariance[drawn])

    def draw(key: PRNGKeyArray) -> tuple[Array, Array]:
        normal = jax.vmap(lambda line: jax.random.normal(jax.random.fold_in(key, line), roots.shape[1:2], roots.dtype))
        errors = jnp.einsum("lab,lb->la", roots, normal(drawn))
        return factor.mean[lines], errors if is_few else errors[lines]

    return draw


@full_precision
def _by_cell(function: Callable, matrix: LowRank, posterior: Posterior, *arrays: Array) -> Any:
    """`function(likelihood, belief, *rest)` in each cell, where the `arrays` are its row, its column and the rest."""
    rows, cols, *rest = (x.ravel() for x in jnp.broadcast_arrays(*arrays))
    likelihood, shape = posterior.likelihood or Gaussian(), jnp.broadcast_shapes(*(x.shape for x in arrays))

    def one(cell: tuple) -> Array:
        col, belief, *rest = cell
        return function(likelihood._in_columns(col), belief, *rest)

    cells = cols, Normal(matrix.at(rows, cols), posterior.deviation(rows, cols)), *rest
    found = jax.vmap(one)(cells) if isinstance(likelihood, Gaussian) or len(rows) <= BATCH else _in_batches(one, cells)
    return jax.tree.map(lambda x: x.reshape(shape), found)


def _in_batches(function: Callable, cells: tuple) -> Array:
    """The last batch is filled with repeats, since a remainder would compile the function again."""
    count = len(cells[0])
    batches = jax.tree.map(lambda x: jnp.pad(x, (0, -count % BATCH), "edge").reshape(-1, BATCH), cells)
    return jax.tree.map(lambda x: x.ravel()[:count], jax.lax.map(jax.vmap(function), batches))
