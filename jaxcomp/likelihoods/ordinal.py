"""Ratings: ordered levels, between which the cut points are learned."""

import dataclasses
from typing import Any, ClassVar, Self

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax.scipy.special import ndtr, ndtri
from jax.scipy.stats import norm
from jaxtyping import Array, Float

from jaxcomp.backend.precision import full_precision
from jaxcomp.likelihoods.base import Learned, Normal
from jaxcomp.likelihoods.data import Controls, Data, LeaveOneOut
from jaxcomp.likelihoods.intervals import FAR, Thresholded, truncated
from jaxcomp.linalg import blocks
from jaxcomp.linalg.scalars import divide, sqrt
from jaxcomp.support import checks
from jaxcomp.support.labels import Labels
from jaxcomp.support.tracing import is_traced

MOST_LEVELS, MOST_TRACED_LEVELS = 128, 16
LEAST_GAP = 1e-3  # between cut points, where the scores have variance 1. It is reached at a level that no entry has.


class Ordinal(Thresholded):
    """The level is that between whose cut points the entry plus Gaussian noise falls: the ordered probit model.

    Cut points are learned, as is the noise of each row and column. The matrix holds scores that, with their noise,
    have a variance of about 1. A weight counts an entry so many times.

    Attributes:
        levels: All possible values. By default they are those in the data, and under `jit` there can then be 16.
    """

    levels: Any = None
    _cuts: Float[Array, " levels-1"] | None = eqx.field(default=None, kw_only=True)

    _learns_noise: ClassVar[bool] = True
    _has_levels: ClassVar[bool] = True
    _requirement: ClassVar[str] = "among its levels"

    @full_precision
    def _for_data(self, values: Any, mask: Any, cols: int, columns: Labels | None) -> "Ordinal":
        if self.levels is None and is_traced(values, mask):
            levels = _distinct(values, mask)
        else:
            given = values[mask] if self.levels is None else checks.real_array("levels", self.levels)
            levels = jnp.asarray(jnp.sort(given.ravel()) if is_traced(given) else np.unique(given), values.dtype)
        if not 0 < len(levels) <= MOST_LEVELS:
            raise ValueError(
                f"Ordinal takes 1 to {MOST_LEVELS} levels, but there are {len(levels)}. Round the values, or leave out "
                "the likelihood: so many behave like continuous ones."
            )
        levels = jnp.asarray(levels if len(levels) > 1 else levels.repeat(2))
        return Ordinal(levels, _cuts=_normal_scores(levels, values, mask))

    def _after(self, earlier: Self) -> Self:
        return earlier

    def _allows(self, values: Any) -> Any:
        return self.levels[jnp.minimum(_place(self.levels, values), len(self.levels) - 1)] == values

    def _guess(self, values: Array) -> Array:
        edges = self._all_edges
        return truncated(edges[:-1], edges[1:]).mean[_place(self.levels, values)]

    @property
    def _all_edges(self) -> Float[Array, " levels+1"]:
        if self._cuts is None:
            raise ValueError("Ordinal learns its cut points in a fit. Use solution.log_prob(rows, cols, values).")
        return jnp.concatenate(
            [jnp.full_like(self._cuts[:1], -FAR), self._cuts, jnp.full_like(self._cuts[:1], 2 * FAR)]
        )

    def _edges(self, values: Array) -> tuple[Array, Array]:
        edges = self._all_edges
        place = _place(self.levels, values)
        return edges[place], edges[place + 1]

    def _measure(self, noisy: Array) -> Array:
        return self.levels[_place(self._cuts, noisy)]

    def _expected(self, belief: Normal) -> Array:
        above = jax.vmap(lambda cut: ndtr((belief.mean - cut) / belief.deviation))(self._cuts)
        return self.levels[0] + jnp.tensordot(jnp.diff(self.levels), above, 1)

    def _parameters(self, like: Array) -> Any:
        return self._cuts

    def _having(self, parameters: Array) -> Self:
        return dataclasses.replace(self, _cuts=parameters)

    def _learn(
        self, data: Data, learned: Learned, left_out: LeaveOneOut, statistics: Any, controls: Controls
    ) -> Learned:
        """Half a step of Newton's method for the cut points, which one pseudo-entry holds to the normal scores.

        Stretching them with the matrix and the noise would change nothing, so their spread stays.
        """
        (found, deviation), old, first = statistics, learned.parameters, self._all_edges[1:-1]
        (low, high), (at_low, at_high) = found.ends, found.densities
        bends = at_low * (at_low - low), at_high * (at_high + high), -at_low * at_high
        terms = [at_low / deviation, at_high / deviation, *(bend / deviation**2 for bend in bends)]
        stacked = jnp.stack([data.layout.rows.keep(data.weigh(term)) for term in terms], -1)
        sums = jnp.zeros((len(self.levels), 5), old.dtype).at[_place(self.levels, data.values)].add(stacked).T
        (sums,) = controls.pooled(sums)
        slope, coupling = sums[1, :-1] - sums[0, 1:] + first - old, jnp.diag(sums[4, 1:-1], 1)
        step = blocks.inverse(jnp.diag(sums[3, :-1] + sums[2, 1:] + 1) + coupling + coupling.T) @ slope / 2

        gaps = jnp.maximum(jnp.diff(old + step), jnp.maximum(jnp.diff(old) / 2, LEAST_GAP))
        shares, is_used = norm.pdf(first), first < FAR
        shares = divide(shares, shares.sum())
        shape = jnp.tril(jnp.ones((len(old), len(gaps)), old.dtype), -1) @ gaps
        new, start = (x - shares @ x for x in (shape, first))
        cuts = shares @ (old + step) + new * sqrt(divide(shares @ start**2, shares @ new**2))
        noise = super()._learn(data, learned, left_out, statistics, controls).noise
        # With one cut point there is no spread to keep, and the noise sets the scale.
        variance = jnp.where(is_used.sum() > 1, noise.variance, data.scale**-2)
        return Learned(noise._replace(variance=variance), learned.sites, jnp.where(is_used, cuts, first))


def _place(rising: Any, values: Any) -> Array:
    return jnp.searchsorted(rising, values, method="compare_all")


def _distinct(values: Array, mask: Array) -> Float[Array, " levels"]:
    """The smallest values, without a sort. The largest repeats to fill the length."""

    def above(last: Array, _: None) -> tuple[Array, Array]:
        found = jnp.min(jnp.where(mask & (values > last), values, jnp.inf))
        return (jnp.where(jnp.isinf(found), last, found),) * 2

    values = jax.lax.stop_gradient(values)
    return jax.lax.scan(above, jnp.array(-jnp.inf, values.dtype), length=MOST_TRACED_LEVELS)[1]


@jax.jit
@full_precision
def _normal_scores(levels: Array, values: Array, mask: Array) -> Float[Array, " levels-1"]:
    """The cut points at which a standard normal variable would give each level its share. Repeated levels get none."""
    is_new = jnp.append(True, jnp.diff(levels) > 0)
    counts = (is_new / 2).astype(levels.dtype).at[_place(levels, values)].add(mask.astype(levels.dtype))
    scores = ndtri(jnp.cumsum(counts)[:-1] / counts.sum())
    return jnp.where(is_new[1:], scores, FAR + jnp.arange(len(scores), dtype=scores.dtype))
