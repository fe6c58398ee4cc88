"""Reading a saved result back."""

import hashlib
import json
import os
from pathlib import Path
from typing import Any

import numpy as np

from .._errors import InputError
from .._storage.codec import decode
from .base import FORMAT
from .budget import Budget
from .modes import Modes
from .sweep import Sweep
from .validation import Validation

_KINDS = {kind.kind: kind for kind in (Validation, Sweep, Modes, Budget)}


def load(folder: str | os.PathLike[str]) -> Any:
    """The result that `save`, or the command line, wrote to a folder."""
    folder = Path(folder)
    try:
        summary = json.loads((folder / "summary.json").read_bytes())
        if summary["format"] > FORMAT:
            raise InputError(
                f"{folder} was written by a newer koopjax (format {summary['format']}). Upgrade to read it."
            )
        with (folder / "arrays.npz").open("rb") as archive:
            if hashlib.file_digest(archive, "sha256").hexdigest() != summary["arrays_hash"]:
                raise ValueError("arrays.npz does not belong to summary.json")
            archive.seek(0)
            with np.load(archive, allow_pickle=False) as arrays:
                return decode(_KINDS[summary["kind"]], summary, arrays)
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
