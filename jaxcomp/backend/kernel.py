"""A JAX primitive for a function whose code is chosen when it is lowered, and so when the device is known.

A `Kernel` has a definition in JAX, and faster implementations in C++ and in CUDA. Other devices, exported functions and
arrays that the compiler partitions use the definition. So do derivatives, except the first in reverse mode of a kernel
that has a pullback. A function `by_platform` is itself told which device it is traced for.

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

from jaxcomp.backend import placement
from jaxcomp.backend.cpu import library
from jaxcomp.backend.cuda import lowering as cuda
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
        name: Of the native code, which takes the inputs and gives the results in the definition's order.
        shapes: Of the results, which have the dtype of the floating-point inputs, or else are int32.
        work: Roughly the number of multiply-adds, which decides how many threads are worth waking.
        overwrites: Pairs of an input and the result that may take its memory.
        splits: Whether threads can share one use. They always share the members of a batch.
        indices: The number of leading inputs that are masks and indices.
        pullback: From the inputs, the results and their cotangents, the cotangent of each input that can have one.
        lines: Their number, for a kernel that a GPU runs line by line. Before its inputs it then gets the bounds of
            the lines, or any scalar if the layout does not keep them. The other attributes do not count those.
        is_in_cpp: Whether a CPU has native code for it too.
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
    lines: int | None = None
    is_in_cpp: bool = True

    is_native: ClassVar[bool] = True

    def __call__(self, *inputs: Any) -> Sequence[Array]:
        inputs = tuple(map(jnp.asarray, inputs))
        if not (all(x.size and _is_whole(x) for x in inputs) and self._takes(self.without_bounds(inputs))):
            return self.on(None)(*inputs)
        return per_device(functools.partial(_primitive.bind, function=self, batch_axes=0))(*inputs)

    def on(self, platform: str | None) -> Definition:
        return lambda *inputs: self.definition(*self.without_bounds(inputs))

    def without_bounds(self, inputs: Sequence[Any]) -> Sequence[Any]:
        return inputs[self.lines is not None :]

    def dtype(self, inputs: Sequence[Any]) -> np.dtype:
        return next((x.dtype for x in inputs if x.dtype.kind == "f"), np.dtype(np.int32))

    def _takes(self, inputs: Sequence[Array]) -> bool:
        return {x.dtype.name for x in inputs[self.indices :]} in ({"float32"}, {"float64"}, set())


def kernel_path() -> str:
    """Which code does the per-entry work: "native (…)" on a CPU, "CUDA (…)", or "pure JAX (…)" with the reason.

    The environment variables `JAXCOMP_NATIVE` and `JAXCOMP_CUDA` choose, if they are set before the first call.
    """
    platform = placement.default_device().platform
    if platform == "cpu":
        return library.load().description
    return cuda.description() if platform == "gpu" else f"pure JAX (on a {platform.upper()})"


def by_platform(function: Callable[..., Array], shape: Shape, *inputs: Any, options: tuple = ()) -> Array:
    """`function(*options, platform, *inputs)`, which has that shape and the last input's dtype.

    The platform is "cpu", "tpu", "gpu" for any other, or None if it cannot be known. Derivatives take the function
    to be linear in each input.
    """
    return _Multilinear(function.__name__, function, (shape,), 0, 0, options=options)(*inputs)[0]


@dataclasses.dataclass(frozen=True)
class _Multilinear(Kernel):
    definition: Callable[..., Any]
    options: tuple = ()

    is_native: ClassVar[bool] = False

    def on(self, platform: str | None) -> Definition:
        return lambda *inputs: [self.definition(*self.options, platform, *inputs)]

    def dtype(self, inputs: Sequence[Any]) -> np.dtype:
        return inputs[-1].dtype

    def _takes(self, inputs: Sequence[Array]) -> bool:
        return len({x.dtype for x in inputs if x.dtype.kind == "f"}) < 2


def _pulled(kernel: Kernel, place: int, shape: Shape, platform: str | None, *arrays: Array) -> Array:
    """The transpose of a multilinear kernel in one input, from its other inputs and its result's cotangent."""
    *others, cotangent = arrays
    zero = jnp.zeros(shape, cotangent.dtype)
    return jax.vjp(lambda x: kernel.on(platform)(*others[:place], x, *others[place:])[0], zero)[1](cotangent)[0]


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

        return cls(kernel.name, definition, kernel.shapes, kernel.rank, 0, pullback=kernel.pullback, places=places)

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
    dtype = function.dtype(inputs)
    sharding = max((x.sharding for x in inputs), key=lambda sharding: (any(sharding.spec), sharding.mesh.size))
    sharding = sharding.update(spec=jax.sharding.PartitionSpec(*sharding.spec[:batch_axes]))
    return [jax.core.ShapedArray(batch + shape, dtype, sharding=sharding) for shape in function.shapes]


@functools.partial(jax.jit, static_argnames=("function", "batch_axes"))
def _run_alone(*inputs: Array, function: Kernel, batch_axes: int) -> Sequence[Array]:
    with jax.disable_jit(False):
        return _primitive.bind(*inputs, function=function, batch_axes=batch_axes)


def _batch(_: Any, inputs: Sequence[Array], axes: Sequence[int | None], *, function: Kernel, batch_axes: int) -> tuple:
    if all(axis is None for axis in axes):
        return _primitive.bind(*inputs, function=function, batch_axes=batch_axes), [None] * len(function.shapes)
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


def _by_definition(*inputs: Array, function: Kernel, batch_axes: int, platform: str | None = None) -> list[Array]:
    return _for_each(function.on(platform), batch_axes, *inputs)


def _lower_definition(platform: str) -> Callable[..., Any]:
    return mlir.lower_fun(functools.partial(_by_definition, platform=platform), multiple_results=True)


def _may_be_native(context: Any, function: Kernel) -> bool:
    module = context.module_context
    is_partitioned = getattr(module.axis_context, "num_devices", 1) > 1  # a custom call would gather its inputs
    return function.is_native and not is_partitioned and not module.lowering_parameters.for_export


def _lower_for_cuda(context: Any, *inputs: Any, function: Kernel, batch_axes: int) -> Any:
    options: Any = {"function": function, "batch_axes": batch_axes}
    found = cuda.lower(context, *inputs, **options) if _may_be_native(context, function) else None
    return _lower_definition("gpu")(context, *inputs, **options) if found is None else found


def _lower_for_tpu(context: Any, *inputs: Any, **options: Any) -> Any:
    is_exported = context.module_context.lowering_parameters.for_export  # which refuses constraints on layouts
    return _lower_definition("gpu" if is_exported else "tpu")(context, *inputs, **options)


def _lower_for_cpu(context: Any, *inputs: Any, function: Kernel, batch_axes: int) -> Any:
    is_in_cpp = function.is_in_cpp and function.rank <= MAX_RANK
    if not (is_in_cpp and _may_be_native(context, function) and library.is_loaded()):
        return _lower_definition("cpu")(context, *inputs, function=function, batch_axes=batch_axes)
    context = context.replace(avals_in=function.without_bounds(context.avals_in))
    shared = {i: o for i, o in function.overwrites if context.avals_in[i].shape == context.avals_out[o].shape}
    numbers = {"rank": np.int64(function.rank), "work": np.int64(function.work), "batch_axes": np.int64(batch_axes)}
    call = jax.ffi.ffi_lowering(library.TARGET, operand_output_aliases=shared)
    return call(context, *function.without_bounds(inputs), kernel=function.name, splits=function.splits, **numbers)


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
    if isinstance(kernel, _Multilinear):
        terms = (_primitive.bind(*_merged(inputs, [i], [tangents[i]]), **options)[0] for i in places)
        return results, [functools.reduce(jnp.add, terms)]
    if kernel.pullback is None or isinstance(kernel, _Linearized):
        return results, jax.jvp(_of_some(inputs, places, options), [inputs[i] for i in places], changes)[1]
    linearized = _Linearized.of(kernel, len(inputs), places)
    return results, _primitive.bind(*inputs, *results, *changes, **options | {"function": linearized})


def _transpose(cotangents: Sequence[Any], *inputs: Any, **options: Any) -> list[Array | None]:
    kernel, batch_axes = options["function"], options["batch_axes"]
    cotangents = [ad.instantiate_zeros(c) for c in cotangents]
    places = [i for i, x in enumerate(inputs) if ad.is_undefined_primal(x)]

    def summed(of_members: Array, place: int) -> Array:
        shared = [axis for axis in range(batch_axes) if inputs[place].aval.shape[axis] == 1]
        return of_members.sum(shared, keepdims=True) if shared else of_members

    if isinstance(kernel, _Linearized) and places[0] >= (known := len(inputs) - len(kernel.places)):
        of_members = _for_each(kernel.transposed, batch_axes, *inputs[:known], *cotangents)
        pulled = [summed(of_members[i - known], i) for i in places]
    elif isinstance(kernel, _Multilinear):
        (i,), shape = places, inputs[places[0]].aval.shape[batch_axes:]
        back = _Multilinear("pulled", _pulled, (shape,), 0, 0, options=(kernel, i, shape))
        pulled = [
            summed(_primitive.bind(*inputs[:i], *inputs[i + 1 :], *cotangents, **options | {"function": back})[0], i)
        ]
    else:
        zeros = (jnp.zeros(inputs[i].aval.shape, inputs[i].aval.dtype) for i in places)
        pulled = [*jax.vjp(_of_some(inputs, places, options), *zeros)[1](cotangents)]
    return _merged([None] * len(inputs), places, pulled)


_primitive = Primitive("jaxcomp_kernel")
_primitive.multiple_results = True
_primitive.def_abstract_eval(_results)
_primitive.def_impl(_run_alone)
mlir.register_lowering(_primitive, _lower_definition("gpu"))
mlir.register_lowering(_primitive, _lower_for_tpu, platform="tpu")
mlir.register_lowering(_primitive, _lower_for_cuda, platform="cuda")
mlir.register_lowering(_primitive, _lower_for_cpu, platform="cpu")
batching.fancy_primitive_batchers[_primitive] = _batch
ad.primitive_jvps[_primitive] = _jvp
ad.primitive_transposes[_primitive] = _transpose
