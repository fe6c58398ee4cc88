"""A table's columns, taken in turn, to the channels of a record."""

import dataclasses
from typing import Any

import numpy as np

from ..._errors import InputError
from ..._text import listing
from ..options import Request, choose_channels, matching
from ..record import Record
from ..table import Column, Log
from ..timing.timeline import Timeline
from . import angles, gaps, screening, statuses
from .names import as_text, distinct


def refuse_none_left(reasons: dict[str, str]) -> InputError:
    found = "; ".join(f"{name!r}: {why}" for name, why in list(reasons.items())[:4])
    return InputError(
        f"No column is left to analyse ({found}{'; ...' if len(reasons) > 4 else ''}). Choose another "
        "--window, or name numeric columns with --channels to keep them."
    )


def _drop(columns: list[Column], reasons: dict[str, str], log: Log) -> list[Column]:
    log.dropped |= {name: why for name, why in reasons.items() if why}
    if kept := [column for column in columns if not reasons.get(column.name)]:
        return kept
    raise refuse_none_left(reasons)


def wanted(names: list[str], asked: Request, log: Log) -> tuple[list[int], list[int]]:
    """The positions of the state channels that the options ask for, and those of the inputs."""
    inputs = [] if asked.inputs is None else choose_channels(asked.inputs, names, "--inputs")
    states = list(range(len(names))) if asked.channels is None else choose_channels(asked.channels, names)
    if asked.channels is not None:
        rest = np.setdiff1d(np.arange(len(names)), states + inputs)
        log.dropped |= dict.fromkeys([names[i] for i in rest], "not in --channels")
    if driving := set(inputs):
        states = [index for index in states if index not in driving]
    if not states:
        found = listing(names[i] for i in inputs)
        raise InputError(f"--inputs names every channel ({found}). Leave at least one to predict.")
    return states, inputs


def _reference(columns: list[Column], reference: Any) -> Column | None:
    if reference is None:
        return None
    found = [columns[i] for i in matching(reference, [column.name for column in columns], "--reference")]
    if len(found) > 1:
        raise InputError(f"--reference matches {listing(c.name for c in found)}. Name one of them.")
    if why := screening.unreadable(found[0]):
        raise InputError(f"--reference {found[0].name!r} holds {why}. Choose an angle channel.")
    return found[0]


def _screened(columns: list[Column], linked: np.ndarray, is_explicit: bool, log: Log) -> list[Column]:
    reasons = {column.name: screening.unreadable(column) for column in columns}
    columns = _drop(columns, reasons, log)
    if is_explicit:
        if lost := [name for name, why in reasons.items() if why]:
            log.warnings.append(f"--channels matches {listing(lost)}, with no numbers to keep.")
        return columns
    columns = _drop(columns, {column.name: screening.not_a_signal(column) for column in columns}, log)
    absent = {c.name: mask for c in columns if (mask := np.isnan(c.data)).any()}
    return _drop(columns, gaps.too_sparse(absent, len(columns), linked, log), log)


def _without_redundant(columns: list[Column], is_explicit: bool, log: Log) -> list[Column]:
    spare = screening.redundant(columns)
    if not is_explicit:
        return _drop(columns, spare, log)
    if spare:
        name, why = next(iter(spare.items()))
        log.warnings.append(
            f"--channels keeps {listing(spare, 3)}, with no information to add: {name!r} is {why}."
        )
    return columns


def _stacked(columns: list[Column]) -> np.ndarray:
    values = np.empty((len(columns[0].data), len(columns)))
    # In blocks that fit the cache, which is several times faster than whole columns.
    for start in range(0, len(values), 2000):
        values[start : start + 2000] = np.array([column.data[start : start + 2000] for column in columns]).T
    return values


def from_columns(columns: list[Column], line: Timeline, asked: Request, log: Log) -> Record:
    names, units = distinct([c.name for c in columns], log), as_text([c.unit for c in columns])
    order = slice(None) if np.array_equal(line.rows, np.arange(len(columns[0].data))) else line.rows
    columns = [
        dataclasses.replace(column, name=name, unit=unit, data=column.data[order])
        for column, name, unit in zip(columns, names, units, strict=True)
    ]
    kept, inputs = ([columns[i] for i in positions] for positions in wanted(names, asked, log))
    gaps.mark_missing(columns, kept, log)
    for column in inputs:
        if why := screening.unreadable(column):
            raise InputError(f"--inputs names {column.name!r}, which holds {why}. An input needs numbers.")
    base = _reference(columns, asked.reference)
    kept = _screened(kept, line.linked, asked.channels is not None, log)
    if base:
        kept = _drop(kept, {base.name: "the reference angle"}, log)
    needed = list(dict.fromkeys([*kept, *inputs, *([base] if base else [])]))
    absent = {c.name: mask for c in needed if (mask := np.isnan(c.data)).any()}
    rows, opens = gaps.complete_rows(absent, line.linked, log)
    used = set(needed)
    switches = statuses.watch([column for column in columns if column not in used], rows, log)
    for column in needed:
        column.data = np.asarray(column.data if len(opens) == len(rows) else column.data[rows], np.float64)
    angles.unwrap(needed, opens, log)
    if base:
        angles.refer(kept, base, opens, log)
    gaps.warn_if_frozen(kept, line.time[rows], log)
    kept = _without_redundant(kept, asked.channels is not None, log) + inputs
    return Record(
        values=_stacked(kept),
        dt=line.dt,
        channels=tuple(column.name for column in kept),
        units=tuple(column.unit for column in kept),
        time=line.time[rows],
        jitter=None if line.jitter is None else line.jitter[rows],
        starts=tuple(np.flatnonzero(opens).tolist()),
        reference=base.name if base else "",
        columns=tuple(names),
        inputs=len(inputs),
        switches=switches,
    )
