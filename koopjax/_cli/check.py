"""`koopjax check`: a block of text that says whether this machine's device is right, and how fast."""

import platform
from collections.abc import Mapping
from functools import partial
from importlib.metadata import version

import jax

from .. import __version__
from .._errors import InputError
from .._operator.device_check import CASES, Finding, check_case, check_qr
from .._runtime import devices
from .._runtime.devices import Device
from .._text import printable

_QR_CASE = "QR solver, p = 8"
_COLUMNS = "{:>9}{:>13}{:>15}  {}"


def _devices_to_check(device: str) -> tuple[Device, ...]:
    """Start JAX with a CPU for the reference, also if `JAX_PLATFORMS` leaves it out, and find the devices."""
    allowed = jax.config.jax_platforms  # type: ignore[attr-defined]
    if not allowed or "cpu" in allowed.split(","):
        return devices.find_devices(device)
    jax.config.update("jax_platforms", f"{allowed},cpu")  # The first stays the default.
    found = devices.find_devices(device)
    if device == "auto" and found[0].platform == "cpu":
        raise InputError(f"JAX finds no device for JAX_PLATFORMS={allowed}. Unset it to check the CPU.")
    return found


def _describe_machine(found: tuple[Device, ...]) -> str:
    libraries = ", ".join(f"{name} {version(name)}" for name in ("jax", "jaxlib", "numpy"))
    backend = " ".join(found[0].client.platform_version.split())
    return (
        f"koopjax {__version__}, {libraries}\n"
        f"Python {platform.python_version()} on {platform.system()} {platform.machine()}\n"
        f"Device: {len(found)} × {found[0].device_kind} ({backend}); {devices.core_count()} CPU cores"
    )


def _cells(finding: Finding) -> str:
    differences = ["" if each is None else f"{each:.0e}" for each in (finding.operator, finding.eigenvalues)]
    rounded_rate = float(f"{finding.rate:.2g}")
    return _COLUMNS.format(*differences, f"{rounded_rate:,.0f}", "ok" if finding.passed else "DIFFERS")


def run(flags: Mapping[str, object]) -> int:
    """Print the machine and a row for each case as it ends. Return 0 if all agree with the CPU, or else 1."""
    device = str(flags.get("device", "auto"))
    found = _devices_to_check(device)
    print(printable(_describe_machine(found)))
    for warning in devices.idle_gpu_warnings(device, found):
        print(f"Warning: {warning}")

    checks = {name: partial(check_case, case, device) for name, case in CASES.items()}
    checks[_QR_CASE] = partial(check_qr, found[0])
    width = max(map(len, checks)) + 2
    print("\nEach case draws the same noise here and on the CPU with LAPACK. The table gives the largest")
    print("difference in K and in its eigenvalues, in standard deviations, and the speed of this device.\n")
    print(" " * width + _COLUMNS.format("K", "eigenvalues", "fits a second", "").rstrip(), flush=True)
    all_passed = True
    for name, check in checks.items():
        finding = check()
        all_passed &= finding.passed
        print(name.ljust(width) + _cells(finding), flush=True)

    if all_passed:
        print("\nAll agree.")
        return 0
    print("\nThis device gives other numbers. Do not use it, and include this text in a bug report.")
    return 1
