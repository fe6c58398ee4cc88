"""How much memory a run may take, and what to say when it runs out."""

import os
import re
import sys
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from pathlib import Path, PurePosixPath
from typing import TYPE_CHECKING

from .._errors import InputError, RunError, check_between
from .slurm import tasks_on_this_node

if TYPE_CHECKING:
    from jax import Device

_BYTES_PER_UNIT = {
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
# Where the system does not tell, as on Windows, assume a modest laptop.
_ASSUMED_BYTES = 8 * 2**30
# The default budget is half of the memory. The rest is for the compiler, the record and the results.
_DEFAULT_SHARE = 0.5
# The room under a limit is counted in coarse steps, so that a command nearly always gets the same chunks.
_ROOM_GRAIN = 2**27
# Compiling the two programs of a fit of 8 channels with 3 delays and a rank took 190 MiB of data.
_COMPILER_BYTES = 200 * 10**6
_PROC_SELF = Path("/proc/self")
# The files that hold a control group's limits, by the type of the mounted file system. Past `memory.high`
# a process is not killed, but it is slowed to a crawl.
_CGROUP_LIMIT_FILES = {"cgroup2": ("memory.max", "memory.high"), "cgroup": ("memory.limit_in_bytes",)}
# XLA and the libraries under it have no type of exception for a failed allocation, only these words.
_EXHAUSTION = re.compile(r"RESOURCE_EXHAUSTED|out of memory|bad_alloc|cannot allocate memory", re.IGNORECASE)
# XLA's messages can list every buffer. The start says how much was asked for.
_QUOTED_CHARACTERS = 200


def parse_size(size: float | str) -> int:
    """Return the bytes in a number, or in text such as "2GB" or "500 MiB"."""
    if not isinstance(size, str):
        return int(check_between("memory", size, 0))
    found = re.fullmatch(r"\s*(\d+\.?\d*)\s*([kmgt]i?)?b?\s*", size.lower())
    if not found:
        raise InputError(f"memory must be a size such as 500MB or 2GiB, not {size!r}.")
    return int(float(found[1]) * _BYTES_PER_UNIT[found[2] or ""])


def _read_lines(path: Path) -> list[str]:
    try:
        return path.read_text(errors="replace").splitlines()
    except OSError:
        return []


def _own_cgroups() -> dict[str, PurePosixPath]:
    """Return this process's control group for memory, by the type of file system that shows it."""
    groups = {}
    for line in _read_lines(_PROC_SELF / "cgroup"):
        _, controllers, path = line.split(":", 2)
        if not controllers:
            groups["cgroup2"] = PurePosixPath(path)
        elif "memory" in controllers.split(","):
            groups["cgroup"] = PurePosixPath(path)
    return groups


def _cgroup_limits() -> Iterator[int]:
    """Yield the limits of this process's control group and of each one above it, in versions 1 and 2.

    SLURM sets `--mem` on the job's group, some levels above that of the task.
    """
    groups = _own_cgroups()
    for line in _read_lines(_PROC_SELF / "mountinfo"):
        mount, _, source = line.partition(" - ")
        kind = source.partition(" ")[0]
        if kind not in groups or (kind == "cgroup" and "memory" not in source.split()[-1].split(",")):
            continue
        # A container mounts only its own part of the hierarchy.
        mounted_root, mount_point = mount.split()[3:5]
        group = groups[kind]
        inside = group.relative_to(mounted_root) if group.is_relative_to(mounted_root) else PurePosixPath()
        for level in (inside, *inside.parents):
            for name in _CGROUP_LIMIT_FILES[kind]:
                lines = _read_lines(Path(mount_point) / level / name)
                yield from (int(text) for text in lines if text.isdecimal())


def _bytes_in_use(field: str) -> int:
    """Return a size from /proc/self/status, or 0 where there is no such file."""
    for line in _read_lines(_PROC_SELF / "status"):
        if line.startswith(f"{field}:"):
            kibibytes = int(line.split()[1])
            return kibibytes * 1024
    return 0


def room_under_resource_limits() -> int | None:
    """Return the bytes left under the limits of `ulimit -d` and `ulimit -v`, or None if neither is set.

    These count memory that is only reserved, such as the stacks of JAX's threads, so much is gone at once.
    """
    if sys.platform == "win32":
        return None
    import resource

    limits = {
        "VmData": resource.getrlimit(resource.RLIMIT_DATA)[0],
        "VmSize": resource.getrlimit(resource.RLIMIT_AS)[0],
    }
    rooms = [limit - _bytes_in_use(name) for name, limit in limits.items() if limit != resource.RLIM_INFINITY]
    return min(rooms, default=None)


def check_room_to_compile() -> None:
    """Raise a `RunError` if a resource limit is nearly reached. The compiler would abort the process."""
    room = room_under_resource_limits()
    if room is not None and room < _COMPILER_BYTES:
        raise RunError(
            f"The run is out of memory: the limit on this process leaves {max(room, 0) / 1e6:.0f} MB, and "
            f"compiling needs about {_COMPILER_BYTES / 1e6:.0f} MB. Raise it with ulimit -d or ulimit -v."
        )


def host_memory() -> int:
    """Return the bytes that this process may use: its share of the machine's, within all limits on it."""
    physical = _ASSUMED_BYTES
    with suppress(AttributeError, ValueError, OSError):
        physical = os.sysconf("SC_PAGE_SIZE") * os.sysconf("SC_PHYS_PAGES")
    share = min([physical, *_cgroup_limits()]) // tasks_on_this_node(os.environ)
    room = room_under_resource_limits()
    if room is None:
        return share
    # Some of what is in use can be used again, so a small run is always tried.
    return min(share, max(room // _ROOM_GRAIN, 1) * _ROOM_GRAIN)


def memory_budget(memory: float | str | None, device: "Device") -> int:
    """Return the bytes that a run may plan to use on `device`: `memory`, or half of what there is."""
    if memory is not None:
        return parse_size(memory)
    available = (device.memory_stats() or {}).get("bytes_limit") or host_memory()
    return int(available * _DEFAULT_SHARE)


@contextmanager
def reporting_exhaustion() -> Iterator[None]:
    """Turn a failed allocation, by NumPy, Python or a device, into a `RunError`. It can also decorate."""
    try:
        yield
    except (InputError, RunError):
        raise
    except (MemoryError, RuntimeError, ValueError, OSError) as error:
        if not isinstance(error, MemoryError) and not _EXHAUSTION.search(str(error)):
            raise
        detail = str(error).partition("\n")[0][:_QUOTED_CHARACTERS].rstrip(".")
        raise RunError(
            f"The run ran out of memory{f' ({detail})' if detail else ''}. Set a lower --memory, use fewer "
            "rows, channels or delays, or give the process more memory."
        ) from error
