"""Gaussian belief propagation on the model Yᵢⱼ = uᵢ · vⱼ + noise, with the priors and the noise learned.

It is alternating least squares in which each row sees the columns as they would be without their
shared entry, and trusts each entry by how certain the crossing line is. Values are of unit size.
"""

import functools
import math
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array, ArrayLike, Bool, Float, Int

from jaxcomp.kernels.cavity import Cavity, HalfSweep, Prior, half_sweep
from jaxcomp.kernels.layout import Layout
from jaxcomp.kernels.side import Side, Slots
from jaxcomp.linalg import thin
from jaxcomp.linalg.scalars import divide, epsilon
from jaxcomp.linalg.svd import svd_of_matrix
from jaxcomp.linalg.trees import frozen, when
from jaxcomp.matrices.entries import Entries
from jaxcomp.matrices.low_rank import LowRank
from jaxcomp.matrices.side_information import Features
from jaxcomp.results.posterior import Factor
from jaxcomp.solvers.message_passing import levels, noise, outliers, priors, regression
from jaxcomp.solvers.message_passing.levels import Levels
from jaxcomp.solvers.message_passing.noise import LeaveOneOut
from jaxcomp.solvers.message_passing.outliers import Screen
from jaxcomp.solvers.message_passing.priors import Moments
from jaxcomp.solvers.message_passing.regression import Regression


class Belief(NamedTuple):
    """What is believed of one factor."""

    mean: Float[Array, "lines rank"]
    doubt: Float[Array, "rank rank"]  # the lines' mean covariance
    cavity: Cavity
    assumed: Moments  # the prior under which all this was found
    # Sweeps need only `doubt`, so each line's own covariance stays in the gauge in which it was found.
    swept_covariance: Float[Array, "lines rank rank"]
    turn: Float[Array, "rank rank"]  # the change of gauge since
    regression: Regression | None  # on the lines' features. Each line's own assumed mean is then in `assumed`.

    @classmethod
    def of(
        cls, mean: Array, covariance: Array, cavity: Cavity, assumed: Moments, learned: Regression | None
    ) -> "Belief":
        identity = jnp.eye(mean.shape[1], dtype=mean.dtype)
        return cls(mean, thin.mean(covariance), cavity, assumed, covariance, identity, learned)

    def turned(self, gauge: Float[Array, "rank rank"]) -> "Belief":
        """The belief in the factor times `gauge`."""
        cavity = Cavity(thin.times(self.cavity.mean, gauge), self.cavity.variance)
        assumed = Moments(thin.times(self.assumed.mean, gauge), gauge.T @ self.assumed.covariance @ gauge)
        mean, doubt = thin.times(self.mean, gauge), gauge.T @ self.doubt @ gauge
        learned = self.regression and self.regression.turned(gauge)
        return Belief(mean, doubt, cavity, assumed, self.swept_covariance, self.turn @ gauge, learned)

    def caught_up(self) -> "Belief":
        """The same, with every part in today's gauge."""
        # Under vmap it must stay a batch, as its derivative is.
        identity = 0 * self.turn + jnp.eye(len(self.turn), dtype=self.turn.dtype)
        return self._replace(swept_covariance=self.covariance, turn=identity)

    @property
    def covariance(self) -> Float[Array, "lines rank rank"]:
        return thin.times(thin.times(self.swept_covariance, self.turn).mT, self.turn)

    @property
    def moment_of_means(self) -> Float[Array, "rank rank"]:
        return thin.inner(self.mean, self.mean) / len(self.mean)

    @property
    def second_moment(self) -> Float[Array, "rank rank"]:
        return self.moment_of_means + self.doubt


class Beliefs(NamedTuple):
    """Components are ordered from strong to weak, and those past `alive` are exactly zero."""

    u: Belief
    v: Belief
    noise_variance: Float[Array, ""]
    levels: Levels
    alive: Int[Array, ""]
    is_hastened: Bool[Array, ""]  # whether the priors take long steps, which is safe once the noise holds still
    screen: Screen | None  # None where the code for outliers is not compiled

    @property
    def matrix(self) -> LowRank:
        """The posterior mean."""
        return LowRank(self.u.mean, self.v.mean)

    @property
    def is_alive(self) -> Bool[Array, " rank"]:
        return jnp.arange(self.u.mean.shape[1]) < self.alive

    @property
    def strengths(self) -> Float[Array, " rank"]:
        """The mean square that each component adds to an entry of the estimate."""
        return jnp.diag(self.u.moment_of_means) * jnp.diag(self.v.moment_of_means)

    @property
    def certainties(self) -> Float[Array, " rank"]:
        """The share of each component's expected strength that the estimate has pinned down."""
        return divide(self.strengths, jnp.diag(self.u.second_moment) * jnp.diag(self.v.second_moment))

    @property
    def leeways(self) -> Float[Array, " 2"]:
        """The variance that the prior of a row, and of a column, leaves open in an entry."""
        pairs = (self.u, self.v), (self.v, self.u)
        return jnp.stack([jnp.sum(own.assumed.covariance * crossing.second_moment) for own, crossing in pairs])

    @property
    def explained(self) -> Float[Array, " 2"]:
        """The share of what makes the rows differ, and the columns, that their features account for."""

        def of(own: Belief, crossing: Belief, leeway: Array) -> Array:
            if own.regression is None:
                return jnp.zeros_like(leeway)
            mean = thin.mean(own.mean)
            return 1 - divide(leeway, jnp.sum((own.second_moment - jnp.outer(mean, mean)) * crossing.second_moment))

        return jnp.stack([*map(of, (self.u, self.v), (self.v, self.u), self.leeways)])

    def mean_noise(self, layout: Layout) -> Float[Array, ""]:
        """The noise variance, averaged over the entries."""
        return self.noise_variance * math.prod(self.levels.means(layout))


def sweep(
    observed: Entries,
    beliefs: Beliefs,
    damping: ArrayLike,
    noise_floor: ArrayLike,
    regresses: tuple[Array, Array] | None = None,
) -> tuple[Beliefs, LeaveOneOut]:
    """Updates the columns, the rows and the noise. The gauge is left as it is.

    `regresses` says whether the rows, and the columns, learn from their features. By default both do.
    """
    screen, layout, variance = beliefs.screen, observed.layout, beliefs.noise_variance
    trust, trust_by_column = (1.0, 1.0) if screen is None else (screen.trust, screen.trust_by_column)
    level, level_by_column = beliefs.levels.in_slots(layout)

    def message(belief: Belief, side: Side, level: Slots) -> Cavity:
        """The kernel knows one noise variance. An entry's difference from it goes with the crossing line's doubt."""
        return belief.cavity._replace(variance=belief.cavity.variance + variance * side.keep(level - 1))

    from_rows = message(beliefs.u, layout.rows, level)
    v, _ = _update(
        observed.T,
        observed.features[1],
        regresses and regresses[1],
        beliefs.v,
        from_rows,
        beliefs,
        damping,
        trust_by_column,
    )
    from_cols = message(v, layout.cols, level_by_column)
    u, found = _update(
        observed, observed.features[0], regresses and regresses[0], beliefs.u, from_cols, beliefs, damping, trust
    )
    left_out, least = LeaveOneOut.of(found.error, found.precision, observed.count), jnp.zeros((), observed.dtype)

    def screened(old: tuple[Screen, LeaveOneOut]) -> tuple[Screen, LeaveOneOut]:
        expected = variance + layout.rows.transpose(from_cols.variance)
        mixture, trust, inlier, left_out = outliers.judge(old[0].mixture, old[0].trust, found, expected)
        return old[0]._replace(mixture=mixture, inlier=inlier).trusting(layout, trust), left_out

    if screen is not None:
        screen, left_out = when(screen.is_on, screened, (screen, left_out), is_cheap=True)
        least = screen.least_noise(variance)
        if any(observed.features):
            # No exact fit takes over, so the noise would fall until the screen took rounding errors for outliers.
            resolution = epsilon(variance) ** (4 / 3) * jnp.sum(beliefs.strengths)
            least = jnp.maximum(least, screen.is_on * resolution)
    levelled = LeaveOneOut.of(found.error, level * left_out.precision, left_out.entries)
    noise_variance = jnp.maximum(noise.learn(levelled, found.precision, variance, noise_floor), least)

    def learn_levels(old: Levels) -> Levels:
        freedom = variance * levelled.precision
        return levels.learn(layout, old, freedom, freedom * found.error**2 * found.precision)

    learned = when(beliefs.levels.is_on, learn_levels, beliefs.levels, is_cheap=True)
    return beliefs._replace(u=u, v=v, noise_variance=noise_variance, levels=learned, screen=screen), left_out


def rebalance(beliefs: Beliefs, alive: Bool[Array, " rank"]) -> Beliefs:
    """Changes the gauge so that both factors have the same diagonal second moment, in falling order.

    The estimate stays the same. Components get an identity, and scales stay apart at any condition number.
    Only the components that are `alive` are kept, and they move to the front.
    """
    # No result depends on the gauge, so derivatives can hold it fixed and skip the SVD.
    turn_u, turn_v, _ = balancing(*frozen((beliefs.u.second_moment, beliefs.v.second_moment)), alive)
    return beliefs._replace(
        u=beliefs.u.turned(turn_u), v=beliefs.v.turned(turn_v), alive=jnp.sum(alive, dtype=jnp.int32)
    )


def balancing(
    moment_u: Array, moment_v: Array, alive: Bool[Array, " rank"]
) -> tuple[Array, Array, Float[Array, " rank"]]:
    """The turns that `rebalance` gives factors with these second moments, and the diagonal that both then have."""
    root_u, root_v = (priors.living_root(moment, alive) for moment in (moment_u, moment_v))
    left, sizes, right = svd_of_matrix((root_u * alive[None]).T @ (root_v * alive[None]))
    # A component that rounding has lost is kept at that level, where it does no harm.
    sizes = (jnp.arange(len(alive)) < jnp.sum(alive)) * jnp.maximum(sizes, epsilon(sizes) * sizes[0])

    def turn(root: Array, rotation: Array) -> Array:
        return jax.scipy.linalg.solve_triangular(root.T, rotation * jnp.sqrt(sizes)[None]) * alive[:, None]

    return turn(root_u, left), turn(root_v, right.T), sizes


def _update(
    observed: Entries,
    features: Features | None,
    regresses: Array | None,
    own: Belief,
    crossing: Cavity,
    beliefs: Beliefs,
    damping: ArrayLike,
    trust: ArrayLike,
) -> tuple[Belief, HalfSweep]:
    alive, learned = beliefs.is_alive, own.regression
    if learned is None:
        shared, old = priors.learn(own.mean, own.doubt, alive), own.assumed
    else:
        shared = priors.around(learned.expected, own.mean, own.doubt, alive)
        old = own.assumed._replace(mean=shared.mean)
    shared = when(
        beliefs.is_hastened, lambda new: priors.hasten(new, old, own.doubt, len(own.mean), alive), shared, is_cheap=True
    )
    prior = shared if learned is None else Prior(learned.expected, shared.root)
    found = half_sweep(
        observed.layout, observed.slots, crossing, own.cavity, prior, beliefs.noise_variance, damping, trust
    )
    if features is not None and learned is not None:
        # The two sides make up for the same errors, so unless they take turns they need more damping.
        kept = (1 + damping) / 2 if regresses is None else 1 / 2
        learn = functools.partial(regression.learn, features, Factor(found.mean, found.covariance), prior, alive, kept)
        learned = learn(learned) if regresses is None else when(regresses, learn, learned)
    assumed = Moments(prior.mean, prior.root @ prior.root.T)
    return Belief.of(found.mean, found.covariance, found.cavity, assumed, learned), found
