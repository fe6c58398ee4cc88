"""An output folder belongs to one study."""

import json
from pathlib import Path
from typing import Any

from .._errors import InputError
from .codec import abridged, plain
from .fingerprints import opens_as_summary

# These change how much is drawn, or where, but not which study it is.
_FREE_SETTINGS = frozenset(
    {"samples", "precision", "tolerance", "eigensolver", "device", "memory", "reading", "min_damping"}
)
# Options that came after release 1. At these defaults they are no part of a study's identity.
_LATER = {
    "noise_filter": None,
    "distribution": "gaussian",
    "gain": None,
    "offset": None,
    "inputs": None,
    "model": "auto",
    "band": None,
}
# What a study that lacks a setting had for it, if not None. `modes` took no seed in release 1.
_IMPLIED = {"seed": 0}

REPLACE = "Choose another folder, or replace what is there with --overwrite (overwrite=True in Python)."


class FolderHoldsMore(InputError):
    """The folder holds a longer run of this study than the one asked for."""

    def __init__(self, message: str, samples: int = 0) -> None:
        super().__init__(message)
        self.samples = samples


def identify(kind: str, input_hash: str, settings: dict[str, Any]) -> dict[str, Any]:
    """What makes two runs the same study."""
    fixed = {name: abridged(value) for name, value in plain(settings).items() if name not in _FREE_SETTINGS}
    fixed = {name: value for name, value in fixed.items() if name not in _LATER or value != _LATER[name]}
    return {"command": kind, "record": input_hash, **fixed}


def check_same(folder: Path, stored: dict[str, Any], identity: dict[str, Any]) -> None:
    ours, theirs = _IMPLIED | identity, _IMPLIED | stored
    if differing := [name for name in stored | identity if abridged(theirs.get(name)) != ours.get(name)]:
        what = "command" if "command" in differing else ", ".join(differing)
        raise InputError(f"{folder} holds another study, which differs in its {what}. {REPLACE}")


def stored_identity(folder: Path) -> dict[str, Any] | None:
    """The study whose results the folder holds. Someone else's summary.json is no concern here."""
    path = folder / "summary.json"
    try:
        if not path.is_file() or not opens_as_summary(path):
            return None
        summary = json.loads(path.read_bytes())
        return identify(summary["kind"], summary["input_hash"], summary["settings"])
    except (OSError, ValueError, KeyError, TypeError, AttributeError) as error:
        raise InputError(f"{folder} holds a summary.json that is damaged. {REPLACE}") from error


def check_results(folder: Path, identity: dict[str, Any]) -> None:
    """Refuse a folder whose results are not this study's."""
    if (stored := stored_identity(folder)) is not None:
        check_same(folder, stored, identity)
