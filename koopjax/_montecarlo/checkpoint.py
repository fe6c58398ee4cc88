"""The state of a run, as one archive from which it can go on."""

import io
import json
import zipfile
import zlib
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np

from .._errors import InputError
from .._storage.identity import REPLACE, check_same
from .accumulator import Accumulator, Draws
from .moments import Moments

FORMAT = 2  # laid out as format 1 is, but more fits are drawn by the compressed sampler
NAME = "checkpoint.npz"


class State(NamedTuple):
    """One level, after its first `done` realizations."""

    done: int = 0
    tally: Accumulator | None = None
    draws: tuple[Draws, ...] = ()
    convergence: tuple[tuple[float, float], ...] = ()

    @property
    def kept(self) -> int:
        return sum(len(part.deviations) for part in self.draws)

    def joined_draws(self) -> Draws:
        return Draws(
            *(None if parts[0] is None else np.concatenate(parts) for parts in zip(*self.draws, strict=True))
        )


def pack(identity: dict[str, Any], states: list[State], version: int = FORMAT) -> bytes:
    arrays: dict[str, Any] = {}
    for level, state in enumerate(states):
        for part, moments in (state.tally._asdict() if state.tally else {}).items():
            if moments is not None:
                arrays |= {f"{level}_{part}_{name}": value for name, value in moments._asdict().items()}
        draws = state.joined_draws()._asdict() if state.draws else {}
        arrays |= {f"{level}_draws_{name}": value for name, value in draws.items() if value is not None}
    levels = [{"done": state.done, "convergence": state.convergence} for state in states]
    header = json.dumps({"format": version, "study": identity, "levels": levels, "arrays": list(arrays)})
    archive = io.BytesIO()
    np.savez(archive, header=np.frombuffer(header.encode(), np.uint8), **arrays)
    return archive.getvalue()


def _state(arrays: dict[str, np.ndarray], level: int, entry: dict[str, Any]) -> State:
    if not entry["done"]:
        return State()

    def moments(part: str) -> Moments:
        return Moments(*(arrays[f"{level}_{part}_{name}"] for name in Moments._fields))

    optional = (
        moments(part) if f"{level}_{part}_count" in arrays else None for part in Accumulator._fields[1:]
    )
    draws = Draws(*(arrays.get(f"{level}_draws_{name}") for name in Draws._fields))
    kept = () if draws.deviations is None else (draws,)
    return State(
        entry["done"],
        Accumulator(moments("operator"), *optional),
        kept,
        tuple(map(tuple, entry["convergence"])),
    )


def unpack(content: bytes, folder: Path, identity: dict[str, Any]) -> tuple[list[State], int]:
    """And the format, which a run keeps to its end."""
    try:
        # The archive's checksums are verified as each array is read.
        with zipfile.ZipFile(io.BytesIO(content)) as archive:
            members = {
                name.removesuffix(".npy"): io.BytesIO(archive.read(name)) for name in archive.namelist()
            }
        arrays = {name: np.load(member, allow_pickle=False) for name, member in members.items()}
        header = json.loads(arrays["header"].tobytes())
        if header["format"] > FORMAT:
            raise InputError(
                f"The checkpoint in {folder} was written by a newer koopjax. Upgrade to go on with it."
            )
        # No checksum covers the archive's own list of its members.
        if missing := set(header["arrays"]) - arrays.keys():
            raise ValueError(f"{min(missing)} is missing")
        check_same(folder, header["study"], identity)
        return [_state(arrays, level, entry) for level, entry in enumerate(header["levels"])], header[
            "format"
        ]
    except InputError:
        raise
    except (zipfile.BadZipFile, zlib.error, ValueError, KeyError, TypeError, EOFError, RuntimeError) as error:
        raise InputError(
            f"{folder / NAME} is damaged ({error}), and was left as it is. "
            f"Restore it from a copy if you have one. {REPLACE}"
        ) from error
