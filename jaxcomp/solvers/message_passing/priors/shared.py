"""One Gaussian prior for all the lines of a side, learned by empirical Bayes."""

from typing import NamedTuple

import jax.numpy as jnp
from jaxtyping import Array, Float

from jaxcomp.backend.control import when
from jaxcomp.likelihoods.data import Controls
from jaxcomp.linalg import blocks, thin
from jaxcomp.linalg.balancing import Square
from jaxcomp.linalg.scalars import epsilon
from jaxcomp.results.posterior import Factor

# Over-relaxation treats every direction as if the data explained at least this share of its variance.
LEAST_EXPLAINED = 0.03


class Shared(NamedTuple):
    """Components that have been dropped have no variance."""

    mean: Float[Array, " rank"]
    covariance: Square

    @classmethod
    def fit(cls, found: Factor, weights: Float[Array, " lines"] | None = None) -> "Shared":
        """A step of expectation maximisation. The `weights` sum to 1."""
        if weights is None:
            mean, typical = thin.mean(found.mean), thin.mean(found.covariance)
            centred = found.mean - mean[None]
            return cls(mean, regular(thin.inner(centred, centred) / len(centred) + typical, mean**2))
        mean, typical = weights @ found.mean, jnp.tensordot(weights, found.covariance, 1)
        centred = jnp.sqrt(weights)[:, None] * (found.mean - mean[None])
        return cls(mean, regular(thin.inner(centred, centred) + typical, mean**2))

    def learn(self, found: Factor, features: None, controls: Controls, side: int) -> "Shared":
        """`found` is what the lines believe under this prior."""
        return over_relaxed(Shared.fit(found), self, found, controls)

    def in_basis(self, basis: Square) -> "Shared":
        return Shared(self.mean @ basis, basis.T @ self.covariance @ basis)


def regular(covariance: Square, mean_squares: Float[Array, " rank"]) -> Square:
    """Positive definite in any basis, also where the lines are all alike in some direction or in all."""
    rounding = epsilon(covariance)
    floor = rounding**0.75 * blocks.diagonal(covariance) + rounding**2 * mean_squares
    return blocks.add_diagonal((covariance + covariance.T) / 2, floor)


def over_relaxed(new: Shared, old: Shared, found: Factor, controls: Controls) -> Shared:
    """Lengthens the step from `old` to `new`, as MacKay's update does.

    Where the data explain a share γ of the prior's variance, expectation maximisation goes only γ of that way.
    """

    def lengthened(new: Shared) -> Shared:
        typical, precision = thin.mean(found.covariance), blocks.precision(new.covariance)
        growth, unexplained = new.covariance - old.covariance, typical @ precision
        # Halfway between the old and the new, which keeps the result regular.
        gain = blocks.precision((1 + LEAST_EXPLAINED) * new.covariance - growth / 2 - typical) @ unexplained
        # Along an offset that all lines share the variance would sink to zero for ever, and give the result a kink
        # where it arrives. One more line that deviates along it keeps the limit inside.
        offset = unexplained @ new.mean
        growth += jnp.outer(offset, offset) / (1 + offset @ precision @ offset) / (len(found.mean) + 1)
        stretch = blocks.add_diagonal(growth @ gain / 2, 1)
        return Shared(new.mean + new.covariance @ gain @ (new.mean - old.mean), stretch @ new.covariance @ stretch.T)

    if controls.over_relaxes is None:
        return new
    return when(jnp.asarray(controls.over_relaxes), lengthened, new, is_cheap=True)
