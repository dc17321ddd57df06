"""Builds the C++ kernels where there is a compiler. Without one the install goes on, and runs on pure JAX."""

import importlib.util
import platform
import sysconfig
from pathlib import Path

from setuptools import Extension, setup

BACKEND = "jaxcomp/backend"
FLAGS = [
    "-std=c++17",
    "-O2",
    "-g0",
    "-fvisibility=hidden",
    "-fno-math-errno",
    "-fno-strict-aliasing",
    "-ffp-contract=fast",
    "-Wno-psabi",
    "-Wno-uninitialized",
]
# Free-threaded Python has no stable interface to declare.
IS_STABLE = not sysconfig.get_config_var("Py_GIL_DISABLED")
VARIANTS: dict[str, list[str]] = {"portable": []}
if platform.machine() == "x86_64":
    VARIANTS |= {"avx2": ["-mavx2", "-mfma"], "avx512": ["-mavx512f", "-mavx512vl", "-mavx512dq", "-mfma"]}


def library(name: str, source: str, flags: list[str]) -> Extension:
    """A plain shared library that uses nothing of Python's, so one build serves every version."""
    xla_headers = Path(importlib.util.find_spec("jaxlib").origin).parent / "include"
    return Extension(
        f"jaxcomp.backend.{name}",
        [f"{BACKEND}/{source}"],
        depends=sorted(map(str, Path(BACKEND).rglob("*.h"))),
        extra_compile_args=[*FLAGS, *flags, "-isystem", str(xla_headers)],
        optional=True,
        py_limited_api=IS_STABLE,
    )


libraries = [library(f"cpu._{name}", f"cpu/cpp/{name}.cc", flags) for name, flags in VARIANTS.items()]
if platform.system() == "Linux":  # The CUDA kernels themselves are compiled when they are used.
    libraries.append(library("cuda._launcher", "cuda/launcher.cc", []))
setup(
    ext_modules=[] if platform.system() == "Windows" else libraries,
    options={"build_ext": {"parallel": len(VARIANTS)}, "bdist_wheel": {"py_limited_api": IS_STABLE and "cp311"}},
)
