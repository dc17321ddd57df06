"""Runs the CUDA back end on the CPU. Only the driver and the compiler are stand-ins: all else is what a GPU gets."""

import contextlib
import ctypes
import functools
import hashlib
import os
import subprocess
import tempfile
from pathlib import Path
from unittest import mock

import jax
from jax._src.interpreters import mlir

from jaxcomp.backend.cuda import compiler, driver

HERE = Path(__file__).parent
# Processes that a test starts share what it has built.
BUILT = Path(os.environ.get("EMULATOR_FOLDER") or (_folder := tempfile.TemporaryDirectory()).name)
SANITIZER = ["-fsanitize=address", "--param=asan-stack=0"] if "libasan" in os.environ.get("LD_PRELOAD", "") else []


@contextlib.contextmanager
def lowered_as_for(platform):
    """The CPU is given the code that the library would give to another device."""
    theirs = mlir._lowerings | mlir._platform_specific_lowerings[platform]
    ours = {primitive: rule for primitive, rule in theirs.items() if primitive.name.startswith("jaxcomp_")}
    with mock.patch.dict(mlir._platform_specific_lowerings["cpu"], ours):
        jax.clear_caches()
        try:
            yield
        finally:
            jax.clear_caches()


def built(source, *flags):
    texts = [file.read_bytes() for file in (*sorted(HERE.glob("d*.[ch]*")), *sorted(compiler.SOURCES.iterdir()))]
    path = BUILT / f"{hashlib.sha256(repr((source, flags, texts)).encode()).hexdigest()}.so"
    if not path.exists():
        options = ["-std=c++17", "-O1", "-shared", "-fPIC", "-w", "-fcf-protection=none", *flags, "-xc++", source]
        subprocess.run(["g++", *options, "-o", path], check=True, env=os.environ | {"LD_PRELOAD": ""})
    return path


@functools.cache
def library():
    folders = "-isystem", jax.ffi.include_dir(), "-I", compiler.SOURCES.parent
    found = ctypes.CDLL(built(HERE / "driver.cc", *folders), ctypes.RTLD_GLOBAL)
    jax.devices()
    jax.ffi.register_ffi_target(driver.TARGET, jax.ffi.pycapsule(found[driver.TARGET]), platform="cpu")
    return found


def image(program, architecture):
    flags = "-include", HERE / "device.h", *program.options, *SANITIZER
    return bytes(built(compiler.SOURCES / f"{program.source}.cu", *flags))


def set_device(**settings):
    for name, value in settings.items():
        ctypes.c_int.in_dll(library(), name).value = value


@contextlib.contextmanager
def emulated(capability=90, shared_bytes=232_448):
    """By default the device has an H100's limits."""
    set_device(capability=capability, shared_bytes=shared_bytes, begins_backwards=0)
    with (
        mock.patch.multiple(driver, cuda=library, launcher=library, ordinals=lambda: [0]),
        mock.patch.object(compiler, "image", image),
        mock.patch.dict(os.environ, {driver.SWITCH: "1"}),
        lowered_as_for("cuda"),
    ):
        try:
            yield
        finally:
            driver._devices.cache_clear()
            driver.load.cache_clear()
