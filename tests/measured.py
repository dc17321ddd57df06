"""Low-rank matrices, measured in each way that has a likelihood."""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from scipy.special import expit, ndtr

import jaxcomp as jc

CUTS = -1.5, -0.6, 0.2, 1.3


class Logistic(jc.likelihoods.Likelihood):
    """As a user would write one."""

    steepness: Any

    def log_prob(self, values, latent):
        return values * self.steepness * latent - jax.nn.softplus(self.steepness * latent)


class Student(jc.likelihoods.Likelihood):
    """With heavy tails, so not log-concave."""

    scale: Any
    freedom: float = 4.0

    def log_prob(self, values, latent):
        return jax.scipy.stats.t.logpdf((values - latent) / self.scale, self.freedom) - jnp.log(self.scale)


class Measured(NamedTuple):
    latent: np.ndarray
    data: np.ndarray  # with NaN
    fresh: np.ndarray  # a second measurement of every entry
    expected: np.ndarray
    options: dict  # for `complete`


def measured(kind, seed=0, shape=(300, 200), rank=3, seen=0.2):
    random = np.random.default_rng(seed)
    latent = random.standard_normal((shape[0], rank)) @ random.standard_normal((rank, shape[1])) / rank**0.5
    noise, is_seen, options = random.standard_normal((2, *shape)), random.random(shape) < seen, {}
    if kind == "weights":
        deviations = np.exp(random.uniform(np.log(0.1), np.log(2), shape))
        values, expected = latent + deviations * noise, latent
        options = {"weights": deviations**-2, "likelihood": jc.likelihoods.Gaussian()}
    elif kind == "censored":
        limits = 0.2 + 0.2 * random.standard_normal(shape[1])
        score = (latent - limits) / 0.2
        values = np.maximum(latent + 0.2 * noise, limits)
        expected = limits + 0.2 * (score * ndtr(score) + np.exp(-(score**2) / 2) / np.sqrt(2 * np.pi))
        options = {"likelihood": jc.likelihoods.Censored(low=limits)}
    elif kind in ("counts", "overdispersed"):
        expected, is_poisson = np.exp(latent := 0.7 * latent + 1), kind == "counts"
        values = random.poisson(expected * (np.ones_like(noise) if is_poisson else random.gamma(3, 1 / 3, noise.shape)))
        options = {"likelihood": jc.likelihoods.Poisson() if is_poisson else jc.likelihoods.NegativeBinomial()}
    elif kind == "binary":
        expected = ndtr(latent := 3 * latent)
        values, options = latent + noise > 0, {"likelihood": jc.likelihoods.Bernoulli()}
    elif kind == "ratings":
        values = 1 + np.searchsorted(CUTS, latent + 0.4 * noise)
        expected = 1 + sum(ndtr((latent - cut) / 0.4) for cut in CUTS)
        options = {"likelihood": jc.likelihoods.Ordinal()}
    elif kind == "own":
        expected = expit(2 * (latent := 2 * latent))
        values, options = random.random(noise.shape) < expected, {"likelihood": Logistic(jnp.array(2.0))}
    return Measured(latent, np.where(is_seen, values[0], np.nan), values[1].astype(float), expected, options)


KINDS = "weights", "censored", "counts", "overdispersed", "binary", "ratings", "own"
