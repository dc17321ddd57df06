"""Lets compiled code go before the process runs out of memory mappings.

On a CPU a compiled solver holds over a thousand mappings, Linux allows a process 65,530 by default, and past
that XLA crashes. JAX keeps what it has compiled. If letting go of ours is not enough, it must forget all of it.
"""

import contextlib
import functools
import gc
import os
import threading
import weakref
from collections.abc import Iterator
from pathlib import Path
from typing import Any

import jax

from jaxcomp.backend.control import is_tracing

USUAL_LIMIT = 65_530  # where more are allowed, this still bounds the memory that executables hold
SHARE = 2 / 3  # of the free mappings; the rest is for the compilations under way
SECONDS_BETWEEN_COUNTS = 0.5  # of compiling: a count can take longer than a small compilation
MAPS, LIMIT = Path("/proc/self/maps"), Path("/proc/sys/vm/max_map_count")
COMPILED = "/jax/core/compile/backend_compile_duration"

own: weakref.WeakSet[Any] = weakref.WeakSet()  # the library's jitted functions, which go first


def mappings() -> int:
    return MAPS.read_bytes().count(b"\n")


class Watch:
    """Hears of every compilation, since eager operations compile for each shape too."""

    def __init__(self, limit: int):
        self._limit = limit
        self._held = 0  # the mappings that forgetting did not free
        self._seconds = 0.0
        self._lock = threading.Lock()

    def __call__(self, event: str, duration_secs: float, **_: Any) -> None:
        if event != COMPILED:
            return
        self._seconds += duration_secs
        if self._seconds >= SECONDS_BETWEEN_COUNTS and self._lock.acquire(blocking=False):
            try:
                self._seconds = 0
                self._make_room()
            finally:
                self._lock.release()

    def _make_room(self) -> None:
        count = mappings()
        self._held = min(self._held, count)
        allowed = self._held + SHARE * min(self._limit - self._held, USUAL_LIMIT)
        if count > allowed:
            for function in list(own):
                function.clear_cache()
            gc.collect()
            if mappings() > (self._held + allowed) / 2:
                jax.clear_caches()
                gc.collect()
                self._held = mappings()


@contextlib.contextmanager
def watched() -> Iterator[None]:
    """For the length of a call from Python. Under a caller's `jit`, what gets compiled is the caller's own affair."""
    if (watch := _watch()) is None or is_tracing():
        yield
        return
    listener = functools.partial(watch)  # of this block alone, since blocks can overlap
    jax.monitoring.register_event_duration_secs_listener(listener)
    try:
        yield
    finally:
        jax.monitoring.unregister_event_duration_listener(listener)


@functools.cache
def _watch() -> Watch | None:
    """None on a system that sets no such limit."""
    return Watch(int(LIMIT.read_text()) if os.access(LIMIT, os.R_OK) else USUAL_LIMIT) if MAPS.exists() else None
