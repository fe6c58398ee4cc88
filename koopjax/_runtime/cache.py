"""The folder in which compiled programs are kept from one process to the next.

An entry is machine code inside a pickle, so whoever can write one can run code as the user who loads it.
The folder and each entry must therefore belong to the user, and be writable by nobody else.

An entry is written under a temporary name and renamed, and it opens with a checksum of its key and its
content. Processes can thus share the folder without locks, also over a network file system: a reader gets
a whole entry or none. No failure of the cache stops a run. The program is then compiled again.

This module does not import JAX, so the command can turn the cache on before it knows that it needs JAX.
"""

import hashlib
import os
import stat
import tempfile
from contextlib import suppress
from dataclasses import dataclass
from pathlib import Path

from .._errors import InputError

# Room for some hundreds of programs, yet small beside the quota of a home folder on a cluster.
MAX_BYTES = 512 * 2**20
_SUFFIX = ".koopjax-program"
_CHECKSUM_BYTES = hashlib.sha256().digest_size


def _is_private(status: os.stat_result, path: Path) -> bool:
    """Return whether only this user can write to a file or folder."""
    if not hasattr(os, "getuid"):
        # Windows gives no owner here, but it keeps other users out of a user's profile.
        return path.resolve().is_relative_to(Path.home().resolve())
    return status.st_uid == os.getuid() and not status.st_mode & (stat.S_IWGRP | stat.S_IWOTH)


def _checksum(key: str, content: bytes) -> bytes:
    return hashlib.sha256(key.encode() + content).digest()


@dataclass(frozen=True)
class DiskCache:
    """Bytes stored under text keys.

    Attributes:
        folder: Where the entries are. Other files in it are left alone.
        max_bytes: The total size past which the least recently used entries are deleted.
    """

    folder: Path
    max_bytes: int = MAX_BYTES

    def _path(self, key: str) -> Path:
        return self.folder / (hashlib.sha256(key.encode()).hexdigest() + _SUFFIX)

    def read(self, key: str) -> bytes | None:
        """Return what was stored under `key`, or None if that is missing, damaged or open to others."""
        path = self._path(key)
        try:
            with path.open("rb") as file:
                # The open file is checked, and not its name, so it cannot be swapped in between.
                if not _is_private(os.fstat(file.fileno()), path):
                    return None
                checksum = file.read(_CHECKSUM_BYTES)
                content = file.read()
        except OSError:
            return None
        if checksum != _checksum(key, content):
            return None
        with suppress(OSError):
            os.utime(path)  # The time of modification records the last use.
        return content

    def write(self, key: str, content: bytes) -> None:
        """Store `content`, in place of any entry under the same key. A full disk is no error."""
        with suppress(OSError):
            descriptor, temporary = tempfile.mkstemp(_SUFFIX, "unfinished-", self.folder)
            try:
                with os.fdopen(descriptor, "wb") as file:
                    file.write(_checksum(key, content) + content)
                os.replace(temporary, self._path(key))
            finally:
                Path(temporary).unlink(missing_ok=True)
            self._evict()

    def _evict(self) -> None:
        """Delete the least recently used entries, and what killed writers left, until the rest fit."""
        entries = []
        for path in self.folder.glob("*" + _SUFFIX):
            with suppress(OSError):  # Another process may have deleted it.
                status = path.stat()
                entries.append((status.st_mtime_ns, status.st_size, path))
        total = 0
        for _, size, path in sorted(entries, reverse=True):
            total += size
            if total > self.max_bytes:
                path.unlink(missing_ok=True)


_active: DiskCache | None = None


def active_cache() -> DiskCache | None:
    """Return the cache that `enable_cache` turned on, if any."""
    return _active


def _default_folder() -> Path:
    base = Path(os.environ.get("XDG_CACHE_HOME", ""))
    # The XDG specification says to ignore a relative path.
    return (base if base.is_absolute() else Path.home() / ".cache") / "koopjax"


def enable_cache(folder: str | os.PathLike[str] | None = None) -> Path:
    """Keep compiled programs on disk, so that a later process with the same kind of fit starts at once.

    The `koopjax` command does this by itself. In Python, call it once, before the first analysis.

    Args:
        folder: Where to keep up to 512 MiB. The default is the command's own folder, `~/.cache/koopjax`,
            or `koopjax` under `XDG_CACHE_HOME` if that is set.

    Returns:
        The folder.

    Raises:
        InputError: The folder cannot be made, or another user could write to it.
    """
    global _active
    if not isinstance(folder, str | os.PathLike | None):
        raise InputError(f"The cache's folder must be a path, not {folder!r}. Leave it out for the default.")
    try:
        path = _default_folder() if folder is None else Path(folder).expanduser().absolute()
        path.mkdir(mode=0o700, parents=True, exist_ok=True)
        private = _is_private(path.stat(), path)
    except (OSError, RuntimeError, ValueError) as error:
        raise InputError(f"Cannot make a folder for the cache: {error}. Name another one.") from error
    if not private:
        raise InputError(
            f"{path} cannot hold the cache, because other users could put code into it. Name a folder of "
            "your own, and close it to others with chmod 700."
        )
    _active = DiskCache(path)
    return path
