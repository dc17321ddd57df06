"""The user's cache folder, which holds compiled code."""

import os
from pathlib import Path

import platformdirs

VARIABLE = "JAXCOMP_CACHE"


def folder(name: str) -> Path | None:
    """None if `JAXCOMP_CACHE` is 0, or the folder cannot be written."""
    chosen = os.environ.get(VARIABLE)
    if chosen == "0":
        return None
    path = (Path(chosen) if chosen else platformdirs.user_cache_path("jaxcomp")) / name
    try:
        path.mkdir(mode=0o700, parents=True, exist_ok=True)  # what lies there gets run
    except OSError:
        return None
    return path if os.access(path, os.W_OK) else None
