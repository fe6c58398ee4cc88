"""Settings of the whole process, which the command may change and a library must not.

They concern signals, JAX's environment, the disk cache and the other processes of a run. Nothing here imports
JAX before it is needed, so `koopjax --help` does not wait for it.
"""

import dataclasses
import os
import signal
import sys
from contextlib import suppress
from types import FrameType

from .._errors import InputError, check_whole
from .._runtime import memory, optimization, slurm
from .._runtime.cache import enable_cache
from .._runtime.link import Cluster
from .._text import printable

_JAX_WORDS_FOR_FALSE = ("n", "no", "f", "false", "off", "0")
# Far more than any cluster gives one job. The bound only catches a mistyped number.
_MOST_PROCESSES = 10**6


class Stopped(KeyboardInterrupt):
    """A signal asked the run to end. `args[0]` is its number."""


def stop_on_signals() -> None:
    """Make Ctrl-C and SIGTERM raise `Stopped`, so that the run saves its checkpoint on the way out."""
    numbers = (signal.SIGINT, signal.SIGTERM)

    def stop(number: int, _: FrameType | None) -> None:
        # A second signal ends the process at once. Writes are atomic, so that loses nothing saved.
        for each in numbers:
            signal.signal(each, signal.SIG_DFL)
        raise Stopped(number)

    for number in numbers:
        signal.signal(number, stop)


def use_compilation_cache() -> None:
    """Keep compiled programs for the next command. Call this before JAX is imported.

    This cache replaces JAX's own, and obeys the variables that move that one or turn it off. If the folder
    is unusable or open to other users, the command runs without a cache.
    """
    wanted = os.environ.get("JAX_ENABLE_COMPILATION_CACHE", "").lower() not in _JAX_WORDS_FOR_FALSE
    os.environ["JAX_ENABLE_COMPILATION_CACHE"] = "false"
    folder = os.environ.get("JAX_COMPILATION_CACHE_DIR")
    if folder and "://" in folder:  # JAX takes addresses in the cloud, and this cache does not.
        folder = None
    if wanted and folder != "":
        with suppress(InputError):
            enable_cache(folder)


def configure_jax() -> None:
    """Set JAX up for a process that makes one analysis and ends. Call this before JAX is imported."""
    use_compilation_cache()
    optimization.set_brief_work(optimization.ONE_CALL)
    # JAX would take three quarters of each GPU at its start, whatever --memory says.
    os.environ.setdefault("XLA_PYTHON_CLIENT_PREALLOCATE", "false")
    if memory.room_under_resource_limits() is not None:
        # Arrow's own allocator reserves a gigabyte to read any file, and such a limit counts that as used.
        os.environ.setdefault("ARROW_DEFAULT_MEMORY_POOL", "system")


def _parse_coordinator(coordinator: str) -> tuple[str, int]:
    host, _, port = coordinator.rpartition(":")
    if not host or not port.isdecimal() or not 0 < int(port) < 2**16:
        raise InputError(f"--coordinator must be HOST:PORT, such as node1:7733, not {coordinator!r}.")
    return host.strip("[]"), int(port)  # An IPv6 address stands in brackets.


def _chosen_gpus() -> tuple[int, ...] | None:
    """Return the GPUs that the user has named for this process, in JAX's own variable, if any."""
    listed = os.environ.get("JAX_LOCAL_DEVICE_IDS")
    if not listed:
        return None
    if not all(entry.strip().isdecimal() for entry in listed.split(",")):
        raise InputError(f"JAX_LOCAL_DEVICE_IDS must list the numbers of GPUs, such as 0,1, not {listed!r}.")
    return tuple(map(int, listed.split(",")))


def _slurm_cluster(coordinator: str | None, device: str) -> Cluster:
    """Return the tasks of this `srun` as a cluster. A coordinator that the user names replaces SLURM's."""
    uses_gpus = device != "cpu" and os.environ.get("JAX_PLATFORMS") != "cpu"
    gpus = (_chosen_gpus() or slurm.own_gpus(os.environ)) if uses_gpus else None
    cluster = dataclasses.replace(slurm.step_cluster(os.environ), gpus=gpus)
    if coordinator := coordinator or os.environ.get("JAX_COORDINATOR_ADDRESS"):
        host, port = _parse_coordinator(coordinator)
        return dataclasses.replace(cluster, host=host, port=port, listen_everywhere=False)
    return cluster


def hosts_wanted(
    coordinator: str | None = None,
    processes: float | None = None,
    process_id: float | None = None,
    device: str = "auto",
) -> Cluster | None:
    """Return the processes that the flags or SLURM make this one part of, or None if it runs alone."""
    if processes == 1:
        return None
    if processes is None and process_id is None:
        if slurm.step_task_count(os.environ) > 1:
            return _slurm_cluster(coordinator, device)
        if coordinator is None or "SLURM_STEP_NODELIST" in os.environ:
            return None
    if coordinator is None or processes is None or process_id is None:
        raise InputError("Several processes need all of --coordinator, --processes and --process-id.")
    host, port = _parse_coordinator(coordinator)
    count = check_whole("--processes", processes, 1, _MOST_PROCESSES)
    index = check_whole("--process-id", process_id, 0, count - 1)
    return Cluster(host, port, count, index, gpus=_chosen_gpus())


def _announce(text: str) -> None:
    print(printable(f"koopjax: {text}"), file=sys.stderr, flush=True)


def join_hosts(cluster: Cluster) -> bool:
    """Connect to the other processes, and return whether this is the one that prints and writes."""
    from .._runtime import hosts

    hosts.join(cluster, _announce)
    return cluster.index == 0


def leave_hosts() -> None:
    """Disconnect from the other processes, so that they can end while the leader writes the results."""
    from .._runtime import hosts

    hosts.leave()
