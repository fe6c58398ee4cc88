"""Whatever a Python caller passes as data, as a Record."""

import dataclasses
import os
import sys
from typing import Any

import numpy as np

from .._errors import InputError
from .._text import listing
from .options import parse_dt
from .record import Record


def is_frame(data: Any) -> bool:
    """Whether `data` is a pandas table, found without importing pandas."""
    pandas = sys.modules.get("pandas")
    return pandas is not None and isinstance(data, pandas.DataFrame | pandas.Series)


def as_record(data: Any, dt: float | None = None) -> Record:
    """`data` as a Record. Arrays are taken as they are; a list of them holds separate records."""
    dt = parse_dt(dt)
    if isinstance(data, Record):
        return _with_dt(_checked(data), dt)
    if is_frame(data):
        from .read import read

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
    return _plain(as_matrix(data, "The data"), dt)


def _is_table(item: Any) -> bool:
    if isinstance(item, list | tuple):
        return bool(item) and (isinstance(item[0], list | tuple) or getattr(item[0], "ndim", 0) == 1)
    return isinstance(item, Record) or getattr(item, "ndim", 0) == 2


def as_matrix(data: Any, what: str) -> np.ndarray:
    """A finite float64 copy of `data`, time × channel."""
    gaps = "Remove those rows and pass the clean stretches as a list, or let koopjax.read split the record."
    if np.ma.is_masked(data):
        raise InputError(f"{what} must not have masked values. {gaps}")
    try:
        array = np.asarray(data)
        if array.dtype.kind == "O" and array.ndim and not any(isinstance(v, str) for v in array.flat):
            array = np.array(array.tolist())
    except (ValueError, TypeError) as error:
        raise InputError(
            f"{what} must be a concrete array of numbers, time × channel, with rows of one length."
        ) from error
    if array.dtype.kind == "c":
        raise InputError(
            f"{what} must be real, not complex. Pass the real and imaginary parts, or magnitude and "
            "angle, as separate channels."
        )
    if array.dtype.kind not in "fiub" and array.dtype.name != "bfloat16":
        found = type(data).__name__ if array.ndim == 0 else f"values of type {array.dtype}"
        raise InputError(f"{what} must be an array of numbers, time × channel, not {found}.")
    if array.ndim not in (1, 2):
        remedy = " Pass separate records as a list of 2-D arrays." if array.ndim == 3 else ""
        raise InputError(f"{what} must be 1-D or 2-D (time × channel), not of shape {array.shape}.{remedy}")
    if array.size == 0:
        raise InputError(f"{what} must not be empty (shape {array.shape}). Pass time × channel values.")
    values = np.array(array, dtype=np.float64, order="C").reshape(len(array), -1)
    bad = ~np.isfinite(values)
    if bad.any():
        row, column = np.argwhere(bad)[0]
        raise InputError(
            f"{what} must be finite, but {bad.sum():,} of the values are NaN or infinite, the first at "
            f"row {row}, column {column}. {gaps}"
        )
    return values


def _plain(values: np.ndarray, dt: float | None) -> Record:
    rows, width = values.shape
    names = tuple(f"x{index}" for index in range(width))
    return Record(values, dt, names, ("",) * width, np.arange(rows) * (dt or 1.0))


def _checked(record: Record) -> Record:
    """A Record can be built or changed by hand, so its promises are checked."""
    values = as_matrix(record.values, "The record's values")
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
    is_ready = type(record.values) is np.ndarray and record.values.dtype == np.float64
    return record if is_ready and record.values.ndim == 2 else dataclasses.replace(record, values=values)


def _with_dt(record: Record, dt: float | None) -> Record:
    if dt is None or dt == record.dt:
        return record
    notes = record.notes
    if record.dt is not None:
        notes += (f"The given dt of {dt:.6g} s replaces the record's {record.dt:.6g} s.",)
    return dataclasses.replace(record, dt=dt, time=record.time * (dt / (record.dt or 1.0)), notes=notes)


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
        dropped={name: why for part in parts for name, why in part.dropped.items()},
        notes=(*dict.fromkeys(note for part in parts for note in part.notes), joined),
        warnings=tuple(dict.fromkeys(warning for part in parts for warning in part.warnings)),
    )


def chain_pairs(x: Any, y: Any, dt: float | None) -> Record:
    """The work of `Record.from_pairs`."""
    before, after = as_matrix(x, "X"), as_matrix(y, "Y")
    if before.shape != after.shape:
        raise InputError(
            f"X and Y must have one shape, pairs × channels, not {before.shape} and {after.shape}."
        )
    opens = np.append(True, (before[1:] != after[:-1]).any(axis=1))
    keep = np.column_stack([opens, np.ones_like(opens)]).ravel()
    values = np.stack([before, after], axis=1).reshape(-1, before.shape[1])[keep]
    starts = np.flatnonzero(opens) + np.arange(opens.sum())
    note = f"Built from {len(before):,} snapshot pairs."
    if not opens.all():
        note += f" In {(~opens).sum():,} places Y[t] equals X[t+1], and the two were taken as one sample."
    return dataclasses.replace(_plain(values, parse_dt(dt)), starts=tuple(starts.tolist()), notes=(note,))
