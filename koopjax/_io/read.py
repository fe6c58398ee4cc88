"""Read a file or a DataFrame as a clean `Record`."""

import dataclasses
import os
from contextlib import suppress
from pathlib import Path
from typing import TYPE_CHECKING

import numpy as np

from .._errors import InputError, check_choice, refusing_unknown_options
from . import kinds
from .cleaning import clean
from .formats import detect, frames
from .layout.variables import SeveralArraysError, assemble_table
from .limits import check_rows
from .options import (
    ReadOptions,
    Selector,
    choose_channels,
    parse_axis,
    parse_dt,
    parse_window,
    rows_within,
)
from .record import Record
from .table import NOT_REQUESTED, Log, Table
from .timing.units import TIME_UNITS

if TYPE_CHECKING:
    import pandas

_DECIMAL_MARKS = {"point": ".", "comma": ",", ".": ".", ",": ","}


def _as_array_names(channels: Selector | None) -> str | None:
    """Return `channels` as a value for `variable`, or None if it holds anything but names."""
    parts = channels if isinstance(channels, list | tuple) else str(channels or "").split(",")
    are_names = all(isinstance(part, str) and part.strip()[:1].isalpha() for part in parts)
    return ",".join(map(str, parts)) if are_names else None


def _load_table(path: Path, options: ReadOptions, log: Log) -> tuple[Table, ReadOptions]:
    """Return the file's table, and the options that remain to be applied to it."""
    contents = detect.load(path, options, log)
    if isinstance(contents, Table):
        return contents, options
    try:
        return assemble_table(contents, options, log), options
    except SeveralArraysError:
        # Where no array is the obvious one, `channels` may name the arrays.
        if variable := _as_array_names(options.channels):
            options = options._replace(variable=variable, channels=None)
            with suppress(InputError):
                return assemble_table(contents, options, log), options
        raise


def _parse_time_unit(unit: object) -> str | None:
    """Return the short name of a unit of time, given any of its spellings."""
    if unit is None:
        return None
    short_names = {seconds: name for name, seconds in TIME_UNITS.items()}
    seconds = kinds.SECONDS.get(str(unit).casefold(), 0)
    return check_choice("--time-unit", short_names.get(seconds, unit), TIME_UNITS)


def _parse_decimal(decimal: object) -> str | None:
    return None if decimal is None else _DECIMAL_MARKS[check_choice("--decimal", decimal, _DECIMAL_MARKS)]


@refusing_unknown_options
def read(
    source: "str | os.PathLike[str] | pandas.DataFrame | pandas.Series",
    *,
    channels: Selector | None = None,
    window: str | tuple[float | None, float | None] | None = None,
    dt: float | str | None = None,
    variable: str | None = None,
    reference: str | int | None = None,
    time: str | int | None = None,
    time_unit: str | None = None,
    decimal: str | None = None,
    time_axis: int | None = None,
    runs: str | int | None = None,
    inputs: Selector | None = None,
) -> Record:
    """Read a recording, and clean it into evenly sampled segments. No gap is filled in.

    Args:
        source: A pandas DataFrame, or the path of delimited text (gzip too), an Excel workbook, or a
            MATLAB, NumPy, netCDF, HDF5, Parquet or COMTRADE file.
        channels: Names, globs or indices, as a list or with commas between. Indices count the columns
            other than time, from 0. By default status, ID, counter, true/false, constant, duplicated and
            mostly missing columns are left out.
        window: `(start, end)` or `"START:END"` in seconds, with either side open. The end is excluded.
        dt: Seconds between samples, in place of what the file shows. Text may be a fraction: `"1/30"`.
        variable: The sheet, the table or the arrays to read where a file holds several.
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
    options = ReadOptions(
        channels=channels,
        window=parse_window(window),
        dt=parse_dt(dt),
        variable=variable,
        reference=reference,
        time=time,
        time_unit=_parse_time_unit(time_unit),
        decimal=_parse_decimal(decimal),
        time_axis=parse_axis(time_axis),
        runs=runs,
        inputs=inputs,
    )
    log = Log()
    if frames.is_frame(source):
        if variable is not None:
            raise InputError("A DataFrame is one table, so variable does not apply. Use channels.")
        return clean(frames.load(source, options, log), options, log)
    if not isinstance(source, str | os.PathLike):
        raise InputError(
            f"read takes a path or a pandas DataFrame, not {type(source).__name__}. Arrays go straight to "
            "validate or modes."
        )
    path = Path(os.path.expanduser(source))
    try:
        table, options = _load_table(path, options, log)
        if options.window is None:
            check_rows(table.length)
    except InputError as error:
        raise InputError(f"{os.fspath(source)}: {error}") from error.__cause__
    return dataclasses.replace(clean(table, options, log), source=path.name, path=str(path.absolute()))


def select(
    record: Record,
    *,
    channels: Selector | None = None,
    window: str | tuple[float | None, float | None] | None = None,
) -> Record:
    """Return the part of a clean record that `channels` and `window` pick out."""
    if channels is not None:
        kept = choose_channels(channels, record.channels)
        others = {name: NOT_REQUESTED for index, name in enumerate(record.channels) if index not in kept}
        record = dataclasses.replace(
            record,
            values=record.values[:, kept],
            channels=tuple(record.channels[index] for index in kept),
            units=tuple(record.units[index] for index in kept),
            dropped=record.dropped | others,
        )
    if (span := parse_window(window)) is not None:
        rows = np.flatnonzero(rows_within(record.time, record.dt, span))
        segment = np.searchsorted(record.starts, rows, side="right")
        starts = np.flatnonzero(np.diff(segment, prepend=0))
        record = dataclasses.replace(
            record, values=record.values[rows], time=record.time[rows], starts=tuple(starts.tolist())
        )
    return record
