"""What a likelihood is, and the step of expectation propagation that all but the Gaussian ones share."""

import abc
from typing import Any, ClassVar, NamedTuple, Self

import equinox as eqx
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, ArrayLike, Int, PRNGKeyArray

from jaxcomp.kernels.cavity import Sites
from jaxcomp.kernels.packing import positions
from jaxcomp.kernels.side import Slots
from jaxcomp.likelihoods.data import Controls, Data, LeaveOneOut
from jaxcomp.likelihoods.noise import Noise
from jaxcomp.linalg.scalars import divide, epsilon
from jaxcomp.support.labels import Labels


class Likelihood(eqx.Module):
    """Subclass it and write `log_prob`. Gradients reach the fields that are JAX arrays."""

    @abc.abstractmethod
    def log_prob(self, values: Array, latent: Array) -> Array:
        """log p(value | latent), element by element. `latent` is the entry of the low-rank matrix: any real number."""


class Learned(NamedTuple):
    """What an iteration keeps for its likelihood."""

    noise: Noise  # Where the likelihood learns none, the Gaussian noise that would say as much.
    sites: Sites | None = None  # before any weights that count entries
    parameters: Any = None


class Normal(NamedTuple):
    """A belief in entries of the matrix, in the caller's units. It includes the noise, if that is learned."""

    mean: Array
    deviation: Array


class Tilted(NamedTuple):
    """What the cavity times the likelihood comes to."""

    sites: Sites  # the Gaussian measurement that would move the cavity as far
    log_evidence: Array
    statistics: Any = None  # for the likelihood's own parameters


class Propagated(Likelihood):
    """The library's own. They fit by expectation propagation (Minka 2001), and predict."""

    _learns_noise: ClassVar[bool] = False  # A value follows from its entry plus noise, whose variance is learned.
    _has_levels: ClassVar[bool] = False  # of that noise, for each row and column
    _weighs_noise: ClassVar[bool] = False  # A weight divides that variance. Otherwise it counts the entry so often.
    _requirement: ClassVar[str] = ""  # of the values

    @property
    def _name(self) -> str:
        return type(self).__name__

    # Before a fit.

    def _for_data(self, values: Any, mask: Any, cols: int, labels: Labels | None) -> "Propagated":
        """Complete with what it must know of the data, which are in NumPy unless they are traced."""
        return self

    def _after(self, earlier: Self) -> Self:
        """With what that one has learned of the data."""
        return self

    def _in_columns(self, cols: Int[Array, "..."]) -> Self:
        """With each field that differs by column given for each of these."""
        return self

    def _allows(self, values: Any) -> Any:
        return values == values

    def _guess(self, values: Array) -> Array:
        """At each entry of the matrix, from its value alone."""
        return values

    # In a fit, where the matrix is of size 1.

    def _begin(self, data: Data) -> Learned:
        noise = Noise.first(self._of_noise(data), self._has_levels)
        learned = Learned(noise, Sites(data.guess, jnp.zeros_like(data.guess)), self._parameters(noise.variance))
        return learned._replace(sites=self._tilt_all(data, learned, data.guess, jnp.ones_like(data.guess)).sites)

    def _sites(self, data: Data, learned: Learned) -> Sites:
        assert learned.sites is not None
        values, precision = learned.sites
        return Sites(values, precision if self._weighs_noise else data.weigh(precision))

    def _update(
        self, data: Data, learned: Learned, error: Slots, variance: Slots, controls: Controls
    ) -> tuple[Learned, LeaveOneOut]:
        """From the `error` of predicting each site's value without it, and the `variance` of that prediction."""
        old = learned.sites
        assert old is not None
        mean = old.values - error
        tilted = self._tilt_all(data, learned, mean, variance)
        if controls.anchor is not None:
            tilted = tilted._replace(sites=_anchored(tilted.sites, data, controls.anchor))
        precision = tilted.sites.precision
        left_out = LeaveOneOut.of(tilted.sites.values - mean, precision / (1 + precision * variance), data.count)
        new = self._learn(data, learned, left_out, tilted.statistics, controls)
        # A site without curvature lies anywhere, so the run follows the errors of predicting the guesses.
        weighted = left_out.precision if self._weighs_noise else data.weigh(left_out.precision)
        left_out = LeaveOneOut.of(data.layout.rows.keep(data.guess - mean), weighted, data.count)
        if not self._learns_noise:
            new = new._replace(noise=Noise(divide(*controls.pooled(left_out.count, left_out.total_precision))))

        kept = controls.damping * old.precision
        precision = kept + (1 - controls.damping) * precision
        values = tilted.sites.values + kept / jnp.where(precision > 0, precision, 1) * (
            old.values - tilted.sites.values
        )
        return new._replace(sites=Sites(values, precision)), left_out._replace(cost=-data.mean(tilted.log_evidence))

    def _of_noise(self, data: Data) -> Data:
        """Without the weights, unless they divide the noise."""
        return data if self._weighs_noise else data._replace(weights=None)

    def _tilt_all(self, data: Data, learned: Learned, mean: Slots, variance: Slots) -> Tilted:
        fitted = self._having(learned.parameters)._in_columns(positions(data.layout)[1])
        sites, evidence, statistics = fitted._tilt(data, learned, mean, jnp.maximum(variance, epsilon(mean) ** 2))
        return Tilted(Sites(*map(data.layout.rows.keep, sites)), data.layout.rows.keep(evidence), statistics)

    def _tilt(self, data: Data, learned: Learned, mean: Slots, variance: Slots) -> Tilted:
        raise NotImplementedError

    def _parameters(self, like: Array) -> Any:
        """Those that are learned, as they stand."""
        return None

    def _having(self, parameters: Any) -> Self:
        return self

    def _learn(
        self, data: Data, learned: Learned, left_out: LeaveOneOut, statistics: Any, controls: Controls
    ) -> Learned:
        """A step of the noise and the parameters up the evidence."""
        return learned

    # After a fit.

    def _calibrated(self, data: Data, left_out: Normal) -> Self:
        """By the beliefs in each entry that the others give."""
        return self

    @abc.abstractmethod
    def _log_evidence(self, values: Array, belief: Normal) -> Array: ...

    @abc.abstractmethod
    def _expected(self, belief: Normal) -> Array: ...

    @abc.abstractmethod
    def _quantile(self, score: Array, belief: Normal) -> Array:
        """At the probability that a standard normal variable is below `score`."""

    @abc.abstractmethod
    def _draw(self, key: PRNGKeyArray, latent: Array) -> Array:
        """`latent` includes the noise, if that is learned."""

    def _misfit(self, values: np.ndarray, latent: np.ndarray) -> str | None:
        """What the fitted values say against this likelihood."""
        return None


def _anchored(sites: Sites, data: Data, anchor: ArrayLike) -> Sites:
    """Data that are all alike, or separable, are likeliest under an infinite matrix, and the learned priors would
    follow it there. A single pseudo-entry, shared among all, keeps it finite.
    """
    share = data.layout.rows.keep(divide(anchor, data.count))
    precision = sites.precision + share
    return Sites(sites.values + divide(share, precision) * (data.guess - sites.values), precision)
