"""Each column's level: the variance, beside a typical column's, of both its noise and its prior.

It is learned from the logarithms of squared errors, which cross many decades in a few steps and hardly notice a typo.
A column that differs from the typical one only by chance has a level of exactly 1.
"""

from typing import NamedTuple

import jax.numpy as jnp
from jaxtyping import Array, Float

from jaxcomp.likelihoods.noise import BEYOND_CHANCE
from jaxcomp.linalg.scalars import divide

LOG_VARIANCE = 4.93  # of the logarithm of a squared normal variable: π² / 2
CHANCE = BEYOND_CHANCE**2 * LOG_VARIANCE  # One entry's squared logarithm stays below this.
LARGEST_SURPLUS = 0.99 * CHANCE**0.5  # of one entry's logarithm, so that none can change a level by itself
REMEMBERED_ENTRIES = 500  # They give a column's deviation to 5%.
WIDEST = 35  # Float32 holds a product of two levels whose logarithms are within this.


class Units(NamedTuple):
    logarithm: Float[Array, " cols"]  # of the level, as the entries have it
    entries: Float[Array, " cols"]  # that it rests on
    last: Float[Array, " cols"]  # the mean of its values in its last batch

    @classmethod
    def even(cls, like: Float[Array, " cols"]) -> "Units":
        return cls(*[jnp.zeros_like(like)] * 3)

    @property
    def level(self) -> Float[Array, " cols"]:
        """Shrunk by the non-negative garrote (Breiman 1995)."""
        evidence = self.entries * self.logarithm**2
        return jnp.exp(jnp.clip(self.logarithm * (1 - CHANCE / jnp.maximum(evidence, CHANCE)), -WIDEST, WIDEST))

    def learn(self, surplus: Array, entries: Array) -> tuple["Units", Float[Array, " cols"]]:
        """From the mean logarithm of a batch's squared errors, over what the level led one to expect.

        It is a Kalman filter that takes a change beyond chance for a jump. With it comes the share of a column's past
        that still holds, which is less than 1 if its errors have grown.
        """
        change = jnp.log(self.level) + surplus - self.logarithm
        jump = jnp.maximum(self.entries * change**2 - CHANCE * (1 + divide(self.entries, entries)), 0) * (entries > 0)
        kept = 1 / (1 + jump / LOG_VARIANCE)
        total = kept * self.entries + entries
        new = Units(self.logarithm + divide(entries, total) * change, jnp.minimum(total, REMEMBERED_ENTRIES), self.last)
        return new, jnp.where(change > 0, kept, 1) * jnp.minimum(self.level / new.level, 1)
