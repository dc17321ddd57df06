"""Gaussian noise. Each entry is its own site, so only the noise is learned."""

from typing import ClassVar

import jax.numpy as jnp
from jax.scipy.stats import norm
from jaxtyping import Array, PRNGKeyArray

from jaxcomp.kernels.cavity import Sites
from jaxcomp.kernels.side import Slots
from jaxcomp.likelihoods.base import Learned, Normal, Propagated
from jaxcomp.likelihoods.data import Controls, Data, LeaveOneOut
from jaxcomp.likelihoods.noise import Noise
from jaxcomp.linalg import thin


class Gaussian(Propagated):
    """A value is its entry plus Gaussian noise, whose variance is learned. A weight divides that variance."""

    _learns_noise: ClassVar[bool] = True
    _weighs_noise: ClassVar[bool] = True

    def log_prob(self, values: Array, latent: Array) -> Array:
        """Under noise of variance 1."""
        return norm.logpdf(values - latent)

    def _begin(self, data: Data) -> Learned:
        return Learned(Noise.first(data, self._has_levels))

    def _sites(self, data: Data, learned: Learned) -> Sites:
        return Sites(data.guess, learned.noise.precision(data))

    def _update(
        self, data: Data, learned: Learned, error: Slots, variance: Slots, controls: Controls
    ) -> tuple[Learned, LeaveOneOut]:
        noise, left_out = learn_noise(data, learned.noise, error, variance, controls)
        return Learned(noise), left_out

    def _log_evidence(self, values: Array, belief: Normal) -> Array:
        return norm.logpdf((values - belief.mean) / belief.deviation) - jnp.log(belief.deviation)

    def _expected(self, belief: Normal) -> Array:
        return belief.mean

    def _quantile(self, score: Array, belief: Normal) -> Array:
        return belief.mean + score * belief.deviation

    def _draw(self, key: PRNGKeyArray, latent: Array) -> Array:
        return latent


class Heteroscedastic(Gaussian):
    """Each row and each column has a level of noise of its own."""

    _has_levels: ClassVar[bool] = True


def learn_noise(
    data: Data, noise: Noise, error: Slots, variance: Slots, controls: Controls, inlier: Slots | None = None
) -> tuple[Noise, LeaveOneOut]:
    """From the entries, or from each as far as it is an `inlier`."""
    precision = noise.precision(data)
    share = data.layout.rows.keep(1 / (1 + precision * variance))  # of an error's variance, that is noise
    freedom, count = (share, data.count) if inlier is None else (inlier * share, thin.dot(inlier))
    left_out = LeaveOneOut.of(error, precision * freedom, count)
    return noise.learn(data, freedom, left_out.precision * share * error**2, left_out, controls), left_out
