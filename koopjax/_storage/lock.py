"""The lock by which only one live run at a time uses an output folder."""

from collections.abc import Iterator
from contextlib import contextmanager, suppress
from pathlib import Path

from .._errors import InputError

# Locking may empty the file, so its name must be one that nobody else would choose.
LOCK = ".koopjax-lock"


@contextmanager
def claim(folder: Path, wait_seconds: float = 0) -> Iterator[None]:
    """Make the folder if need be and hold its lock, waiting at most `wait_seconds` for it.

    A process may claim a folder that it already holds. The system releases the lock when the process ends,
    so a run that was killed leaves no stale lock.
    """
    from filelock import FileLock, Timeout

    try:
        new_folders = [path for path in (folder, *folder.parents) if not path.exists()]
        folder.mkdir(parents=True, exist_ok=True)
        lock = FileLock(folder.resolve() / LOCK, is_singleton=True)
        lock.acquire(timeout=wait_seconds)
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
            if new_folders and [path.name for path in folder.iterdir()] == [LOCK]:
                (folder / LOCK).unlink()
                for path in new_folders:
                    path.rmdir()
        lock.release()
