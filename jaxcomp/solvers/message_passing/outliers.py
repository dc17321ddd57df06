"""Trusts each entry by how likely it is to be no outlier.

An entry cannot hide its own leave-one-out error. That error is taken to be as the beliefs expect, except in a share
of the entries, to which a wide Gaussian is added. The share and the width are learned.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array, Bool, Float

from jaxcomp.kernels.cavity import HalfSweep
from jaxcomp.kernels.layout import Layout
from jaxcomp.kernels.side import Slots
from jaxcomp.linalg import thin
from jaxcomp.linalg.scalars import divide, sqrt
from jaxcomp.linalg.trees import when
from jaxcomp.matrices.entries import Entries
from jaxcomp.results.posterior import Mixture
from jaxcomp.solvers.message_passing.noise import LeaveOneOut

FIRST_MIXTURE = 0.05, 10.0  # the width over the square of a typical value
LEAST_SHARE, MOST_SHARE = 1e-9, 0.6
LEAST_WIDTH = 4  # over a prediction's variance. Any narrower, and the two kinds of entry could swap.
# The noise variance keeps this share of itself in a sweep. Any less, and slow lines take good entries for outliers.
FASTEST_COOLING = 0.85


class Screen(NamedTuple):
    """While it is off, every entry is trusted in full."""

    is_on: Bool[Array, ""]
    mixture: Mixture
    inlier: Slots  # the probability of being one
    trust: Slots  # the share of an entry's precision that counts
    trust_by_column: Slots
    errors_before: Slots  # from leaving each entry out while all were trusted
    heat: Float[Array, ""]  # their mean square. Above it the noise may fall freely.

    def least_noise(self, variance: Float[Array, ""]) -> Float[Array, ""]:
        """The lowest noise variance that may follow this one."""
        return self.is_on * jnp.minimum(FASTEST_COOLING * variance, self.heat)

    def trusting(self, layout: Layout, trust: Slots) -> "Screen":
        return self._replace(trust=trust, trust_by_column=layout.transpose(trust))


def off(observed: Entries) -> Screen:
    ones, mixture = observed.ones().slots, Mixture(*(jnp.array(x, observed.dtype) for x in FIRST_MIXTURE))
    by_column = observed.layout.cols.mask.astype(observed.dtype)
    return Screen(jnp.array(False), mixture, ones, ones, by_column, observed.slots, mixture.width)


def begin(observed: Entries, size: Float[Array, ""], errors: Slots) -> Screen:
    """Doubts only the values that are many times the typical `size`."""
    blank = off(observed)
    trust = blank.trust / jnp.maximum(1, (observed.slots / (3 * size)) ** 2)
    heat = divide(thin.dot(errors, errors), observed.count.astype(errors.dtype))
    mixture = blank.mixture._replace(width=blank.mixture.width * size**2)
    return blank._replace(is_on=jnp.array(True), mixture=mixture, errors_before=errors, heat=heat).trusting(
        observed.layout, trust
    )


def without(observed: Entries, screen: Screen | None) -> Entries:
    """The entries that are more likely good than not."""
    if screen is None:
        return observed

    def restricted(entries: Entries) -> Entries:
        layout = entries.layout.restrict(screen.inlier > 0.5)
        return Entries(layout, layout.rows.keep(entries.slots))

    return when(screen.is_on, restricted, Entries(observed.layout, observed.slots), is_cheap=True)


def judge(
    mixture: Mixture, trust: Slots, found: HalfSweep, expected: Slots
) -> tuple[Mixture, Slots, Slots, LeaveOneOut]:
    """The next mixture and trust, each entry's probability of being an inlier, and the errors of the inliers.

    `expected` is the variance of an entry given its own line: that of the noise and of the crossing line.
    """
    is_seen = found.precision > 0
    variance, expected = 1 / jnp.where(is_seen, found.precision, 1), jnp.where(is_seen, expected, 1)
    odds = mixture.log_odds(found.error, variance)
    inlier, outlier = is_seen * jax.nn.sigmoid(-odds), is_seen * jax.nn.sigmoid(odds)
    # With this much more variance, a Gaussian entry would move its line as far as the mixture does.
    excess = outlier * variance * mixture.width / (variance + inlier * mixture.width)
    # No entry is trusted less than its own error warrants. In a line that an outlier has dragged along every entry
    # looks like one, and only this tells them apart.
    excess = divide(excess * found.error**2, excess + found.error**2)
    trust = jnp.where(is_seen, sqrt(trust * expected / (expected + excess)), trust)

    left_out = LeaveOneOut.of(found.error, inlier * found.precision, thin.total(inlier).sum())
    count = thin.total(outlier).sum()
    share = jnp.clip(divide(count, count + left_out.entries), LEAST_SHARE, MOST_SHARE)
    width = jnp.maximum(divide(thin.dot(outlier, found.error**2), count), LEAST_WIDTH * left_out.typical_variance)
    return Mixture(share, width), trust, inlier, left_out
