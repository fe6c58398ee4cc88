"""Atomic writes: a reader sees the old file or the new one, never part of either."""

import os
from collections.abc import Callable, Iterable, Mapping
from contextlib import suppress
from pathlib import Path
from typing import BinaryIO

from .._errors import InputError

Content = bytes | Callable[[BinaryIO], object]


def write_files(folder: Path, contents: Mapping[str, Content]) -> None:
    """Write every file beside its place, then rename them all, so a full disk replaces none."""
    staged: dict[Path, Path] = {}
    try:
        for name, content in contents.items():
            target = folder / name
            target.parent.mkdir(parents=True, exist_ok=True)
            staged[target] = target.with_name(f".{target.name}.part")
            with staged[target].open("wb") as stream:
                if isinstance(content, bytes):
                    stream.write(content)
                else:
                    content(stream)
                stream.flush()
                os.fsync(stream.fileno())
        for target, part in staged.items():
            part.replace(target)
    except OSError as error:
        raise InputError(
            f"Cannot write to {folder}: {error.strerror or error}. What was saved there before is "
            "unchanged. Free some space or choose another folder, then run again."
        ) from error
    finally:
        for part in staged.values():
            with suppress(OSError):
                part.unlink()


def remove_files(folder: Path, names: Iterable[str]) -> None:
    for name in names:
        with suppress(OSError):
            (folder / name).unlink()
