"""How a measurement depends on its entry of the low-rank matrix. Pass one to `complete` as `likelihood`."""

from jaxcomp.likelihoods.base import Likelihood
from jaxcomp.likelihoods.gaussian import Gaussian

__all__ = ["Gaussian", "Likelihood"]
