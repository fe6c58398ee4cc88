"""A study that is ready to run: a record, a program, and where and how to run it."""

from dataclasses import dataclass
from typing import Any

import numpy as np

from .._dmd.dictionary import feature_names
from .._dmd.snapshots import Snapshots, remove_trend
from .._io.record import Record
from .._runtime.devices import Device
from .limits import Sizes
from .program import Program


@dataclass(frozen=True, eq=False)
class Study:
    """Everything about a run at one noise level, except sigma itself.

    Attributes:
        record: The record, with any control inputs as its last channels.
        data: Its layout in snapshot pairs, without padding.
        program: What shapes the graph.
        sizes: What the cost depends on.
        features: The name of each row and column of K.
        settings: The checked options, as the result stores them.
        devices: The devices of all hosts.
        budget: The bytes that the run may use on each.
        chunk: The number of realizations in one device's chunk.
        lanes: The number of chunks in flight at once.
        keep: The number of first realizations that are kept one by one.
        notes: What the result should say about choices that were made.
    """

    record: Record
    data: Snapshots
    program: Program
    sizes: Sizes
    features: tuple[str, ...]
    settings: dict[str, Any]
    devices: tuple[Device, ...]
    budget: int
    chunk: int
    lanes: int
    keep: int
    notes: tuple[str, ...]

    @property
    def input_names(self) -> tuple[str, ...]:
        """The name of each row of the input matrix. Those rows come before K's in the engine's operator."""
        inputs = self.record.channels[len(self.record.channels) - self.record.inputs :]
        return feature_names("identity", inputs, self.program.model.delays)

    def detrended_values(self) -> np.ndarray:
        """Return the record less its trend, on the host. A second pass removes the first one's rounding."""
        return np.asarray(remove_trend(remove_trend(self.data.values, self.data.trend), self.data.trend))
