"""What the runner is given: a record, a program, and where to run it."""

from dataclasses import dataclass
from typing import Any

from .._data.record import Record
from .._engine.graph import Program
from .._model.snapshots import Snapshots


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
