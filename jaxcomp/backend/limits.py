"""Refuses at once what cannot fit in memory, where running out would take minutes or end the process."""

import contextlib
import functools
import math
import re
from collections.abc import Iterator
from typing import Any, NamedTuple

import jax

from jaxcomp.backend import placement
from jaxcomp.backend.host_memory import host_memory, in_use
from jaxcomp.support import checks


class Cap(NamedTuple):
    limit: float
    used: float

    def room(self) -> float:
        return self.limit - self.used


@functools.cache
def _of_machine() -> float:
    return host_memory() or math.inf


def on_host() -> Cap:
    """The one with the least room, of the machine, `ulimit -v` and `ulimit -d`. Each counts in its own way."""
    limits, used = {"VmRSS": _of_machine()}, in_use()
    with contextlib.suppress(ImportError):  # on Windows
        import resource

        limits["VmSize"], limits["VmData"] = (
            resource.getrlimit(kind)[0] for kind in (resource.RLIMIT_AS, resource.RLIMIT_DATA)
        )
    caps = (Cap(limit, used.get(measure, 0)) for measure, limit in limits.items() if limit > 0)
    return min(caps, key=Cap.room)


def on_device(array: Any = None) -> Cap:
    """Where the array lives. A traced one may live on the host, so it is refused only what fits nowhere."""
    device = placement.device_of(array)
    if placement.is_cpu(device or placement.default_device()):
        return on_host()
    stats = (device or placement.default_device()).memory_stats() or {}
    cap = Cap(stats.get("bytes_limit", math.inf), stats.get("bytes_in_use", 0))
    return cap if device else max(cap, on_host(), key=Cap.room)


def members(array: Any) -> int:
    """How many arrays this one stands for, under `vmap`. An export's symbolic batch counts as one."""
    whole = array
    while hasattr(whole, "batch_dim"):
        whole = whole.val
    return whole.size // max(array.size, 1) if isinstance(whole.size, int) else 1


def check(what: str, size: float, advice: str, beside: Any = None, cap: Cap | None = None) -> None:
    """Refuses `size` more bytes, by default on the device of the array that they lie `beside`."""
    limit, used = cap or on_device(beside)
    checks.fits_in_memory(what, size, advice, limit)
    checks.fits_in_memory(f"{what}, with the {used / 2**30:.3g} GiB already in use,", size + used, advice, limit)


@contextlib.contextmanager
def guard(what: str, size: float, advice: str, beside: Any = None) -> Iterator[None]:
    """`check`, and the same refusal if the block runs out all the same: the data decide on the phases of a run."""
    check(what, size, advice, beside)
    try:
        yield
    except (jax.errors.JaxRuntimeError, MemoryError) as error:
        if not isinstance(error, MemoryError) and not re.search("RESOURCE_EXHAUSTED|Out of memory", str(error)):
            raise
        (limit, used), asked = on_device(beside), re.search(r"(\d+) bytes", str(error))
        needed = max(limit, used + (int(asked[1]) if asked else 0))
        raise ValueError(
            f"{what} would need more than {needed / 2**30:.3g} GiB, above the limit of {limit / 2**30:.3g} GiB. "
            + advice
        ) from None


def check_shape(shape: tuple[int, int]) -> None:
    """Laying entries out holds several numbers for each row and column."""
    check(
        f"The rows and columns of a {shape[0]:,} × {shape[1]:,} matrix",
        32 * sum(shape),
        "If most have no entries, number those that do from 0, with numpy.unique(labels, return_inverse=True).",
        cap=on_host(),
    )
