"""A JAX primitive for a function that has a definition in JAX and a faster implementation in C++.

Only lowering for a CPU picks the C++. Other devices, exported functions and arrays that the compiler partitions
all use the definition. So do derivatives, except the first in reverse mode of a kernel that has a pullback.

The primitive has two parameters: the `function`, and the number of `batch_axes` that `vmap` has put in front.
"""

import dataclasses
import functools
from collections.abc import Callable, Sequence
from typing import Any, ClassVar

import jax
import jax.numpy as jnp
import numpy as np
from jax.extend.core import Primitive
from jax.interpreters import ad, batching, mlir
from jaxtyping import Array

from jaxcomp.backend.cpu import library
from jaxcomp.backend.devices import per_device
from jaxcomp.backend.precision import full_precision

MAX_RANK = 256  # the widest row that the C++ takes

Shape = tuple[int, ...]
Definition = Callable[..., Sequence[Array]]
Pullback = Callable[[Sequence[Array], Sequence[Array], Sequence[Array]], Sequence[Any]]


@dataclasses.dataclass(frozen=True)
class Kernel:
    """One use of a kernel.

    Attributes:
        name: The C++ function, which takes the inputs and gives the results in the definition's order.
        shapes: Of the results, which have the dtype of the floating-point inputs, or else are int32.
        work: Roughly the number of multiply-adds, which decides how many threads are worth waking.
        overwrites: Pairs of an input and the result that may take its memory.
        splits: Whether threads can share one use. They always share the members of a batch.
        indices: The number of leading inputs that are masks and indices.
        pullback: From the inputs, the results and their cotangents, the cotangent of each input that can have one.
    """

    name: str
    definition: Definition = dataclasses.field(compare=False, repr=False)
    shapes: tuple[Shape, ...]
    rank: int
    work: int
    overwrites: tuple[tuple[int, int], ...] = ()
    splits: bool = True
    indices: int = 0
    pullback: Pullback | None = dataclasses.field(default=None, compare=False, repr=False)

    is_native: ClassVar[bool] = True

    def __call__(self, *inputs: Any) -> Sequence[Array]:
        inputs = tuple(map(jnp.asarray, inputs))
        if not (library.is_loaded() or self.pullback) or not self._takes(inputs):
            return self.definition(*inputs)
        return per_device(functools.partial(_primitive.bind, function=self, batch_axes=0))(*inputs)

    def _takes(self, inputs: Sequence[Array]) -> bool:
        kinds = {x.dtype.name for x in inputs[self.indices :]}
        is_usual = kinds in ({"float32"}, {"float64"}, set()) and all(x.size and _is_whole(x) for x in inputs)
        return is_usual and self.rank <= MAX_RANK


@dataclasses.dataclass(frozen=True)
class _Linearized(Kernel):
    """The change of a kernel's results, from its inputs, its results and the changes of the inputs at `places`."""

    places: tuple[int, ...] = ()

    is_native: ClassVar[bool] = False

    @classmethod
    def of(cls, kernel: Kernel, count: int, places: tuple[int, ...]) -> "_Linearized":
        def definition(*arrays: Array) -> Sequence[Array]:
            function = _of_some(arrays[:count], places, {"function": kernel, "batch_axes": 0})
            return jax.jvp(function, [arrays[i] for i in places], [*arrays[-len(places) :]])[1]

        return cls(
            kernel.name, definition, kernel.shapes, kernel.rank, kernel.work, pullback=kernel.pullback, places=places
        )

    def transposed(self, *arrays: Array) -> list[Array]:
        """The same, with the results' cotangents in place of the changes."""
        count = len(self.shapes)
        pulled = self.pullback(arrays[: -2 * count], arrays[-2 * count : -count], arrays[-count:])  # type: ignore[misc]
        return [pulled[i] for i in self.places]


def _is_whole(array: Array) -> bool:
    """Whether no explicit mesh splits the array. Only the axes of a batch may be split."""
    return not any(jax.typeof(array).sharding.spec)


def _results(*inputs: Any, function: Kernel, batch_axes: int) -> list[Any]:
    batch = jnp.broadcast_shapes(*(x.shape[:batch_axes] for x in inputs))
    dtype = next((x.dtype for x in inputs if x.dtype.kind == "f"), np.dtype(np.int32))
    sharding = max((x.sharding for x in inputs), key=lambda sharding: (any(sharding.spec), sharding.mesh.size))
    sharding = sharding.update(spec=jax.sharding.PartitionSpec(*sharding.spec[:batch_axes]))
    return [jax.core.ShapedArray(batch + shape, dtype, sharding=sharding) for shape in function.shapes]


@functools.partial(jax.jit, static_argnames=("function", "batch_axes"))
def _run_alone(*inputs: Array, function: Kernel, batch_axes: int) -> Sequence[Array]:
    with jax.disable_jit(False):
        return _primitive.bind(*inputs, function=function, batch_axes=batch_axes)


def _batch(inputs: Sequence[Array], axes: Sequence[int | None], *, function: Kernel, batch_axes: int) -> tuple:
    # The new axis has length 1 in the inputs that all members share.
    moved = (x[None] if axis is None else jnp.moveaxis(x, axis, 0) for x, axis in zip(inputs, axes, strict=True))
    found = _primitive.bind(*moved, function=function, batch_axes=batch_axes + 1)
    return found, [0] * len(found)


@full_precision
def _for_each(function: Definition, batch_axes: int, *inputs: Array) -> list[Array]:
    if batch_axes == 0:
        return list(function(*inputs))
    (length,) = jnp.broadcast_shapes(*(x.shape[:1] for x in inputs))
    axes = [0 if x.shape[0] == length else None for x in inputs]
    one = functools.partial(_for_each, function, batch_axes - 1)
    return jax.vmap(one, axes)(*(x[0] if axis is None else x for x, axis in zip(inputs, axes, strict=True)))


def _by_definition(*inputs: Array, function: Kernel, batch_axes: int) -> list[Array]:
    return _for_each(function.definition, batch_axes, *inputs)


_lower_anywhere = mlir.lower_fun(_by_definition, multiple_results=True)


def _lower_for_cpu(context: Any, *inputs: Any, function: Kernel, batch_axes: int) -> Any:
    module = context.module_context
    is_partitioned = getattr(module.axis_context, "num_devices", 1) > 1  # a custom call would gather its inputs
    if not (function.is_native and library.is_loaded()) or is_partitioned or module.lowering_parameters.for_export:
        return _lower_anywhere(context, *inputs, function=function, batch_axes=batch_axes)
    shared = {i: o for i, o in function.overwrites if context.avals_in[i].shape == context.avals_out[o].shape}
    numbers = {"rank": np.int64(function.rank), "work": np.int64(function.work), "batch_axes": np.int64(batch_axes)}
    call = jax.ffi.ffi_lowering(library.TARGET, operand_output_aliases=shared)
    return call(context, *inputs, kernel=function.name, splits=function.splits, **numbers)


def _merged(inputs: Sequence[Any], places: Sequence[int], chosen: Sequence[Any]) -> list[Any]:
    """The inputs, with those at `places` replaced."""
    given = dict(zip(places, chosen, strict=True))
    return [given.get(place, x) for place, x in enumerate(inputs)]


def _of_some(inputs: Sequence[Any], places: Sequence[int], options: dict) -> Callable[..., list[Array]]:
    """The definition as a function of the inputs at `places` alone."""

    def function(*chosen: Array) -> list[Array]:
        return _by_definition(*_merged(inputs, places, chosen), **options)

    return function


def _jvp(inputs: Sequence[Array], tangents: Sequence[Any], **options: Any) -> tuple:
    places = tuple(i for i, tangent in enumerate(tangents) if not isinstance(tangent, ad.Zero))
    kernel, results, changes = options["function"], _primitive.bind(*inputs, **options), [tangents[i] for i in places]
    if kernel.pullback is None or isinstance(kernel, _Linearized):
        return results, jax.jvp(_of_some(inputs, places, options), [inputs[i] for i in places], changes)[1]
    linearized = _Linearized.of(kernel, len(inputs), places)
    return results, _primitive.bind(*inputs, *results, *changes, **options | {"function": linearized})


def _transpose(cotangents: Sequence[Any], *inputs: Any, **options: Any) -> list[Array | None]:
    kernel, batch_axes = options["function"], options["batch_axes"]
    cotangents = [ad.instantiate_zeros(c) for c in cotangents]
    places = [i for i, x in enumerate(inputs) if ad.is_undefined_primal(x)]
    if isinstance(kernel, _Linearized) and places[0] >= (known := len(inputs) - len(kernel.places)):
        of_members = _for_each(kernel.transposed, batch_axes, *inputs[:known], *cotangents)
        shared = ([axis for axis in range(batch_axes) if inputs[i].aval.shape[axis] == 1] for i in places)
        pulled = [of_members[i - known].sum(axes, keepdims=True) for i, axes in zip(places, shared, strict=True)]
    else:
        zeros = (jnp.zeros(inputs[i].aval.shape, inputs[i].aval.dtype) for i in places)
        pulled = [*jax.vjp(_of_some(inputs, places, options), *zeros)[1](cotangents)]
    return _merged([None] * len(inputs), places, pulled)


_primitive = Primitive("jaxcomp_kernel")
_primitive.multiple_results = True
_primitive.def_abstract_eval(_results)
_primitive.def_impl(_run_alone)
mlir.register_lowering(_primitive, _lower_anywhere)
mlir.register_lowering(_primitive, _lower_for_cpu, platform="cpu")
batching.primitive_batchers[_primitive] = _batch
ad.primitive_jvps[_primitive] = _jvp
ad.primitive_transposes[_primitive] = _transpose
