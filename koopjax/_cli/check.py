"""`koopjax check`: a block of text that says whether this machine's device is right, and how fast."""

import platform
from functools import partial
from importlib.metadata import version
from typing import Any

from .._runtime.devices import core_count
from .._operator.device_check import CASES, Finding, check_case, check_qr
from .._runtime import devices
from .._text import printable

_ROW = "{:<22}{:>9}{:>13}{:>12}  {}"


def _row(name: str, finding: Finding) -> str:
    differences = ("" if each is None else f"{each:.0e}" for each in (finding.operator, finding.eigenvalues))
    rate = f"{float(f'{finding.rate:.2g}'):,.0f}"
    return _ROW.format(name, *differences, rate, "ok" if finding.passed else "DIFFERS")


def run(flags: dict[str, Any]) -> int:
    device = flags.get("device", "auto")
    found = devices.find_devices(device)
    packages = ", ".join(f"{name} {version(name)}" for name in ("koopjax", "jax", "jaxlib", "numpy"))
    backend = " ".join(found[0].client.platform_version.split())
    print(f"{packages}\nPython {platform.python_version()} on {platform.system()} {platform.machine()}")
    print(printable(f"Device: {len(found)} × {found[0].device_kind} ({backend}); {core_count()} CPU cores"))
    for warning in devices.idle_gpu_warnings(device, found):
        print(f"Warning: {warning}")
    print("\nLargest difference from the CPU with LAPACK, in units of the spread, and speed:\n")
    print(_ROW.format("", "K", "eigenvalues", "a second", "").rstrip(), flush=True)

    checks = {name: partial(check_case, case, device) for name, case in CASES.items()}
    passed = True
    for name, check in (checks | {"QR solver, p = 8": partial(check_qr, found[0])}).items():
        finding = check()
        passed &= finding.passed
        print(_row(name, finding), flush=True)
    print(
        "\nAll agree." if passed else "\nThis device gives other numbers. Do not use it; report this block."
    )
    return 0 if passed else 1
