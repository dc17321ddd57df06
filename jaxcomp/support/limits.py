"""Refuses at once what cannot fit in memory, where running out would take minutes or end the process."""

import contextlib
import functools
import math

import jax

from jaxcomp.support import checks
from jaxcomp.support.host_memory import host_memory


@functools.cache
def _of_machine() -> float:
    return host_memory() or math.inf


def of_host() -> float:
    """In bytes, within `ulimit -v` and `-d`."""
    limits = [_of_machine()]
    with contextlib.suppress(ImportError):  # on Windows
        import resource

        limits += [resource.getrlimit(kind)[0] for kind in (resource.RLIMIT_AS, resource.RLIMIT_DATA)]
    return min(limit for limit in limits if limit > 0)


def of_device() -> float:
    if jax.default_backend() == "cpu":
        return of_host()
    return (jax.local_devices()[0].memory_stats() or {}).get("bytes_limit", math.inf)


def check_shape(shape: tuple[int, int]) -> None:
    """Laying entries out holds several numbers for each row and column."""
    checks.fits_in_memory(
        f"The rows and columns of a {shape[0]:,} × {shape[1]:,} matrix",
        32 * sum(shape),
        "If most have no entries, number those that do from 0, with numpy.unique(labels, return_inverse=True).",
        of_host(),
    )
