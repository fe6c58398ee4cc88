"""From a file or a DataFrame to a clean Record."""

import dataclasses
import os
from contextlib import suppress
from pathlib import Path
from typing import Any

import numpy as np

from .._errors import InputError, check_choice, refusing_unknown_options
from . import kinds
from .cleaning import clean
from .formats import detect, frames
from .layout.variables import SeveralArrays, assemble
from .options import Request, choose_channels, parse_axis, parse_dt, parse_window, rows_within
from .record import Record
from .table import Log, Table
from .timing.units import UNITS

_MARKS = {"point": ".", "comma": ",", ".": ".", ",": ","}


def _load(path: Path, asked: Request, log: Log) -> tuple[Table, Request]:
    """The table, and what is left to ask: where a file has no obvious array, `channels` may name arrays."""
    found = detect.load(path, asked, log)
    if isinstance(found, Table):
        return found, asked
    try:
        return assemble(found, asked, log), asked
    except SeveralArrays:
        channels = asked.channels
        words = channels if isinstance(channels, list | tuple) else str(channels or "").split(",")
        if all(isinstance(word, str) and word.strip()[:1].isalpha() for word in words):
            with suppress(InputError):
                asked = asked._replace(variable=",".join(words), channels=None)
                return assemble(found, asked, log), asked
        raise


def _time_unit(unit: Any) -> str | None:
    if unit is None:
        return None
    seconds = kinds.SECONDS.get(str(unit).casefold(), 0)
    return check_choice("--time-unit", {size: name for name, size in UNITS.items()}.get(seconds, unit), UNITS)


@refusing_unknown_options
def read(
    source: Any,
    *,
    channels: Any = None,
    window: Any = None,
    dt: float | str | None = None,
    variable: str | None = None,
    reference: str | int | None = None,
    time: str | int | None = None,
    time_unit: str | None = None,
    decimal: str | None = None,
    time_axis: int | None = None,
    runs: str | int | None = None,
    inputs: Any = None,
) -> Record:
    """Read a recording, and clean it into evenly sampled segments. Nothing is interpolated.

    Args:
        source: A pandas DataFrame, or the path of delimited text (gzip too), an Excel workbook, or a
            MATLAB, NumPy, Parquet or COMTRADE file.
        channels: Names, globs or indices, as a list or with commas between. Indices count the columns
            other than time, from 0. By default status, ID, counter, true/false, constant, duplicated and
            mostly missing columns are left out.
        window: `(start, end)` or `"START:END"` in seconds, with either side open. The end is excluded.
        dt: Seconds between samples, in place of what the file shows. Text may be a fraction: `"1/30"`.
        variable: The sheet, or the arrays, to read where a file holds several.
        reference: An angle to subtract from the other angles.
        time: The time column's name or position, or `"none"` to take the rows as evenly spaced.
        time_unit: The unit of a numeric time column: s, ms, us, ns, min, h or day.
        decimal: `"point"` or `"comma"`, where numbers such as 1,234 leave it in doubt.
        time_axis: The axis that is time: 0 for rows, 1 for columns, -1 for the last. The other axes of an
            array of three or more are the record's `shape`.
        runs: The column that tells separate runs apart, or `"none"`. By default, one named like episode,
            run or trial. No snapshot pair spans two runs.
        inputs: The channels that drive the system, as for `channels`. They come last, 0/1 columns too.

    Returns:
        A Record. Its `dropped`, `notes` and `warnings` hold each decision that was made.

    Example:
        >>> import koopjax, pandas
        >>> table = pandas.DataFrame({"time": [0.0, 0.02, 0.04], "V": [1.01, 1.03, 1.02], "status": 0})
        >>> record = koopjax.read(table)
        >>> record.channels, record.dt, list(record.dropped)
        (('V',), 0.02, ['status'])
    """
    if variable is not None and not isinstance(variable, str):
        raise InputError(f"variable (--variable) must be the name of a sheet or an array, not {variable!r}.")
    asked = Request(
        channels=channels,
        window=parse_window(window),
        dt=parse_dt(dt),
        variable=variable,
        reference=reference,
        time=time,
        time_unit=_time_unit(time_unit),
        decimal=None if decimal is None else _MARKS[check_choice("--decimal", decimal, _MARKS)],
        time_axis=parse_axis(time_axis),
        runs=runs,
        inputs=inputs,
    )
    log = Log()
    if frames.is_frame(source):
        if variable is not None:
            raise InputError("A DataFrame is one table, so variable does not apply. Use channels.")
        return clean(frames.load(source, asked, log), asked, log)
    if not isinstance(source, str | os.PathLike):
        raise InputError(
            f"read takes a path or a pandas DataFrame, not {type(source).__name__}. Arrays go straight to "
            "validate or modes."
        )
    path = Path(os.path.expanduser(source))
    try:
        table, asked = _load(path, asked, log)
    except InputError as error:
        raise InputError(f"{os.fspath(source)}: {error}") from error.__cause__
    return dataclasses.replace(clean(table, asked, log), source=path.name, path=str(path.absolute()))


def select(record: Record, *, channels: Any = None, window: Any = None) -> Record:
    """The part of a clean record that `channels` and `window` pick out."""
    if channels is not None:
        keep = choose_channels(channels, record.channels)
        rest = {name: "not in --channels" for i, name in enumerate(record.channels) if i not in keep}
        record = dataclasses.replace(
            record,
            values=record.values[:, keep],
            channels=tuple(record.channels[i] for i in keep),
            units=tuple(record.units[i] for i in keep),
            dropped=record.dropped | rest,
        )
    if (span := parse_window(window)) is not None:
        rows = np.flatnonzero(rows_within(record.time, record.dt, span))
        segment = np.searchsorted(record.starts, rows, side="right")
        starts = np.flatnonzero(np.diff(segment, prepend=0))
        record = dataclasses.replace(
            record, values=record.values[rows], time=record.time[rows], starts=tuple(starts.tolist())
        )
    return record
