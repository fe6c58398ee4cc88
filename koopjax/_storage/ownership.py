"""The rule: koopjax replaces or deletes only a file that it wrote, that nobody has changed since, and
that is not the input.

A ledger in each folder holds the SHA-256 of what was written there. A lone file carries its own.
"""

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


def _refusal(path: Path, source: str, is_ours: Callable[[], bool], changed: bool = False) -> str:
    """Why what is at `path` must stay, or nothing if the place is free or the file is ours."""
    if not os.path.lexists(path):
        return ""
    if source and path.exists() and os.path.exists(source) and path.samefile(source):
        return "is the input"
    if path.is_symlink() or not path.is_file():
        return "is a link" if path.is_symlink() else "is not a file"
    try:
        if is_ours():
            return ""
    except OSError as error:
        return f"cannot be read ({error.strerror})"
    if changed:
        return "has changed since koopjax wrote it"
    return "is damaged or not koopjax's" if path.name == CHECKPOINT else "is not a file that koopjax wrote"


def _refuse(path: Path, reason: str, others: int = 0) -> InputError:
    more = f" {others} more of the names to be written there are taken." if others else ""
    return InputError(
        f"{path} {reason}, so it will not be replaced, even with --overwrite.{more} "
        "Write somewhere else, or move it away."
    )


class Ledger:
    """What koopjax wrote in one folder. `source` is the path of the input, if there is one."""

    def __init__(self, folder: Path, source: str = "") -> None:
        self._folder, self._source, self._traits = folder, source, fingerprints.Traits(folder)
        self._digests: dict[str, list[str]] = {}
        if reason := _refusal(folder / LEDGER, source, self._read):
            raise _refuse(folder / LEDGER, reason)

    def _read(self) -> bool:
        try:
            files = json.loads((self._folder / LEDGER).read_bytes())["koopjax wrote"]
            self._digests = {name: list(digests) for name, digests in files.items()}
        except (ValueError, KeyError, TypeError, AttributeError):
            return False
        return True

    def _wrote(self, name: str) -> bool:
        path = self._folder / name
        # A checkpoint may be restored from a copy, or come from another machine.
        if name == CHECKPOINT and fingerprints.is_checkpoint(path):
            return True
        if name not in self._digests:
            return self._traits.recognise(name)
        if (found := fingerprints.digest(path)) in self._digests[name]:
            self._digests[name] = [found]
            return True
        return fingerprints.is_damaged(path)

    def _reason(self, name: str) -> str:
        return _refusal(self._folder / name, self._source, lambda: self._wrote(name), name in self._digests)

    def owns(self, name: str) -> bool:
        return (self._folder / name).exists() and not self._reason(name)

    def check(self, names: Iterable[str]) -> None:
        """Refuse unless every one of these names may be written."""
        names = list(names)
        for inner in {self._folder / name.rpartition("/")[0] for name in names if "/" in name}:
            if os.path.lexists(inner) and not inner.is_dir():
                raise _refuse(inner, "is not a folder")
        if clashes := [(name, reason) for name in names if (reason := self._reason(name))]:
            name, reason = min(clashes, key=lambda clash: clash[1] != "is the input")
            raise _refuse(self._folder / name, reason, len(clashes) - 1)

    def announcing(self, digests: dict[str, str], leaving: Iterable[str]) -> bytes:
        """The ledger to put in place before these files, and before `leaving` are deleted.

        It lists the present contents too, so that a crash halfway leaves every file known as ours.
        """
        files = {name: known for name, known in self._digests.items() if (self._folder / name).exists()}
        for name in (*digests, *leaving):
            if len(files.get(name, ())) != 1 and (self._folder / name).exists():
                files[name] = [fingerprints.digest(self._folder / name)]
        files |= {name: sorted({*files.get(name, ()), new}) for name, new in digests.items()}
        return json.dumps({"koopjax wrote": files}, indent=1, sort_keys=True).encode()


def sealed(remark: str, body: bytes) -> bytes:
    """A text file under a comment line that tells later whether it is still as koopjax wrote it."""
    return f"# {remark} (koopjax {hashlib.sha256(remark.encode() + body).hexdigest()[:16]})\n".encode() + body


def check_lone(path: Path) -> None:
    """Refuse unless the place is free, or holds a file that is still sealed."""

    def is_sealed() -> bool:
        with path.open("rb") as stream:
            first = stream.readline(1024)
            found = re.fullmatch(rb"# ([ -~]*) \(koopjax \w{16}\)\n", first)
            return found is not None and sealed(found[1].decode(), stream.read()).startswith(first)

    if reason := _refusal(path, "", is_sealed):
        raise _refuse(path, reason)
