"""Entries spread over the devices of a mesh.

Each device holds a run of rows' entries as a chunked layout of its own, seen from both sides, so nothing that
is per entry ever travels. Whatever is per line is on every device, and a sum over lines is summed across them.
"""

from collections.abc import Callable
from typing import Any

import equinox as eqx
import jax
import numpy as np
from jax.experimental import multihost_utils
from jax.sharding import Mesh, NamedSharding, PartitionSpec
from jaxtyping import Array

from jaxcomp.kernels.chunked import ChunkedSide
from jaxcomp.kernels.side import Side, Slots

AXIS = "entries"
SPLIT, WHOLE = PartitionSpec(AXIS), PartitionSpec()


class ShardedSide(ChunkedSide):
    """The devices' chunks, one device after another. `twin` counts slots from the device's own first."""

    mesh: Mesh = eqx.field(static=True)

    def spread(self, per_line: Array) -> Array:
        return self._on_each(ChunkedSide.spread, (WHOLE,), SPLIT, per_line)

    def in_slots(self, own: Array) -> Array:
        return self._on_each(ChunkedSide.in_slots, (WHOLE,), SPLIT, own)

    def collect(self, per_chunk: Array) -> Array:
        return self._on_each(ChunkedSide.collect, (SPLIT,), WHOLE, per_chunk)

    def cross(self, per_slot: Array) -> Array:
        return self._on_each(ChunkedSide.cross, (SPLIT,), SPLIT, per_slot)

    def transpose(self, values: Slots) -> Slots:
        return self._on_each(ChunkedSide.transpose, (SPLIT,), SPLIT, values)

    def sums(self, values: Slots) -> Array:
        return self._on_each(ChunkedSide.sums, (SPLIT,), WHOLE, values)

    def sample(self, own: Array, crossing: Array) -> Slots:
        return self._on_each(ChunkedSide.sample, (WHOLE, WHOLE), SPLIT, own, crossing)

    def times(self, values: Slots, crossing: Array) -> Array:
        return self._on_each(ChunkedSide.times, (SPLIT, WHOLE), WHOLE, values, crossing)

    def grams(self, values: Slots, crossing: Array) -> Array:
        return self._on_each(ChunkedSide.grams, (SPLIT, WHOLE), WHOLE, values, crossing)

    def tangent_times(self, u: Array, v: Array, a: Array, b: Array) -> tuple[Slots, Array]:
        return self._on_each(ChunkedSide.tangent_times, (WHOLE,) * 4, (SPLIT, WHOLE), u, v, a, b)

    def _on_each(self, operation: Callable, takes: tuple, gives: Any, *arguments: Array) -> Any:
        def summed(*arguments: Any) -> Any:
            found = operation(*arguments)
            return jax.tree.map(lambda x, spec: jax.lax.psum(x, AXIS) if spec == WHOLE else x, found, gives)

        return self.locally(summed, takes, gives, *arguments)

    def locally(self, operation: Callable, takes: tuple, gives: Any, *arguments: Array) -> Any:
        """Runs the operation on each device, with that device's part of the side for its first argument."""

        def on_one(mask: Array, degrees: Array, line: Array, crossing: Array, twin: Array, *arguments: Array) -> Any:
            return operation(ChunkedSide(mask, self.lines, degrees, line, crossing, twin), *arguments)

        specs = SPLIT, WHOLE, SPLIT, SPLIT, SPLIT, *takes
        spread = jax.shard_map(on_one, mesh=self.mesh, in_specs=specs, out_specs=gives, check_vma=False)
        return spread(self.mask, self.degrees, self.line, self.crossing, self.twin, *arguments)


def flatten(mesh: Mesh) -> Mesh:
    """The same devices along one axis, on which the compiler is free to place the rest."""
    return Mesh(mesh.devices.ravel(), (AXIS,), axis_types=(jax.sharding.AxisType.Auto,))


def deal(mesh: Mesh, per_chunk: np.ndarray) -> Array:
    """Gives each device its share, without the whole passing through any."""
    return jax.make_array_from_callback(per_chunk.shape, NamedSharding(mesh, SPLIT), per_chunk.__getitem__)


def beside(side: Side, slots: Any) -> Array:
    """Puts values in the slots of the side, on whichever devices those are."""
    if isinstance(side, ShardedSide) and isinstance(slots, np.ndarray):
        return deal(side.mesh, slots)
    return jax.device_put(slots)


def on_host(array: Any) -> np.ndarray:
    """A known array in NumPy. If other processes hold parts of it, they must all ask for it too."""
    if isinstance(array, jax.Array) and not (array.is_fully_addressable or array.is_fully_replicated):
        return multihost_utils.process_allgather(array, tiled=True)
    return np.asarray(array)
