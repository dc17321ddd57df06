"""A start for clustered patterns, on which the lines join in waves from where the entries overlap most.

Updated all at once, distant regions settle in bases of their own, which no iteration can join. Here each line takes the
basis of those before it, as in incremental structure from motion. Only a window on the last lines to join is updated,
so a long band takes linear time.
"""

import dataclasses
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array, ArrayLike, Bool, Float, Int

from jaxcomp.backend.control import select
from jaxcomp.backend.tpu import take
from jaxcomp.kernels.cavity import Cavity, HalfSweep, half_sweep
from jaxcomp.kernels.dense import DenseSide
from jaxcomp.kernels.layout import Layout
from jaxcomp.kernels.sharded import ShardedSide
from jaxcomp.kernels.side import Side
from jaxcomp.likelihoods.base import Learned
from jaxcomp.likelihoods.contaminated import Contaminated, Outliers
from jaxcomp.likelihoods.data import Controls, Data
from jaxcomp.likelihoods.gaussian import Gaussian
from jaxcomp.likelihoods.noise import Noise
from jaxcomp.linalg import blocks, thin
from jaxcomp.linalg.balancing import balance
from jaxcomp.linalg.scalars import divide, epsilon
from jaxcomp.matrices.low_rank import LowRank
from jaxcomp.results.posterior import Factor
from jaxcomp.solvers.message_passing.convergence import DAMPING, NOISE_FLOOR
from jaxcomp.solvers.message_passing.priors.shared import Shared
from jaxcomp.solvers.message_passing.starts.random import FIRST_NOISE, PERTURBATION
from jaxcomp.solvers.message_passing.starts.windows import Queue, Window, admit

SEED_LINES = 4  # on each side, for each component
# The least iterations. The seed's weak components emerge slowly, and every later line relies on them.
SEED_ITERATIONS, WAVE_ITERATIONS = 60, 3
# A wave goes on for as long as each iteration cuts its error to this share.
FALLING, MOST_ITERATIONS = 0.98, 300
ENOUGH_LINKS = 2  # for each component, to determine a line from others that are exact
SPARE = 3  # deviations of the noise. An exact seed drops the components that are smaller.
UNKNOWN = 1e30  # the variance of a line that has not joined, so that its entries count for nothing


class Front(NamedTuple):
    """Of one side."""

    mean: Float[Array, "lines rank"]
    cavity: Cavity
    prior: Shared  # of the lines in the window


class State(NamedTuple):
    u: Front
    v: Front
    learned: Learned
    error: Float[Array, ""]  # the typical leave-one-out error in the window


class Robust(NamedTuple):
    """For a start under the contaminated likelihood."""

    is_on: Bool[Array, ""]
    least_noise: Callable[[Array], Array]  # the variance that may follow another
    outliers: Outliers


def is_possible(layout: Layout) -> bool:
    """A window cannot span the devices of a mesh."""
    return not isinstance(layout.rows, ShardedSide)


def first_row(layout: Layout, draws: LowRank, attempt: Int[Array, ""] | None) -> Int[Array, ""]:
    """The fullest, and for a restart a random one of the full ones."""
    chance = 1 if attempt is None else jnp.exp((attempt > 0) * draws.left[:, 0] / 4)
    return jnp.argmax(layout.rows.degrees * chance).astype(jnp.int32)


def grow(
    data: Data, draws: LowRank, first_row: Int[Array, ""], size: ArrayLike = 1.0, robust: Robust | None = None
) -> tuple[LowRank, Outliers | None]:
    """It takes the guesses for Gaussian values, whose typical `size` is given. Lines out of reach stay small."""
    likelihood, outliers = (Gaussian(), None) if robust is None else (Contaminated(), robust.outliers)
    layout = Layout(*(side.as_chunked() if isinstance(side, DenseSide) else side for side in data.layout.sides))
    rank, size = draws.left.shape[1], jnp.asarray(size, data.guess.dtype)
    # Any less, and rounding would hide the directions that a line with few links leaves open.
    least_noise = epsilon(size) ** 0.75 * size**2

    def settle(windows: tuple[Window, Window], state: State, least: Array) -> State:
        def once(carry: tuple[State, Array, Array]) -> tuple[State, Array, Array]:
            old, count, _ = carry
            cooled = 0 if robust is None else robust.is_on * robust.least_noise(old.learned.noise.variance)
            floor = jnp.maximum(least_noise, cooled)
            controls = Controls((count > 0) * DAMPING, NOISE_FLOOR, floor)  # a new line has no message worth keeping
            new = _iterate(data._replace(layout=layout, weights=data.capped), likelihood, windows, old, controls)
            return new, count + 1, (new.error < FALLING * old.error) & (count < MOST_ITERATIONS)

        first = state, jnp.int32(0), jnp.array(False)
        return jax.lax.while_loop(lambda carry: (carry[1] < least) | carry[2], once, first)[0]

    def stage(number: Int[Array, ""], carry: tuple) -> tuple:
        """The seed is number 0, and all other waves are number 1."""
        is_seed = number == 0

        def wave(carry: tuple) -> tuple:
            state, queues, count, _ = carry
            alive = jnp.sum(blocks.diagonal(state.u.prior.covariance) > 0)
            can_hurry = (state.error**2 < least_noise) & (robust is None or ~robust.is_on)
            enough = jnp.where(can_hurry, ENOUGH_LINKS * alive, jnp.inf).astype(jnp.float32)
            queues, windows, has_grown = admit(layout, rank, queues, count, enough)
            joined = jnp.minimum(*(thin.dot(jnp.sign(queue.waves)) for queue in queues))
            is_last = ~has_grown | (is_seed & (joined >= SEED_LINES * rank))
            # The columns go first, and need a guess at the seed's rows to leave zero.
            u, variance = state.u, state.u.cavity.variance
            variance = windows[0].write(variance, jnp.where(is_seed, size**2, windows[0].read(variance)))
            state = state._replace(u=u._replace(cavity=u.cavity._replace(variance=variance)))
            least = jnp.where(is_seed, is_last * SEED_ITERATIONS, WAVE_ITERATIONS)
            return settle(windows, state, least), queues, count + 1, is_last

        first: tuple = (*carry, jnp.array(False))
        state, queues, count, _ = jax.lax.while_loop(lambda carry: ~carry[-1], wave, first)
        return _without_spares(state, is_seed & (state.error**2 < least_noise)), queues, count

    def front(side: Side, draws: Array) -> Front:
        spread = size / rank**0.5
        mean, prior = PERTURBATION * jnp.sqrt(spread) * draws, jnp.diag(jnp.full(rank, spread))
        cavity = Cavity(side.in_slots(mean), jnp.full(side.mask.shape, UNKNOWN, size.dtype))
        return Front(mean, cavity, Shared(jnp.zeros(rank, size.dtype), prior))

    u, v = map(front, layout.sides, (draws.left, draws.right))
    rows, cols = map(Queue.empty, layout.shape)
    queues = rows._replace(links=rows.links + (jnp.arange(layout.shape[0]) == first_row)), cols
    first = State(u, v, Learned(Noise(FIRST_NOISE * size**2), parameters=outliers), size)
    end = jax.lax.fori_loop(0, 2, stage, (first, queues, jnp.float32(1)))[0]

    # Along a pattern that does not determine its lines, the waves can run away. No start is better than that.
    grown, residual = LowRank(end.u.mean, end.v.mean), data.guess - data.layout.rows.sample(end.u.mean, end.v.mean)
    found = grown, end.learned.parameters
    return select(data.mean(residual, residual) < 4, found, (jax.tree.map(jnp.zeros_like, grown), outliers))


def _iterate(data: Data, likelihood: Gaussian, windows: tuple[Window, Window], old: State, controls: Controls) -> State:
    """`iteration.iterate` for the lines in the windows, which hear from all that have joined."""
    rows, cols = windows

    def per_entry(function: Callable, *trees: Any) -> Any:
        return jax.tree.map(lambda *leaves: function(*leaves) if leaves[0].ndim == 2 else leaves[-1], *trees)

    def update(window: Window, whole: Any, local: tuple, own: Front, crossing: Front) -> tuple[Front, HalfSweep]:
        sites, cavities = likelihood._sites(*local), (crossing.cavity, Cavity(*map(window.read, own.cavity)))
        found = half_sweep(Layout(window.side, whole), sites, *cavities, own.prior, controls.damping)
        is_used = (window.lines < len(own.mean)).astype(own.mean.dtype)
        return Front(
            own.mean.at[window.lines].set(found.mean, mode="drop", wrap_negative_indices=False),
            Cavity(*map(window.write, own.cavity, found.cavity)),
            Shared.fit(Factor(found.mean, found.covariance), divide(is_used, thin.dot(is_used))),
        ), found

    whole = data._replace(layout=None, values=None, scale=None), old.learned  # type: ignore[arg-type]
    by_row, by_col = per_entry(rows.read, whole), per_entry(lambda x: take(x.ravel(), cols.side.twin), whole)
    v, _ = update(cols, data.layout.rows, by_col, old.v, old.u)
    u, found = update(rows, data.layout.cols, by_row, old.u, v)

    is_seen: Bool[Array, "chunks width"] = rows.side.mask & (found.variance < UNKNOWN / 2)
    layout = Layout(dataclasses.replace(rows.side, mask=is_seen), cols.side)
    seen = by_row[0]._replace(layout=layout, count=thin.dot(is_seen.astype(old.error.dtype)))
    learned, left_out = likelihood._update(seen, by_row[1], found.error, found.variance, controls)
    return State(u, v, per_entry(rows.write, old.learned, learned), left_out.size(left_out.error))


def _without_spares(state: State, is_exact: Bool[Array, ""]) -> State:
    """They must go before the waves come: a line with few links would find a use for them."""
    moments = [covariance + jnp.outer(mean, mean) for mean, covariance in (state.u.prior, state.v.prior)]
    *bases, sizes = balance(moments[0], moments[1], blocks.diagonal(moments[0]) > 0)
    is_spare = is_exact & (sizes**2 < SPARE**2 * state.learned.noise.variance) & (sizes < sizes[0])

    def in_basis(front: Front, basis: Array) -> Front:
        basis = jnp.where(is_spare[None], 0, basis)
        cavity = front.cavity._replace(mean=thin.times(front.cavity.mean, basis))
        return Front(thin.times(front.mean, basis), cavity, front.prior.in_basis(basis))

    return state._replace(u=in_basis(state.u, bases[0]), v=in_basis(state.v, bases[1]))
