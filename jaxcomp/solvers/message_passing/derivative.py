"""The derivative of settled beliefs with respect to the values and the features.

Settled beliefs are a fixed point only up to the gauge: each sweep turns the factors a little. So the map that is
differentiated is a sweep followed by the turn back, and with its Jacobian J the messages move by dM = J dM + dS.
"""

from collections.abc import Callable
from typing import NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
from jaxtyping import Array, Bool, Int

from jaxcomp.kernels.cavity import Cavity
from jaxcomp.kernels.layout import Layout
from jaxcomp.linalg import thin
from jaxcomp.linalg.bicgstab import bicgstab
from jaxcomp.linalg.scalars import divide, epsilon, sqrt
from jaxcomp.linalg.trees import add_scaled, frozen, select, vdot, when
from jaxcomp.matrices.entries import Entries
from jaxcomp.results.posterior import Mixture
from jaxcomp.solvers.message_passing import beliefs as propagation
from jaxcomp.solvers.message_passing.beliefs import Belief, Beliefs
from jaxcomp.solvers.message_passing.damping import Damping
from jaxcomp.solvers.message_passing.levels import Levels
from jaxcomp.solvers.message_passing.outliers import Screen
from jaxcomp.solvers.message_passing.priors import Moments
from jaxcomp.solvers.message_passing.regression import Regression
from jaxcomp.support.precision import full_precision

# The derivative of the sweeps themselves is about this far from its limit when they stop.
TOLERANCE = 1e-4
# Without a stable fixed point, the derivative is that of at most this many further sweeps.
HORIZON = 10
MOST_GAIN = 2  # of those sweeps together, over the first
# Of a push, by all sweeps. Past the second, a run that still drifts has no limit nearby.
LARGE_GAIN, DRIFTING_GAIN = 5, 20


class Ending(NamedTuple):
    """How a run of sweeps ended."""

    is_result: Bool[Array, ""]  # if not, an exact fit has taken over, and no derivative of the beliefs is needed
    is_at_rest: Bool[Array, ""]
    is_noiseless: Bool[Array, ""]  # with the help of features. The variances are then rounding errors, and are held.
    is_drifting: Bool[Array, ""]  # it stopped because it was slow, and its pattern does not account for that
    sweeps: Int[Array, ""]
    damping: Damping


class _Side(NamedTuple):
    cavity: Cavity
    expected: Array | None  # from the features
    mean: Array  # less that
    shared: tuple[Array, Moments]  # by all lines: their doubt and their prior
    ridges: tuple[Array, Array] | None


class Messages(NamedTuple):
    """What a sweep reads of the one before, in units in which all parts weigh alike."""

    u: _Side
    v: _Side
    noise_variance: Array
    levels: tuple[Array, Array]
    screen: tuple | None  # the trust and the mixture


def at_fixed_point(observed: Entries, beliefs: Beliefs, ending: Ending) -> Beliefs:
    """The same beliefs, with a derivative. Dead components stay dead."""
    return _at_fixed_point(observed, beliefs._replace(u=beliefs.u.caught_up(), v=beliefs.v.caught_up()), ending)


@eqx.filter_custom_jvp
def _at_fixed_point(observed: Entries, beliefs: Beliefs, ending: Ending) -> Beliefs:
    return beliefs


@_at_fixed_point.def_jvp
def _at_fixed_point_jvp(primals: tuple, changes: tuple) -> tuple[Beliefs, Beliefs]:
    observed, _, ending = primals
    beliefs = _at_fixed_point(*primals)  # so that higher derivatives see them move
    still = jax.tree.map(jnp.zeros_like, eqx.filter(beliefs, eqx.is_inexact_array))
    if not jax.tree.leaves(changes[0]):
        return beliefs, still
    # The checkpoint keeps the sweep's intermediate arrays out of the forward pass, where exact data would pay for them.
    moved = jax.checkpoint(lambda change: _change_of_beliefs(observed, change, beliefs, ending))
    return beliefs, when(ending.is_result, lambda _: moved(changes[0]), still)


@full_precision
def _change_of_beliefs(observed: Entries, change: Entries, beliefs: Beliefs, ending: Ending) -> Beliefs:
    """`change` has None for the parts that stay."""
    anchor = frozen(beliefs)
    units = _units(observed, anchor)

    def sweep(moving: Entries, messages: Messages) -> Beliefs:
        old = _from_messages(jax.tree.map(jnp.multiply, messages, units), observed.layout, anchor)
        swept = propagation.sweep(eqx.combine(moving, observed), old, ending.damping.kept, ending.damping.noise_floor)[
            0
        ]
        return eqx.filter(_turned_back(swept, anchor), eqx.is_inexact_array)

    def in_units(beliefs: Beliefs) -> Messages:
        return jax.tree.map(jnp.divide, _as_messages(beliefs), units)

    def passed_on(moved: Beliefs) -> Messages:
        messages = in_units(moved)
        return select(ending.is_noiseless, _held(messages), messages) if any(observed.features) else messages

    moving = eqx.filter(observed, jax.tree.map(eqx.is_array, change, is_leaf=lambda part: part is None))
    linear = jax.jit(jax.linearize(sweep, moving, in_units(beliefs))[1])
    no_change, nothing = jax.tree.map(jnp.zeros_like, (moving, _as_messages(anchor)))

    def relaxation(moved: Messages) -> Messages:
        return add_scaled(moved, -1, passed_on(linear(no_change, moved)))

    def solve(relaxation: Callable[[Messages], Messages], push: Messages) -> Messages:
        return _solve(relaxation, push, ending)

    # Features do not push every message, but a solve can be transposed only if all its parts depend on the change.
    zero = jax.tree.leaves(change)[0].ravel()[:0].sum()
    push = jax.tree.map(lambda part: part + zero, passed_on(linear(change, nothing)))
    return linear(change, jax.lax.custom_linear_solve(relaxation, push, solve, solve))


def _solve(relaxation: Callable[[Messages], Messages], push: Messages, ending: Ending) -> Messages:
    """(I − J)⁻¹ push at a stable fixed point, and elsewhere a bounded stand-in."""
    size = vdot(push, push)
    tolerance = max(TOLERANCE, 1000 * epsilon(size))
    # A Krylov method needs fewer steps than the sweeps did, unless they were lucky to stop. A warm start may have few.
    budget = ending.sweeps // 2 + 3 * HORIZON
    found, left = bicgstab(relaxation, push, tolerance, jnp.where(ending.is_result & ending.is_at_rest, budget, 0))
    # A direction that amplifies a push n times takes the sweeps over n steps to settle in, so these cannot have.
    gain = sqrt(divide(vdot(found, found), size))
    # A saddle answers a push by moving against it. So can a stable point, but there the sweeps come to rest.
    is_unstable = ending.is_drifting & (gain > LARGE_GAIN) & (vdot(found, push) < 0)
    is_sound = (
        (left < tolerance**0.5) & (gain <= jnp.where(ending.is_drifting, DRIFTING_GAIN, 2 * budget)) & ~is_unstable
    )
    return when(ending.is_result & ~is_sound, lambda _: _sum_of_powers(relaxation, push, ending), found)


def _sum_of_powers(relaxation: Callable[[Messages], Messages], push: Messages, ending: Ending) -> Messages:
    """Σ Jᵏ push, while the terms shrink. The priors and the noise are held, which leaves a regularised problem."""

    def add_term(carry: tuple[Array, Messages, Messages, Array]) -> tuple[Array, Messages, Messages, Array]:
        count, total, last, size = carry
        term = _held(add_scaled(last, -1, relaxation(last)))
        shrinks = (new_size := vdot(term, term)) < size
        return (
            jnp.where(shrinks, count + 1, HORIZON),
            select(shrinks, add_scaled(total, 1, term), total),
            term,
            new_size,
        )

    terms = jnp.minimum(ending.sweeps, HORIZON)
    first = jnp.int32(2), _held(push), _held(push), jnp.full((), jnp.inf, push.noise_variance.dtype)
    total = jax.lax.while_loop(lambda carry: carry[0] < terms, add_term, first)[1]
    gain = sqrt(divide(vdot(total, total), vdot(first[1], first[1])))
    return jax.tree.map(lambda part: part / jnp.maximum(gain / MOST_GAIN, 1), total)


def _held(moved: Messages) -> Messages:
    """The means reach the next sweep only by way of the priors."""
    still = jax.tree.map(jnp.zeros_like, moved)
    u, v = (
        rest._replace(cavity=side.cavity, expected=side.expected)
        for rest, side in zip(still[:2], moved[:2], strict=True)
    )
    return still._replace(u=u, v=v)


def _turned_back(swept: Beliefs, anchor: Beliefs) -> Beliefs:
    """In the gauge in which the rows' means are closest to the anchor's. Its own derivative cancels every turn."""
    means, dead = swept.u.mean, ~anchor.is_alive
    unit = 1 / jnp.sqrt(jnp.diag(anchor.u.second_moment) + dead)
    # The rows' doubt holds the gauge of a component whose means have faded.
    ridge = len(means) * (1e-3 * anchor.u.doubt + jnp.diag(dead))
    gram, overlap = (
        unit[:, None] * (thin.inner(means, other) + ridge) * unit[None] for other in (means, anchor.u.mean)
    )
    turn = unit[:, None] * jnp.linalg.solve(gram, overlap) / unit[None]
    back = jnp.linalg.solve(overlap, gram).T * unit[None] / unit[:, None]
    return swept._replace(u=swept.u.turned(turn).caught_up(), v=swept.v.turned(back).caught_up())


def _units(observed: Entries, beliefs: Beliefs) -> Messages:
    """A change of the values moves means by as much, variances by that times the noise, and ratios by that over it."""
    deviation, entries = jnp.sqrt(beliefs.noise_variance), jnp.maximum(observed.count, 1).astype(observed.dtype)
    one, shared, ratio = jnp.ones_like(deviation), 1 / jnp.sqrt(entries), 1 / deviation

    def side(belief: Belief) -> _Side:
        plain = _Side(Cavity(one, deviation), None, one, (shared, Moments(shared, shared)), None)
        if belief.regression is None:
            return plain
        return plain._replace(expected=shared * len(belief.mean) ** 0.5, ridges=(one, ratio))

    screen = None if beliefs.screen is None else (ratio, Mixture(shared, shared))
    levels = ratio * beliefs.levels.rows, ratio * beliefs.levels.cols
    return Messages(side(beliefs.u), side(beliefs.v), deviation * shared, levels, screen)


def _as_messages(beliefs: Beliefs) -> Messages:
    def side(belief: Belief) -> _Side:
        plain, learned = (
            _Side(belief.cavity, None, belief.mean, (belief.doubt, belief.assumed), None),
            belief.regression,
        )
        if learned is None:
            return plain
        return plain._replace(expected=learned.expected, mean=belief.mean - learned.expected, ridges=learned[1:])

    screen = beliefs.screen and (beliefs.screen.trust, beliefs.screen.mixture)
    return Messages(side(beliefs.u), side(beliefs.v), beliefs.noise_variance, beliefs.levels[:2], screen)


def _from_messages(messages: Messages, layout: Layout, beliefs: Beliefs) -> Beliefs:
    def side(old: Belief, new: _Side) -> Belief:
        plain = old._replace(mean=new.mean, doubt=new.shared[0], cavity=new.cavity, assumed=new.shared[1])
        if new.expected is None or new.ridges is None:
            return plain
        return plain._replace(mean=new.mean + new.expected, regression=Regression(new.expected, *new.ridges))

    def screened(old: Screen) -> Screen:
        trust, mixture = messages.screen  # type: ignore[misc]
        return old._replace(mixture=mixture).trusting(layout, layout.rows.keep(trust))

    # What is switched off would pass any change on for ever.
    screen = beliefs.screen and when(beliefs.screen.is_on, screened, beliefs.screen)
    levels = select(beliefs.levels.is_on, Levels(*messages.levels, *beliefs.levels[2:]), beliefs.levels)
    u, v = side(beliefs.u, messages.u), side(beliefs.v, messages.v)
    return beliefs._replace(u=u, v=v, noise_variance=messages.noise_variance, levels=levels, screen=screen)
