"""Whatever a Python caller passes as data, as a Record."""

import dataclasses
import math
import os
from typing import Any

import numpy as np

from .._errors import InputError
from .._text import listing
from .arrays import as_matrix, check_finite, is_smooth
from .channels.names import as_text
from .formats.frames import is_frame
from .options import parse_dt
from .read import read
from .record import Record, Switches, unnamed
from .replays import with_replay_marked
from .table import counted


def as_record(data: Any, dt: float | None = None) -> Record:
    """`data` as a Record. Arrays are taken as they are; a list of them holds separate records."""
    dt = parse_dt(dt)
    if isinstance(data, Record):
        return _with_dt(_checked(data), dt)
    if is_frame(data):
        return read(data, dt=dt)
    if isinstance(data, str | bytes | os.PathLike):
        raise InputError(f"{data!r} is a path, not data. Load it first with koopjax.read(path).")
    if isinstance(data, list | tuple) and any(map(_is_table, data)):
        if not all(map(_is_table, data)):
            raise InputError("Each separate record must be 2-D, time × channel. Reshape the others.")
        parts = [as_record(part, dt) for part in data]
        pair = isinstance(data, tuple) and len(data) == 2 and not any(isinstance(p, Record) for p in data)
        if pair and parts[0].values.shape == parts[1].values.shape:
            raise InputError(
                "A tuple of two arrays of one shape is ambiguous. For snapshot pairs pass "
                "Record.from_pairs(X, Y); for two separate records pass a list, [first, second]."
            )
        return _joined(parts)
    return _from_array(data, dt)


def _is_table(item: Any) -> bool:
    if isinstance(item, list | tuple):
        return bool(item) and (isinstance(item[0], list | tuple) or getattr(item[0], "ndim", 0) == 1)
    return isinstance(item, Record) or getattr(item, "ndim", 0) >= 2


def _from_array(data: Any, dt: float | None) -> Record:
    values, shape = as_matrix(data, "The data")
    record = with_replay_marked(unnamed(values, dt, shape))
    if not shape:
        return record
    grid = values.reshape(-1, *shape)
    remark = (
        f"The array was taken as {counted(len(values), 'snapshot')} of a {' × '.join(map(str, shape))} grid. "
        "If it is run × time × channel, pass list(array); if time is another axis, move that to the front."
    )
    if not is_smooth(grid, 0) and any(is_smooth(grid, axis) for axis in range(1, grid.ndim)):
        return dataclasses.replace(record, warnings=(*record.warnings, remark))
    return dataclasses.replace(record, notes=(remark,))


def _checked(record: Record) -> Record:
    """A Record can be built or changed by hand, so its promises are checked."""
    values = record.values
    if type(values) is np.ndarray and values.dtype == np.float64 and values.ndim == 2 and values.size:
        check_finite(values, "The record's values")
    else:
        values, shape = as_matrix(values, "The record's values")
        record = dataclasses.replace(record, values=values, shape=record.shape or shape)
    rows, width = values.shape
    edges = np.diff([*record.starts, rows])
    if (len(record.channels), len(record.units), len(record.time)) != (width, width, rows):
        raise InputError(
            f"The record's values are {rows} × {width}, which its channels, units or time do not match. "
            "Give a name and a unit for each column and a time for each row, or pass the bare array."
        )
    if not record.starts or record.starts[0] != 0 or (edges <= 0).any():
        raise InputError(f"The record's starts must rise from 0 and stay below its {rows} rows.")
    parse_dt(record.dt)
    if not 0 <= record.inputs < width or (record.shape and math.prod(record.shape) != width - record.inputs):
        raise InputError(f"The record's shape and inputs do not match its {width:,} channels.")
    names, units = as_text(record.channels), as_text(record.units)
    is_plain = names == list(record.channels) and units == list(record.units)
    return record if is_plain else dataclasses.replace(record, channels=tuple(names), units=tuple(units))


def _with_dt(record: Record, dt: float | None) -> Record:
    if dt is None or dt == record.dt:
        return record
    notes = record.notes
    if record.dt is not None:
        notes += (f"The given dt of {dt:.6g} s replaces the record's {record.dt:.6g} s.",)
    scale = dt / (record.dt or 1.0)
    jitter = None if record.jitter is None else record.jitter * scale
    return dataclasses.replace(record, dt=dt, time=record.time * scale, jitter=jitter, notes=notes)


def _joined_switches(parts: list[Record]) -> Switches | None:
    held = [part.switches for part in parts if part.switches]
    if len(held) < len(parts):
        return None
    names = [name for name in held[0].names if all(name in switches.names for switches in held)]
    values = [switches.values[:, [switches.names.index(name) for name in names]] for switches in held]
    return Switches(tuple(names), np.concatenate(values))


def _joined_jitter(parts: list[Record]) -> np.ndarray | None:
    if all(part.jitter is None for part in parts):
        return None
    return np.concatenate([np.zeros(len(p.time)) if p.jitter is None else p.jitter for p in parts])


def _joined(parts: list[Record]) -> Record:
    first = parts[0]
    if len(parts) == 1:
        return first
    for index, part in enumerate(parts):
        if part.channels != first.channels:
            raise InputError(
                f"Separate records need the same channels, but record 0 has {listing(first.channels)} and "
                f"record {index} has {listing(part.channels)}. Choose the same ones, in one order."
            )
        if (part.shape, part.inputs) != (first.shape, first.inputs):
            raise InputError(f"Records 0 and {index} have different grids or inputs. Give them the same.")
        if any(a and b and a != b for a, b in zip(part.units, first.units, strict=True)):
            raise InputError(f"Records 0 and {index} have different units. Convert one of them.")
    steps = [part.dt for part in parts if part.dt is not None]
    if steps and max(steps) > 1.001 * min(steps):
        raise InputError(
            f"Separate records need one sampling step, but theirs run from {min(steps):.6g} s to "
            f"{max(steps):.6g} s. Analyse each rate on its own."
        )
    dt = steps[0] if steps else None
    times: list[np.ndarray] = []
    starts: list[int] = []
    rows = 0
    for part in parts:
        time = part.time * ((dt or 1.0) if part.dt is None else 1.0)
        # Laid end to end, so that a time or a window means one place.
        times.append(time - time[0] + times[-1][-1] + (dt or 1.0) if times else time)
        starts += [rows + start for start in part.starts]
        rows += len(time)
    joined = f"Joined {len(parts)} separate records end to end; no snapshot pair spans a join."
    return dataclasses.replace(
        first,
        values=np.concatenate([part.values for part in parts]),
        dt=dt,
        time=np.concatenate(times),
        starts=tuple(starts),
        source=", ".join(dict.fromkeys(part.source for part in parts if part.source)),
        has_runs=True,
        repeats_every=max(part.repeats_every for part in parts),
        switches=_joined_switches(parts),
        jitter=_joined_jitter(parts),
        dropped={name: why for part in parts for name, why in part.dropped.items()},
        notes=(*dict.fromkeys(note for part in parts for note in part.notes), joined),
        warnings=tuple(dict.fromkeys(warning for part in parts for warning in part.warnings)),
    )
