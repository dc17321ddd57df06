"""A backtracking search that reverse-mode differentiation can pass through."""

from collections.abc import Callable
from typing import Any, TypeVar

import equinox as eqx
import jax
import jax.numpy as jnp
from jaxtyping import Array

from jaxcomp.linalg.trees import zeros_of

Result = TypeVar("Result")

MAX_HALVINGS = 30


def backtrack(attempt: Callable[[Any, Array], tuple[Result, Array]], inputs: Any, dtype: jnp.dtype) -> Result:
    """The result of the first `attempt(inputs, share)` that succeeds, for share = 1, ½, ¼, …, or of the last.

    The derivative holds the share fixed. `attempt` must not close over anything traced.
    """

    def search(inputs: Any) -> tuple[Any, Any]:
        def halve(carry: tuple) -> tuple:
            return *attempt(inputs, carry[2] / 2), carry[2] / 2

        double = jnp.array(2, dtype)
        blank = zeros_of(jax.eval_shape(attempt, inputs, double))
        result, _, share = jax.lax.while_loop(lambda c: ~c[1] & (c[2] > 0.5**MAX_HALVINGS), halve, (*blank, double))
        return result, share

    @eqx.filter_custom_jvp
    def found(inputs: Any) -> Result:
        return search(inputs)[0]

    @found.def_jvp
    def found_jvp(primals: tuple[Any], tangents: tuple[Any]) -> tuple[Result, Result]:
        share = search(jax.lax.stop_gradient(primals[0]))[1]
        return eqx.filter_jvp(lambda inputs: attempt(inputs, share)[0], primals, tangents)

    return found(inputs)
