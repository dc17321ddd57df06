"""Finds and loads the compiled kernels that suit this processor."""

import ctypes
import functools
import os
from pathlib import Path
from typing import Any, NamedTuple

import jax

from jaxcomp.support import plugins

FOLDER = Path(__file__).parent
SWITCH = "JAXCOMP_NATIVE"
TARGET = "jaxcomp_kernel"
VERSION = 4  # of the kernels' arguments, as in `cpp/handler.h`


class Library(NamedTuple):
    file: Path | None
    description: str


@functools.cache
def load() -> Library:
    """Registers the kernels with XLA, once. Without them everything still runs, on pure JAX."""
    plugins.warn_of_stranded()
    setting = os.environ.get(SWITCH) or "1"
    if setting not in ("0", "1", "portable"):
        raise ValueError(f"{SWITCH} is {setting!r}. Set it to 0 for pure JAX, to 1 or nothing, or to portable.")
    if setting == "0":
        return Library(None, f"pure JAX ({SWITCH}=0)")
    portable, avx2 = (next(FOLDER.glob(f"_{name}.*so"), None) for name in ("portable", "avx2"))
    if portable is None:
        return Library(None, "pure JAX (the C++ kernels were not built: install again with a C++17 compiler)")
    try:
        # Until its backend runs, JAX only queues a library, and one that XLA then refuses breaks the backend.
        jax.local_devices(backend="cpu")
    except RuntimeError as error:
        return Library(None, f"pure JAX (there is no CPU backend: {error})")
    try:
        is_wide = avx2 is not None and setting == "1" and ctypes.CDLL(str(portable)).jaxcomp_has_avx2()
        file = avx2 if avx2 and is_wide else portable
        jax.ffi.register_ffi_target(TARGET, jax.ffi.pycapsule(ctypes.CDLL(str(file))[TARGET]), platform="cpu")
        if ctypes.CDLL(str(file)).jaxcomp_version() != VERSION:
            raise OSError("they were built from other sources")
    except (OSError, AttributeError, jax.errors.JaxRuntimeError) as error:
        return Library(None, f"pure JAX (the C++ kernels did not load, so install jaxcomp again: {error})")
    return Library(file, f"native ({'AVX2' if is_wide else 'portable'})")


def is_loaded() -> bool:
    return load().file is not None


@functools.cache
def function(name: str) -> Any:
    """One that Python calls itself. The library must have loaded."""
    return ctypes.CDLL(str(load().file))[f"jaxcomp_{name}"]


def kernel_path() -> str:
    """Which code does the per-entry work: "native (…)", or "pure JAX (…)" with the reason.

    To turn the native kernels off, set the environment variable `JAXCOMP_NATIVE=0` before the first call.
    """
    if (backend := jax.default_backend()) != "cpu":
        return f"pure JAX (on a {backend.upper()})"
    return load().description
