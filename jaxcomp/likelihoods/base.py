"""What a likelihood is, and expectation propagation for one of which only the density is known."""

import abc
from typing import Any, NamedTuple

import equinox as eqx
from jaxtyping import Array

from jaxcomp.kernels.cavity import Sites
from jaxcomp.likelihoods.noise import Noise


class Learned(NamedTuple):
    """What an iteration keeps for its likelihood."""

    noise: Noise  # Where the likelihood has none, Gaussian noise that would say as much.
    sites: Sites | None = None  # before the weights
    parameters: Any = None


class Likelihood(eqx.Module):
    @abc.abstractmethod
    def log_prob(self, values: Array, latent: Array) -> Array:
        """log p(values | latent)."""
