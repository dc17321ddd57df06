"""Gaussian noise, learned by MacKay's update. An entry's variance is the common one, over its weight, times the levels
of its row and its column.

Levels are drawn towards 1 by pseudo-entries, as many as their spread warrants, so lines that differ only by chance keep
a level of exactly 1. Their geometric mean stays 1. A few wild lines would drag an arithmetic mean up, and a few
constant ones would drag a harmonic mean down without end.
"""

from typing import NamedTuple

import jax.numpy as jnp
from jaxtyping import Array, Bool, Float

from jaxcomp.kernels.layout import Layout
from jaxcomp.kernels.side import Slots
from jaxcomp.likelihoods.data import Controls, Data, LeaveOneOut
from jaxcomp.linalg import thin
from jaxcomp.linalg.scalars import divide, epsilon, sqrt
from jaxcomp.linalg.trees import when

# With fewer, a line whose errors happen to be small gets too much weight: held-out errors are lowest about here.
LEAST_PSEUDO_ENTRIES = 20
LEAST_LEVEL = 0.02  # A long line without noise, such as a constant one, must not rule every weighted sum.
BEYOND_CHANCE = 3  # standard errors
IGNORED = 25  # times the values' mean square. A weight that gives an entry so much noise is meant to leave it out.


class Levels(NamedTuple):
    rows: Float[Array, " rows"]
    cols: Float[Array, " cols"]
    pliancy: Float[Array, ""]  # of a row's level: 1 over its number of pseudo-entries

    @classmethod
    def even(cls, data: Data) -> "Levels":
        rows, cols = (jnp.ones(lines, data.guess.dtype) for lines in data.layout.shape)
        return cls(rows, cols, jnp.zeros_like(data.count))

    @property
    def are_uneven(self) -> Bool[Array, ""]:
        return jnp.any(jnp.concatenate(self[:2]) != 1)

    def in_slots(self, layout: Layout, power: int = 1) -> Slots:
        return layout.rows.sample(self.rows[:, None] ** power, self.cols[:, None] ** power)


class Noise(NamedTuple):
    variance: Float[Array, ""]
    levels: Levels | None = None

    def precision(self, data: Data) -> Array:
        """One number, or one in each slot."""
        return data.weigh((1 if self.levels is None else self.levels.in_slots(data.layout, -1)) / self.variance)

    def evened_if(self, condition: Bool[Array, ""]) -> "Noise":
        if self.levels is None:
            return self
        rows, cols = (jnp.where(condition, 1, level) for level in self.levels[:2])
        return self._replace(levels=self.levels._replace(rows=rows, cols=cols))

    def factors(self, data: Data) -> tuple[Array, Array, Array]:
        """What the weights, the rows' levels and the columns' levels each multiply the variance by, on average."""
        one = jnp.ones_like(self.variance)
        of_weights = of_rows = of_cols = one
        if data.weights is not None:
            is_meant = data.weights * IGNORED > self.variance
            inverses = jnp.where(is_meant, 1 / jnp.where(is_meant, data.weights, 1), 0)
            of_weights = jnp.maximum(divide(thin.dot(inverses), thin.dot(is_meant.astype(one.dtype))), epsilon(one))
        if self.levels is not None:
            sides = zip(self.levels[:2], data.layout.sides, strict=True)
            of_rows, of_cols = (
                1 + divide(thin.dot(level - 1, side.degrees.astype(one.dtype)), data.count) for level, side in sides
            )
        return of_weights, of_rows, of_cols

    def mean(self, data: Data) -> Float[Array, ""]:
        """The variance, averaged over the entries."""
        of_weights, of_rows, of_cols = self.factors(data)
        return self.variance * of_weights * of_rows * of_cols

    def learn(self, data: Data, freedom: Slots, squares: Slots, left_out: LeaveOneOut, controls: Controls) -> "Noise":
        """`squares` are the squared residuals over their noise variance, and should be as large as their `freedom`."""
        floor = jnp.maximum(controls.noise_floor * left_out.typical_variance, controls.least_noise)
        learned = self.variance * divide(*controls.pooled(thin.dot(squares), thin.dot(freedom)))
        variance, old = jnp.maximum(learned, jnp.maximum(floor, epsilon(floor) ** 2)), self.levels
        if old is None:
            return Noise(variance)

        def learn_levels(_: Levels) -> Levels:
            rows, cols = data.layout.sides
            of_rows, pliancy = _shrunk(old.rows, rows.sums(freedom), rows.sums(squares))
            left = cols.times(cols.transpose(squares), (old.rows / of_rows)[:, None])[:, 0]
            return Levels(of_rows, _shrunk(old.cols, cols.sums(cols.transpose(freedom)), left)[0], pliancy)

        return Noise(variance, when(jnp.asarray(controls.learns_levels), learn_levels, old, is_cheap=True))


def _shrunk(old: Array, freedom: Array, squares: Array) -> tuple[Array, Array]:
    total, pairs = thin.dot(freedom), thin.dot(freedom, freedom)
    # Among lines of one level, their squares are χ², with twice their degrees of freedom as their variance.
    surplus = old * squares * divide(total, thin.dot(old, squares)) - freedom
    excess = thin.dot(surplus, surplus) - 2 * total - BEYOND_CHANCE * sqrt(8 * pairs)
    spread = divide(jnp.maximum(excess, 0), pairs)
    pliancy = spread / (2 + LEAST_PSEUDO_ENTRIES * spread)
    # What all lines share belongs to the common variance.
    levels = (1 + pliancy * old * squares * divide(total, thin.dot(squares))) / (1 + pliancy * freedom)
    logarithms = jnp.log(levels + LEAST_LEVEL * (1 - levels))
    return jnp.exp(logarithms - thin.dot(logarithms) / len(old)), pliancy
