"""Builds the C++ kernels where there is a compiler. Without one the install goes on, and runs on pure JAX."""

import importlib.util
import platform
import sysconfig
from pathlib import Path

from setuptools import Extension, setup

SOURCES = "jaxcomp/backend/cpu/cpp"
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


def kernels(name: str, flags: list[str]) -> Extension:
    """A plain shared library that uses nothing of Python's, so one build serves every version."""
    xla_headers = Path(importlib.util.find_spec("jaxlib").origin).parent / "include"
    return Extension(
        f"jaxcomp.backend.cpu._{name}",
        [f"{SOURCES}/{name}.cc"],
        depends=sorted(map(str, Path(SOURCES).glob("*.h"))),
        extra_compile_args=[*FLAGS, *flags, "-isystem", str(xla_headers)],
        optional=True,
        py_limited_api=IS_STABLE,
    )


setup(
    ext_modules=[] if platform.system() == "Windows" else [kernels(*variant) for variant in VARIANTS.items()],
    options={"build_ext": {"parallel": len(VARIANTS)}, "bdist_wheel": {"py_limited_api": IS_STABLE and "cp311"}},
)
