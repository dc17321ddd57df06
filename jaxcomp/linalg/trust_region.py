"""The step of a trust-region method, by Steihaug and Toint's truncated conjugate gradients on pytrees."""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array, ArrayLike, Bool, Float

from jaxcomp.backend import batches
from jaxcomp.backend.control import Tree
from jaxcomp.linalg.scalars import divide, sqrt
from jaxcomp.linalg.trees import add_scaled, vdot

# Shares of the predicted gain: a step is taken above the first, and the radius follows the other two.
ACCEPTABLE, POOR, GOOD = 0.1, 0.25, 0.75
LOOSEST = 0.1  # the inner tolerance, far from the minimum


class Step(NamedTuple):
    move: Any
    gain: Float[Array, ""]  # by how much the model falls
    is_at_edge: Bool[Array, ""]


class _State(NamedTuple):
    step: Step
    residual: Any
    direction: Any
    size: Array  # of the residual, squared
    steps: Array


def truncated_cg(
    hessian: Callable[[Tree], Tree], descent: Tree, radius: ArrayLike, tolerance: ArrayLike, max_steps: ArrayLike
) -> Step:
    """Lowers the model ½ ⟨x, hessian(x)⟩ − ⟨descent, x⟩ within ‖x‖ ≤ radius. The Hessian may be indefinite.

    Stops at the edge, once the model's gradient has shrunk by `tolerance`, or after `max_steps`.
    """

    def advance(state: _State) -> _State:
        move, direction, image = state.step.move, state.direction, hessian(state.direction)
        curvature, along, span = vdot(direction, image), vdot(move, direction), vdot(direction, direction)
        room = radius**2 - vdot(move, move)
        to_edge = divide(room, along + sqrt(along**2 + span * room))
        is_at_edge = to_edge * curvature <= state.size
        length = jnp.where(is_at_edge, to_edge, divide(state.size, curvature))
        gain = state.step.gain + length * (state.size - length * curvature / 2)
        residual = add_scaled(state.residual, -length, image)
        size = vdot(residual, residual)
        step = Step(add_scaled(move, length, direction), gain, is_at_edge)
        return _State(step, residual, add_scaled(residual, divide(size, state.size), direction), size, state.steps + 1)

    def is_unfinished(state: _State) -> Array:
        return ~state.step.is_at_edge & (state.size > jnp.square(tolerance) * size) & (state.steps < max_steps)

    size = vdot(descent, descent)
    none = Step(jax.tree.map(jnp.zeros_like, descent), jnp.zeros_like(size), jnp.array(False))
    return batches.while_loop(is_unfinished, advance, _State(none, descent, descent, size, jnp.int32(0))).step


def next_radius(radius: Array, agreement: Array, is_at_edge: Array) -> Array:
    """`agreement` is the share of the predicted gain that the step achieved."""
    return radius * jnp.where(agreement >= POOR, jnp.where((agreement > GOOD) & is_at_edge, 2, 1), 0.25)
