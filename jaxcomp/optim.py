"""Optax optimisers that move `LowRank` parameters along the manifold of their rank.

Other parameters in the same pytree get the ordinary optimiser of the same name. Pass `params` to
`update`, and keep these last in an `optax.chain`: their updates must be applied as they are.
"""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import optax
from jaxtyping import Array, ArrayLike, Float, Int

from jaxcomp.backend.precision import full_precision
from jaxcomp.geometry import SVD, Tangent, embed, inner, project, retract
from jaxcomp.linalg.scalars import sqrt
from jaxcomp.linalg.svd import pseudo_inverse, svd_of_matrix
from jaxcomp.matrices.low_rank import LowRank

__all__ = ["riemannian_adam", "riemannian_sgd"]


class Moments(NamedTuple):
    first: LowRank  # held as a matrix, so that projecting it at the next point transports it
    second: Float[Array, ""]


class State(NamedTuple):
    steps: Int[Array, ""]
    moments: list[Moments]
    ordinary: optax.OptState


# (gradient, first moment, second moment, steps so far + 1) -> (direction, first moment, second moment)
Rule = Callable[[Tangent, Tangent, Array, Array], tuple[Tangent, Tangent, Array]]


def riemannian_sgd(learning_rate: optax.ScalarOrSchedule, momentum: ArrayLike = 0.9) -> optax.GradientTransformation:
    """Riemannian gradient descent with momentum. The step is that of `optax.sgd` on the full matrix, projected."""

    def rule(gradient: Tangent, first: Tangent, second: Array, steps: Array) -> tuple[Tangent, Tangent, Array]:
        velocity = gradient + first * momentum
        return velocity, velocity, second

    return _on_manifold(rule, learning_rate, optax.sgd(learning_rate, momentum))


def riemannian_adam(
    learning_rate: optax.ScalarOrSchedule, b1: ArrayLike = 0.9, b2: ArrayLike = 0.999, eps: ArrayLike = 1e-8
) -> optax.GradientTransformation:
    """Adam with one second moment for each matrix, since a manifold has no coordinates to keep one for.

    As in `optax.adam`, a step changes a typical entry of the matrix by about the learning rate.
    """

    def rule(gradient: Tangent, first: Tangent, second: Array, steps: Array) -> tuple[Tangent, Tangent, Array]:
        cells = float(len(gradient.left) * len(gradient.right))
        first = first * b1 + gradient * (1 - b1)
        second = b2 * second + (1 - b2) * inner(gradient, gradient) / cells
        size = sqrt(second / (1 - b2**steps)) + eps
        return first * (1 / ((1 - b1**steps) * size)), first, second

    return _on_manifold(rule, learning_rate, optax.adam(learning_rate, b1, b2, eps))


def _on_manifold(
    rule: Rule, learning_rate: optax.ScalarOrSchedule, ordinary: optax.GradientTransformation
) -> optax.GradientTransformation:
    def init(params: Any) -> State:
        moments = [
            Moments(jax.tree.map(jnp.zeros_like, matrix + matrix), jnp.zeros(matrix.left.shape[:-2], matrix.left.dtype))
            for matrix in _matrices(params)
        ]
        return State(jnp.int32(0), moments, ordinary.init(_others(params)))

    def update(gradients: Any, state: State, params: Any = None) -> tuple[Any, State]:
        if params is None:
            raise ValueError("Riemannian optimisers need the parameters: call update(gradients, state, params).")
        rate = learning_rate(state.steps) if callable(learning_rate) else learning_rate

        def move(matrix: LowRank, gradient: LowRank, moments: Moments) -> tuple[LowRank, Moments]:
            if matrix.left.ndim > 2:
                return jax.vmap(move)(matrix, gradient, moments)
            steps, length = (jnp.asarray(x, matrix.left.dtype) for x in (state.steps + 1, rate))
            return _step(rule, matrix, gradient, moments, steps, length)

        moved = [move(*each) for each in zip(_matrices(params), _matrices(gradients), state.moments, strict=True)]
        others, ordinary_state = ordinary.update(_others(gradients), state.ordinary, _others(params))
        changes = (change for change, _ in moved)
        updates = jax.tree.map(
            lambda g, u: next(changes) if _is_matrix(g) else u, gradients, others, is_leaf=_is_matrix
        )
        return updates, State(state.steps + 1, [moments for _, moments in moved], ordinary_state)

    return optax.GradientTransformation(init, update)


@full_precision
def _step(
    rule: Rule, matrix: LowRank, gradient: LowRank, moments: Moments, steps: Array, rate: Array
) -> tuple[LowRank, Moments]:
    """What to add to the factors, and the new moments."""
    point = matrix.svd()
    velocity = project(point, moments.first)
    direction, first, second = rule(_riemannian_gradient(point, matrix, gradient), velocity, moments.second, steps)
    target = _factors_near(retract(point, direction * -rate), matrix)
    return jax.tree.map(jnp.subtract, target, matrix), Moments(embed(point, first), second)


def _riemannian_gradient(point: SVD, matrix: LowRank, gradient: LowRank) -> Tangent:
    """The gradients in the factors are Z right and Zᵀ left, which hold all of Z that the tangent space sees."""
    times_v = gradient.left @ pseudo_inverse(point.vt @ matrix.right, 0)
    transposed_times_u = gradient.right @ pseudo_inverse(point.u.T @ matrix.left, 0)
    # The core is in both, unless one factor is zero, as is usual at the start.
    core = jnp.where(jnp.any(matrix.right != 0), point.u.T @ times_v, transposed_times_u.T @ point.v)
    return Tangent(core, times_v - point.u @ core, transposed_times_u - point.v @ (point.vt @ transposed_times_u))


def _factors_near(point: SVD, old: LowRank) -> LowRank:
    """Balanced factors, rotated to the old ones so that a small step is a small update."""
    left, right = (basis * jnp.sqrt(point.s)[None] for basis in (point.u, point.v))
    a, _, bt = svd_of_matrix(left.T @ old.left + right.T @ old.right)
    return LowRank(left @ a @ bt, right @ a @ bt)


def _is_matrix(node: Any) -> bool:
    return isinstance(node, LowRank) and node.left is not None


def _matrices(tree: Any) -> list[LowRank]:
    return [node for node in jax.tree.leaves(tree, is_leaf=_is_matrix) if _is_matrix(node)]


def _others(tree: Any) -> Any:
    return jax.tree.map(lambda node: None if _is_matrix(node) else node, tree, is_leaf=_is_matrix)
