"""Van der Vorst's BiCGStab, for operators that are not symmetric, after some steps of Richardson's iteration.

The loop applies the operator once in each step, so that a large one is compiled once.
"""

from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array, ArrayLike, Float

from jaxcomp.linalg import thin
from jaxcomp.linalg.scalars import divide, sqrt

Vector = Float[Array, " size"]


class Result(NamedTuple):
    solution: Vector
    residual: Float[Array, ""]  # its norm, relative to that of the right-hand side
    series: Vector  # Σ (I − A)ᵏ b from Richardson's steps, up to its smallest term


class _State(NamedTuple):
    steps: Array
    solution: Vector
    residual: Vector
    size: Array  # of the residual, squared
    series: Vector
    smallest: Array  # term of the series, squared
    shadow: Vector  # the residual from which BiCGStab began
    direction: Vector
    image: Vector  # of the direction
    ratio: Array  # α / ρ


def bicgstab(
    operator: Callable[[Vector], Vector], rhs: Vector, tolerance: ArrayLike, terms: int, max_steps: ArrayLike
) -> Result:
    """Solves `operator(x) = rhs`. The first `terms` steps are Richardson's."""

    def richardson(old: _State, image: Vector) -> _State:
        solution, residual = old.solution + old.residual, old.residual - image
        # The first two terms only carry the right-hand side into the system, and say nothing of its rate.
        shrinks = (old.steps <= 2) | (old.size < old.smallest)
        series, smallest = jnp.where(shrinks, solution, old.series), jnp.where(shrinks, old.size, old.smallest)
        series += 0 * thin.dot(image)  # An operator that gives NaN must show, and not cut the series short.
        return old._replace(
            solution=solution, residual=residual, series=series, smallest=smallest, shadow=residual, direction=residual
        )

    def biconjugate(old: _State, image: Vector) -> _State:
        ratio = divide(1, thin.dot(old.shadow, image))
        length = ratio * thin.dot(old.shadow, old.residual)
        solution, residual = old.solution + length * old.direction, old.residual - length * image
        return old._replace(solution=solution, residual=residual, image=image, ratio=ratio)

    def stabilise(old: _State, image: Vector) -> _State:
        length = divide(thin.dot(image, old.residual), thin.dot(image, image))
        solution, residual = old.solution + length * old.residual, old.residual - length * image
        memory = divide(thin.dot(old.shadow, residual) * old.ratio, length)
        direction = residual + memory * (old.direction - length * old.image)
        return old._replace(solution=solution, residual=residual, direction=direction)

    def step(old: _State) -> _State:
        kind = jnp.where(old.steps < terms, 0, 1 + (old.steps - terms) % 2)
        image = operator(jnp.where(kind == 1, old.direction, old.residual))
        new = jax.lax.switch(kind, (richardson, biconjugate, stabilise), old, image)
        return new._replace(steps=old.steps + 1, size=thin.dot(new.residual, new.residual))

    first, zero = thin.dot(rhs, rhs), jnp.zeros_like(rhs)
    start = _State(jnp.int32(0), zero, rhs, first, zero, first, rhs, rhs, zero, first)
    end = jax.lax.while_loop(lambda s: (s.steps < max_steps) & (s.size > jnp.square(tolerance) * first), step, start)
    return Result(end.solution, sqrt(divide(end.size, first)), end.series)
