"""Branches that stay cheap under `vmap` and on an accelerator. With a Python bool, only one side is traced."""

from collections.abc import Callable
from typing import Any, TypeVar

import jax
import jax.numpy as jnp
import numpy as np
from equinox.internal import unvmap_any
from jax.extend.core import Primitive
from jax.interpreters import batching, mlir
from jaxtyping import Array, ArrayLike, Bool

from jaxcomp.support.tracing import is_traced

Tree = TypeVar("Tree")
Flag = bool | Bool[Array, ""]


def negated(flag: Flag) -> Flag:
    return not flag if isinstance(flag, bool) else ~flag


def select(condition: ArrayLike, if_true: Tree, if_false: Tree) -> Tree:
    if isinstance(condition, bool):
        return if_true if condition else if_false

    def of_leaves(a: Array, b: Array) -> Array:
        # Where nothing needs promoting, the primitive is a third of the operations to trace.
        is_plain = np.ndim(condition) == 0 and jax.typeof(a) == jax.typeof(b)
        return (jax.lax.select if is_plain else jnp.where)(condition, a, b)

    return jax.tree.map(lambda a, b: a if a is b else of_leaves(a, b), if_true, if_false)


def when(condition: Flag, update: Callable[[Tree], Tree], state: Tree, *, is_cheap: bool = False) -> Tree:
    """`update(state)` if `condition`, else `state`.

    Under `vmap`, `lax.cond` always pays for the update. This skips it when no member needs it.
    An accelerator waits at each branch, so there an update that `is_cheap` is always worked out.
    """
    if isinstance(condition, bool):
        return update(state) if condition else state
    taken = (_any_or_accelerator.bind if is_cheap else unvmap_any)(condition)
    return jax.lax.cond(taken, lambda old: _where_needed(condition, update, old, is_cheap), lambda old: old, state)


def when_in_place(condition: Flag, update: Callable[[Tree], Tree], state: Tree) -> Tree:
    """`when`, as a loop of at most one pass. It has no reverse mode, but around a branch XLA may copy the state."""
    if isinstance(condition, bool):
        return update(state) if condition else state

    def once(carry: tuple[Array, Tree]) -> tuple[Array, Tree]:
        return jnp.array(False), _where_needed(condition, update, carry[1])

    return jax.lax.while_loop(lambda carry: carry[0], once, (unvmap_any(condition), state))[1]


def by_majority(wishes: Bool[Array, " choices"]) -> Bool[Array, " choices"]:
    """The same wishes. Under `vmap`, only those for the choice that most members wish for."""
    return _majority.bind(wishes)


def is_tracing() -> bool:
    """Whether the caller is under `jit`, where even an operation on known arrays is traced."""
    return is_traced(_majority.bind(np.True_))


def _where_needed(condition: Array, update: Callable[[Tree], Tree], state: Tree, is_cheap: bool = False) -> Tree:
    return select((_true_on_cpu if is_cheap else _true).bind(condition), update(state), state)


def _identity(name: str, batched: Callable[[Array, int], tuple[Array, int | None]], *true_on: str) -> Primitive:
    """A primitive that is `batched` under `vmap`, and otherwise the identity, or a constant `true_on` some devices."""
    primitive = Primitive(f"jaxcomp_{name}")
    primitive.def_impl(lambda flag: flag)
    primitive.def_abstract_eval(lambda flag: flag)
    true = mlir.lower_fun(lambda _: jnp.array(True), multiple_results=False)
    for platform, kind in (("cpu", "cpu"), (None, "accelerator")):
        mlir.register_lowering(primitive, true if kind in true_on else lambda _, flag: [flag], platform)

    def batch(_: Any, flags: tuple[Array], axes: tuple[int | None]) -> tuple[Array, int | None]:
        return (primitive.bind(*flags), None) if axes[0] is None else batched(flags[0], axes[0])

    batching.fancy_primitive_batchers[primitive] = batch
    return primitive


def _vote(wishes: Array, axis: int) -> tuple[Array, int]:
    wishes = jnp.moveaxis(wishes, axis, 0)
    return wishes & (jnp.arange(wishes.shape[1]) == jnp.argmax(wishes.sum(0)))[None], 0


# Inside a branch that was taken, its condition holds unless it is a batch. A selection on a constant costs nothing.
_true = _identity("true", lambda *batch: batch, "cpu", "accelerator")
_true_on_cpu = _identity("true_on_cpu", lambda *batch: batch, "cpu")
_any_or_accelerator: Primitive = _identity(
    "any_or_accelerator", lambda flags, axis: (_any_or_accelerator.bind(flags.any(axis)), None), "accelerator"
)
_majority = _identity("majority", _vote)
