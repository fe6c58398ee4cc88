"""From a file or a DataFrame to a clean Record."""

import dataclasses
from pathlib import Path
from typing import Any

import numpy as np

from .coerce import as_record, is_frame
from .options import choose_channels, parse_dt, parse_window, rows_within
from .record import Record


def read(
    source: Any,
    *,
    channels: Any = None,
    window: Any = None,
    dt: Any = None,
    variable: Any = None,
    reference: Any = None,
) -> Record:
    """Read a plain CSV whose first column is time, a .npy file or a DataFrame."""
    import pandas as pd

    if not is_frame(source) and Path(source).suffix == ".npy":
        return select(as_record(np.load(source), dt), channels=channels, window=window)
    frame = source if is_frame(source) else pd.read_csv(source)
    time = frame.iloc[:, 0].to_numpy(float)
    record = as_record(frame.iloc[:, 1:].to_numpy(), parse_dt(dt) or np.ptp(time) / (len(time) - 1))
    name = "" if is_frame(source) else Path(source).name
    record = dataclasses.replace(record, channels=tuple(frame.columns[1:]), source=name)
    return select(record, channels=channels, window=window)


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
