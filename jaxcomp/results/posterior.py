"""How sure a solution is: a Gaussian belief in each row of both factors."""

import dataclasses
from typing import NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
from jaxtyping import Array, Bool, Float, Int

from jaxcomp.backend.control import select
from jaxcomp.backend.precision import full_precision
from jaxcomp.kernels.cavity import Prior
from jaxcomp.kernels.packing import positions
from jaxcomp.likelihoods.base import Propagated
from jaxcomp.likelihoods.contaminated import Mixture
from jaxcomp.linalg import blocks, thin
from jaxcomp.linalg.scalars import epsilon
from jaxcomp.linalg.svd import divide_by_gram
from jaxcomp.matrices.entries import Entries
from jaxcomp.matrices.low_rank import LowRank
from jaxcomp.matrices.side_information import Units
from jaxcomp.results.calibration import GAUSSIAN, Calibration
from jaxcomp.support.pickling import Extensible

BATCH_NUMBERS = 1 << 20
RARE_SHARE = 1e-4  # of outliers, in data that show none


Lines = tuple[Bool[Array, " rows"], Bool[Array, " cols"]]


class Factor(eqx.Module):
    mean: Float[Array, "lines rank"]
    covariance: Float[Array, "lines rank rank"]


class LineNoise(NamedTuple):
    """Beside `Posterior.row_noise`."""

    cols: Float[Array, " cols"]  # multiplies the noise variance in each column
    pliancy: Float[Array, ""]  # a row's level is drawn to the mean by 1 / pliancy pseudo-entries


class Forecast(eqx.Module):
    """A row's prior, given its features: `origin + basis @ z`, where each part of z is a regression of its own."""

    units: Units
    origin: Float[Array, " rank"]
    basis: Float[Array, "rank parts"]
    coefficients: Float[Array, "parts columns"]  # the first is a constant's
    covariance: Float[Array, "parts columns columns"]  # theirs
    variance: Float[Array, " parts"]  # that the features leave

    def prior(self, features: Float[Array, "lines given"]) -> tuple[Prior, Float[Array, "lines parts"]]:
        """With the variance of each row along each column of the root."""
        design = jnp.pad(self.units.design(features), ((0, 0), (1, 0)), constant_values=1)
        mean = self.origin[None] + design @ self.coefficients.T @ self.basis.T
        return Prior(mean, self.basis), self.variances(design, jnp.isnan(features))

    def variances(self, design: Array, is_missing: Bool[Array, "lines given"]) -> Float[Array, "lines parts"]:
        """They are larger for a row whose features are unusual, or not known."""
        doubt = jax.lax.map(lambda covariance: jnp.sum(design @ covariance * design, 1), self.covariance).T
        slopes = self.coefficients[:, 1:].T
        slopes = slopes if self.units.rotation is None else self.units.rotation @ slopes
        return self.variance[None] + doubt + is_missing.astype(slopes.dtype) @ slopes**2


class Slack(eqx.Module):
    """Marks the entries that whole groups of lines leave open, which no one line's covariance shows.

    They are those at which `rows @ cols.T` is larger than 1 in size.
    """

    rows: Float[Array, "rows marks"]
    cols: Float[Array, "cols marks"]
    inherited: Float[Array, "cols marks"]  # by a new row that is seen in that column

    def extend(self, new: Entries) -> "Slack":
        rows, cols = positions(new.layout)
        last_seen = jnp.full(new.shape[0], -1).at[rows].max(jnp.where(new.layout.rows.mask, cols, -1))
        return Slack(self.inherited[last_seen] * (last_seen >= 0)[:, None], self.cols, self.inherited)


class Posterior(Extensible):
    """The entries are `scale` × (uᵢ · vⱼ + noise), so that no variance overflows.

    Attributes:
        prior: What is believed of a row before any of its entries is seen.
        slack: None if no group of lines leaves anything open, or if the solve was traced.
        row_noise: The noise variance of each row, where that is not `noise_variance`.
        mixture, doubted: The outliers that were found, if any, and the lines that they may have led astray.
        forecast: From the rows' features, if they had any.
        explained: The share of the rows' variation, and of the columns', that features explain, if any were given.
        likelihood: With what it has learned, unless it is Gaussian. Where it learns no noise, `row_noise` is 0.
        typical_weight: That of a measurement whose noise is `noise_variance`, if weights were given.
        calibration: Of the quantiles, where there is no likelihood and the leave-one-out errors are known.
    """

    u: Factor
    v: Factor
    prior: Prior
    noise_variance: Float[Array, ""]
    scale: Float[Array, ""]
    slack: Slack | None = None
    row_noise: Float[Array, " rows"] | None = None
    mixture: Mixture | None = None
    doubted: Lines | None = None
    line_noise: LineNoise | None = None
    forecast: Forecast | None = None
    explained: Float[Array, " 2"] | None = None
    likelihood: Propagated | None = None
    typical_weight: Float[Array, ""] | None = None
    calibration: Calibration | None = None

    @full_precision
    def deviation(self, rows: Int[Array, " count"], cols: Int[Array, " count"]) -> Float[Array, " count"]:
        """The standard deviation of each entry plus its noise."""

        def variance(position: tuple[Array, Array]) -> Array:
            row, col = position
            u, of_u, v, of_v = self.u.mean[row], self.u.covariance[row], self.v.mean[col], self.v.covariance[col]
            return jnp.maximum(u @ of_v @ u + v @ of_u @ v + jnp.sum(of_u * of_v), self.slack_variance(row, col))

        batch = min(max(BATCH_NUMBERS // self.u.mean.shape[1] ** 2, 1), max(len(rows), 1))
        return self.scale * jnp.sqrt(jax.lax.map(variance, (rows, cols), batch_size=batch) + self.noise(rows, cols))

    def noise(self, rows: Array, cols: Array) -> Array:
        """Its variance."""
        noise = self.noise_variance if self.row_noise is None else self.row_noise[rows]
        return noise if self.line_noise is None else noise * self.line_noise.cols[cols]

    def slack_variance(self, rows: Array, cols: Array) -> Array:
        """Where the pattern leaves an entry open, estimate and truth are both arbitrary, and vary as entries do."""
        if self.slack is None:
            return jnp.zeros_like(self.scale)
        is_open = jnp.abs(jnp.sum(self.slack.rows[rows] * self.slack.cols[cols], -1)) > 1
        return jnp.where(is_open, 2 * self._variance_of_entries(), 0)

    @property
    def has_outliers(self) -> bool:
        """Only where the values are known."""
        return self.mixture is not None and float(self.mixture.share) > 0

    @full_precision
    def expected_outliers(self) -> Mixture:
        """Where the data show none they are taken to be rare, and about as large as the values."""
        mean_square = self._mean_square()
        rare = Mixture(jnp.full_like(mean_square, RARE_SHARE), 2 * (mean_square + self.noise_variance))
        return rare if self.mixture is None else select(self.mixture.share > 0, self.mixture, rare)

    def _mean_square(self) -> Float[Array, ""]:
        """Of the estimate's entries."""
        u, v = self.u.mean, self.v.mean
        return jnp.sum((u.T @ u / len(u)) * (v.T @ v / len(v)))

    def _variance_of_entries(self) -> Float[Array, ""]:
        return jnp.maximum(self._mean_square() - (self.u.mean.mean(0) @ self.v.mean.mean(0)) ** 2, 0)


@full_precision
def of_fit(matrix: LowRank, noise: Float[Array, ""], is_sound: Lines) -> Posterior:
    """The posterior around a least-squares fit of unit size: sure of sound lines, and ignorant of the others."""
    (u, prior), (v, of_cols) = (
        _sure_or_ignorant(*side) for side in zip((matrix.left, matrix.right), is_sound, strict=True)
    )
    # Off its entries a fit errs by many times its residual. But that must not hide what varies beside large offsets.
    left, right = (
        thin.inner(*[side.mean - own.mean[None]] * 2) / len(side.mean) for side, own in ((u, prior), (v, of_cols))
    )
    rounding = jnp.maximum(epsilon(noise) ** 0.75 * thin.dot(left, right), (10 * epsilon(noise)) ** 2)
    noise_variance = jnp.maximum(noise**2, rounding)
    return Posterior(u, v, prior, noise_variance, jnp.ones_like(noise))


@full_precision
def in_place_of(believed: Posterior, fitted: Posterior) -> Posterior:
    """The posterior of an exact fit, with what the beliefs before it knew of outliers and of features."""
    forecast = believed.forecast
    if forecast is not None:
        basis = divide_by_gram(fitted.u.mean.T @ believed.u.mean, believed.u.mean)
        forecast = dataclasses.replace(forecast, origin=basis @ forecast.origin, basis=basis @ forecast.basis)
    return dataclasses.replace(
        believed,
        u=fitted.u,
        v=fitted.v,
        prior=fitted.prior,
        noise_variance=fitted.noise_variance,
        row_noise=jnp.full(len(fitted.u.mean), fitted.noise_variance),
        line_noise=LineNoise(jnp.ones_like(fitted.v.mean[:, 0]), jnp.zeros_like(fitted.scale)),
        forecast=forecast,
        calibration=None if believed.calibration is None else jnp.asarray(GAUSSIAN, fitted.scale.dtype),
    )


def _sure_or_ignorant(factor: Float[Array, "lines rank"], is_sound: Bool[Array, " lines"]) -> tuple[Factor, Prior]:
    weights = (is_sound | ~is_sound.any()).astype(factor.dtype)
    weights = weights / weights.sum()
    mean, squares = weights @ factor, weights @ factor**2
    centred = factor - mean[None]
    # Few lines, or lines with an offset, lie in a plane. A new line's own entries must be able to leave it.
    floor = epsilon(factor) ** 0.4 * squares + (squares == 0)
    root = blocks.cholesky(blocks.add_diagonal((centred.T * weights[None]) @ centred, floor)) * (squares > 0)[:, None]
    # The fit's own values for an unsound line are as far from the mean as the true ones are.
    return Factor(factor, ~is_sound[:, None, None] * (2 * root @ root.T)[None]), Prior(mean, root)
