"""Which files koopjax may replace or delete.

The rule: only a file that it wrote, that nobody has changed since, and that is not the input. A ledger in
each output folder holds the SHA-256 of what was written there. A lone file, which stands among the user's
own, carries its digest in its first line.
"""

import enum
import hashlib
import json
import os
import re
from collections.abc import Callable, Iterable
from pathlib import Path

from .._errors import InputError
from . import fingerprints

LEDGER = ".koopjax-files"
CHECKPOINT = "checkpoint.npz"
REPORT_FILES = ("report.html", "figures/*")

_LEDGER_KEY = "koopjax wrote"
_LONGEST_SEAL = 1024  # bytes; stops a large file with no line break from being read whole


class _Protection(enum.Enum):
    """Why something must stay where it is. Each value continues a sentence that begins with its path."""

    INPUT = "is the input"
    LINK = "is a link"
    NOT_A_FILE = "is not a file"
    NOT_A_FOLDER = "is not a folder"
    UNREADABLE = "cannot be read (another program may have it open, or you may lack permission)"
    CHANGED = "has changed since koopjax wrote it"
    FOREIGN = "is not a file that koopjax wrote"
    FOREIGN_CHECKPOINT = "is damaged or not koopjax's"

    def error(self, path: Path, others: int = 0) -> InputError:
        """Return the refusal to replace `path`, which also counts the other protected files."""
        more = f" {others} more of the names to be written there are taken." if others else ""
        remedy = "Close it, or write somewhere else." if self is _Protection.UNREADABLE else None
        return InputError(
            f"{path} {self.value}, so it will not be replaced, even with --overwrite.{more} "
            f"{remedy or 'Write somewhere else, or move it away.'}"
        )


def _protection(
    path: Path, source: str, is_ours: Callable[[], bool], in_ledger: bool = False
) -> _Protection | None:
    """Return why what is at `path` must stay, or None if the place is free or the file is koopjax's."""
    if not os.path.lexists(path):
        return None
    if source and path.exists() and os.path.exists(source) and path.samefile(source):
        return _Protection.INPUT
    if path.is_symlink():
        return _Protection.LINK
    if not path.is_file():
        return _Protection.NOT_A_FILE
    try:
        if is_ours():
            return None
    except OSError:
        return _Protection.UNREADABLE
    if in_ledger:
        return _Protection.CHANGED
    return _Protection.FOREIGN_CHECKPOINT if path.name == CHECKPOINT else _Protection.FOREIGN


class Ledger:
    """What koopjax wrote in one folder: for each file's name, the digests that its content may have.

    `source` is the path of the input, if there is one. Names are relative to the folder.
    """

    def __init__(self, folder: Path, source: str = "") -> None:
        self._folder = folder
        self._source = source
        self._fingerprints = fingerprints.FolderFingerprints(folder)
        self._digests: dict[str, list[str]] = {}
        if protection := _protection(folder / LEDGER, source, self._load):
            raise protection.error(folder / LEDGER)

    def _load(self) -> bool:
        """Read the ledger's file, and return whether it is one."""
        try:
            files = json.loads((self._folder / LEDGER).read_bytes())[_LEDGER_KEY]
            self._digests = {name: list(digests) for name, digests in files.items()}
        except (ValueError, KeyError, TypeError, AttributeError):
            return False
        return True

    def _is_ours(self, name: str) -> bool:
        """Return whether an existing file is as koopjax wrote it, and remember which digest it has."""
        path = self._folder / name
        # A checkpoint may be restored from a copy, or come from another machine.
        if name == CHECKPOINT and fingerprints.is_checkpoint(path):
            return True
        if name not in self._digests:
            return self._fingerprints.recognizes(name)
        if (digest := fingerprints.digest(path)) in self._digests[name]:
            self._digests[name] = [digest]
            return True
        return fingerprints.is_damaged(path)

    def _protection_of(self, name: str) -> _Protection | None:
        in_ledger = name in self._digests
        return _protection(self._folder / name, self._source, lambda: self._is_ours(name), in_ledger)

    def owns(self, name: str) -> bool:
        """Return whether the file exists and may be replaced or deleted."""
        return (self._folder / name).exists() and self._protection_of(name) is None

    def check(self, names: Iterable[str]) -> None:
        """Refuse unless every one of these names may be written."""
        names = list(names)
        for subfolder in {self._folder / name.rpartition("/")[0] for name in names if "/" in name}:
            if os.path.lexists(subfolder) and not subfolder.is_dir():
                raise _Protection.NOT_A_FOLDER.error(subfolder)
        clashes = [(name, protection) for name in names if (protection := self._protection_of(name))]
        if clashes:
            # A clash with the input matters most, so it is the one that the message names.
            name, protection = min(clashes, key=lambda clash: clash[1] is not _Protection.INPUT)
            raise protection.error(self._folder / name, others=len(clashes) - 1)

    def updated_content(self, new_digests: dict[str, str], deleting: Iterable[str]) -> bytes:
        """Return the ledger to put in place before these files are written and the others deleted.

        It lists the present contents too, so that a crash halfway leaves every file known as koopjax's.
        """
        files = {name: known for name, known in self._digests.items() if (self._folder / name).exists()}
        for name in (*new_digests, *deleting):
            if len(files.get(name, ())) != 1 and (self._folder / name).exists():
                files[name] = [fingerprints.digest(self._folder / name)]
        files |= {name: sorted({*files.get(name, ()), new}) for name, new in new_digests.items()}
        return json.dumps({_LEDGER_KEY: files}, indent=1, sort_keys=True).encode()


def sealed(remark: str, body: bytes) -> bytes:
    """Return `body` under a comment line that holds `remark` and a digest, which shows any later edit."""
    seal = hashlib.sha256(remark.encode() + body).hexdigest()[:16]
    return f"# {remark} (koopjax {seal})\n".encode() + body


def _is_sealed(path: Path) -> bool:
    """Return whether the digest in the file's first line still matches its content."""
    with path.open("rb") as stream:
        first_line = stream.readline(_LONGEST_SEAL)
        match = re.fullmatch(rb"# ([ -~]*) \(koopjax \w{16}\)\n", first_line)
        return match is not None and sealed(match[1].decode(), stream.read()).startswith(first_line)


def check_lone(path: Path) -> None:
    """Refuse unless the place is free, or holds a file that is still sealed."""
    if protection := _protection(path, "", lambda: _is_sealed(path)):
        raise protection.error(path)
