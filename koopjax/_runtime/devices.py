"""Finding and naming the devices on which realizations run."""

import os
from dataclasses import dataclass
from typing import TypeAlias

import jax

from .._errors import InputError, check_choice
from . import hosts
from .slurm import visible_gpus

Device: TypeAlias = jax.Device  # type: ignore[valid-type]

_INSTALL = (
    'Run pip install --upgrade "jax[cuda13]" (the `cuda13` extra of koopjax), or "jax[cuda12]" (the `cuda` '
    "extra) if the driver is older than 580."
)


@dataclass(frozen=True)
class RemoteDevice:
    """Stands for a device of another process that the command has linked to, which JAX does not know of.

    Attributes:
        platform: "cpu" or "gpu".
        device_kind: The name of its model.
    """

    platform: str
    device_kind: str


def core_count() -> int:
    """Return the number of CPU cores that this process may use."""
    return len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count() or 1


def _start_devices(device: str) -> tuple[Device, ...]:
    try:
        return tuple(jax.devices(None if device == "auto" else device))
    # JAX fails an assertion if JAX_PLATFORMS names only CUDA and the machine has no GPU.
    except (RuntimeError, AssertionError) as error:
        if device == "gpu":
            raise InputError(
                f"A GPU was asked for, but JAX finds none. {_INSTALL} With no NVIDIA GPU, use --device cpu."
            ) from error
        cause = str(error) or "it finds none of the platforms that it may use."
        raise InputError(f"JAX cannot start its devices: {cause} Check JAX_PLATFORMS.") from error


def find_devices(device: str) -> tuple[Device, ...]:
    """Return every device of one kind, on all hosts. `device` is "cpu", "gpu", or "auto" for the best.

    In a run on several hosts, all of them must call this.
    """
    check_choice("device", device, ("auto", "cpu", "gpu"))
    found = _start_devices(device)
    if hosts.count() == jax.process_count():
        return found  # JAX knows of all the devices.
    own = f"{len(found)} × {found[0].platform}"
    everyone = [message.decode(errors="replace") for message in hosts.gather(own.encode())]
    for index, other in enumerate(everyone):
        if other != everyone[0]:
            raise InputError(
                f"The processes have different devices: {everyone[0]} on process 0, and {other} on process "
                f"{index}. Give each the same number and kind, for example with CUDA_VISIBLE_DEVICES."
            )
    remote = RemoteDevice(found[0].platform, found[0].device_kind)
    return found + (remote,) * (len(found) * (hosts.count() - 1))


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
    real = [device for device in devices if not isinstance(device, RemoteDevice)]
    return [device for device in real if device.process_index == jax.process_index()]


def describe(devices: tuple[Device, ...]) -> str:
    """Return a name such as "8 × NVIDIA A100 on 2 hosts"."""
    how_many = f"{len(devices)} × " if len(devices) > 1 else ""
    where = f" on {hosts.count()} hosts" if hosts.count() > 1 else ""
    return how_many + devices[0].device_kind + where
