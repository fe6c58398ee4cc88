"""Finding and naming the devices on which realizations run."""

import os
from typing import TypeAlias

import jax

from .._errors import InputError, check_choice
from . import hosts
from .hosts import all_agree, from_leader  # noqa: F401
from .memory import memory_budget  # noqa: F401
from .slurm import visible_gpus

Device: TypeAlias = jax.Device  # type: ignore[valid-type]

_INSTALL = (
    'Run pip install --upgrade "jax[cuda13]" (the `cuda13` extra of koopjax), or "jax[cuda12]" (the `cuda` '
    "extra) if the driver is older than 580."
)


def core_count() -> int:
    """Return the number of CPU cores that this process may use."""
    return len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count() or 1


def find_devices(device: str) -> tuple[Device, ...]:
    """Return every device of one kind, on all hosts. `device` is "cpu", "gpu", or "auto" for the best."""
    check_choice("device", device, ("auto", "cpu", "gpu"))
    try:
        return tuple(jax.devices(None if device == "auto" else device))
    except RuntimeError as error:
        if device != "gpu":
            raise InputError(f"JAX cannot start its devices: {error} Check JAX_PLATFORMS.") from error
        raise InputError(
            f"A GPU was asked for, but JAX finds none. {_INSTALL} With no NVIDIA GPU, use --device cpu."
        ) from error


def default_device() -> Device:
    """Return the device of this process on which JAX computes unless it is told otherwise."""
    chosen = jax.config.jax_default_device  # type: ignore[attr-defined]
    if chosen is None or isinstance(chosen, str):
        return jax.local_devices(backend=chosen)[0]
    return chosen


def host_device() -> Device:
    """Return the device for small work whose result the host needs.

    That is the CPU, unless JAX was started without one, as it is under `JAX_PLATFORMS=cuda`.
    """
    try:
        return jax.local_devices(backend="cpu")[0]
    except RuntimeError:
        return default_device()


def idle_gpu_warnings(device: str, devices: tuple[Device, ...]) -> list[str]:
    """Return a warning if the run fell back to the CPU beside a GPU, and nobody asked for that."""
    cpu_was_asked_for = device == "cpu" or jax.config.jax_platforms == "cpu"  # type: ignore[attr-defined]
    if cpu_was_asked_for or devices[0].platform != "cpu" or not visible_gpus(os.environ):
        return []
    return [f"This machine has an NVIDIA GPU that JAX cannot use, so the CPU did the work. {_INSTALL}"]


def platform_of(devices: tuple[Device, ...]) -> str:
    """Return the platform whose variant of a program the devices run.

    The tests and the GPU model replace this function, to give a CPU the program of a GPU.
    """
    return devices[0].platform


def local(devices: tuple[Device, ...]) -> list[Device]:
    """Return those of the devices that belong to this process."""
    return [device for device in devices if device.process_index == hosts.index()]


def describe(devices: tuple[Device, ...]) -> str:
    """Return a name such as "8 × NVIDIA A100 on 2 hosts"."""
    how_many = f"{len(devices)} × " if len(devices) > 1 else ""
    where = f" on {hosts.count()} hosts" if hosts.count() > 1 else ""
    return how_many + devices[0].device_kind + where
