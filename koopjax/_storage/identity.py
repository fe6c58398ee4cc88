"""An output folder belongs to one study: one command, on one record, with one set of options.

A run may continue or replace its own study. To replace another, it must be told to overwrite.
"""

import json
from pathlib import Path
from typing import Any

from .._errors import InputError
from .codec import abridged, plain
from .fingerprints import opens_as_summary

Identity = dict[str, Any]
"""The command, the digest of the record, and each setting that changes the study, as JSON values."""

# These change how much is drawn, or where, but not which study it is.
_FREE_SETTINGS = frozenset(
    {"samples", "precision", "tolerance", "eigensolver", "device", "memory", "reading", "min_damping"}
    | {"forecast"}  # adds to a fit, and does not change it
    | {"polynomial_order"}  # only tells the report how sigma, which is a setting itself, was found
)
# Options that came after release 1. At these defaults they are no part of a study's identity, so that a
# folder from before they existed still holds the same study.
_DEFAULTS_OF_LATER_OPTIONS = {
    "noise_filter": None,
    "distribution": "gaussian",
    "gain": None,
    "offset": None,
    "inputs": None,
    "model": "auto",
    "band": None,
}
# What a study that lacks a setting had for it, if not None. `modes` took no seed in release 1.
_IMPLIED_SETTINGS = {"seed": 0}

REPLACE = "Choose another folder, or replace what is there with --overwrite (overwrite=True in Python)."
"""The remedy that ends every refusal of a folder that holds something else."""


class FolderHoldsMore(InputError):
    """The folder holds a longer run of this study than the one asked for.

    Attributes:
        samples: The number of realizations that the folder holds.
    """

    def __init__(self, message: str, samples: int = 0) -> None:
        super().__init__(message)
        self.samples = samples


def identify(kind: str, input_hash: str, settings: dict[str, Any]) -> Identity:
    """Return what two runs must share to be the same study."""
    identity: Identity = {"command": kind, "record": input_hash}
    for name, value in plain(settings).items():
        is_later_default = name in _DEFAULTS_OF_LATER_OPTIONS and value == _DEFAULTS_OF_LATER_OPTIONS[name]
        if name not in _FREE_SETTINGS and not is_later_default:
            identity[name] = abridged(value)
    return identity


def check_same(folder: Path, stored: Identity, identity: Identity) -> None:
    """Refuse a folder whose stored study is not this one, and say in what they differ."""
    ours = _IMPLIED_SETTINGS | identity
    theirs = _IMPLIED_SETTINGS | stored
    differing = [name for name in stored | identity if abridged(theirs.get(name)) != ours.get(name)]
    if differing:
        difference = "command" if "command" in differing else ", ".join(differing)
        raise InputError(f"{folder} holds another study, which differs in its {difference}. {REPLACE}")


def stored_identity(folder: Path) -> Identity | None:
    """Return the study whose results the folder holds, if any. Another program's summary.json is ignored."""
    path = folder / "summary.json"
    try:
        if not path.is_file() or not opens_as_summary(path):
            return None
        summary = json.loads(path.read_bytes())
        return identify(summary["kind"], summary["input_hash"], summary["settings"])
    except (OSError, ValueError, KeyError, TypeError, AttributeError) as error:
        raise InputError(f"{folder} holds a summary.json that is damaged. {REPLACE}") from error


def check_results(folder: Path, identity: Identity) -> None:
    """Refuse a folder whose results are not this study's."""
    if (stored := stored_identity(folder)) is not None:
        check_same(folder, stored, identity)
