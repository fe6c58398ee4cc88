"""Descriptions of everything that shapes a compiled program, from which the disk cache makes its keys.

A program is determined by the Python code that is traced, its static arguments, the shapes of its other
arguments, the libraries, their settings and the processor. If all of the code is this package's own, the
source files stand for it, and the key is known without tracing. Any other code, such as a user's
dictionary function, can read globals and closures that nothing here sees. It has no fingerprint.
"""

import dataclasses
import enum
import functools
import hashlib
import os
import platform
import subprocess
import sys
import time
import types
from collections.abc import Sequence
from pathlib import Path

import jax
import jaxlib
import numpy as np

from .devices import Device, core_count

_PACKAGE = __name__.partition(".")[0]
_SOURCE_FOLDER = Path(__file__).parent.parent
_IMPORT_TIME = time.time()
_CPU_INFO = Path("/proc/cpuinfo")
# The lines of /proc/cpuinfo that tell which instructions a core has, on x86, ARM, POWER and RISC-V.
_CPU_FIELDS = ("vendor_id", "model", "model name", "flags", "Features", "CPU part", "cpu", "isa")
# JAX's settings that change what a function traces to, or how that is compiled.
_JAX_SETTINGS = (
    "jax_default_matmul_precision",
    "jax_default_prng_impl",
    "jax_disable_most_optimizations",
    "jax_exec_time_optimization_effort",
    "jax_memory_fitting_effort",
    "jax_optimization_level",
    "jax_random_seed_offset",
    "jax_threefry_partitionable",
    "jax_use_shardy_partitioner",
    "jax_use_simplified_jaxpr_constants",
)
_PLAIN_TYPES = (types.NoneType, bool, int, float, complex, str, bytes, range, slice)


class NoFingerprint(Exception):
    """The source files of this package do not determine how a value behaves."""


def _own_name(definition: type | types.FunctionType) -> str:
    """Return the full name of a class or function that a module of this package defines at its top level."""
    module = definition.__module__ or ""
    if module.partition(".")[0] == _PACKAGE:
        found: object = sys.modules.get(module)
        for part in definition.__qualname__.split("."):
            found = getattr(found, part, None)
        # A closure cannot be found by its name, and a user's wrapper may have copied the name of ours.
        if found is definition:
            return f"{module}.{definition.__qualname__}"
    raise NoFingerprint


def of_value(value: object) -> str:
    """Return text that is the same, in any process, only for values that trace to the same program."""
    if type(value) in _PLAIN_TYPES or isinstance(value, np.dtype):
        return repr(value)
    if isinstance(value, np.number | np.bool_):
        return f"{value.dtype}({value.item()!r})"
    if isinstance(value, enum.Enum):
        return f"{_own_name(type(value))}({of_value(value.value)})"
    if isinstance(value, type | types.FunctionType):
        return repr(value) if value in (tuple, list, dict, types.NoneType) else _own_name(value)
    if type(value) is functools.partial:
        return f"partial{of_value((value.func, value.args, sorted(value.keywords.items())))}"
    if type(value) is frozenset:
        return f"set({sorted(map(of_value, value))})"
    if isinstance(value, tuple | list):
        return f"{of_value(type(value))}({', '.join(map(of_value, value))})"
    if dataclasses.is_dataclass(value):
        fields = [getattr(value, field.name) for field in dataclasses.fields(value)]
        return _own_name(type(value)) + of_value(fields)
    if isinstance(value, jax.tree_util.PyTreeDef):
        return f"tree{of_value((value.node_data(), value.children()))}"
    raise NoFingerprint


@functools.cache
def _source_files() -> list[Path]:
    return sorted(_SOURCE_FOLDER.rglob("*.py"))


@functools.cache
def _source_digest() -> str:
    digest = hashlib.sha256()
    for path in _source_files():
        content = path.read_bytes()
        digest.update(f"{path.relative_to(_SOURCE_FOLDER)} {len(content)}".encode() + content)
    return digest.hexdigest()


def of_source() -> str:
    """Return a digest of this package's source files.

    If a file has changed since the import, as when the package is upgraded under a running notebook, the
    files no longer describe the code that is traced, and there is no fingerprint.
    """
    try:
        digest = _source_digest()
        statuses = [path.stat() for path in _source_files()]
    except OSError as error:
        raise NoFingerprint from error
    if not statuses or any(max(each.st_mtime, each.st_ctime) > _IMPORT_TIME for each in statuses):
        raise NoFingerprint
    return digest


@functools.cache
def _processor() -> str:
    """Return the model and the instruction set of the CPU. Code for another one could crash on it."""
    try:
        if sys.platform == "darwin":
            command = ["/usr/sbin/sysctl", "-n", "machdep.cpu.brand_string"]
            return subprocess.run(command, capture_output=True, text=True, check=True).stdout
        first_core = _CPU_INFO.read_text().partition("\n\n")[0].splitlines()
    except (OSError, subprocess.SubprocessError):
        first_core = []
    lines = [line for line in first_core if line.partition(":")[0].strip() in _CPU_FIELDS]
    # Where the model is unknown, the host's name keeps machines that share a home folder apart.
    return "\n".join(lines) or f"{platform.processor()} {platform.node()}"


def of_machine(devices: Sequence[Device]) -> str:
    """Return the versions, settings and processors under which a program for `devices` is compiled."""
    client = devices[0].client
    versions = (sys.version, jax.__version__, jaxlib.__version__, np.__version__, client.platform_version)
    settings = [str(getattr(jax.config, name, None)) for name in _JAX_SETTINGS]
    hardware = [(each.id, each.device_kind, getattr(each, "compute_capability", "")) for each in devices]
    host = (sys.platform, platform.machine(), _processor(), core_count())
    return repr((versions, settings, os.environ.get("XLA_FLAGS", ""), client.platform, hardware, host))
