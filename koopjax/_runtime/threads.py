"""Keeping BLAS to one thread while a run has every core busy."""

import threading
from collections.abc import Iterator
from contextlib import ExitStack, contextmanager
from functools import cache

from threadpoolctl import ThreadpoolController

_lock, _limits = threading.Lock(), ExitStack()
_runs = 0


@cache
def _libraries() -> ThreadpoolController:
    import scipy.linalg.cython_lapack  # noqa: F401  (the library that JAX calls must be loaded to be found)

    return ThreadpoolController()


@contextmanager
def single_threaded_blas() -> Iterator[None]:
    """Its threads spin while they wait for a busy core, which makes a small solve many times slower.

    The limit is process-wide, so the last of several concurrent runs lifts it.
    """
    global _runs
    with _lock:
        if not _runs:
            _limits.enter_context(_libraries().limit(limits=1, user_api="blas"))
        _runs += 1
    try:
        yield
    finally:
        with _lock:
            _runs -= 1
            if not _runs:
                _limits.close()
