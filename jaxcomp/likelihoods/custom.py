"""A user's likelihood, of which only the density is known."""

from collections.abc import Callable
from typing import Any, ClassVar

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax.scipy.special import ndtr
from jaxtyping import Array, Bool, Float, PRNGKeyArray

from jaxcomp.backend.control import when
from jaxcomp.likelihoods.base import Likelihood, Normal
from jaxcomp.likelihoods.quadrature import NODES, WEIGHTS, ByQuadrature, offset_of_mode
from jaxcomp.likelihoods.tabulation import LOST_MASS, POINTS, Table, density_at, tabulate
from jaxcomp.linalg.scalars import divide
from jaxcomp.linalg.trees import frozen
from jaxcomp.support.labels import Labels

VAGUE = 2.0  # the variance of a belief under which a value alone gives a guess
COUNTS, SPARE_COUNTS = 512, 10  # whole numbers that are listed one by one, and those beyond the data's reach
BISECTIONS = 24


class Custom(ByQuadrature):
    """It predicts from tables of the density. Where that does not sum to 1, it gives NaN."""

    arrays: Any  # the user's likelihood, as far as it is arrays,
    rest: Any = eqx.field(static=True)  # and the rest
    bounds: Float[Array, " 2"] | None = None
    is_discrete: Bool[Array, ""] | None = None

    _is_log_concave: ClassVar[bool] = False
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

    def _expected(self, belief: Normal) -> Array:
        return self._summarised(belief, lambda counts: jnp.sum(1 - counts), lambda tables, shares: shares @ tables.mean)

    def _quantile(self, score: Array, belief: Normal) -> Array:
        def of_counts(below: Array, share: Array) -> Array:
            return jnp.sum(below < share, dtype=below.dtype)

        def of_tables(tables: Table, shares: Array, share: Array) -> Array:
            """By bisection on the grid of the middle one."""
            middle: Table = jax.tree.map(lambda part: part[len(part) // 2], tables)

            def distribution(value: Array) -> Array:
                return shares @ jax.vmap(Table.distribution, (0, None))(tables, value)

            def halve(_: int, ends: Array) -> Array:
                is_short = distribution(middle.value_at(ends.mean())) < share
                return jnp.where(is_short == np.array([True, False]), ends.mean(), ends)

            found = frozen(middle.value_at(jax.lax.fori_loop(0, BISECTIONS, halve, middle.places[::POINTS]).mean()))
            below, density = jax.jvp(distribution, (found,), (jnp.ones_like(found),))
            found -= divide(below - share - frozen(below - share), frozen(density))  # zero, with the root's derivative
            return jnp.where(middle.is_discrete, jnp.round(found), found)

        return self._summarised(belief, of_counts, of_tables, ndtr(score))

    def _draw(self, key: PRNGKeyArray, latent: Array) -> Array:
        known = Normal(latent, None)  # type: ignore[arg-type]
        return self._quantile(jax.random.normal(key, latent.shape, latent.dtype), known)

    def _summarised(self, belief: Normal, of_counts: Callable, of_tables: Callable, *more: Array) -> Array:
        """Of each cell's distribution: from that of the whole numbers near the data if they hold all its mass, and
        otherwise from a table for each of some values of the entry. `of_counts` counts from the lowest.
        """
        bounds, is_whole = self.bounds, self.is_discrete
        assert bounds is not None
        assert is_whole is not None
        rule = ([0], [1]) if belief.deviation is None else (NODES, WEIGHTS / WEIGHTS.sum())
        nodes, shares = (jnp.asarray(x, bounds.dtype) for x in rule)

        def log_density(latent: Array) -> Callable[[Array], Array]:
            return lambda values: self.log_prob(values, jnp.full_like(values, latent))

        def of_cell(mean: Array, deviation: Array, *more: Array) -> Array:
            latents, counts = mean + deviation * nodes, bounds[0] + jnp.arange(COUNTS, dtype=bounds.dtype)

            def by_counts(_: Array) -> Array:
                masses = shares @ jax.vmap(lambda x: density_at(log_density(x), counts))(latents)
                below = jnp.cumsum(jnp.where(counts <= 1.5 * bounds[1] - bounds[0] / 2 + SPARE_COUNTS, masses, 0))
                # A formula can go on past the values that are possible, as that for 0 and 1 does.
                found = bounds[0] + of_counts(jnp.minimum(divide(below, jnp.minimum(below[-1], 1)), 1), *more)
                return jnp.where(jnp.abs(below - 1).min() < LOST_MASS, found, jnp.nan)

            def by_tables(_: Array) -> Array:
                tables = jax.vmap(lambda x: tabulate(log_density(x), x, bounds, is_whole))(latents)
                return of_tables(tables, shares, *more)

            found = when(is_whole, by_counts, jnp.full_like(mean, jnp.nan))
            return when(jnp.isnan(found), by_tables, found)

        return jnp.vectorize(of_cell)(belief.mean, 0 if belief.deviation is None else belief.deviation, *more)


@jax.jit
def _range(values: Array, mask: Array) -> tuple[Array, Array]:
    values = jax.lax.stop_gradient(values)
    bounds = jnp.min(jnp.where(mask, values, jnp.inf)), jnp.max(jnp.where(mask, values, -jnp.inf))
    return jnp.stack(bounds), jnp.all(values % 1 == 0)
