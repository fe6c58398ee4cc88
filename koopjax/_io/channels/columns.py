"""Build a record from an ordinary table, examining its columns one at a time."""

import dataclasses

import numpy as np

from ..._errors import InputError
from ..._text import listing
from ..options import ReadOptions, matching
from ..record import Record
from ..table import Column, Log
from ..timing.timeline import Timeline
from . import angles, missing, screening
from .selection import distinct_names, no_channel_left_error, printable_names, requested_positions

# Columns are stacked this many rows at a time, so that the block being transposed stays in the cache.
_STACKED_ROWS = 2000


def _drop(columns: list[Column], reasons: dict[str, str], log: Log) -> list[Column]:
    """Return the columns that have no reason to be left out, and log the others."""
    log.dropped |= {name: reason for name, reason in reasons.items() if reason}
    if kept := [column for column in columns if not reasons.get(column.name)]:
        return kept
    raise no_channel_left_error(reasons)


def _find_reference(columns: list[Column], reference: str | int | None) -> Column | None:
    if reference is None:
        return None
    names = [column.name for column in columns]
    found = [columns[index] for index in matching(reference, names, "--reference")]
    if len(found) > 1:
        raise InputError(f"--reference matches {listing(column.name for column in found)}. Name one of them.")
    if reason := screening.why_unusable(found[0]):
        raise InputError(f"--reference {found[0].name!r} holds {reason}. Choose an angle channel.")
    return found[0]


def _measurements(columns: list[Column], linked: np.ndarray, were_named: bool, log: Log) -> list[Column]:
    """Return the columns that are measurements. Those that the user named need only hold numbers."""
    reasons = {column.name: screening.why_unusable(column) for column in columns}
    columns = _drop(columns, reasons, log)
    if were_named:
        if unusable := [name for name, reason in reasons.items() if reason]:
            log.warnings.append(f"--channels matches {listing(unusable)}, with no numbers to keep.")
        return columns
    columns = _drop(columns, {column.name: screening.why_not_a_signal(column) for column in columns}, log)
    return _drop(columns, missing.find_too_sparse(columns, linked, log), log)


def _without_redundant(columns: list[Column], were_named: bool, log: Log) -> list[Column]:
    """Return the columns without constants and copies. Those that the user named stay, with a warning."""
    reasons = screening.find_redundant(columns)
    if not were_named:
        return _drop(columns, reasons, log)
    if reasons:
        name, reason = next(iter(reasons.items()))
        log.warnings.append(
            f"--channels keeps {listing(reasons, 3)}, with no information to add: {name!r} is {reason}."
        )
    return columns


def _stacked(columns: list[Column]) -> np.ndarray:
    values = np.empty((len(columns[0].data), len(columns)))
    for start in range(0, len(values), _STACKED_ROWS):
        rows = slice(start, start + _STACKED_ROWS)
        values[rows] = np.array([column.data[rows] for column in columns]).T
    return values


def _in_timeline_order(columns: list[Column], timeline: Timeline, log: Log) -> list[Column]:
    """Return new columns that hold the timeline's rows, under distinct and printable names."""
    names = distinct_names([column.name for column in columns], log)
    units = printable_names([column.unit for column in columns])
    is_unchanged = np.array_equal(timeline.rows, np.arange(len(columns[0].data)))
    rows = slice(None) if is_unchanged else timeline.rows
    return [
        dataclasses.replace(column, name=name, unit=unit, data=column.data[rows])
        for column, name, unit in zip(columns, names, units, strict=True)
    ]


def record_from_columns(columns: list[Column], timeline: Timeline, options: ReadOptions, log: Log) -> Record:
    """Return the record of the columns other than time and runs. What was decided is left in `log`."""
    columns = _in_timeline_order(columns, timeline, log)
    names = [column.name for column in columns]
    state_positions, input_positions = requested_positions(names, options, log)
    states = [columns[index] for index in state_positions]
    inputs = [columns[index] for index in input_positions]
    were_named = options.channels is not None

    missing.mark_missing(columns, states, log)
    for column in inputs:
        if reason := screening.why_unusable(column):
            raise InputError(f"--inputs names {column.name!r}, which holds {reason}. An input needs numbers.")
    reference = _find_reference(columns, options.reference)
    states = _measurements(states, timeline.linked, were_named, log)
    if reference:
        states = _drop(states, {reference.name: "the reference angle"}, log)

    used = dict.fromkeys([*states, *inputs, *([reference] if reference else [])])
    keep, opens_segment = missing.complete_rows(missing.missing_masks(list(used)), timeline.linked, log)
    switches = screening.collect_switches([column for column in columns if column not in used], keep, log)
    keeps_every_row = keep.all()
    for column in used:
        column.data = np.asarray(column.data if keeps_every_row else column.data[keep], np.float64)

    angles.unwrap(list(used), opens_segment, log)
    if reference:
        angles.subtract_reference(states, reference, opens_segment, log)
    missing.warn_if_frozen(states, timeline.time[keep], log)
    channels = _without_redundant(states, were_named, log) + inputs
    return Record(
        values=_stacked(channels),
        dt=timeline.dt,
        channels=tuple(column.name for column in channels),
        units=tuple(column.unit for column in channels),
        time=timeline.time[keep],
        jitter=None if timeline.jitter is None else timeline.jitter[keep],
        starts=tuple(np.flatnonzero(opens_segment).tolist()),
        reference=reference.name if reference else "",
        columns=tuple(names),
        inputs=len(inputs),
        switches=switches,
    )
