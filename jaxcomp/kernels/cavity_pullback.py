"""Half an iteration in reverse mode, at twice its cost. Names that begin with `d_` are cotangents.

Automatic differentiation would keep a matrix for each chunk and pass through each line's Cholesky factor. Given the
line's mean and covariance, neither is needed.
"""

from collections.abc import Callable, Sequence

import jax.numpy as jnp
from jaxtyping import Array

from jaxcomp.backend.kernel import Kernel
from jaxcomp.backend.tpu import product
from jaxcomp.kernels.side import Side, chunk_sum, slot_dot
from jaxcomp.linalg import blocks, thin
from jaxcomp.linalg.scalars import epsilon


def pull_back(
    same_side: Callable[..., Side], work: int, inputs: Sequence[Array], results: Sequence[Array], pulls: Sequence[Array]
) -> tuple[Array | None, ...]:
    """The `Kernel.pullback` of `cavity.half_sweep`."""
    indices, (values, crossing_mean, crossing_variance) = inputs[:5], inputs[5:8]
    (prior_mean, prior_covariance, site, damping, _, sizes), (mean, covariance) = inputs[10:], results[:2]

    def definition(mask: Array, line: Array, twin: Array, _: Array, *numbers: Array) -> tuple[Array, ...]:
        return _pull_back(same_side(mask, line, twin), twin, *numbers)

    shapes = values, crossing_mean, crossing_variance, values, mean, covariance, results[2], values
    rank, reused = mean.shape[1], ((13, 6), (14, 7))
    kernel = Kernel(
        "pull_half_sweep", definition, tuple(x.shape for x in shapes), rank, work, reused, indices=4, lines=len(mean)
    )
    numbers = values, crossing_mean, crossing_variance, site, damping, mean, covariance
    d_values, d_mean, d_variance, d_site, d_information, d_precision, *d_old = kernel(*indices, *numbers, *pulls)

    # The prior enters through its precision.
    precision, d_information = blocks.precision(prior_covariance), d_information / sizes[:, None]
    moved = thin.inner(d_information, jnp.atleast_2d(prior_mean) - mean / sizes[:, None])
    d_covariance = (
        -precision @ (thin.total(d_precision / sizes[:, None, None] ** 2) + (moved + moved.T) / 2) @ precision
    )
    d_prior = (d_information if prior_mean.ndim > 1 else thin.total(d_information)) @ precision, d_covariance
    d_site = d_site if site.ndim else thin.dot(d_site)
    return *[None] * 5, d_values, d_mean, d_variance, *d_old, *d_prior, d_site, 0 * damping, None, None


def _pull_back(side: Side, twin: Array, values: Array, *numbers: Array) -> tuple[Array, ...]:
    """The definition of `backend/cpu/cpp/cavity_pullback.h`."""
    crossing_mean, crossing_variance, site, damping, mean, covariance, d_mean, d_covariance = numbers[:8]
    d_cavity = jnp.where(side.mask[..., None], numbers[8], 0)
    d_cavity_variance, d_error, d_variance = map(side.keep, numbers[9:])

    regressors = jnp.where(side.mask[..., None], side.cross(crossing_mean), 0)
    share = side.keep(1 / (1 + site * side.cross(crossing_variance)))
    precision, own_mean = site * share, side.spread(mean)[:, None]
    gain = product(regressors, side.spread(covariance))
    explained, residual = jnp.maximum(slot_dot(gain, regressors), 0), values - slot_dot(own_mean, regressors)
    least = epsilon(values) ** 0.75
    unexplained = jnp.maximum(1 - precision * explained, least)
    error, added = residual / unexplained, explained / unexplained

    # Back through leaving each entry out.
    d_new = (1 - damping) * d_cavity
    d_added, along = (1 - damping) * d_cavity_variance + d_variance, slot_dot(d_new, gain)
    d_residual = (d_error - precision * along) / unexplained
    d_unexplained = -(d_residual * error + d_added * added / unexplained) * (unexplained > least)
    d_explained = d_added / unexplained - precision * d_unexplained
    d_gain = d_explained[..., None] * regressors - (precision * error)[..., None] * d_new
    d_mean += side.collect(d_new.sum(1) - chunk_sum(d_residual, regressors))
    d_covariance += side.collect(product(d_gain.mT, regressors))

    # Back through the line's posterior, to its information vector and its precision matrix.
    d_information = blocks.apply(covariance, d_mean)
    d_gram = -product(product(covariance, d_covariance + d_covariance.mT), covariance) / 2
    own_pull, turned = side.spread(d_information)[:, None], product(regressors, side.spread(d_gram))
    pulled = slot_dot(own_pull, regressors)
    d_precision = pulled * residual + slot_dot(turned, regressors) - error * along - explained * d_unexplained
    d_values = d_residual + precision * pulled
    d_regressors = product(d_gain, side.spread(covariance)) + d_explained[..., None] * gain
    d_regressors -= d_values[..., None] * own_mean
    d_regressors += precision[..., None] * (residual[..., None] * own_pull + 2 * turned)

    def to_crossing(per_slot: Array, like: Array) -> Array:
        return (
            jnp.zeros((crossing_variance.size, *like.shape[2:]), like.dtype).at[twin].add(per_slot).reshape(like.shape)
        )

    d_crossing_mean = to_crossing(jnp.where(side.mask[..., None], d_regressors, 0), crossing_mean)
    d_crossing_variance = to_crossing(d_variance - d_precision * precision**2, crossing_variance)
    d_site, d_old = d_precision * share**2, (damping * d_cavity, damping * d_cavity_variance)
    return d_values, d_crossing_mean, d_crossing_variance, d_site, d_information, d_gram, *d_old
