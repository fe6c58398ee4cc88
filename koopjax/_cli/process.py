"""Settings of the whole process, which only the command line may change: cache, hosts and signals."""

import os
import signal
from contextlib import suppress
from types import FrameType
from typing import Any

from .._errors import InputError, check_whole
from .._runtime.cache import enable_cache
from .._runtime.slurm import local_device_ids

_HEARTBEAT_SECONDS = 30
_JAX_WORDS_FOR_FALSE = ("n", "no", "f", "false", "off", "0")


class Stopped(KeyboardInterrupt):
    """A signal asked the run to end. `args[0]` is its number."""


def stop_on_signals() -> None:
    numbers = signal.SIGINT, signal.SIGTERM

    def stop(number: int, _: FrameType | None) -> None:
        # A second signal ends the process at once; writes are atomic, so that loses nothing saved.
        for each in numbers:
            signal.signal(each, signal.SIG_DFL)
        raise Stopped(number)

    for number in numbers:
        signal.signal(number, stop)


def use_compilation_cache() -> None:
    """Keep compiled programs for the next command. Call this before JAX is imported.

    The variables that move JAX's own cache, or turn it off, do the same for this one, which replaces it.
    If the folder is unusable or open to other users, the command runs without a cache.
    """
    wanted = os.environ.get("JAX_ENABLE_COMPILATION_CACHE", "").lower() not in _JAX_WORDS_FOR_FALSE
    os.environ["JAX_ENABLE_COMPILATION_CACHE"] = "false"
    folder = os.environ.get("JAX_COMPILATION_CACHE_DIR")
    if folder and "://" in folder:  # JAX takes addresses in the cloud, and this cache does not.
        folder = None
    if wanted and folder != "":
        with suppress(InputError):
            enable_cache(folder)


def hosts_wanted(
    coordinator: str | None = None, processes: Any = None, process_id: Any = None
) -> dict | None:
    """The arguments of `jax.distributed.initialize`, or None for a single process."""
    given = coordinator, processes, process_id
    if processes == 1:
        return None
    # A batch script has SLURM_NTASKS too, but only the tasks of `srun` have a step.
    if "SLURM_STEP_NODELIST" in os.environ and given[1:] == (None, None):
        if os.environ.get("SLURM_NTASKS", "1") == "1":
            return None
        return {"coordinator_address": coordinator, "local_device_ids": local_device_ids(os.environ)}
    if given == (None, None, None):
        return None
    if coordinator is None or None in given:
        raise InputError("Several processes need all of --coordinator, --processes and --process-id.")
    host, _, port = coordinator.rpartition(":")
    if not host or not port.isdecimal() or not 0 < int(port) < 2**16:
        raise InputError(f"--coordinator must be HOST:PORT, such as node1:7733, not {coordinator!r}.")
    processes = check_whole("--processes", processes, 1, 10**6)
    return {
        "coordinator_address": coordinator,
        # JAX would listen on every interface.
        "coordinator_bind_address": coordinator,
        "num_processes": processes,
        "process_id": check_whole("--process-id", process_id, 0, processes - 1),
        "cluster_detection_method": "deactivate",
    }


def join_hosts(arguments: dict[str, Any]) -> bool:
    """Connect to the other processes. True for the one that prints and writes."""
    import jax

    # That service takes SIGTERM for itself.
    jax.config.update("jax_enable_preemption_service", False)
    # Under JAX 0.12, processes that start from a filled cache hang in their first exchange.
    jax.config.update("jax_enable_compilation_cache", False)
    jax.distributed.initialize(**arguments, heartbeat_timeout_seconds=_HEARTBEAT_SECONDS)
    return jax.process_index() == 0


def leave_hosts() -> None:
    import jax

    jax.distributed.shutdown()
