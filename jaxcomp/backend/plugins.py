"""Notices a CUDA plugin that an install has left behind. JAX would fall back to the CPU."""

import importlib.metadata
import re
import warnings

import jaxlib

PLUGINS = {"jax-cuda12-plugin": "cuda12", "jax-cuda13-plugin": "cuda13"}


def warn_of_stranded() -> None:
    for name, extra in PLUGINS.items():
        try:
            version = importlib.metadata.version(name)
        except importlib.metadata.PackageNotFoundError:
            continue
        if _release(version) != _release(jaxlib.__version__):
            warnings.warn(
                f"{name} {version} does not match jaxlib {jaxlib.__version__}, so JAX cannot use your GPU. Installing "
                "jaxcomp steps back from JAX 0.10, which can deadlock on a CPU. Install it again with the extra "
                f"[{extra}], which brings the plugin into step.",
                stacklevel=2,
            )


def _release(version: str) -> list[int]:
    """Like jaxlib, it ignores what follows the numbers, such as ".post1" or a date."""
    return [*map(int, re.findall(r"\d+", re.split(r"[^\d.]", version)[0]))]
