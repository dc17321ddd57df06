"""Work in the background, and on one thread of NumPy's BLAS."""

import contextlib
import functools
import threading
from collections.abc import Callable, Iterator
from concurrent.futures import Future
from typing import Any, TypeVar

import threadpoolctl

Result = TypeVar("Result")
_LOCK = threading.Lock()
_LIMITS: list[Any] = []


def in_background(work: Callable[[], Result], name: str) -> Future[Result]:
    """Runs the work in a thread of its own, or in this one if Python will start no more.

    The standard pools refuse all work once the main thread has ended.
    """
    future: Future[Result] = Future()

    def run() -> None:
        try:
            future.set_result(work())
        except BaseException as error:
            future.set_exception(error)

    try:
        # Even a daemon's work is waited for: a process that ends while XLA compiles crashes.
        threading.Thread(target=run, name=name, daemon=False).start()
    except RuntimeError:
        run()
    return future


@contextlib.contextmanager
def one_blas_thread() -> Iterator[None]:
    """On small or thin matrices its threads wait for each other, and afterwards they spin on the cores that XLA needs.

    The limit is the whole process's, so the first caller sets it and the last one lifts it.
    """
    with _LOCK:
        _LIMITS.append(_LIMITS[0] if _LIMITS else _blas().limit(limits=1, user_api="blas"))
    try:
        yield
    finally:
        with _LOCK:
            limit = _LIMITS.pop()
            if not _LIMITS:
                limit.restore_original_limits()


@functools.cache
def _blas() -> threadpoolctl.ThreadpoolController:
    """Finding the libraries takes longer than a small solve does."""
    return threadpoolctl.ThreadpoolController()
