"""Turns the last beliefs into the posterior that a solution keeps."""

import jax.numpy as jnp
from jax.scipy.linalg import cho_solve
from jaxtyping import Array, Bool, Float

from jaxcomp.kernels.cavity import Prior
from jaxcomp.kernels.side import Side
from jaxcomp.linalg import thin
from jaxcomp.linalg.scalars import divide
from jaxcomp.linalg.trees import select
from jaxcomp.matrices.entries import Entries
from jaxcomp.matrices.side_information import Features, are_given
from jaxcomp.results.posterior import Factor, Forecast, LineNoise, Lines, Mixture, Posterior
from jaxcomp.solvers.message_passing import priors, regression
from jaxcomp.solvers.message_passing.beliefs import Belief, Beliefs


def posterior(observed: Entries, beliefs: Beliefs, doubted: Lines, has_outliers: Bool[Array, ""]) -> Posterior:
    """Of a `doubted` line nothing is known: it is as far from the truth as two lines are from each other."""

    def factor(
        belief: Belief, is_doubted: Array, features: Features | None, side: Side
    ) -> tuple[Factor, Forecast | None]:
        covariance, forecast = belief.covariance, None
        if features is not None and features.units is not None:
            covariance, forecast = _with_forecast(features, belief, beliefs.is_alive, side.degrees > 0)
        covariance = jnp.where(is_doubted[:, None, None], 2 * belief.second_moment[None], covariance)
        return Factor(belief.mean, covariance), forecast

    variance, levels, alive = beliefs.mean_noise(observed.layout), beliefs.levels, beliefs.is_alive
    prior, one = priors.learn(beliefs.u.mean, beliefs.u.doubt, alive), jnp.ones_like(variance)
    mixture = Mixture(*[jnp.zeros_like(one)] * 2)
    if beliefs.screen is not None:
        mixture = select(has_outliers, beliefs.screen.mixture, mixture)
    (u, forecast), (v, _) = map(factor, (beliefs.u, beliefs.v), doubted, observed.features, observed.layout.sides)
    # Their errors are those of two values. Beside enough noise, the intervals say all that there is to say.
    share = sum(jnp.mean(flags, dtype=one.dtype) for flags in doubted)
    matters = 2 * share * jnp.sum(beliefs.strengths) > 4 * variance
    of_rows, of_cols = levels.means(observed.layout)
    return Posterior(
        u,
        v,
        prior,
        variance,
        one,
        row_noise=_true_noise(observed, beliefs, variance) * levels.rows / of_rows,
        mixture=mixture,
        doubted=(doubted[0] & matters, doubted[1] & matters),
        line_noise=LineNoise(levels.cols / of_cols, levels.pliancy),
        forecast=forecast,
        explained=beliefs.explained if are_given(observed.features) else None,
    )


def _true_noise(observed: Entries, beliefs: Beliefs, variance: Float[Array, ""]) -> Float[Array, ""]:
    """The sweeps take the product of two lines' doubts for noise, and the intervals would count it again."""

    def doubt(side: Side, belief: Belief) -> Array:
        share = divide(side.degrees.astype(observed.dtype), observed.count.astype(observed.dtype))
        return belief.turn.T @ thin.total(share[:, None, None] * belief.swept_covariance) @ belief.turn

    product = jnp.vdot(*map(doubt, observed.layout.sides, (beliefs.u, beliefs.v)))
    return variance**2 / (variance + product)


def _with_forecast(
    features: Features, belief: Belief, alive: Bool[Array, " rank"], is_seen: Bool[Array, " lines"]
) -> tuple[Array, Forecast]:
    """The sweeps give all lines one prior covariance. A line that is harder to forecast keeps a part of the excess."""
    assert belief.regression is not None
    covariance, root = belief.covariance, priors.living_root(belief.assumed.covariance, alive)
    prior = Prior(belief.assumed.mean, root * alive[:, None])
    forecast = regression.forecast(features, belief.regression, Factor(belief.mean, covariance), prior, alive)
    variances = forecast.variances(features.design[:, : features.given_columns], features.is_missing)
    usual = divide(thin.total(is_seen[:, None] * variances), jnp.sum(is_seen, dtype=variances.dtype))
    response = thin.times(covariance, cho_solve((root, True), forecast.basis))  # of a mean, to its prior's
    return covariance + response * jnp.maximum(variances - usual[None], 0)[:, None] @ response.mT, forecast
