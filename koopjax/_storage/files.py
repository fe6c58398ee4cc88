"""Every write and every deletion. A reader sees the old file or the new one, never part of either."""

import os
import secrets
from collections.abc import Callable, Iterable, Iterator, Mapping
from contextlib import contextmanager, suppress
from pathlib import Path
from typing import BinaryIO

from .._errors import InputError
from .fingerprints import digest
from .lock import claim
from .ownership import LEDGER, Ledger, check_lone, sealed

Content = bytes | Callable[[BinaryIO, Mapping[str, str]], object]
"""Bytes, or a function that writes them, given the SHA-256 of each file that came before."""

_PART = ".koopjax-part"
_PATIENCE = 10  # seconds: enough for another process's save, but not for its run


@contextmanager
def _staging(folder: Path) -> Iterator[dict[Path, Path]]:
    """The files that wait beside their places, by place."""
    staged: dict[Path, Path] = {}
    try:
        yield staged
    except OSError as error:
        raise InputError(
            f"Cannot write to {folder}: {error.strerror or error}. What was saved there before is "
            "unchanged. Free some space or choose another folder, then run again."
        ) from error
    finally:
        for part in staged.values():
            with suppress(OSError):
                part.unlink()


def _stage(staged: dict[Path, Path], target: Path, content: Content, digests: Mapping[str, str]) -> Path:
    target.parent.mkdir(parents=True, exist_ok=True)
    staged[target] = target.with_name(f".{secrets.token_hex(8)}{_PART}")
    with staged[target].open("xb") as stream:
        if isinstance(content, bytes):
            stream.write(content)
        else:
            content(stream, digests)
        stream.flush()
        os.fsync(stream.fileno())
    return staged[target]


def check_free(folder: Path, names: Iterable[str], source: str = "") -> None:
    """Refuse now, before any work, what `write_files` would refuse."""
    Ledger(folder, source).check(names)


def write_files(
    folder: Path, contents: Mapping[str, Content], stale: Iterable[str] = (), source: str = ""
) -> list[str]:
    """Write every file beside its place, then rename them all, so a full disk replaces none.

    Of the other files that match the globs in `stale`, ours are deleted, and their names returned.
    """
    with claim(folder, _PATIENCE), _staging(folder) as staged:
        # Under the lock, these can only be what a killed process left.
        for inner in {(folder / name).parent for name in contents}:
            for part in inner.glob(f".{'[0-9a-f]' * 16}{_PART}"):
                part.unlink()
        digests: dict[str, str] = {}
        for name, content in contents.items():
            digests[name] = digest(_stage(staged, folder / name, content, digests))
        ledger = Ledger(folder, source)
        ledger.check(contents)
        found = {path.relative_to(folder).as_posix() for glob in stale for path in folder.glob(glob)}
        leaving = sorted(filter(ledger.owns, found - contents.keys()))
        if contents or leaving:
            _stage(staged, folder / LEDGER, ledger.announcing(digests, leaving), {}).replace(folder / LEDGER)
        for name in contents:
            staged[folder / name].replace(folder / name)
        for name in leaving:
            (folder / name).unlink()
    return leaving


def remove_files(folder: Path, globs: Iterable[str], source: str = "") -> list[str]:
    """Delete those of the matching files that are ours, and return their names."""
    return write_files(folder, {}, globs, source)


def write_lone(path: Path, remark: str, body: bytes) -> None:
    """Write a text file that stands among the user's own, with `remark` as a comment on its first line."""
    check_lone(path)
    with _staging(path.parent) as staged:
        _stage(staged, path, sealed(remark, body), {}).replace(path)
