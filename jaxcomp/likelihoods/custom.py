"""A user's likelihood, of which only the density is known."""

from typing import Any, ClassVar

import equinox as eqx
import jax
import jax.numpy as jnp
from jax.scipy.special import ndtr
from jaxtyping import Array, Bool, Float, PRNGKeyArray

from jaxcomp.likelihoods.base import Likelihood, Normal
from jaxcomp.likelihoods.quadrature import NODES, WEIGHTS, ByQuadrature, offset_of_mode
from jaxcomp.linalg.trees import when
from jaxcomp.support.labels import Labels

VAGUE = 2.0  # the variance of a belief under which a value alone gives a guess
POINTS, MARGIN = 512, 0.5  # of the table of values, and its reach beyond the data's range on either side
SPARE_COUNTS = 10  # that it holds beyond that reach
LOST_MASS = 0.02


class Custom(ByQuadrature):
    """It predicts from a table of the density over the data's range. Where that misses some mass, it gives NaN."""

    arrays: Any  # the user's likelihood, as far as it is arrays,
    rest: Any = eqx.field(static=True)  # and the rest
    bounds: Float[Array, " 2"] | None = None
    is_discrete: Bool[Array, ""] | None = None

    _requirement: ClassVar[str] = "possible under its log_prob"

    @property
    def _name(self) -> str:
        return type(self.rest).__name__

    @classmethod
    def of(cls, given: Likelihood) -> "Custom":
        return cls(*eqx.partition(given, eqx.is_array))

    @property
    def given(self) -> Likelihood:
        return eqx.combine(self.arrays, self.rest)

    def log_prob(self, values: Array, latent: Array) -> Array:
        found = self.given.log_prob(values, latent)
        if jnp.shape(found) != latent.shape:
            raise ValueError(
                f"{self._name}.log_prob gave shape {jnp.shape(found)} for arguments of shape "
                f"{latent.shape}. It must give one number for each value, and not their sum."
            )
        return found.astype(latent.dtype)

    def _for_data(self, values: Any, mask: Any, cols: int, columns: Labels | None) -> "Custom":
        return Custom(self.arrays, self.rest, *_range(values, mask))

    def _after(self, earlier: "Custom") -> "Custom":
        return Custom(self.arrays, self.rest, earlier.bounds, earlier.is_discrete)

    def _allows(self, values: Any) -> Array:
        return jnp.isfinite(self.log_prob(values, self._guess(values)))

    def _guess(self, values: Array) -> Array:
        """The value itself, if that is the likelier entry."""
        zero = jnp.zeros_like(values)
        mode = offset_of_mode(lambda latent: self.log_prob(values, latent), zero, zero + VAGUE)
        return jnp.where(self.log_prob(values, values) > self.log_prob(values, mode), values, mode)

    def _table(self, belief: Normal) -> tuple[Array, Array, Array]:
        """Evenly spaced values, their step if they stand for a continuum, and the distribution function along them."""
        assert self.bounds is not None
        assert self.is_discrete is not None
        low, high = self.bounds
        reach = MARGIN * (high - low)
        first = jnp.where(self.is_discrete, low, jnp.where(low >= 0, jnp.maximum(low - reach, 0), low - reach))
        step = jnp.where(self.is_discrete, 1, (high + reach - first) / POINTS)
        values = first + step * (jnp.arange(POINTS, dtype=low.dtype) + jnp.where(self.is_discrete, 0, 0.5))

        is_known = belief.deviation is None
        nodes, weights = (
            jnp.asarray(x, low.dtype) for x in (([0], [1]) if is_known else (NODES, WEIGHTS / WEIGHTS.sum()))
        )

        def mass(value: Array) -> Array:
            def density(node: Array) -> Array:
                latent = belief.mean if is_known else belief.mean + node * belief.deviation
                return jnp.nan_to_num(jnp.exp(self.log_prob(jnp.full_like(latent, value), latent)))

            def averaged(_: Array) -> Array:
                return step * jnp.tensordot(weights, jax.vmap(density)(nodes), 1)

            return when(value <= high + reach + SPARE_COUNTS, averaged, jnp.zeros_like(belief.mean))

        below = jnp.cumsum(jax.lax.map(mass, values), 0)
        # A formula can go on past the values that are possible, as that for 0 and 1 does. Their mass is all there is.
        total = jnp.where(self.is_discrete, jnp.minimum(below[-1], 1), below[-1])
        is_whole = jnp.where(self.is_discrete, jnp.abs(below - 1).min(0), jnp.abs(total - 1)) < LOST_MASS
        return values, step * ~self.is_discrete, jnp.where(is_whole[None], jnp.minimum(below / total[None], 1), jnp.nan)

    def _expected(self, belief: Normal) -> Array:
        values, _, below = self._table(belief)
        return values[0] + (values[1] - values[0]) * jnp.sum(1 - below, 0)

    def _quantile(self, score: Array, belief: Normal) -> Array:
        (values, step, below), share = self._table(belief), jnp.broadcast_to(ndtr(score), belief.mean.shape)[None]
        place = jnp.minimum(jnp.sum(below < share, 0), POINTS - 1)
        before = jnp.max(jnp.where(below < share, below, 0), 0)
        within = (share[0] - before) / (jnp.take_along_axis(below, place[None], 0)[0] - before)
        return values[place] + step * (within - 0.5)

    def _draw(self, key: PRNGKeyArray, latent: Array) -> Array:
        known = Normal(latent, None)  # type: ignore[arg-type]
        return self._quantile(jax.random.normal(key, latent.shape, latent.dtype), known)


@jax.jit
def _range(values: Array, mask: Array) -> tuple[Array, Array]:
    values = jax.lax.stop_gradient(values)
    bounds = jnp.min(jnp.where(mask, values, jnp.inf)), jnp.max(jnp.where(mask, values, -jnp.inf))
    return jnp.stack(bounds), jnp.all(values % 1 == 0)
