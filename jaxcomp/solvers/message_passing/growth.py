"""Finds a start on a clustered pattern, by letting the lines join in waves from where the entries overlap most.

Swept all at once, distant regions settle in gauges of their own, which no sweep can join. Here each line takes the
gauge of those before it. Only a window on the last lines to join is swept, so a long band takes linear time.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array, ArrayLike, Bool, Float, Int

from jaxcomp.kernels.cavity import Cavity, HalfSweep, Prior, half_sweep
from jaxcomp.kernels.chunked import ChunkedSide, take
from jaxcomp.kernels.layout import Layout
from jaxcomp.kernels.sharded import ShardedSide
from jaxcomp.kernels.side import Slots
from jaxcomp.linalg import thin
from jaxcomp.linalg.scalars import divide, epsilon
from jaxcomp.linalg.trees import select
from jaxcomp.matrices.entries import Entries
from jaxcomp.matrices.low_rank import LowRank
from jaxcomp.solvers.message_passing import clustering, damping, noise, outliers, priors, waves
from jaxcomp.solvers.message_passing.beliefs import balancing
from jaxcomp.solvers.message_passing.noise import LeaveOneOut
from jaxcomp.solvers.message_passing.outliers import Screen
from jaxcomp.solvers.message_passing.waves import Queue, Window

SEED_LINES = 4  # on each side, for each component
# The least sweeps. The seed's weak components emerge slowly, and every later line relies on them.
SEED_SWEEPS, WAVE_SWEEPS = 60, 3
# A wave is swept further for as long as each sweep cuts its error to this share.
FALLING, MOST_SWEEPS = 0.98, 300
ENOUGH_LINKS = 2  # for each component, to determine a line from others that are exact
SPARE = 3  # deviations of the noise. An exact seed drops the components that are smaller.


class Front(NamedTuple):
    """One side. A line that has not joined has infinite variance, so that its entries count for nothing."""

    mean: Float[Array, "lines rank"]
    cavity: Cavity
    prior: Prior  # of the lines in the window


class Growth(NamedTuple):
    u: Front
    v: Front
    alive: Bool[Array, " rank"]
    noise_variance: Float[Array, ""]
    error: Float[Array, ""]  # the typical leave-one-out error in the window
    screen: Screen | None


def is_possible(layout: Layout) -> bool:
    """A window cannot span the devices of a mesh."""
    return not isinstance(layout.rows, ShardedSide)


def is_needed(layout: Layout) -> Bool[Array, ""]:
    return clustering.is_clustered(layout) if is_possible(layout) else jnp.array(False)


def grow(
    observed: Entries, nudge: LowRank, screen: Screen | None = None, size: ArrayLike = 1.0
) -> tuple[LowRank, Screen | None]:
    """`nudge` is random and of unit size, and `size` is that of a typical value. Lines out of reach stay small."""
    rank, size = nudge.left.shape[1], jnp.asarray(size, observed.dtype)
    order, values = waves.Order.of(observed.layout, rank), (observed.slots, observed.T.slots)
    # Any less, and rounding would hide the directions that a line with few links leaves open.
    least_noise = epsilon(size) ** 0.75 * size**2

    def is_seed_whole(queues: tuple[Queue, Queue]) -> Bool[Array, ""]:
        return jnp.minimum(queues[0].joined, queues[1].joined) >= SEED_LINES * rank

    def stage(number: Int[Array, ""], carry: tuple[Growth, tuple[Queue, Queue]]) -> tuple[Growth, tuple[Queue, Queue]]:
        """The seed is number 0, and all other waves are number 1."""
        is_seed = number == 0

        def wave(carry: tuple[Growth, tuple[Queue, Queue], Array]) -> tuple[Growth, tuple[Queue, Queue], Array]:
            growth = carry[0]
            can_hurry = (growth.error**2 < least_noise) & ~jnp.asarray(screen is not None and screen.is_on)
            enough = jnp.where(can_hurry, ENOUGH_LINKS * jnp.sum(growth.alive), jnp.inf).astype(jnp.float32)
            queues, has_grown = order.with_wave(carry[1], enough)
            is_last = ~has_grown | (is_seed & is_seed_whole(queues))
            windows = order.windows(queues)
            # The columns go first, and need a guess at the seed's rows to leave zero.
            guess = jnp.where(is_seed, size**2, windows[0].read(growth.u.cavity.variance))
            cavity = growth.u.cavity._replace(variance=windows[0].write(growth.u.cavity.variance, guess))
            growth = growth._replace(u=growth.u._replace(cavity=cavity))
            least = jnp.where(is_seed, is_last * SEED_SWEEPS, WAVE_SWEEPS)
            return _settle(order.layout, windows, values, growth, least, least_noise), queues, is_last

        growth, queues, _ = jax.lax.while_loop(lambda carry: ~carry[2], wave, (*carry, jnp.array(False)))
        return _balanced(growth, is_seed & (growth.error**2 < least_noise)), queues

    def front(side: ChunkedSide, draws: Array) -> Front:
        mean, root = 0.1 * jnp.sqrt(size) * draws, jnp.sqrt(size) * rank**-0.25 * jnp.eye(rank, dtype=size.dtype)
        unknown = jnp.full(side.mask.shape, jnp.inf, size.dtype)
        return Front(mean, Cavity(side.in_slots(mean), unknown), Prior(jnp.zeros(rank, size.dtype), root))

    u, v = map(front, order.sides, (nudge.left, nudge.right))
    first = Growth(u, v, jnp.ones(rank, bool), 0.1 * size**2, size, screen), order.begin()
    u, v, *_, judged = jax.lax.fori_loop(0, 2, stage, first)[0]
    grown = LowRank(u.mean, v.mean)
    # Along a pattern that does not determine its lines, the waves can run away. No start is better than that.
    is_sound = observed.residual(grown).norm() < 2 * observed.norm()
    found = grown, judged and judged.trusting(observed.layout, judged.trust)
    return select(is_sound, found, (jax.tree.map(jnp.zeros_like, grown), screen))


def _settle(
    layout: Layout,
    windows: tuple[Window, Window],
    values: tuple[Slots, Slots],
    growth: Growth,
    least: Array,
    least_noise: Array,
) -> Growth:
    """Sweeps the windows as `beliefs.sweep` does the whole, at `least` so many times."""

    def sweep(carry: tuple[Growth, Array, Array]) -> tuple[Growth, Array, Array]:
        (old, count, _), (rows, cols) = carry, windows
        screen, kept = old.screen, (count > 0) * damping.KEPT[0]  # a new line has no message worth keeping
        trust = (1.0, 1.0) if screen is None else (rows.read(screen.trust), take(screen.trust.ravel(), cols.side.twin))
        v, _ = _update(Layout(cols.side, layout.rows), cols, values[1], old.v, old.u, old, kept, trust[1])
        u, found = _update(Layout(rows.side, layout.cols), rows, values[0], old.u, v, old, kept, trust[0])
        left_out, floor = LeaveOneOut.of(found.error, found.precision, jnp.sum(found.precision > 0)), least_noise
        if screen is not None:
            expected = old.noise_variance + rows.side.cross(v.cavity.variance)
            before = screen.mixture, jnp.asarray(trust[0]), rows.read(screen.inlier), left_out
            mixture, *judged, left_out = select(screen.is_on, outliers.judge(*before[:2], found, expected), before)
            new_trust, inlier = map(rows.write, (screen.trust, screen.inlier), judged)
            screen = screen._replace(mixture=mixture, trust=new_trust, inlier=inlier)
            floor = jnp.maximum(floor, screen.least_noise(old.noise_variance))
        variance = noise.learn(left_out, found.precision, old.noise_variance, damping.NOISE_FLOOR[0])
        new = Growth(u, v, old.alive, jnp.maximum(variance, floor), left_out.size(left_out.error), screen)
        return new, count + 1, (new.error < FALLING * old.error) & (count < MOST_SWEEPS)

    first = growth, jnp.int32(0), jnp.array(False)
    return jax.lax.while_loop(lambda carry: (carry[1] < least) | carry[2], sweep, first)[0]


def _update(
    layout: Layout,
    window: Window,
    values: Slots,
    own: Front,
    crossing: Front,
    growth: Growth,
    kept: Array,
    trust: ArrayLike,
) -> tuple[Front, HalfSweep]:
    mean, variance = map(window.read, own.cavity)
    cavities = crossing.cavity, Cavity(mean, jnp.where(jnp.isinf(variance), 0, variance))
    found = half_sweep(
        layout, window.side.keep(window.read(values)), *cavities, own.prior, growth.noise_variance, kept, trust
    )
    is_used = (window.lines < len(own.mean)).astype(mean.dtype)
    weights = divide(is_used, jnp.sum(is_used))
    prior = priors.learn(found.mean, jnp.tensordot(weights, found.covariance, 1), growth.alive, weights)
    cavity = Cavity(*map(window.write, own.cavity, found.cavity))
    return Front(own.mean.at[window.lines].set(found.mean, mode="drop"), cavity, prior), found


def _balanced(growth: Growth, is_exact: Bool[Array, ""]) -> Growth:
    """Spare components must go before the waves come: a line with few links would find a use for them."""
    moment_u, moment_v = (root @ root.T + jnp.outer(mean, mean) for mean, root in (growth.u.prior, growth.v.prior))
    *turns, sizes = balancing(moment_u, moment_v, growth.alive)
    is_spare = is_exact & (sizes**2 < SPARE**2 * growth.noise_variance) & (sizes < sizes[0])
    alive = growth.alive & ~is_spare

    def turned(front: Front, turn: Array) -> Front:
        turn = turn * alive[None]
        cavity = front.cavity._replace(mean=thin.times(front.cavity.mean, turn))
        return Front(thin.times(front.mean, turn), cavity, Prior(front.prior.mean @ turn, turn.T @ front.prior.root))

    u, v = map(turned, (growth.u, growth.v), turns)
    return growth._replace(u=u, v=v, alive=alive)
