"""Vector arithmetic and control flow on pytrees of arrays."""

from collections.abc import Callable
from typing import TypeVar

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from equinox.internal import unvmap_any
from jax.extend.core import Primitive
from jax.interpreters import batching, mlir
from jaxtyping import Array, ArrayLike, DTypeLike

from jaxcomp.linalg import thin
from jaxcomp.support.tracing import is_traced

Tree = TypeVar("Tree")

# A condition that is true unless `vmap` has made it a batch. A selection on it costs nothing outside `vmap`,
# so the update can overwrite the state.
_known_true = Primitive("known_true")
_known_true.def_impl(lambda condition: condition)
_known_true.def_abstract_eval(lambda condition: condition)
mlir.register_lowering(_known_true, mlir.lower_fun(lambda _: jnp.array(True), multiple_results=False))
batching.primitive_batchers[_known_true] = lambda conditions, axes: (conditions[0], axes[0])


def vdot(first: Tree, second: Tree) -> Array:
    pairs = zip(jax.tree.leaves(first), jax.tree.leaves(second), strict=True)
    return jnp.asarray(sum(thin.dot(a, b) for a, b in pairs))


def add_scaled(base: Tree, factor: ArrayLike, direction: Tree) -> Tree:
    return jax.tree.map(lambda x, d: x + factor * d, base, direction)


def zeros_of(shapes: Tree) -> Tree:
    """Zeros of the shapes and dtypes that `jax.eval_shape` gives."""
    return jax.tree.map(lambda x: jnp.zeros(x.shape, x.dtype), shapes)


def select(condition: ArrayLike, if_true: Tree, if_false: Tree) -> Tree:
    def of_leaves(a: Array, b: Array) -> Array:
        # Where nothing needs promoting, the primitive is a third of the operations to trace.
        is_plain = np.ndim(condition) == 0 and jax.typeof(a) == jax.typeof(b)
        return (jax.lax.select if is_plain else jnp.where)(condition, a, b)

    return jax.tree.map(lambda a, b: a if a is b else of_leaves(a, b), if_true, if_false)


def when(condition: Array, update: Callable[[Tree], Tree], state: Tree, *, is_cheap: bool = False) -> Tree:
    """`update(state)` if `condition`, else `state`.

    Under `vmap`, `lax.cond` always pays for the update. This skips it when no member needs it.
    An accelerator waits at each branch, so there an update that `is_cheap` is always worked out.
    """
    if is_cheap and jax.default_backend() != "cpu":
        return select(condition, update(state), state)

    return jax.lax.cond(
        unvmap_any(condition), lambda old: _where_needed(condition, update, old), lambda old: old, state
    )


def when_in_place(condition: Array, update: Callable[[Tree], Tree], state: Tree) -> Tree:
    """`when`, as a loop of at most one pass. It has no reverse mode, but around a branch XLA may copy the state."""

    def once(carry: tuple[Array, Tree]) -> tuple[Array, Tree]:
        return jnp.array(False), _where_needed(condition, update, carry[1])

    return jax.lax.while_loop(lambda carry: carry[0], once, (unvmap_any(condition), state))[1]


def _where_needed(condition: Array, update: Callable[[Tree], Tree], state: Tree) -> Tree:
    return select(_known_true.bind(condition), update(state), state)


def frozen(tree: Tree) -> Tree:
    """`stop_gradient` on the floating-point arrays. Options that are Python numbers stay so."""
    return jax.tree.map(lambda x: jax.lax.stop_gradient(x) if eqx.is_inexact_array(x) else x, tree)


def is_tracing() -> bool:
    """Whether the caller is under `jit`, where even an operation on known arrays is traced."""
    return is_traced(_known_true.bind(np.True_))


def in_dtype(dtype: DTypeLike, tree: Tree) -> Tree:
    """The floating-point arrays are converted."""
    return jax.tree.map(lambda x: x.astype(dtype) if eqx.is_inexact_array(x) else x, tree)
