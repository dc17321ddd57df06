"""Paige and Saunders's LSQR on pytrees: least squares by Golub-Kahan bidiagonalisation."""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array, ArrayLike

from jaxcomp.backend import batches
from jaxcomp.backend.control import Tree
from jaxcomp.linalg.scalars import divide, epsilon, sqrt
from jaxcomp.linalg.trees import add_scaled, vdot


class _State(NamedTuple):
    steps: Array
    solution: Any
    direction: Any
    u: Array
    v: Any
    alpha: Array
    rho: Array  # the diagonal entry that the next rotation starts from
    residual: Array  # ‖rhs − A solution‖
    operator_norm: Array  # a lower bound


def _unit(vector: Tree) -> tuple[Tree, Array]:
    norm = sqrt(vdot(vector, vector))
    return jax.tree.map(lambda x: x * divide(1, norm), vector), norm


def lsqr(
    operator: Callable[[Tree], Array],
    adjoint: Callable[[Array], Tree],
    rhs: Array,
    tolerance: ArrayLike,
    max_steps: ArrayLike,
) -> Tree:
    """The x of least norm that minimises ‖operator(x) − rhs‖.

    Stops once the gradient has shrunk by `tolerance`, at rounding error, or after `max_steps`.
    """
    u, beta = _unit(rhs)
    v, alpha = _unit(adjoint(u))
    rounding, goal = epsilon(rhs), tolerance * alpha * beta

    def step(state: _State) -> _State:
        u, beta = _unit(operator(state.v) - state.alpha * state.u)
        v, alpha = _unit(add_scaled(adjoint(u), -beta, state.v))
        pivot = jnp.hypot(state.rho, beta)
        cosine, sine = state.rho / pivot, beta / pivot
        return _State(
            state.steps + 1,
            add_scaled(state.solution, cosine * state.residual / pivot, state.direction),
            add_scaled(v, -sine * alpha / pivot, state.direction),
            u,
            v,
            alpha,
            -cosine * alpha,
            sine * state.residual,
            jnp.maximum(state.operator_norm, jnp.hypot(alpha, beta)),
        )

    def is_unfinished(state: _State) -> Array:
        gradient = state.residual * jnp.abs(state.rho)
        is_exact = (state.residual <= rounding * beta) | (jnp.abs(state.rho) <= 10 * rounding * state.operator_norm)
        return (state.steps < max_steps) & (gradient > goal) & ~is_exact

    first = _State(jnp.int32(0), jax.tree.map(jnp.zeros_like, v), v, u, v, alpha, alpha, beta, alpha)
    return batches.while_loop(is_unfinished, step, first).solution
