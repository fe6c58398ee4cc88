"""A clean record: finite values on an even time grid, in one or more segments."""

from collections.abc import Mapping
from dataclasses import dataclass, field, replace
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from .._errors import InputError
from .arrays import as_matrix
from .options import parse_dt
from .pairs import chain_pairs


@dataclass(frozen=True, eq=False)
class Switches:
    """The 0/1 columns that were left out, held so that `inputs` can still name them.

    Attributes:
        names: The name of each column.
        values: One row for each of the record's rows, with NaN where a value is missing.
    """

    names: tuple[str, ...]
    values: np.ndarray


def _had_runs(stored: Mapping[str, Any]) -> bool:
    """Work out `has_runs` for a record that release 1 or 2 stored, from the fields that it does have.

    Those releases recorded runs only in these sentences, whose wording is part of their file format.
    """
    sentences = (*stored.get("notes", ()), *stored.get("warnings", ()))
    markers = ("The time restarts ", " runs apart, and no snapshot pair", " separate records end to end")
    return any(marker in sentence for sentence in sentences for marker in markers)


@dataclass(frozen=True, eq=False)
class Record:
    """Samples of several channels, with what was decided while reading them.

    Attributes:
        values: Time × channel, float64 and finite. Segments are stacked in order.
        dt: Seconds between rows of a segment, or None when time is unknown.
        channels: A distinct name for each column.
        units: A unit for each column, empty where unknown.
        time: Each row's time, in seconds, or in samples when `dt` is None. It always rises: a run whose
            clock starts again is placed after the run before it.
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
        jitter: Each row's stamp less its `time`, in seconds, or None where they agree. It is not stored.
        path: The file's absolute path, so that no result is written over it. It is not stored.
        has_runs: Whether the record holds separate runs, such as repeated experiments or a clock that
            restarts. If so, a break between segments may start a new trajectory; if not, it is a dropout.
        repeats_every: The number of rows after which the values repeat exactly, as in a recording that
            is replayed in a loop, or 0 if they do not.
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
    jitter: np.ndarray | None = field(default=None, metadata={"stored": False})
    path: str = field(default="", metadata={"stored": False})
    has_runs: bool = field(default=False, metadata={"if_missing": _had_runs})
    repeats_every: int = 0

    @property
    def segments(self) -> list[np.ndarray]:
        """The values of each unbroken stretch."""
        return np.split(self.values, self.starts[1:])

    @classmethod
    def from_pairs(
        cls, x: ArrayLike, y: ArrayLike, dt: float | None = None, *, inputs: ArrayLike | None = None
    ) -> "Record":
        """Build a record from snapshot pairs, in which row t of `y` is one step after row t of `x`.

        Where a row of `y` equals a row of `x` exactly, the two are taken as one sample, which carries
        one draw of sensor noise, and the pairs are chained. Their order does not matter.

        Args:
            x: The first snapshot of each pair, pairs × channels.
            y: The second snapshot of each pair, of the same shape.
            dt: Seconds from the first snapshot to the second.
            inputs: The control inputs, pairs × inputs. Row t acts during the step from x[t] to y[t]. They
                become the last channels, u0, u1 and so on.
        """
        if isinstance(dt, list | tuple) or getattr(dt, "ndim", 0) > 0:
            raise InputError(
                "The third argument of from_pairs is dt, one number of seconds. Pass control inputs by name: "
                "Record.from_pairs(X, Y, inputs=U)."
            )
        before, grid = as_matrix(x, "X")
        after, grid_after = as_matrix(y, "Y")
        if (before.shape, grid) != (after.shape, grid_after):
            raise InputError(
                f"X and Y must have one shape, pairs × channels, not {np.shape(x)} and {np.shape(y)}."
            )
        chains = chain_pairs(before, after)
        note = f"Built from {len(before):,} snapshot pairs."
        if shared := len(before) - len(chains.starts):
            note += f" In {shared:,} places a row of Y equals one of X, and the two were taken as one sample."
        warning = (
            f"{chains.copies:,} of the samples repeat others, as when pairs are given twice. Each copy gets "
            "noise of its own, so if they are one reading, pass it once."
        )
        record = replace(
            unnamed(chains.values, parse_dt(dt), grid),
            starts=tuple(chains.starts.tolist()),
            notes=(note,),
            warnings=(warning,) if chains.copies else (),
            has_runs=len(chains.starts) > 1,
        )
        if inputs is None:
            return record
        controls, _ = as_matrix(inputs, "inputs")
        if len(controls) != len(before):
            raise InputError(
                f"inputs must have a row for each of the {len(before):,} pairs, pairs × inputs, not the "
                f"shape {np.shape(inputs)}."
            )
        count = controls.shape[1]
        # No pair starts at a segment's last row, so the input there is only a placeholder.
        return replace(
            record,
            values=np.hstack([record.values, controls[chains.pair_of_row]]),
            channels=(*record.channels, *(f"u{index}" for index in range(count))),
            units=record.units + ("",) * count,
            inputs=count,
        )


def unnamed(values: np.ndarray, dt: float | None, shape: tuple[int, ...] = ()) -> Record:
    """Return a record of one segment, with the channels x0, x1 and so on."""
    rows, width = values.shape
    names = tuple([f"x{index}" for index in range(width)])
    return Record(values, dt, names, ("",) * width, np.arange(rows) * (dt or 1.0), shape=shape)
