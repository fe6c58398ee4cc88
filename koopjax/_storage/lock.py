"""One live run at a time uses a folder."""

from collections.abc import Iterator
from contextlib import contextmanager, suppress
from pathlib import Path

from .._errors import InputError

# Locking may empty the file, so its name must be one that nobody else would choose.
LOCK = ".koopjax-lock"


@contextmanager
def claim(folder: Path, patience: float = 0) -> Iterator[None]:
    """Hold the folder's lock, waiting `patience` seconds for it. The process's end releases it too."""
    from filelock import FileLock, Timeout

    try:
        created = [path for path in (folder, *folder.parents) if not path.exists()]
        folder.mkdir(parents=True, exist_ok=True)
        lock = FileLock(folder.resolve() / LOCK, is_singleton=True)
        lock.acquire(timeout=patience)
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
            if created and [path.name for path in folder.iterdir()] == [LOCK]:
                (folder / LOCK).unlink()
                for path in created:
                    path.rmdir()
        lock.release()
