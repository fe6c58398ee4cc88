"""An output folder belongs to one study, and to one live run at a time."""

import json
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from pathlib import Path
from typing import Any

from .._errors import InputError
from .codec import plain

# These change how much is drawn, or where, but not which study it is.
_FREE_SETTINGS = frozenset(
    {"samples", "precision", "tolerance", "eigensolver", "device", "memory", "reading", "min_damping"}
)

REPLACE = "Choose another folder, or replace what is there with --overwrite (overwrite=True in Python)."


class FolderHoldsMore(InputError):
    """The folder holds a longer run of this study than the one asked for."""

    def __init__(self, message: str, samples: int = 0) -> None:
        super().__init__(message)
        self.samples = samples


@contextmanager
def claim(folder: Path) -> Iterator[None]:
    """Hold the folder's lock. The system releases it when the process ends, however it ends."""
    from filelock import FileLock, Timeout

    try:
        created = [path for path in (folder, *folder.parents) if not path.exists()]
        folder.mkdir(parents=True, exist_ok=True)
        lock = FileLock(folder.resolve() / ".lock", blocking=False, is_singleton=True)
        lock.acquire()
    except Timeout as error:
        raise InputError(
            f"Another run is using {folder}. Wait for it to end, or choose another folder."
        ) from error
    except OSError as error:
        raise InputError(
            f"Cannot write to {folder}: {error.strerror or error}. Choose another folder."
        ) from error
    try:
        yield
    finally:
        # A run that was refused leaves no empty folder behind.
        with suppress(OSError):
            if created and [path.name for path in folder.iterdir()] == [".lock"]:
                (folder / ".lock").unlink()
                for path in created:
                    path.rmdir()
        lock.release()


def identify(kind: str, input_hash: str, settings: dict[str, Any]) -> dict[str, Any]:
    """What makes two runs the same study."""
    fixed = {name: value for name, value in settings.items() if name not in _FREE_SETTINGS}
    return plain({"command": kind, "record": input_hash, **fixed})


def check_same(folder: Path, stored: dict[str, Any], identity: dict[str, Any]) -> None:
    # A setting that the stored study lacks came with a later release, whose default keeps the old behaviour.
    differing = [name for name in stored if stored[name] != identity.get(name)]
    if differing:
        what = "command" if "command" in differing else ", ".join(differing)
        raise InputError(f"{folder} holds another study, which differs in its {what}. {REPLACE}")


def check_results(folder: Path, identity: dict[str, Any]) -> None:
    """Refuse a folder whose results are not this study's."""
    try:
        summary = json.loads((folder / "summary.json").read_bytes())
        stored = identify(summary["kind"], summary["input_hash"], summary["settings"])
    except FileNotFoundError:
        return
    except (OSError, ValueError, KeyError, TypeError, AttributeError) as error:
        raise InputError(
            f"{folder} holds a summary.json that is damaged or not koopjax's. {REPLACE}"
        ) from error
    check_same(folder, stored, identity)
