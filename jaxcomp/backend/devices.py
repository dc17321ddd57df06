"""Lets code that is written for one device run on each device of a mesh, with nothing exchanged."""

import contextlib
import functools
from collections.abc import Callable
from typing import Any, TypeVar

import equinox as eqx
import jax
import jax.numpy as jnp
from jax.extend.core import Primitive
from jax.interpreters import ad, batching, mlir
from jax.sharding import PartitionSpec

Function = TypeVar("Function", bound=Callable[..., Any])


def varying_axes(tree: Any) -> frozenset[Any]:
    """Those of an enclosing `shard_map` along which any of the arrays differs from device to device."""
    kinds: list[Any] = [jax.typeof(leaf) for leaf in jax.tree.leaves(tree) if isinstance(leaf, jax.core.Tracer)]
    return frozenset().union(*(kind.mat.varying if hasattr(kind, "mat") else kind.vma for kind in kinds))


def per_device(function: Function, summed: tuple = ()) -> Function:
    """Under `shard_map`, runs a function as if its device were the only one.

    `shard_map` wants each loop's carry to vary over the mesh from the start, also in a user's solver. Here nothing
    is typed as varying until the results are. Along the axes over which the function has `summed`, they stay alike.
    """

    @functools.wraps(function)
    def wrapped(*arguments: Any) -> Any:
        if not (axes := varying_axes(arguments)):
            return function(*arguments)
        plain, varying, result = (
            jax.typeof(jax.lax.pcast(jnp.zeros(()), tuple(some), to="varying")) for some in ((), axes, axes - {*summed})
        )

        def local(leaf: Any) -> Any:
            if not isinstance(leaf, jax.core.Tracer):
                return leaf
            # Through this cast, the gradient of what the devices share is summed over them.
            leaf = jax.lax.pcast(leaf, tuple(axes - varying_axes(leaf)), to="varying")
            return _retyped.bind(leaf, kinds=(varying, plain))

        found = function(*jax.tree.map(local, arguments))
        return jax.tree.map(lambda x: _retyped.bind(x, kinds=(plain, result)) if eqx.is_array(x) else x, found)

    return wrapped  # type: ignore[return-value]


def explicit_mesh(tree: Any) -> Any:
    """The mesh of several devices that the arrays' types name, as after `jax.make_mesh`, or None."""
    for leaf in jax.tree.leaves(tree):
        if isinstance(leaf, jax.Array) and (mesh := jax.typeof(leaf).sharding.mesh).explicit_axes and mesh.size > 1:
            return mesh
    return None


def in_mesh_of(tree: Any) -> contextlib.AbstractContextManager:
    """For a caller who has not used `jax.set_mesh`: without it, constants could not join a batch that is split."""
    mesh = explicit_mesh(tree)
    return contextlib.nullcontext() if mesh is None else jax.sharding.use_abstract_mesh(mesh)


def leading_axis(tree: Any) -> Any:
    """The axes of that mesh over which the first axis of the arrays is split, or None."""
    specs = (jax.typeof(leaf).sharding.spec for leaf in jax.tree.leaves(tree) if isinstance(leaf, jax.Array))
    return next((spec[0] for spec in specs if len(spec) and spec[0]), None)


def whole(*arrays: Any) -> list[Any]:
    """With all of each array on each device, where an explicit mesh splits it. Sorting and indexing need that."""

    def gathered(leaf: Any) -> Any:
        if not isinstance(leaf, jax.core.Tracer) or not any((sharding := jax.typeof(leaf).sharding).spec):
            return leaf
        return jax.reshard(leaf, sharding.update(spec=PartitionSpec()))

    return [*map(gathered, arrays)]


def on_mesh(function: Callable[[Any, Any], tuple[Any, Any]], split: Any, shared: Any) -> tuple[Any, Any]:
    """`function(split, shared)` on each device of an explicit mesh, with its share of the first axis of `split`.

    It returns one tree that is split likewise, and one that is the same on all devices.
    """
    if (mesh := explicit_mesh((split, shared))) is None:
        return function(split, shared)
    specs = PartitionSpec(leading_axis(split)), PartitionSpec()
    arrays, rest = eqx.partition((split, shared), eqx.is_array)
    arrays = [jax.reshard(part, jax.NamedSharding(mesh, spec)) for part, spec in zip(arrays, specs, strict=True)]
    local = jax.shard_map(lambda *own: function(*eqx.combine(own, rest)), mesh=mesh, in_specs=specs, out_specs=specs)
    return local(*arrays)


def members_apart(function: Callable[[Any], Any], argument: Any) -> Any:
    """`function(argument)`, which has no derivative. If `vmap` makes it a batch that an explicit mesh splits, each
    device runs its own members. Otherwise all devices would have to agree on every loop's condition.
    """
    if (mesh := explicit_mesh(argument)) is None:
        return function(argument)
    arrays, rest = eqx.partition(argument, eqx.is_array)

    @jax.custom_batching.custom_vmap
    def one(arrays: Any) -> Any:
        # Also results that are constants must name the mesh, to become a batch that it splits.
        return jax.reshard(function(eqx.combine(arrays, rest)), jax.NamedSharding(mesh, PartitionSpec()))

    @one.def_vmap
    def batch(_: int, is_batched: list, arrays: Any) -> tuple[Any, Any]:
        def members(own: Any, shared: Any) -> tuple[Any, None]:
            return jax.vmap(lambda own: function(eqx.combine(own, shared, rest)))(own), None

        found = on_mesh(per_device(members), *eqx.partition(arrays, is_batched[0]))[0]
        return found, jax.tree.map(lambda _: True, found)

    return one(arrays)


def _result(x: Any, *, kinds: tuple[Any, Any]) -> Any:
    sharding = kinds[1].sharding.update(spec=x.sharding.spec)  # a constant's has no mesh
    return kinds[1].update(shape=x.shape, dtype=x.dtype, weak_type=x.weak_type, sharding=sharding)


# The identity, from one way of varying over the mesh to another.
_retyped = Primitive("jaxcomp_retyped")
_retyped.def_impl(lambda x, kinds: x)
_retyped.def_abstract_eval(_result)
mlir.register_lowering(_retyped, lambda _, x, kinds: [x])
batching.defvectorized(_retyped)
ad.deflinear2(_retyped, lambda cotangent, _, kinds: [_retyped.bind(cotangent, kinds=kinds[::-1])])
