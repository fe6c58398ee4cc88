"""Turn whatever a Python caller passes as data into a `Record`."""

import dataclasses
import math
import os
from collections.abc import Sequence

import numpy as np

from .._errors import InputError
from .._text import listing
from .arrays import as_matrix, check_finite, is_smooth
from .channels.selection import printable_names
from .formats.frames import is_frame
from .options import parse_dt
from .read import read
from .record import Record, Switches, unnamed
from .replays import with_replay_marked
from .table import counted

# Steps that are fitted to rounded stamps differ slightly. Within this ratio they count as one step.
_MAX_STEP_RATIO = 1.001


def as_record(data: object, dt: float | None = None) -> Record:
    """Return a record, a DataFrame, an array, or a list of those (separate runs) as one `Record`.

    An array is taken as it is, without cleaning. A given `dt` replaces the data's own.
    """
    dt = parse_dt(dt)
    if isinstance(data, Record):
        return _with_dt(_checked(data), dt)
    if is_frame(data):
        return read(data, dt=dt)
    if isinstance(data, str | bytes | os.PathLike):
        raise InputError(f"{data!r} is a path, not data. Load it first with koopjax.read(path).")
    if isinstance(data, list | tuple) and any(map(_is_table, data)):
        return _from_separate_records(data, dt)
    return _from_array(data, dt)


def _is_table(item: object) -> bool:
    """Return whether an item of a list is a whole record, and not one row of a record."""
    if isinstance(item, list | tuple):
        return bool(item) and (isinstance(item[0], list | tuple) or getattr(item[0], "ndim", 0) == 1)
    return isinstance(item, Record) or getattr(item, "ndim", 0) >= 2


def _from_separate_records(items: Sequence[object], dt: float | None) -> Record:
    if not all(map(_is_table, items)):
        raise InputError("Each separate record must be 2-D, time × channel. Reshape the others.")
    parts = [as_record(item, dt) for item in items]
    is_array_pair = isinstance(items, tuple) and len(items) == 2
    is_array_pair &= not any(isinstance(item, Record) for item in items)
    if is_array_pair and parts[0].values.shape == parts[1].values.shape:
        raise InputError(
            "A tuple of two arrays of one shape is ambiguous. For snapshot pairs pass "
            "Record.from_pairs(X, Y); for two separate records pass a list, [first, second]."
        )
    return parts[0] if len(parts) == 1 else _joined(parts)


def _from_array(data: object, dt: float | None) -> Record:
    values, shape = as_matrix(data, "The data")
    record = with_replay_marked(unnamed(values, dt, shape))
    if not shape:
        return record
    remark = (
        f"The array was taken as {counted(len(values), 'snapshot')} of a {' × '.join(map(str, shape))} grid. "
        "If it is run × time × channel, pass list(array); if time is another axis, move that to the front."
    )
    grid = values.reshape(-1, *shape)
    if not is_smooth(grid, 0) and any(is_smooth(grid, axis) for axis in range(1, grid.ndim)):
        return dataclasses.replace(record, warnings=(*record.warnings, remark))
    return dataclasses.replace(record, notes=(remark,))


def _checked(record: Record) -> Record:
    """Return the record after checking that its fields agree, since a caller may have built it by hand."""
    values = record.values
    if type(values) is np.ndarray and values.dtype == np.float64 and values.ndim == 2 and values.size:
        check_finite(values, "The record's values")
    else:
        values, shape = as_matrix(values, "The record's values")
        record = dataclasses.replace(record, values=values, shape=record.shape or shape)
    rows, width = values.shape
    if (len(record.channels), len(record.units), len(record.time)) != (width, width, rows):
        raise InputError(
            f"The record's values are {rows} × {width}, which its channels, units or time do not match. "
            "Give a name and a unit for each column and a time for each row, or pass the bare array."
        )
    segment_lengths = np.diff([*record.starts, rows])
    if not record.starts or record.starts[0] != 0 or (segment_lengths <= 0).any():
        raise InputError(f"The record's starts must rise from 0 and stay below its {rows} rows.")
    parse_dt(record.dt)
    if not 0 <= record.inputs < width or (record.shape and math.prod(record.shape) != width - record.inputs):
        raise InputError(f"The record's shape and inputs do not match its {width:,} channels.")
    names = printable_names(record.channels)
    units = printable_names(record.units)
    if names == list(record.channels) and units == list(record.units):
        return record
    return dataclasses.replace(record, channels=tuple(names), units=tuple(units))


def _with_dt(record: Record, dt: float | None) -> Record:
    """Return the record with its time rescaled to the step `dt`, if that is given."""
    if dt is None or dt == record.dt:
        return record
    notes = record.notes
    if record.dt is not None:
        notes += (f"The given dt of {dt:.6g} s replaces the record's {record.dt:.6g} s.",)
    scale = dt / (record.dt or 1.0)
    jitter = None if record.jitter is None else record.jitter * scale
    return dataclasses.replace(record, dt=dt, time=record.time * scale, jitter=jitter, notes=notes)


def _check_same_channels(parts: list[Record]) -> None:
    first = parts[0]
    for index, part in enumerate(parts):
        if part.channels != first.channels:
            raise InputError(
                f"Separate records need the same channels, but record 0 has {listing(first.channels)} and "
                f"record {index} has {listing(part.channels)}. Choose the same ones, in one order."
            )
        if (part.shape, part.inputs) != (first.shape, first.inputs):
            raise InputError(f"Records 0 and {index} have different grids or inputs. Give them the same.")
        if any(unit and other and unit != other for unit, other in zip(part.units, first.units, strict=True)):
            raise InputError(f"Records 0 and {index} have different units. Convert one of them.")


def _common_step(parts: list[Record]) -> float | None:
    steps = [part.dt for part in parts if part.dt is not None]
    if steps and max(steps) > _MAX_STEP_RATIO * min(steps):
        raise InputError(
            f"Separate records need one sampling step, but theirs run from {min(steps):.6g} s to "
            f"{max(steps):.6g} s. Analyse each rate on its own."
        )
    return steps[0] if steps else None


def _joined_switches(parts: list[Record]) -> Switches | None:
    """Return the 0/1 columns that every one of the records holds."""
    held = [part.switches for part in parts if part.switches]
    if len(held) < len(parts):
        return None
    names = [name for name in held[0].names if all(name in switches.names for switches in held)]
    values = [switches.values[:, [switches.names.index(name) for name in names]] for switches in held]
    return Switches(tuple(names), np.concatenate(values))


def _joined_jitter(parts: list[Record]) -> np.ndarray | None:
    if all(part.jitter is None for part in parts):
        return None
    return np.concatenate(
        [np.zeros(len(part.time)) if part.jitter is None else part.jitter for part in parts]
    )


def _joined(parts: list[Record]) -> Record:
    """Return separate records as one, each a step after the last, so that a time means one place."""
    _check_same_channels(parts)
    dt = _common_step(parts)
    step = dt or 1.0
    times: list[np.ndarray] = []
    starts: list[int] = []
    rows = 0
    for part in parts:
        time = part.time * step if part.dt is None else part.time
        times.append(time - time[0] + times[-1][-1] + step if times else time)
        starts += [rows + start for start in part.starts]
        rows += len(time)
    note = f"Joined {len(parts)} separate records end to end; no snapshot pair spans a join."
    return dataclasses.replace(
        parts[0],
        values=np.concatenate([part.values for part in parts]),
        dt=dt,
        time=np.concatenate(times),
        starts=tuple(starts),
        source=", ".join(dict.fromkeys(part.source for part in parts if part.source)),
        has_runs=True,
        repeats_every=max(part.repeats_every for part in parts),
        switches=_joined_switches(parts),
        jitter=_joined_jitter(parts),
        dropped={name: reason for part in parts for name, reason in part.dropped.items()},
        notes=(*dict.fromkeys(sentence for part in parts for sentence in part.notes), note),
        warnings=tuple(dict.fromkeys(warning for part in parts for warning in part.warnings)),
    )
