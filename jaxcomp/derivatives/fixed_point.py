"""The derivative of a fixed point x = update(θ, x), for any pytrees θ and x.

With the Jacobians B and J of the update, dx = J dx + B dθ. That is solved for the pair z = (dθ, dx), as
z − (0, B dθ + J dx) = (dθ, 0), so that forward and reverse mode each hold one copy of the linearised update.
"""

import functools
from collections.abc import Callable
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
from jax.flatten_util import ravel_pytree
from jaxtyping import Array, ArrayLike

from jaxcomp.backend.control import Tree
from jaxcomp.backend.precision import full_precision
from jaxcomp.linalg import thin
from jaxcomp.linalg.bicgstab import bicgstab
from jaxcomp.linalg.scalars import epsilon
from jaxcomp.linalg.trees import frozen

TOLERANCE = 2e-5  # of the residual. A slow direction magnifies it a hundred times and more.
HORIZON = 12  # Without a stable fixed point, the derivative is that of at most this many further updates.


def at_fixed_point(
    update: Callable[[Any, Tree], Tree], inputs: Any, state: Tree, max_steps: ArrayLike, sensitivity: Any = 1.0
) -> Tree:
    """`state`, with the derivative that it has with respect to `inputs` as a fixed point of `update(inputs, ·)`.

    `update` must close over no traced array, and pass no part of the state on unchanged: that would be a fixed point
    whatever its value.

    Args:
        max_steps: The most linearised updates to spend. About as many as the state took will do. With 0 the
            derivative is zero.
        sensitivity: By how much the parts of the state change for their size, when the inputs do by 1 for theirs. It
            is a prefix of the state, need only be rough, and makes all parts weigh alike in the solve.
    """
    return _at_fixed_point(inputs, state, frozen((jnp.asarray(max_steps), sensitivity)), update=update)


@eqx.filter_custom_jvp
def _at_fixed_point(inputs: Any, state: Tree, settings: tuple, *, update: Callable) -> Tree:
    return state


@_at_fixed_point.def_jvp
@full_precision
def _at_fixed_point_jvp(primals: tuple, changes: tuple, *, update: Callable) -> tuple[Any, Any]:
    (inputs, _, (max_steps, sensitivity)), change = primals, changes[0]
    state = _at_fixed_point(*primals, update=update)  # so that higher derivatives see it move
    numbers = eqx.filter(state, eqx.is_inexact_array)
    still = jax.tree.map(jnp.zeros_like, numbers)
    if not jax.tree.leaves(change):
        return state, still
    moving = eqx.filter(inputs, jax.tree.map(eqx.is_array, change, is_leaf=lambda part: part is None))

    def updated(moving: Any, numbers: Any) -> Any:
        return eqx.filter(update(eqx.combine(moving, inputs), eqx.combine(numbers, state)), eqx.is_inexact_array)

    linear, unravel = jax.linearize(updated, moving, numbers)[1], ravel_pytree((moving, numbers))[1]
    units = _units((moving, numbers), (1.0, sensitivity))

    def packed(pair: tuple) -> Array:
        return ravel_pytree(jax.tree.map(jnp.divide, pair, units))[0]

    def unpacked(vector: Array) -> tuple:
        return jax.tree.map(jnp.multiply, unravel(vector), units)

    @jax.jit
    def operator(vector: Array) -> Array:
        return vector - packed((jax.tree.map(jnp.zeros_like, moving), linear(*unpacked(vector))))

    split = sum(map(jnp.size, jax.tree.leaves(moving)))
    solves = (functools.partial(_solve, max_steps, answer) for answer in (slice(split, None), slice(split)))
    return state, unpacked(jax.lax.custom_linear_solve(operator, packed((change, still)), *solves))[1]


def _units(tree: Any, factors: Any) -> Any:
    """Each leaf's norm times its factor."""
    leaves, structure = jax.tree.flatten(jax.tree.map(jnp.asarray, frozen(tree)))
    factors = jax.tree.leaves(jax.tree.map(lambda x, part: [x] * len(jax.tree.leaves(part)), factors, tree))
    squares = jnp.stack([thin.dot(leaf, leaf) for leaf in leaves])
    is_usable = (squares > 0) & jnp.isfinite(squares)  # an input may be infinite, as an absent limit is
    units = jnp.array(factors, squares.dtype) * jnp.sqrt(jnp.where(is_usable, squares, 1))
    return jax.tree.unflatten(structure, [unit.astype(leaf.dtype) for unit, leaf in zip(units, leaves, strict=True)])


def _solve(max_steps: Array, answer: slice, operator: Callable[[Array], Array], rhs: Array) -> Array:
    """The solution at a stable fixed point, and elsewhere the first terms of its Neumann series.

    The `answer` is the part that is wanted: the state's in forward mode, and the inputs' in reverse.
    """
    tolerance = max(TOLERANCE, 1000 * epsilon(rhs))
    found, residual, series = bicgstab(operator, rhs, tolerance, HORIZON, max_steps)
    # A saddle answers a push by moving against it. And a direction that amplifies a push n times takes over n
    # updates to settle in, so a shorter run has not reached the limit that the solve describes.
    along, size = thin.dot(found[answer], series[answer]), thin.dot(series, series)
    is_stable = (along > 0) & (thin.dot(found, found) <= (max_steps / HORIZON) ** 2 * size)
    return jnp.where((residual < tolerance**0.5) & is_stable, found, series)
