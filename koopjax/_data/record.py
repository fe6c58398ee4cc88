"""A clean record: finite values on an even time grid, in one or more segments."""

from dataclasses import dataclass, field
from typing import Any

import numpy as np


@dataclass(frozen=True, eq=False)
class Switches:
    """The 0/1 columns that change and were left out, held so that `inputs` can still name them."""

    names: tuple[str, ...]
    values: np.ndarray  # one row for each of the record's, with NaN where a value is missing


@dataclass(frozen=True, eq=False)
class Record:
    """Samples of several channels, with what was decided while reading them.

    Attributes:
        values: Time × channel, float64 and finite. Segments are stacked in order.
        dt: Seconds between rows of a segment, or None when time is unknown.
        channels: A distinct name for each column.
        units: A unit for each column, empty where unknown.
        time: Each row's time, in seconds, or in samples when `dt` is None.
        starts: The first row of each segment. No snapshot pair spans two segments.
        source: The file's name, or empty.
        dropped: The reason why each column that is not here was left out, by name.
        notes: The other decisions, a sentence each.
        warnings: What may make results misleading, a sentence each.
        reference: The angle that was subtracted from the other angles, or empty.
        columns: The names of the file's columns other than time, kept or not, in the file's order.
        shape: The grid that the channels fill in C order, such as (height, width), or empty.
        inputs: How many of the channels, counted from the last, drive the system.
        switches: The 0/1 columns that were left out, or None.
        path: The file's absolute path, so that no result is written over it. It is not stored.
    """

    values: np.ndarray
    dt: float | None
    channels: tuple[str, ...]
    units: tuple[str, ...]
    time: np.ndarray
    starts: tuple[int, ...] = (0,)
    source: str = ""
    dropped: dict[str, str] = field(default_factory=dict)
    notes: tuple[str, ...] = ()
    warnings: tuple[str, ...] = ()
    reference: str = ""
    columns: tuple[str, ...] = ()
    shape: tuple[int, ...] = ()
    inputs: int = 0
    switches: Switches | None = None
    path: str = field(default="", metadata={"stored": False})

    @property
    def segments(self) -> list[np.ndarray]:
        """The values of each unbroken stretch."""
        return np.split(self.values, self.starts[1:])

    @classmethod
    def from_pairs(cls, x: Any, y: Any, dt: float | None = None) -> "Record":
        """A record of snapshot pairs, in which row t of `y` is one step after row t of `x`.

        Each pair is a segment of two rows. Where `y[t]` equals `x[t + 1]` exactly, the two are
        taken as one sample, which carries one draw of sensor noise, and the pairs are chained.
        """
        from .coerce import chain_pairs

        return chain_pairs(x, y, dt)
