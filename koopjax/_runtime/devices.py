"""Where realizations run, and how much memory they may take."""

import hashlib
import os
import re
from collections.abc import Callable
from pathlib import Path
from typing import Any

import jax
import numpy as np

from .._errors import InputError, check_between, check_choice
from .slurm import visible_gpus

_INSTALL = (
    'Run pip install --upgrade "jax[cuda13]" (the `cuda13` extra of koopjax), or "jax[cuda12]" (the `cuda` '
    "extra) if the driver is older than 580."
)
_UNITS = {
    "": 1,
    "k": 10**3,
    "m": 10**6,
    "g": 10**9,
    "t": 10**12,
    "ki": 2**10,
    "mi": 2**20,
    "gi": 2**30,
    "ti": 2**40,
}
_ASSUMED_MEMORY = 8 * 2**30


def find_devices(device: str) -> tuple[Any, ...]:
    """Every device of one kind, on all hosts."""
    check_choice("device", device, ("auto", "cpu", "gpu"))
    try:
        return tuple(jax.devices(None if device == "auto" else device))
    except RuntimeError as error:
        if device != "gpu":
            raise InputError(f"JAX cannot start its devices: {error} Check JAX_PLATFORMS.") from error
        raise InputError(
            f"A GPU was asked for, but JAX finds none. {_INSTALL} With no NVIDIA GPU, use --device cpu."
        ) from error


def idle_gpu_warnings(device: str, devices: tuple[Any, ...]) -> list[str]:
    """Say so when a run fell back to the CPU, and nobody asked for that."""
    asked = device == "cpu" or jax.config.jax_platforms == "cpu"  # type: ignore[attr-defined]
    if asked or devices[0].platform != "cpu" or not visible_gpus(os.environ):
        return []
    return [f"This machine has an NVIDIA GPU that JAX cannot use, so the CPU did the work. {_INSTALL}"]


def platform_of(devices: tuple[Any, ...]) -> str:
    """Which program they run. The tests and the GPU model replace this, to give a CPU the GPU's program."""
    return devices[0].platform


def local(devices: tuple[Any, ...]) -> list[Any]:
    return [device for device in devices if device.process_index == jax.process_index()]


def describe(devices: tuple[Any, ...]) -> str:
    hosts = f" on {jax.process_count()} hosts" if jax.process_count() > 1 else ""
    return (f"{len(devices)} × " if len(devices) > 1 else "") + devices[0].device_kind + hosts


def _host_memory() -> int:
    total = (
        os.sysconf("SC_PAGE_SIZE") * os.sysconf("SC_PHYS_PAGES")
        if hasattr(os, "sysconf")
        else _ASSUMED_MEMORY
    )
    try:
        return min(total, int(Path("/sys/fs/cgroup/memory.max").read_text()))
    except (OSError, ValueError):
        return total


def memory_budget(memory: int | str | None, device: Any) -> int:
    """Bytes, from a number or text such as "2GB". The default is half of what the device has."""
    if memory is None:
        return int((device.memory_stats() or {}).get("bytes_limit") or _host_memory()) // 2
    if not isinstance(memory, str):
        return int(check_between("memory", memory, 0))
    found = re.fullmatch(r"\s*(\d+\.?\d*)\s*([kmgt]i?)?b?\s*", memory.lower())
    if not found:
        raise InputError(f"memory must be a size such as 500MB or 2GiB, not {memory!r}.")
    return int(float(found[1]) * _UNITS[found[2] or ""])


def from_leader(produce: Callable[[], bytes]) -> bytes:
    """What `produce` gives on the first process, on every process. A refusal reaches all of them too."""
    if jax.process_count() == 1:
        return produce()
    from jax.experimental.multihost_utils import broadcast_one_to_all

    message = b""
    if jax.process_index() == 0:
        try:
            message = b"+" + produce()
        except InputError as error:
            message = b"-" + str(error).encode()
    size = int(broadcast_one_to_all(np.int32(len(message))))
    message = np.asarray(
        broadcast_one_to_all(np.frombuffer(message.ljust(size), np.uint8)), np.uint8
    ).tobytes()
    if message.startswith(b"-"):
        raise InputError(message[1:].decode())
    return message[1:]


def all_agree(mine: bytes) -> bool:
    """Whether every process has these bytes. All get the same answer."""
    if jax.process_count() == 1:
        return True
    from jax.experimental.multihost_utils import process_allgather

    digests = process_allgather(np.frombuffer(hashlib.sha256(mine).digest(), np.uint8))
    return bool((digests == digests[0]).all())
