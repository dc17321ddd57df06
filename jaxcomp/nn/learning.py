"""What one batch teaches a `Factorization`: stochastic expectation propagation (Li, Hernández-Lobato and Turner 2015).

docs/mathematics.md has the equations. Every sum over the batch passes through `pool`, which adds those of all devices.
"""

import functools
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
from jaxtyping import Array, Float

from jaxcomp.kernels.cavity import HalfSweep, Sites, evidence
from jaxcomp.likelihoods.base import Learned
from jaxcomp.likelihoods.data import Controls
from jaxcomp.likelihoods.noise import LEAST_PSEUDO_ENTRIES
from jaxcomp.linalg import blocks, thin
from jaxcomp.linalg.balancing import Square
from jaxcomp.linalg.scalars import divide, epsilon, sqrt
from jaxcomp.linalg.trees import add_scaled, select
from jaxcomp.nn.batch import Batch, infer
from jaxcomp.nn.memory import Columns, Hyperparameters, State
from jaxcomp.results.posterior import Factor
from jaxcomp.solvers.message_passing.priors.shared import Shared, regular

Pool = Callable[[Any], Any]

REMEMBERED_LINES = 10  # for each component. Against a batch, what has been learned weighs as much as so many.
FIRST_NOISE = 0.5  # of the first batch's variance
WINDOW = 4096  # columns that each step brings up to date with their prior, and learns that prior from
DRIFT_STEP, SURE = 0.5, 3  # The drift's logarithm moves by this much at so many standard errors of evidence.
LEAST_DRIFT, MOST_DRIFT = 1e-12, 1.0


def update(state: State, whole: Batch, axes: tuple, has_levels: bool) -> State:
    """A batch that is not valid, or that would leave anything not finite, changes nothing."""
    pool = functools.partial(jax.lax.psum, axis_name=axes)
    learned = select(state.steps == 0, _first(state.learned, whole, pool), state.learned)
    learned = learned._replace(likelihood=whole.likelihood)
    by_pattern, by_entries = whole.flags(state)
    batch, numbers = (whole, None) if axes else whole.compact()  # devices must agree on the columns
    layout, dtype, old = batch.observed.layout, batch.observed.dtype, state.columns.take(numbers)

    # A row that returns takes the place of an average one, and a column fades as in a Kalman filter.
    ones, returns = layout.cols.mask.astype(dtype), state.has_seen[by_entries].astype(dtype)
    entries, returning = pool((layout.cols.degrees.astype(dtype), layout.cols.times(ones, returns[:, None])[:, 0]))
    returning = jnp.minimum(returning, old.entries)
    certainty = jnp.tensordot(old.gram, learned.column_prior.covariance, 2) / old.mean.shape[1]
    elapsed = (state.steps - old.last_seen).astype(dtype)
    kept = (1 - divide(returning, old.entries)) / (1 + learned.drift * elapsed * certainty)

    rows, sites, own = infer(batch, learned, old.under(learned.column_prior).factor, state.has_seen[by_entries])
    sites = _by_row_noise(batch, sites, rows) if has_levels else sites
    gram, information = pool(evidence(layout.cols, sites.transposed(layout), rows.cavity))
    gram, information = kept[:, None, None] * old.gram + gram, kept[:, None] * old.information + information
    new = old._replace(gram=gram, information=information).under(learned.column_prior)
    step = (entries > 0)[:, None] * (new.mean - old.mean)
    new = new._replace(
        movement=step + old.movement / 2,
        entries=old.entries + entries - returning,
        last_seen=jnp.full_like(old.last_seen, state.steps),
    )
    learned = _of_rows(learned, batch, own, rows, new, pool)
    learned = learned._replace(drift=_drift(learned.drift, blocks.apply(new.gram, step), old.movement))

    checked = learned.row_prior, learned.noise_variance, learned.parameters, learned.drift, thin.dot(new.mean)
    is_sound = jnp.isfinite(sum(map(jnp.sum, jax.tree.leaves(checked)))) & (entries > 0).any()
    is_sound &= pool((~batch.observed.valid).astype(jnp.int32)) == 0
    columns = state.columns.put(numbers, is_sound & (entries > 0), new)
    columns, learned = _of_columns(columns, learned, state.steps, is_sound)

    flags = jnp.where((is_sound & batch.has_entries)[None], jnp.stack([by_pattern, by_entries]), len(state.has_seen))
    has_seen = state.has_seen.at[flags].set(True, mode="drop")
    has_seen = pool(has_seen.astype(jnp.int32)) > 0 if axes else has_seen
    return State(columns, select(is_sound, learned, state.learned), has_seen, state.steps + is_sound)


def _first(blank: Hyperparameters, batch: Batch, pool: Pool) -> Hyperparameters:
    """The first component begins at the values' mean, and the rest is shared between all of them and the noise."""
    data, rank = batch.data(blank.scale), len(blank.row_moment)
    weights = data.weigh(data.layout.rows.mask.astype(data.guess.dtype))
    unit = jnp.maximum(divide(*pool((thin.dot(jnp.abs(data.guess)), data.count))), jnp.finfo(weights.dtype).tiny)
    guess = data.guess / unit  # so that no square overflows
    count, total, *sums = pool(
        (data.count, thin.dot(weights), thin.dot(weights, guess), thin.dot(weights, guess, guess))
    )
    size = sqrt(divide(sums[1], total))
    offset, weight = divide(sums[0], total * size), divide(total, count) if batch.likelihood._weighs_noise else 1.0
    variance = jnp.maximum(1 - offset**2, epsilon(offset) ** 0.5)
    mean = sqrt(jnp.abs(offset)) * (jnp.arange(rank) == 0)
    spread = (1 - FIRST_NOISE) * variance / rank
    covariance = jnp.diag(spread / (mean**2 + jnp.sqrt(spread)))
    return blank._replace(
        row_prior=Shared(mean, covariance),
        row_moment=covariance + jnp.outer(mean, mean),
        column_prior=Shared(jnp.sign(offset) * mean, covariance),
        noise_variance=FIRST_NOISE * variance * weight,
        typical_weight=blank.typical_weight * weight,
        parameters=batch.likelihood._parameters(size),
        scale=jnp.where(size > 0, unit * size, 1),
    )


def _by_row_noise(batch: Batch, sites: Sites, rows: HalfSweep) -> Sites:
    """A row whose entries are harder to predict than the others tells the columns less."""
    side, share = batch.observed.layout.rows, 1 / (1 + sites.precision * rows.variance)
    squares, freedom = side.sums(sites.precision * (share * rows.error) ** 2), side.sums(side.keep(share))
    levels = (squares + LEAST_PSEUDO_ENTRIES) / (freedom + LEAST_PSEUDO_ENTRIES)
    return Sites(sites.values, side.keep(sites.precision / side.spread(levels)[:, None]))


def _of_rows(
    old: Hyperparameters, batch: Batch, own: Learned, rows: HalfSweep, columns: Columns, pool: Pool
) -> Hyperparameters:
    data, likelihood = batch.data(old.scale), batch.likelihood
    found, weights = Factor(rows.mean, rows.covariance), batch.has_entries.astype(rows.mean.dtype)
    prior, rate = _prior(old.row_prior, found, batch.prior_mean, weights, old, pool)
    controls = Controls(0, 0, epsilon(rows.error) ** 0.75 * old.typical_weight, pool=pool)
    new = likelihood._update(data, own, rows.error, rows.variance, controls)[0]

    by_row, by_col = (side.degrees.astype(weights.dtype) for side in data.layout.sides)
    inverse_weight = data.count * own.noise.factors(likelihood._of_noise(data))[0]
    covariances = jnp.tensordot(by_row, rows.covariance, 1), jnp.tensordot(by_col, columns.covariance, 1)
    sums = inverse_weight, thin.inner(by_row[:, None] * rows.mean, rows.mean), *covariances
    inverse_weight, moment, of_rows, of_cols = (divide(x, pool(data.count)) for x in pool(sums))
    now = {
        "noise_variance": new.noise.variance,
        "parameters": new.parameters,
        "typical_weight": divide(1, inverse_weight),
        "row_moment": moment,
        "error_product": jnp.vdot(of_rows, of_cols),
    }
    return old._replace(row_prior=prior, **{name: _towards(getattr(old, name), x, rate) for name, x in now.items()})


def _of_columns(
    columns: Columns, old: Hyperparameters, steps: Array, is_sound: Array
) -> tuple[Columns, Hyperparameters]:
    """Also those that no batch has touched must follow their prior, so all take turns in a window."""
    stride = -(-len(columns.mean) // WINDOW)
    numbers = jnp.arange(0, len(columns.mean), stride, dtype=jnp.int32) + steps % stride
    is_inside = numbers < len(columns.mean)
    window = columns.take(None if stride == 1 else numbers).under(old.column_prior)
    weights = (is_inside & (window.entries > 0)).astype(window.mean.dtype)
    prior = _prior(old.column_prior, window.factor, None, weights, old, lambda sums: sums)[0]
    columns = columns.put(None if stride == 1 else numbers, is_sound & is_inside, window)
    return columns, old._replace(column_prior=prior)


def _prior(
    old: Shared, found: Factor, centres: Array | None, weights: Array, learned: Hyperparameters, pool: Pool
) -> tuple[Shared, Float[Array, ""]]:
    """A step of online expectation maximisation, and its length."""
    rank = len(old.mean)
    deviations = found.mean - (old.mean[None] if centres is None else centres)
    sums = thin.dot(weights), weights @ found.mean, _second_moment(Factor(deviations, found.covariance), weights)
    count, total, squares = pool(sums)
    remembered = REMEMBERED_LINES * rank
    mean = (total + remembered * old.mean) / (count + remembered)
    # One more line keeps each component as large as the noise allows, so that one which has died can come back.
    least = jnp.sqrt(learned.noise_variance / learned.typical_weight / rank)
    covariance = blocks.add_diagonal(squares + remembered * old.covariance, least) / (count + remembered + 1)
    if centres is None:
        covariance -= jnp.outer(mean - old.mean, mean - old.mean) * (count + remembered) / (count + remembered + 1)
    return Shared(mean, regular(covariance, mean**2)), count / (count + remembered)


def _drift(old: Array, pulls: Float[Array, "cols rank"], movements: Float[Array, "cols rank"]) -> Array:
    """At the right drift a column's steps are uncorrelated (Mehra 1970). If it keeps its direction, it lags."""
    agreements = jnp.sum(pulls * movements, 1)
    score = divide(thin.dot(agreements), sqrt(thin.dot(agreements, agreements)))
    return jnp.clip(old * jnp.exp(DRIFT_STEP * jnp.clip(score / SURE, -1, 1)), LEAST_DRIFT, MOST_DRIFT)


def _second_moment(found: Factor, weights: Float[Array, " lines"]) -> Square:
    return thin.inner(weights[:, None] * found.mean, found.mean) + jnp.tensordot(weights, found.covariance, 1)


def _towards(old: Any, new: Any, rate: Array) -> Any:
    return add_scaled(old, rate, add_scaled(new, -1, old))
