"""The state of a run, and the archive from which it can go on.

The archive is a NumPy `.npz`. Its member "header" is JSON, with the format, the study's identity, each
level's count and the names of the other members. Those are LEVEL_STATISTIC_MOMENT and LEVEL_draws_STATISTIC.

Every format has that layout. The number says which version drew the realizations:

1. Version 0.1, which measured some fits from another centre. `migration` moves their moments to today's.
2. Version 0.2, whose moments need no change.
3. Version 0.3, in which some samplers draw other random numbers from the same distributions.
"""

import io
import json
import zipfile
import zlib
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any

import numpy as np

from .._errors import InputError
from .._storage.identity import REPLACE, check_same
from .moments import Accumulator, AnyArray, Moments
from .statistics import Draws

FORMAT = 3
NAME = "checkpoint.npz"

# The kept draws of the operator are stored under the name of what they are.
_STORED_DRAWS = {"operator": "deviations"}
_UNREADABLE = (zipfile.BadZipFile, zlib.error, ValueError, KeyError, TypeError, EOFError, RuntimeError)


@dataclass(frozen=True)
class State:
    """One noise level, after its first realizations.

    Attributes:
        done: The number of realizations so far.
        accumulator: Their moments.
        draws: What is kept of the first of them, chunk by chunk.
        convergence: Pairs of a count and the worst relative standard error of a variance at that count.
    """

    done: int = 0
    accumulator: Accumulator = field(default_factory=dict)
    draws: tuple[Draws, ...] = ()
    convergence: tuple[tuple[int, float], ...] = ()

    @property
    def kept_count(self) -> int:
        """The number of realizations that are kept one by one."""
        return sum(len(next(iter(chunk.values()))) for chunk in self.draws)

    def joined_draws(self) -> dict[str, np.ndarray]:
        """Return the kept draws as one array for each statistic that has kept them all."""
        names = [name for name in self.draws[0] if name in self.draws[-1]] if self.draws else []
        return {name: np.concatenate([chunk[name] for chunk in self.draws]) for name in names}


def pack(identity: dict[str, Any], states: list[State]) -> bytes:
    """Return the archive of a study's levels."""
    arrays: dict[str, AnyArray] = {}
    for level, state in enumerate(states):
        for name, moments in state.accumulator.items():
            arrays |= {f"{level}_{name}_{moment}": value for moment, value in moments._asdict().items()}
        for name, draws in state.joined_draws().items():
            arrays[f"{level}_draws_{_STORED_DRAWS.get(name, name)}"] = draws
    levels = [{"done": state.done, "convergence": state.convergence} for state in states]
    header = json.dumps({"format": FORMAT, "study": identity, "levels": levels, "arrays": list(arrays)})
    archive = io.BytesIO()
    np.savez(archive, header=np.frombuffer(header.encode(), np.uint8), **arrays)  # type: ignore[arg-type]
    return archive.getvalue()


def _state(arrays: dict[str, np.ndarray], entry: dict[str, Any]) -> State:
    """Return one level's state, from its arrays named without the level's number."""
    names = [name.removesuffix("_count") for name in arrays if name.endswith("_count")]
    accumulator = {
        name: Moments(*(arrays[f"{name}_{moment}"] for moment in Moments._fields))
        for name in names
        if not name.startswith("draws_")
    }
    statistic_of = {stored: name for name, stored in _STORED_DRAWS.items()}
    stored = {
        name.removeprefix("draws_"): array for name, array in arrays.items() if name.startswith("draws_")
    }
    draws: Draws = {statistic_of.get(name, name): array for name, array in stored.items()}
    convergence = tuple((count, error) for count, error in entry["convergence"])
    return State(entry["done"], accumulator, (draws,) if draws else (), convergence)


def unpack(content: bytes, folder: Path, identity: dict[str, Any]) -> tuple[list[State], int]:
    """Return the states in an archive and its format. One of another study, or a damaged one, is refused."""
    try:
        # Reading a member verifies its checksum.
        with zipfile.ZipFile(io.BytesIO(content)) as archive:
            members = {name.removesuffix(".npy"): archive.read(name) for name in archive.namelist()}
        arrays = {name: np.load(io.BytesIO(member), allow_pickle=False) for name, member in members.items()}
        header = json.loads(arrays["header"].tobytes())
        if header["format"] > FORMAT:
            raise InputError(
                f"The checkpoint in {folder} was written by a newer koopjax. Upgrade to go on with it."
            )
        # No checksum covers the archive's own list of its members.
        if missing := set(header["arrays"]) - arrays.keys():
            raise ValueError(f"{min(missing)} is missing")
        check_same(folder, header["study"], identity)
        by_level: list[dict[str, np.ndarray]] = [{} for _ in header["levels"]]
        for name in header["arrays"]:
            level, _, rest = name.partition("_")
            by_level[int(level)][rest] = arrays[name]
        return list(map(_state, by_level, header["levels"])), header["format"]
    except InputError:
        raise
    except _UNREADABLE as error:
        raise InputError(
            f"{folder / NAME} is damaged ({error}), and was left as it is. "
            f"Restore it from a copy if you have one. {REPLACE}"
        ) from error
