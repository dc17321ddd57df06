"""Half an iteration of Gaussian belief propagation: every line of one side, given the crossing lines."""

import dataclasses
import functools
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array, ArrayLike, Float

from jaxcomp.backend import tpu
from jaxcomp.backend.cpu.fusion import stored
from jaxcomp.backend.kernel import Kernel
from jaxcomp.kernels.cavity_pullback import pull_back
from jaxcomp.kernels.chunked import ChunkedSide
from jaxcomp.kernels.dense import DenseSide
from jaxcomp.kernels.layout import Layout
from jaxcomp.kernels.sharded import AXIS, SPLIT, WHOLE, ShardedSide
from jaxcomp.kernels.side import Side, Slots, chunk_gram, chunk_sum, slot_dot
from jaxcomp.linalg import blocks
from jaxcomp.linalg.scalars import epsilon
from jaxcomp.linalg.trees import add_scaled


class Cavity(NamedTuple):
    """For each entry, what its line would believe without that entry."""

    mean: Float[Array, "chunks width r"]
    variance: Slots  # that the line's uncertainty adds to a prediction of the entry


class Prior(NamedTuple):
    """A Gaussian of covariance `root @ root.T`. Components whose row of `root` is zero stay at the mean."""

    mean: Float[Array, "*lines r"]  # one for all lines, or one for each
    root: Float[Array, "r r"]


class Sites(NamedTuple):
    """Each entry as a Gaussian measurement of the matrix."""

    values: Slots
    precision: Array  # one number for all entries, or one in each slot

    def transposed(self, layout: Layout) -> "Sites":
        return Sites(*(layout.transpose(part) if part.ndim else part for part in self))


class HalfSweep(NamedTuple):
    mean: Float[Array, "lines r"]
    covariance: Float[Array, "lines r r"]
    cavity: Cavity
    error: Slots  # the site's value less its prediction from all the other entries
    variance: Slots  # of that prediction


def uniform_cavity(side: Side, mean: Float[Array, "lines r"], variance: Array) -> Cavity:
    """The cavities of lines that owe nothing to any one entry."""
    return Cavity(side.in_slots(mean), side.keep(jnp.asarray(variance, mean.dtype)))


def half_sweep(
    layout: Layout,
    sites: Sites,
    crossing: Cavity,
    own: Cavity | None,
    prior: tuple[Array, Array],
    damping: ArrayLike,
    guess: Float[Array, "lines r"] | None = None,
    sizes: Float[Array, " lines"] | None = None,
) -> HalfSweep:
    """Bayesian linear regression of each row's sites on the columns' cavity means.

    `prior` is a mean, for all rows or for each, and a covariance. Components without variance stay at the mean. The
    new cavities keep the share `damping` of the rows' `own` old ones, if any. Derivatives hold both of these fixed,
    and the `sizes`, each of which multiplies the factor that the prior describes.

    The rows are found as corrections to a `guess`, so that a large offset costs no digits. It changes only the
    rounding. By default it is the prior's mean, which it must equal in components without variance.
    """
    side, values = layout.rows, sites.values
    if own is None:
        nothing = jnp.zeros_like(values)
        own = Cavity(tpu.broadcast(nothing[..., None], (*values.shape, len(prior[1]))), nothing)
        damping = 0
    scalars = (jnp.asarray(x, values.dtype) for x in (sites.precision, jax.lax.stop_gradient(damping)))
    guess = jnp.broadcast_to(prior[0], (side.lines, len(prior[1]))) if guess is None else guess
    sizes = jnp.ones(side.lines, values.dtype) if sizes is None else sizes
    numbers = *crossing, *own, *prior, *scalars, *jax.lax.stop_gradient((guess, sizes))
    if isinstance(side, ShardedSide):
        takes = *[SPLIT] * 6, WHOLE, WHOLE, SPLIT if numbers[6].ndim else WHOLE, *[WHOLE] * 3
        return _named(
            *side.locally(_on_a_device, takes, (WHOLE, WHOLE, *[SPLIT] * 4), layout.cols.mask, values, *numbers)
        )
    return _named(*by_kernel(side, layout.cols.mask, values, *numbers))


def evidence(
    side: Side, sites: Sites, crossing: Cavity, guess: Float[Array, "lines r"] | None = None
) -> tuple[Float[Array, "lines r r"], Float[Array, "lines r"]]:
    """What its entries add to each line's precision matrix, and to its information vector, around zero or a `guess`."""
    chunked = side.as_chunked() if isinstance(side, DenseSide) else side
    assert isinstance(chunked, ChunkedSide)
    # As if each entry had a crossing line of its own.
    by_slot = dataclasses.replace(chunked, crossing=chunked.twin)
    regressors = crossing.mean.reshape(-1, crossing.mean.shape[-1])
    precision = side.keep(sites.precision / (1 + sites.precision * side.transpose(crossing.variance)))
    residual = sites.values if guess is None else sites.values - by_slot.sample(guess, regressors)
    return by_slot.grams(precision, regressors), by_slot.times(precision * residual, regressors)


def _on_a_device(side: ChunkedSide, crossing_mask: Array, values: Slots, *numbers: Array) -> tuple[Array, ...]:
    """A line's entries lie on several devices, so its sums are taken first, and across them."""
    mean, variance, *_, site_precision, _, guess, _ = numbers
    sums = jax.lax.psum(evidence(side, Sites(values, site_precision), Cavity(mean, variance), guess), AXIS)
    return by_kernel(side, crossing_mask, values, *numbers, *sums)


def by_kernel(side: Side, crossing_mask: Array, values: Slots, *numbers: Array) -> tuple[Array, ...]:
    chunked = side.as_chunked() if isinstance(side, DenseSide) else side
    assert isinstance(chunked, ChunkedSide)

    def same_side(mask: Array, line: Array, twin: Array) -> Side:
        unused = line  # in place of the degrees and the crossing lines
        return DenseSide(mask, lines, unused) if is_dense else ChunkedSide(mask, lines, unused, line, unused, twin)

    def definition(mask: Array, line: Array, twin: Array, _: Array, *inputs: Array) -> tuple[Array, ...]:
        return _half_sweep(same_side(mask, line, twin), *inputs)

    is_dense, lines, rank, slots = isinstance(side, DenseSide), side.lines, len(numbers[5]), values.shape
    shapes = (lines, rank), (lines, rank, rank), (*slots, rank), slots, slots, slots
    work = 2 * max(rank, 8) ** 2 * (values.size + 2 * lines * rank)
    pullback = None if numbers[10:] else functools.partial(pull_back, same_side, 2 * work)
    kernel = Kernel(
        "half_sweep", definition, shapes, rank, work, ((7, 2), (8, 3)), indices=4, pullback=pullback, lines=lines
    )
    return tuple(kernel(*chunked.indices(chunked.twin), crossing_mask, values, *numbers))


def _named(mean: Array, covariance: Array, cavity_mean: Array, cavity_variance: Slots, *errors: Slots) -> HalfSweep:
    return HalfSweep(mean, covariance, Cavity(cavity_mean, cavity_variance), *errors)


def _half_sweep(side: Side, values: Slots, *numbers: Array) -> tuple[Array, ...]:
    """The definition of `backend/cpu/cpp/cavity.h`. The numbers may end with the lines' sums."""
    crossing, old = Cavity(*numbers[:2]), Cavity(*numbers[2:4])
    prior_mean, prior_covariance, site_precision, damping, guess, sizes, *sums = numbers[4:]
    regressors, variance = stored(side.cross(crossing.mean)), side.cross(crossing.variance)
    precision = stored(side.keep(site_precision / (1 + site_precision * variance)))

    surprise = side.keep(values - slot_dot(side.spread(guess)[:, None], regressors))
    root = blocks.root(prior_covariance)
    if sums:
        gram, information = sums
    else:
        gram = side.collect(chunk_gram(precision, regressors))
        information = side.collect(chunk_sum(precision * surprise, regressors))
    widths = sizes[:, None, None] ** 2
    covariance = widths * (root @ blocks.inverse(blocks.add_diagonal(widths * (root.T @ gram @ root), 1)) @ root.T)
    whiten = blocks.whitening(root)
    pull = (sizes[:, None] * jnp.atleast_2d(prior_mean) - guess) / widths[:, 0] @ whiten.T @ whiten
    move = blocks.apply(covariance, information + pull)
    mean = guess + move

    # Leaving one entry out is a rank-one downdate (Sherman-Morrison).
    own_mean = side.spread(mean)[:, None]
    gain = tpu.product(regressors, side.spread(covariance))
    explained = side.keep(jnp.maximum(slot_dot(gain, regressors), 0))
    residual = side.keep(surprise - slot_dot(side.spread(move)[:, None], regressors))
    # An entry that alone fixes a direction explains all its variance, up to rounding of either sign.
    unexplained = jnp.maximum(1 - precision * explained, epsilon(values) ** 0.75)
    error, added = stored(residual / unexplained), explained / unexplained

    new = Cavity(own_mean - gain * (precision * error)[..., None], added)
    new = add_scaled(new, damping, add_scaled(old, -1, new))
    cavity = jnp.where(side.mask[..., None], new.mean, 0), side.keep(new.variance)
    return mean, covariance, *cavity, error, side.keep(variance + added)
