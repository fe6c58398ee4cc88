"""What the runner is given: a record, a program, and where to run it."""

from dataclasses import dataclass
from typing import Any

from .._dmd.dictionary import feature_names
from .._dmd.snapshots import Snapshots
from .._io.record import Record
from .graph import Program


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
    work: float = 0.0  # the set-up's operations, roughly

    @property
    def input_names(self) -> tuple[str, ...]:
        """Of the operator's first rows."""
        inputs = self.record.channels[len(self.record.channels) - self.record.inputs :]
        return feature_names("identity", inputs, self.program.model.delays)
