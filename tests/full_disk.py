"""Writes that really fail, however the library makes them."""

import contextlib
import resource
import sys
from unittest import mock


@contextlib.contextmanager
def full_after(size):
    """No file can grow past that many bytes."""
    before = resource.getrlimit(resource.RLIMIT_FSIZE)
    with mock.patch.object(sys, "dont_write_bytecode", True):  # Python would keep a module that was cut short
        resource.setrlimit(resource.RLIMIT_FSIZE, (size, before[1]))
        try:
            yield
        finally:
            resource.setrlimit(resource.RLIMIT_FSIZE, before)
