"""Files in which each device has a time of its own, in a further column or a further vector."""

import dataclasses

import numpy as np

from ..._errors import InputError
from ..._text import listing
from .. import kinds
from ..formats.text.cells import holds_stamps
from ..options import Request
from ..table import Column, Log, Table, counted, finite
from ..timing.candidates import direction
from ..timing.links import typical_step
from ..timing.stamps import Stamps, find_stamps
from .align import Series, side_by_side


def _is_alike(column: Column, clock: Column) -> bool:
    """Whether a column is to its device what `clock` is to another: "Time.1" beside "Time"."""
    own, other = kinds.words(column.name), kinds.words(clock.name)
    is_named = own == other or (len(own) == len(other) > 1 and kinds.mentions_time(column.name))
    is_named &= (column.name[:1] == "T") == (clock.name[:1] == "T") or own != ("t",)
    if not (is_named and kinds.mentions_time(clock.name) and column.unit == clock.unit):
        return False
    if clock.is_numeric:
        return column.is_numeric and direction(column.known) == direction(clock.known) != 0
    return holds_stamps(column.data)


def _split(table: Table, clocks: list[Column]) -> list[Table]:
    """A table for each clock, of the columns that follow it. Empty unless the file is laid out so."""
    places = [table.columns.index(clock) for clock in clocks]
    ends = [*places[1:], len(table.columns)]
    parts = [
        Table(table.columns[a + 1 : b], time=table.columns[a]) for a, b in zip(places, ends, strict=True)
    ]
    if not all(part.columns for part in parts):
        return []
    parts[0].columns[:0] = table.columns[: places[0]]
    return parts


def _aligned(parts: list[Table], asked: Request, log: Log) -> tuple[Table, Stamps]:
    clocks = [part.time for part in parts if part.time]
    found = [find_stamps(part, asked._replace(time=None), log) for part in parts]
    stamps = [own for own in found if own]
    refusal = InputError(
        f"The times {listing(c.name for c in clocks)} have no span in common, so their channels are not one "
        "record. Read one device (--variable, --channels), or name the clock of all with --time."
    )
    if len(stamps) < len(parts):
        raise refusal
    every = [
        Series(own.seconds + ((own.origin or 0.0) - (stamps[0].origin or 0.0)), part.columns)
        for own, part in zip(stamps, parts, strict=True)
    ]
    slack = 0.55 * min(typical_step(finite(series.seconds)) for series in every)
    start = max(finite(series.seconds).min() for series in every) - slack
    end = min(finite(series.seconds).max() for series in every) + slack
    seconds, columns = side_by_side(every, log)
    common = (seconds >= start) & (seconds <= end)
    if common.sum() < 2:
        raise refusal
    outside = f", without {counted(int((~common).sum()), 'row')} outside it" if not common.all() else ""
    log.warnings.append(
        f"The stamps of {listing((c.name for c in clocks[1:]), 3)} differ from those of {clocks[0].name!r}, "
        f"so the channels were aligned on their common span{outside}. --time names one clock for all."
    )
    columns = [dataclasses.replace(column, data=column.data[common]) for column in columns]
    zero = 0.0 if stamps[0].origin is None else seconds[common][0]
    return Table(columns), Stamps(seconds[common] - zero, [])


def on_one_clock(table: Table, stamps: Stamps, asked: Request, log: Log) -> tuple[Table, Stamps]:
    """The table without further clocks, and with the rows aligned where those differ."""
    if table.peers:
        return _aligned([table, *table.peers], asked, log)
    clock = stamps.columns[0]
    others = [c for c in table.columns if c not in stamps.columns and _is_alike(c, clock)]
    apart = [c for c in others if not np.array_equal(c.data, clock.data, equal_nan=not c.is_text)]
    is_open = asked.time is None and stamps.columns == [clock] and clock in table.columns
    if (
        apart
        and is_open
        and (parts := _split(table, [c for c in table.columns if c is clock or c in others]))
    ):
        return _aligned(parts, asked, log)
    if apart:
        log.warnings.append(
            f"The stamps of {listing((c.name for c in apart), 3)} differ from those of {clock.name!r}, which "
            "were used for every channel. Check that each row is one instant."
        )
    if copies := [column for column in others if column not in apart]:
        log.notes.append(f"Left out {listing((c.name for c in copies), 3)}, the same as the time column.")
    return table, stamps._replace(columns=stamps.columns + copies)
