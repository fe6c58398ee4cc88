"""Merge devices that each have a time of their own, in a further column or a further vector."""

import dataclasses

import numpy as np

from ..._errors import InputError
from ..._text import listing
from .. import kinds
from ..cells import holds_stamps
from ..options import ReadOptions, spelled_out
from ..table import Column, Log, Table, counted, finite
from ..timing.candidates import direction, rises_evenly
from ..timing.stamps import Stamps, find_stamps
from ..timing.steps import typical_step
from .align import Series, side_by_side

# The common span reaches this many steps beyond its ends, to keep a sample that is up to half a step off.
_SPAN_SLACK = 0.55


def _is_named_alike(column: Column, clock: Column) -> bool:
    """Return whether a column is named for its device as `clock` is for another: "Time.1" beside "Time"."""
    words = kinds.words(column.name)
    clock_words = kinds.words(clock.name)
    if words == ("t",) and (column.name[:1] == "T") != (clock.name[:1] == "T"):
        return False  # a temperature T beside a time t
    is_similar = words == clock_words or (
        len(words) == len(clock_words) > 1 and kinds.mentions_time(column.name)
    )
    return is_similar and kinds.mentions_time(clock.name) and column.unit == clock.unit


def _is_further_clock(column: Column, clock: Column) -> bool:
    """Return whether a column is a time, as `clock` is, by its name or by its place in its matrix."""
    if column.leads_matrix and column.is_numeric and clock.is_numeric:
        if np.array_equal(column.data, clock.data, equal_nan=True):
            return True
        if clock.leads_matrix and rises_evenly(column):
            return True
    if not _is_named_alike(column, clock):
        return False
    if clock.is_numeric:
        return column.is_numeric and direction(column.finite_values) == direction(clock.finite_values) != 0
    return holds_stamps(column.data)


def _split_by_device(table: Table, clocks: list[Column]) -> list[Table]:
    """Return a table for each clock, of the columns that follow it, or none if some clock has no columns."""
    starts = [table.columns.index(clock) for clock in clocks]
    ends = [*starts[1:], len(table.columns)]
    devices = [
        Table(table.columns[start + 1 : end], time=table.columns[start])
        for start, end in zip(starts, ends, strict=True)
    ]
    if not all(device.columns for device in devices):
        return []
    devices[0].columns[:0] = table.columns[: starts[0]]
    return devices


def _align_devices(devices: list[Table], options: ReadOptions, log: Log) -> tuple[Table, Stamps]:
    """Return the devices as one table over the span that they have in common, and its stamps."""
    names = [device.time.name for device in devices if device.time]
    no_common_span = InputError(
        f"The times {listing(names)} have no span in common, so their channels are not one record. Read one "
        "device (--variable, --channels), or name the clock of all with --time."
    )
    found = [find_stamps(device, options._replace(time=None), log) for device in devices]
    stamps = [own for own in found if own]
    if len(stamps) < len(devices):
        raise no_common_span
    origin = stamps[0].origin
    all_series = [
        Series(own.seconds + ((own.origin or 0.0) - (origin or 0.0)), device.columns)
        for own, device in zip(stamps, devices, strict=True)
    ]
    times = [finite(series.seconds) for series in all_series]
    slack = _SPAN_SLACK * min(map(typical_step, times))
    start = max(time.min() for time in times) - slack
    end = min(time.max() for time in times) + slack
    seconds, columns = side_by_side(all_series, log)
    is_common = (seconds >= start) & (seconds <= end)
    if is_common.sum() < 2:
        raise no_common_span
    outside = int((~is_common).sum())
    loss = f", without {counted(outside, 'row')} outside it" if outside else ""
    log.warnings.append(
        f"The stamps of {listing(names[1:], 3)} differ from those of {names[0]!r}, so the channels were "
        f"aligned on their common span{loss}. --time names one clock for all."
    )
    columns = [dataclasses.replace(column, data=column.data[is_common]) for column in columns]
    zero = 0.0 if origin is None else seconds[is_common][0]
    return Table(columns), Stamps(seconds[is_common] - zero, [])


def on_one_clock(table: Table, stamps: Stamps, options: ReadOptions, log: Log) -> tuple[Table, Stamps]:
    """Return the table and its stamps, with further clocks set aside and the rows aligned if they differ."""
    if table.other_devices:
        return _align_devices([table, *table.other_devices], options, log)
    clock = stamps.columns[0]
    leading = [column.name for column in table.columns if column.leads_matrix]
    signals = spelled_out(leading, options.channels, options.inputs)
    further = [
        column
        for column in table.columns
        if column not in stamps.columns and column.name not in signals and _is_further_clock(column, clock)
    ]
    copies = [each for each in further if np.array_equal(each.data, clock.data, equal_nan=not each.is_text)]
    if differing := [column.name for column in further if column not in copies]:
        may_align = options.time is None and stamps.columns == [clock] and clock in table.columns
        clocks = [column for column in table.columns if column is clock or column in further]
        if may_align and (devices := _split_by_device(table, clocks)):
            return _align_devices(devices, options, log)
        log.warnings.append(
            f"The stamps of {listing(differing, 3)} differ from those of {clock.name!r}, which were used for "
            "every channel. Check that each row is one instant."
        )
    if copies:
        names = listing((column.name for column in copies), 3)
        log.notes.append(f"Left out {names}, the same as the time column.")
    return table, stamps._replace(columns=stamps.columns + copies)
