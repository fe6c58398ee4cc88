"""Every write and every deletion in an output folder, as a transaction: all files change, or none does.

1. Each new file is written in full under a temporary name beside its place. A full disk stops here.
2. The files are renamed into place, while each old one is kept under a temporary name.
3. If a rename fails, as on Windows when Excel has the file open, the old files are put back.

A reader sees the old file or the new one, never part of either. Only a process that is killed during step 2
leaves a mixture, and the ledger, which is replaced first, then still knows every file as koopjax's.
"""

import errno
import os
import secrets
import shutil
from collections.abc import Callable, Iterable, Iterator, Mapping, Sequence
from contextlib import contextmanager, suppress
from pathlib import Path
from typing import BinaryIO

from .._errors import InputError
from .fingerprints import digest
from .lock import claim
from .ownership import LEDGER, Ledger, check_lone, sealed

Content = bytes | Callable[[BinaryIO, Mapping[str, str]], object]
"""Bytes, or a function that writes them to a stream, given the SHA-256 of each file that came before."""

_TEMPORARY_SUFFIX = ".koopjax-part"
_TEMPORARY_GLOB = f".{'[0-9a-f]' * 16}{_TEMPORARY_SUFFIX}"
_LOCK_WAIT_SECONDS = 10  # enough for another process's save, but not for its run
# Windows reports a file that another program holds as EACCES, and network file systems as EBUSY.
_IN_USE = (errno.EACCES, errno.EPERM, errno.EBUSY, errno.ETXTBSY)
_OPEN_FILES_ARE_LOCKED = os.name == "nt"
_UNCHANGED = "What was saved there before is unchanged."


def _replacement_error(target: Path, error: OSError, unrestored: Sequence[Path] = ()) -> InputError:
    """Return the error that names the file that could not be replaced, the cause and the folder's state."""
    if isinstance(error, PermissionError) or error.errno in _IN_USE:
        cause = f"it is open in another program, such as Excel, or is locked ({error.strerror or error})"
        remedy = "Close it"
    else:
        cause = error.strerror or str(error)
        remedy = "Check the disk"
    state = _UNCHANGED
    if unrestored:
        names = ", ".join(path.name for path in unrestored)
        state = f"The folder mixes old and new results, because {names} could not be put back."
    return InputError(
        f"Cannot replace {target}: {cause}. {state} {remedy} or choose another folder, then run again."
    )


class _Transaction:
    """New files that wait beside their places, and old files to delete, until `commit` applies them all."""

    def __init__(self) -> None:
        self._staged: dict[Path, Path] = {}  # the temporary file for each place
        self._temporaries: list[Path] = []

    def _temporary_beside(self, target: Path) -> Path:
        self._temporaries.append(target.with_name(f".{secrets.token_hex(8)}{_TEMPORARY_SUFFIX}"))
        return self._temporaries[-1]

    def stage(self, target: Path, content: Content, digests: Mapping[str, str]) -> Path:
        """Write the new content of `target` through to the disk under a temporary name, and return that."""
        target.parent.mkdir(parents=True, exist_ok=True)
        temporary = self._temporary_beside(target)
        with temporary.open("xb") as stream:
            if isinstance(content, bytes):
                stream.write(content)
            else:
                content(stream, digests)
            stream.flush()
            os.fsync(stream.fileno())
        self._staged[target] = temporary
        return temporary

    def _back_up(self, target: Path) -> Path | None:
        """Give the file a second name, so that it never leaves its place. Return None if there is none."""
        if not target.exists():
            return None
        backup = self._temporary_beside(target)
        try:
            os.link(target, backup)
        except OSError:  # FAT and many network shares have no hard links
            shutil.copy2(target, backup)
        return backup

    def commit(self, replacing: Sequence[Path], deleting: Sequence[Path] = ()) -> None:
        """Put the staged files in their places in the given order and delete the others, or do neither."""
        targets = [*replacing, *deleting]
        changed: list[tuple[Path, Path | None]] = []  # each place, and the backup of what it held
        try:
            # Windows cannot delete a second name of an open file either, so ask before making one.
            for target in targets if _OPEN_FILES_ARE_LOCKED else ():
                if target.exists():
                    target.open("r+b").close()
            for target in replacing:
                # Nothing can fail after the last step, which spares a copy of every checkpoint.
                if target == targets[-1]:
                    self._staged[target].replace(target)
                    return
                backup = self._back_up(target)
                self._staged[target].replace(target)
                changed.append((target, backup))
            for target in deleting:
                changed.append((target, target.replace(self._temporary_beside(target))))
        except OSError as error:
            raise _replacement_error(target, error, _roll_back(changed)) from error
        except BaseException:  # such as Ctrl-C
            _roll_back(changed)
            raise

    def clean_up(self) -> None:
        """Delete the backups, and the new files that were not used."""
        for temporary in self._temporaries:
            with suppress(OSError):
                temporary.unlink()


def _roll_back(changed: Sequence[tuple[Path, Path | None]]) -> list[Path]:
    """Undo the changes, the latest first, and return the places that could not be restored."""
    unrestored: list[Path] = []
    for target, backup in reversed(changed):
        if target.name == LEDGER and unrestored:
            continue  # only the new ledger knows both the old files and the new
        try:
            if backup is None:
                target.unlink()
            else:
                backup.replace(target)
        except OSError:
            unrestored.append(target)
    return [path for path in unrestored if path.name != LEDGER]


@contextmanager
def _transaction(folder: Path) -> Iterator[_Transaction]:
    """Open a transaction that leaves no temporary file, and reports a failure to write as bad input."""
    transaction = _Transaction()
    try:
        yield transaction
    except OSError as error:
        raise InputError(
            f"Cannot write to {folder}: {error.strerror or error}. {_UNCHANGED} Free some space or choose "
            "another folder, then run again."
        ) from error
    finally:
        transaction.clean_up()


def _remove_leftovers(folders: Iterable[Path]) -> None:
    """Delete temporary files. Under the folder's lock, they can only be what a killed process left."""
    for folder in folders:
        for leftover in folder.glob(_TEMPORARY_GLOB):
            with suppress(OSError):
                leftover.unlink()


def check_free(folder: Path, names: Iterable[str], source: str = "") -> None:
    """Refuse at once, before any work, the names that `write_files` would refuse as another's files."""
    Ledger(folder, source).check(names)


def write_files(
    folder: Path, contents: Mapping[str, Content], stale: Iterable[str] = (), source: str = ""
) -> list[str]:
    """Write all of the files or none of them, and return the names of the stale files that were deleted.

    Args:
        folder: The output folder. It is made if need be.
        contents: The files, by their names relative to the folder, in the order of writing.
        stale: Globs. Other files that match them are deleted, if koopjax wrote them.
        source: The path of the input, which is never replaced or deleted.
    """
    with claim(folder, _LOCK_WAIT_SECONDS), _transaction(folder) as transaction:
        _remove_leftovers({(folder / name).parent for name in contents})
        digests: dict[str, str] = {}
        for name, content in contents.items():
            digests[name] = digest(transaction.stage(folder / name, content, digests))
        ledger = Ledger(folder, source)
        ledger.check(contents)
        matches = {path.relative_to(folder).as_posix() for glob in stale for path in folder.glob(glob)}
        deleting = sorted(filter(ledger.owns, matches - contents.keys()))
        if contents or deleting:
            transaction.stage(folder / LEDGER, ledger.updated_content(digests, deleting), {})
            transaction.commit(
                [folder / name for name in (LEDGER, *contents)], [folder / name for name in deleting]
            )
    return deleting


def remove_files(folder: Path, globs: Iterable[str], source: str = "") -> list[str]:
    """Delete those of the matching files that koopjax wrote, and return their names."""
    return write_files(folder, {}, globs, source)


def write_lone(path: Path, remark: str, body: bytes) -> None:
    """Write a text file that stands among the user's own, with `remark` as a comment on its first line."""
    check_lone(path)
    with _transaction(path.parent) as transaction:
        transaction.stage(path, sealed(remark, body), {})
        transaction.commit([path])
