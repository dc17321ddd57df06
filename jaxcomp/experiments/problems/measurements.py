"""Binary values and counts: how they are drawn from the matrix, and how the solver is told of them."""

import jax
import jax.numpy as jnp
from jaxtyping import Array, Float, PRNGKeyArray

from jaxcomp.likelihoods import Bernoulli, Poisson, measuring
from jaxcomp.matrices.observations import Observations

# Gaussian noise is left to the solver's own model, which looks for outliers too.
LIKELIHOODS = {"gaussian": None, "bernoulli": Bernoulli(), "poisson": Poisson()}


def draw(likelihood: str, key: PRNGKeyArray, latent: Float[Array, " entries"]) -> Float[Array, " entries"]:
    if likelihood == "bernoulli":  # the probit model
        return (latent + jax.random.normal(key, latent.shape) > 0).astype(latent.dtype)
    # With one key for all, a count would depend on the others, and so on the list's padding.
    return jax.vmap(jax.random.poisson)(jax.random.split(key, len(latent)), jnp.exp(latent)).astype(latent.dtype)


def for_solver(likelihood: str, observed: Observations) -> Observations:
    if (model := LIKELIHOODS[likelihood]) is None:
        return observed
    return measuring.measured(observed, measuring.for_data(model, observed, None), None)
