"""Keeps what the commands compile in the user's cache folder."""

import contextlib
import os
from collections.abc import Iterator

from jaxcomp.support import cache

MOST_BYTES = 200_000_000
OWN = "jaxcomp-compiled"  # JAX cannot prune a folder that was filled without a limit, so nothing else may share it


@contextlib.contextmanager
def caching() -> Iterator[None]:
    """Does nothing if `JAXCOMP_CACHE` is 0 or the folder cannot be made. A cache that the user gave JAX stays."""
    # For all that it loads, jaxlib 0.9 logs an error that mistakes a tuning hint for a missing processor feature.
    os.environ.setdefault("TF_CPP_MIN_LOG_LEVEL", "3")
    import jax

    if (folder := cache.folder(OWN)) is None:
        yield
        return
    settings = {
        "jax_compilation_cache_dir": str(folder),
        "jax_compilation_cache_max_size": MOST_BYTES,
        "jax_persistent_cache_min_compile_time_secs": 0,
    }
    before = {name: getattr(jax.config, name) for name in settings}
    try:
        for name in settings if before["jax_compilation_cache_dir"] is None else ():
            jax.config.update(name, settings[name])
        yield
    finally:
        for name, value in before.items():
            jax.config.update(name, value)
