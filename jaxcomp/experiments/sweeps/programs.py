"""A job's compiled programs. Each is compiled in the background, so the next job's can be while this one runs."""

import functools
import threading
from collections.abc import Callable
from concurrent.futures import Future
from typing import Any

import jax
import numpy as np
from jax.sharding import Mesh, PartitionSpec

from jaxcomp.backend.compilation import Compiled
from jaxcomp.experiments.problems.generator import as_key
from jaxcomp.experiments.sweeps import batch
from jaxcomp.experiments.sweeps.cluster import AXIS, Cluster, in_thread
from jaxcomp.experiments.sweeps.plan import Job
from jaxcomp.support.keys import as_plain, is_key

QUEUE_LENGTH = 256  # beyond the batch's width: enough that a round of tiny trials outweighs its overhead


class Programs:
    """Each takes an order and the slots, with a part for each device, and consumes the slots."""

    def __init__(self, job: Job, cluster: Cluster):
        self._job, self._cluster, self.queue_length = job, cluster, job.widths.held + QUEUE_LENGTH
        self._futures: dict[tuple, Future] = {}
        self._lock = threading.Lock()
        # While a rare phase runs, the other devices would wait with their single trials.
        leaves_out = len(cluster.devices) == 1 or job.widths.held > 1
        turn = jax.eval_shape(job.solver._turn, job.slot.run.state) if leaves_out else None  # type: ignore[union-attr]
        usual = jax.tree.map(lambda part: False if part.dtype == bool else None, turn)
        self._work = batch.Work(job.solver, job.kind, job.wanted, job.widths, usual)  # type: ignore[arg-type]

    def for_queue(self) -> Future[Callable]:
        return self._compiled(batch.Work.on_queue)

    def for_turn(self, turn: Any) -> Future[Callable]:
        return self._compiled(batch.Work.on_turn, turn)

    def forget(self) -> None:
        self._futures = {}

    def empty_slots(self) -> Any:
        plain = jax.eval_shape(lambda slot: jax.tree.map(as_plain, slot), self._job.slot)
        return self._zeros(plain, self._job.widths.held)

    def _zeros(self, like: Any, *shape: int) -> Any:
        return jax.tree.map(lambda x: np.zeros((len(self._cluster.devices), *shape, *x.shape), x.dtype), like)

    def _compiled(self, *call: Any) -> Future[Callable]:
        with self._lock:
            if (future := self._futures.get(call)) is None:
                future = self._futures[call] = in_thread(functools.partial(self._compile, *call))
        return future

    def _compile(self, method: Callable, *options: Any) -> Callable:
        task = batch.Task(np.int32(0), np.zeros(2, np.uint32), self._job.kind.numbers(self._job.points[0]))  # type: ignore[arg-type]
        order = batch.Order(self._zeros(task, self.queue_length), *self._zeros((np.int32(0), np.False_)))
        keys = tuple(is_key(leaf.dtype) for leaf in jax.tree.leaves(self._job.slot))
        known = (method, self._work, *options), keys, self._cluster.mesh
        return functools.partial(_round.ahead(*known, *self._cluster.as_dealt((order, self.empty_slots()))), *known)


@functools.partial(Compiled, consumes_last=True)
def _round(call: tuple, keys: tuple[bool, ...], mesh: Mesh, order: batch.Order, slots: Any) -> tuple[Any, batch.Report]:
    """One round on every device, of a function with its first arguments. `keys` marks the slots' random keys."""

    def on_one_device(*arguments: Any) -> Any:
        order, slots = jax.tree.map(lambda leaf: leaf[0], arguments)
        leaves, structure = jax.tree.flatten(slots)
        slots = jax.tree.unflatten(structure, [as_key(x) if key else x for x, key in zip(leaves, keys, strict=True)])
        return jax.tree.map(lambda leaf: as_plain(leaf)[None], call[0](*call[1:], order, slots))

    if mesh.size == 1:  # outside a mesh, the traces that planning has made serve again
        return on_one_device(order, slots)
    split = PartitionSpec(AXIS)
    return jax.shard_map(on_one_device, mesh=mesh, in_specs=split, out_specs=split, check_vma=False)(order, slots)
