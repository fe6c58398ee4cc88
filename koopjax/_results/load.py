"""Reading a saved result back."""

import hashlib
import json
import os
from importlib import import_module
from pathlib import Path
from typing import Any

import numpy as np

from .._errors import InputError
from .._storage.codec import decode
from .base import FORMAT, Result

# The module and the class of each kind of result, by the `kind` that `summary.json` stores.
# A new kind needs one line here.
_KINDS = {
    "fit": ("fit", "Fit"),
    "forecast": ("forecast", "Forecast"),
    "validate": ("validation", "Validation"),
    "sweep": ("sweep", "Sweep"),
    "modes": ("modes", "Modes"),
    "track": ("track", "Track"),
    "budget": ("budget", "Budget"),
}


def _read(folder: Path) -> Result:
    summary = json.loads((folder / "summary.json").read_bytes())
    kind = summary["kind"]
    if summary["format"] > FORMAT or kind not in _KINDS:
        raise InputError(
            f"{folder} was written by a newer koopjax (a result of {kind!r} in format {summary['format']}). "
            "Upgrade to read it."
        )
    module, name = _KINDS[kind]
    result_type = getattr(import_module(f".{module}", __package__), name)
    with (folder / "arrays.npz").open("rb") as archive:
        if hashlib.file_digest(archive, "sha256").hexdigest() != summary["arrays_hash"]:
            raise ValueError("arrays.npz does not belong to summary.json")
        archive.seek(0)
        with np.load(archive, allow_pickle=False) as arrays:
            return decode(result_type, summary, arrays)


def load(folder: str | os.PathLike[str]) -> Any:
    """Return the result that `save`, or the command line, wrote to a folder.

    Its type is that of the saved result, such as `Validation` or `Modes`.
    """
    folder = Path(folder)
    try:
        return _read(folder)
    except InputError:
        raise
    except (FileNotFoundError, NotADirectoryError) as error:
        raise InputError(
            f"There is no result in {folder}: {Path(error.filename).name} is missing. "
            "Give the folder of a finished run."
        ) from error
    except (OSError, ValueError, KeyError, TypeError, AttributeError) as error:
        raise InputError(
            f"The result in {folder} is damaged ({error}). Run the study again to rewrite it."
        ) from error
