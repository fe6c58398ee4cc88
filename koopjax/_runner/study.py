"""What the runner is given: a record, a program, and where to run it."""

import os
from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

from .._data.record import Record
from .._engine.graph import Program
from .._model.dictionary import Dictionary
from .._model.rank import Rank
from .._model.snapshots import Snapshots


@dataclass(frozen=True)
class Options:
    """The keywords of `validate`, which documents them and gives their defaults."""

    samples: int | None
    seed: int
    dictionary: Dictionary
    noise: str
    sampler: str
    estimator: str
    delays: int
    rank: Rank
    detrend: str
    eigenvalues: bool
    eigenvectors: bool
    tolerance: float
    precision: float | None
    eigensolver: str
    dtype: str
    device: str
    memory: int | str | None
    checkpoint: str | os.PathLike[str] | None
    overwrite: bool
    progress: Callable[[int, int], None] | None


@dataclass(frozen=True, eq=False)
class Study:
    record: Record
    data: Snapshots
    program: Program
    features: tuple[str, ...]
    settings: dict[str, Any]
    devices: tuple[Any, ...]
    chunk: int
    lanes: int  # chunks in flight at once
    keep: int
    notes: tuple[str, ...]
