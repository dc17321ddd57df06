"""How a measurement depends on its entry of the low-rank matrix. Pass one to `complete` as `likelihood`."""

from jaxcomp.likelihoods.base import Likelihood
from jaxcomp.likelihoods.counts import NegativeBinomial, Poisson
from jaxcomp.likelihoods.gaussian import Gaussian
from jaxcomp.likelihoods.intervals import Bernoulli, Censored
from jaxcomp.likelihoods.ordinal import Ordinal

__all__ = ["Bernoulli", "Censored", "Gaussian", "Likelihood", "NegativeBinomial", "Ordinal", "Poisson"]
