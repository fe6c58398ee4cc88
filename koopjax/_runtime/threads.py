"""Keeping BLAS to one thread while a run has every core busy."""

import threading
from collections.abc import Iterator
from contextlib import ExitStack, contextmanager
from functools import cache

from threadpoolctl import ThreadpoolController

_lock = threading.Lock()
_limit = ExitStack()
_runs_in_progress = 0


@cache
def _loaded_libraries() -> ThreadpoolController:
    # JAX calls SciPy's BLAS, which must be loaded before it can be found.
    import scipy.linalg.cython_lapack  # noqa: F401

    return ThreadpoolController()


@contextmanager
def single_threaded_blas() -> Iterator[None]:
    """Limit BLAS to one thread within the block.

    Its threads spin while they wait for a busy core, which makes a small solve many times slower. The limit
    holds for the whole process, so when runs overlap, the first sets it and the last lifts it.
    """
    global _runs_in_progress
    with _lock:
        if not _runs_in_progress:
            _limit.enter_context(_loaded_libraries().limit(limits=1, user_api="blas"))
        _runs_in_progress += 1
    try:
        yield
    finally:
        with _lock:
            _runs_in_progress -= 1
            if not _runs_in_progress:
                _limit.close()
