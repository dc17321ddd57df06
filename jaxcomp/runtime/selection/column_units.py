"""Columns in units so far apart that no level of noise spans them are fitted again, each over its own deviation."""

import dataclasses

import equinox as eqx
import jax.numpy as jnp
import numpy as np
import scipy.ndimage
from jaxtyping import Array, Float

from jaxcomp.backend.precision import full_precision
from jaxcomp.diagnosis.evidence import Evidence
from jaxcomp.diagnosis.misfit import FEWEST, swamped_columns
from jaxcomp.linalg.scalars import norm
from jaxcomp.matrices.low_rank import LowRank
from jaxcomp.matrices.observations import Observations
from jaxcomp.results.posterior import Factor
from jaxcomp.results.solution import Solution

Units = Float[Array, " cols"]

OWN_UNIT = 5  # times the typical spread, or a fifth of it. The sizes of Gaussian factors seldom differ so much.
LOUD = 100  # times the typical level of noise


def needed(evidence: Evidence) -> Units | None:
    """Relative to the typical one, which a column has if it is not far from it or does not vary."""
    if evidence.is_exact:
        return None
    levels = np.asarray(evidence.solution._posterior.line_noise.cols)  # type: ignore[union-attr]
    is_loud, is_swamping = levels > LOUD * np.median(levels), swamped_columns(evidence).any()
    if not (is_swamping or is_loud.any()):
        return None
    # By medians, since a few wild values do not put a column in other units.
    cols, count = evidence.pattern.cols, len(levels)
    centres = scipy.ndimage.median(evidence.values, cols, np.arange(count))
    spreads = scipy.ndimage.median(np.abs(evidence.values - centres[cols]), cols, np.arange(count))
    varies = (np.bincount(cols, None, count) >= FEWEST) & (spreads > 0)
    units = np.where(varies, spreads / np.median(spreads[varies] if varies.any() else 1), 1)
    is_own = np.abs(np.log(units)) > np.log(OWN_UNIT)
    if not (is_own & (is_loud | is_swamping)).any():
        return None
    return jnp.asarray(np.where(is_own | is_swamping, units, 1), evidence.observed.dtype)


@eqx.filter_jit
@full_precision
def divided(observed: Observations, units: Units) -> Observations:
    ones = jnp.ones((observed.shape[0], 1), units.dtype)
    return dataclasses.replace(observed, slots=observed.slots * observed.layout.rows.sample(ones, 1 / units[:, None]))


@eqx.filter_jit
@full_precision
def multiplied(solution: Solution, observed: Observations, units: Units) -> Solution:
    """The solution for `observed`, from that of the divided values."""
    old, degrees = solution._posterior, observed.layout.cols.degrees
    assert old is not None
    assert old.line_noise is not None
    assert old.row_noise is not None
    assert old.mixture is not None
    levels = old.line_noise.cols * units**2
    mean_level = jnp.average(levels, weights=degrees.astype(units.dtype))
    posterior = dataclasses.replace(
        old,
        v=Factor(old.v.mean * units[:, None], old.v.covariance * units[:, None, None] ** 2),
        noise_variance=old.noise_variance * mean_level,
        row_noise=old.row_noise * mean_level,
        line_noise=old.line_noise._replace(cols=levels / mean_level),
        mixture=old.mixture._replace(width=old.mixture.width * mean_level),
    )
    matrix = LowRank(solution.matrix.left, solution.matrix.right * units[:, None])
    residual = norm(observed.residual(matrix).slots) / norm(observed.slots)
    noise = posterior.scale * jnp.sqrt(posterior.noise_variance)
    return dataclasses.replace(solution, matrix=matrix, residual=residual, noise=noise, _posterior=posterior)
