"""Settings and fixtures that all tests share."""

import gc
import os
from pathlib import Path

import pytest
import shape_checks
from threadpoolctl import threadpool_limits

from koopjax._examples import simulate
from koopjax._runtime import optimization

shape_checks.install()
gc.set_threshold(200_000)  # as the command does: tracing makes many objects and little garbage


def pytest_configure(config):
    """Turn on JAX's disk cache, since compiling takes most of the time and many tests share a graph.

    The package's own cache stays off. It trusts the source files, and tests replace parts of the code.
    """
    if hasattr(config, "cache"):
        os.environ.setdefault("JAX_COMPILATION_CACHE_DIR", str(config.cache.mkdir("jax")))
        # With a size, JAX also locks the folder, which the workers share.
        os.environ.setdefault("JAX_COMPILATION_CACHE_MAX_SIZE", str(2**29))
        os.environ.setdefault("JAX_PERSISTENT_CACHE_MIN_COMPILE_TIME_SECS", "0.1")


@pytest.fixture(scope="session", autouse=True)
def small_runs_are_not_optimized():
    """A test runs a program once or twice, so a second lost in running is repaid by two in compiling."""
    optimization.set_brief_work(optimization.BriefWork(single=1e9, chunks=3e8))


@pytest.fixture
def optimized(monkeypatch):
    """Compile as for a user. Tests need this to compare a short run with a long one to the last digits."""
    monkeypatch.setattr(optimization, "_limits", optimization.REPEATED_CALLS)


@pytest.fixture(scope="session", autouse=True)
def one_blas_thread():
    """The workers have the cores busy already."""
    with threadpool_limits(1):
        yield


@pytest.fixture(scope="session")
def recordings():
    """The folder of public recordings, which are not part of the repository."""
    folder = os.environ.get("KOOPJAX_TEST_DATA")
    if not folder:
        pytest.skip("KOOPJAX_TEST_DATA does not name the folder of public recordings")
    return Path(folder)


@pytest.fixture(scope="session")
def three_bus():
    return simulate.three_bus()


@pytest.fixture(scope="session")
def isone(recordings):
    """Ambient voltage magnitudes: 22 channels near 205 kV that move together."""
    import koopjax

    return koopjax.read(recordings / "isone" / "voltage.csv", window="0:50")


@pytest.fixture(scope="session")
def environment(tmp_path_factory):
    """For child processes: one compilation cache for all of them, and no cluster."""
    kept = {name: value for name, value in os.environ.items() if not name.startswith(("SLURM", "JAX_"))}
    return kept | {"XDG_CACHE_HOME": str(tmp_path_factory.mktemp("cache"))}
