"""Finds and loads the compiled kernels that suit this processor."""

import ctypes
import functools
import os
from pathlib import Path
from typing import NamedTuple

import jax

from jaxcomp.backend import plugins

FOLDER = Path(__file__).parent
SWITCH = "JAXCOMP_NATIVE"
TARGET = "jaxcomp_kernel"
VERSION = 6  # of the kernels' arguments, as in `cpp/handler.h`
BUILDS = {"portable": "portable", "avx2": "AVX2", "avx512": "AVX-512"}  # from narrow to wide


class Library(NamedTuple):
    file: Path | None
    description: str


@functools.cache
def load() -> Library:
    """Registers the kernels with XLA, once. Without them everything still runs, on pure JAX."""
    plugins.warn_of_stranded()
    setting = os.environ.get(SWITCH) or "1"
    if setting not in ("0", "1", *BUILDS):
        choices = f"to 0 for pure JAX, to 1 or nothing, or to the widest build to use: {', '.join(BUILDS)}"
        raise ValueError(f"{SWITCH} is {setting!r}. Set it {choices}.")
    if setting == "0":
        return Library(None, f"pure JAX ({SWITCH}=0)")
    files = {name: file for name in BUILDS for file in FOLDER.glob(f"_{name}.*so")}
    if "portable" not in files:
        return Library(None, "pure JAX (the C++ kernels were not built: install again with a C++17 compiler)")
    try:
        # Until its backend runs, JAX only queues a library, and one that XLA then refuses breaks the backend.
        jax.local_devices(backend="cpu")
    except RuntimeError as error:
        return Library(None, f"pure JAX (there is no CPU backend: {error})")
    try:
        allowed = [*BUILDS] if setting == "1" else [*BUILDS][: [*BUILDS].index(setting) + 1]
        if len(files) > 1:
            allowed = allowed[: ctypes.CDLL(str(files["portable"])).jaxcomp_widest_build() + 1]
        name = next(name for name in reversed(allowed) if name in files)
        file = files[name]
        jax.ffi.register_ffi_target(TARGET, jax.ffi.pycapsule(ctypes.CDLL(str(file))[TARGET]), platform="cpu")
        if ctypes.CDLL(str(file)).jaxcomp_version() != VERSION:
            raise OSError("they were built from other sources")
    except (OSError, AttributeError, jax.errors.JaxRuntimeError) as error:
        return Library(None, f"pure JAX (the C++ kernels did not load, so install jaxcomp again: {error})")
    return Library(file, f"native ({BUILDS[name]})")


def is_loaded() -> bool:
    return load().file is not None
