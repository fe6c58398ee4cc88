"""From a table to a Record: time first, then the window, then channels and gaps inside it."""

import dataclasses
from typing import Any

import numpy as np

from .._errors import InputError
from .._text import listing
from . import kinds
from .channels import angles, screening
from .options import Window, choose_channels, matching
from .record import Record, Switches
from .table import Column, Log, Table
from .timing import timeline
from .timing.stamps import find_stamps


def _name_apart(columns: list[Column], log: Log) -> None:
    taken, seen, renamed = {column.name for column in columns}, set(), []
    for index, column in enumerate(columns):
        if not column.name or column.name in seen:
            name = stem = column.name or f"x{index}"
            copy = 1
            while name in taken:
                copy += 1
                name = f"{stem}#{copy}"
            renamed += [name] if column.name else []
            column.name = name
            taken.add(name)
        seen.add(column.name)
    if renamed:
        log.notes.append(f"Repeated names were numbered: {listing(renamed, 3)}.")


def _drop(columns: list[Column], reasons: dict[str, str], log: Log) -> list[Column]:
    log.dropped |= {name: why for name, why in reasons.items() if why}
    kept = [column for column in columns if not reasons.get(column.name)]
    if not kept:
        found = "; ".join(f"{name!r}: {why}" for name, why in list(reasons.items())[:4])
        raise InputError(
            f"No column is left to analyse ({found}{'; ...' if len(reasons) > 4 else ''}). Choose another "
            "--window, or name numeric columns with --channels to keep them."
        )
    return kept


def _requested(columns: list[Column], channels: Any, log: Log) -> list[Column]:
    if channels is None:
        return columns
    wanted = [columns[i] for i in choose_channels(channels, [column.name for column in columns])]
    log.dropped |= {column.name: "not in --channels" for column in columns if column not in wanted}
    return wanted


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
    columns = _drop(columns, {column.name: screening.not_a_signal(column, log) for column in columns}, log)
    sparse = screening.too_sparse(columns, linked)
    if sparse:
        log.warnings.append(f"Left out {listing(sparse)} for missing values, rather than lose most rows.")
    return _drop(columns, sparse, log)


def _is_switch(column: Column) -> bool:
    on, off = column.data == 1, column.data == 0
    return bool(on.any() and off.any() and (on | off | np.isnan(column.data)).all())


def _stacked(columns: list[Column]) -> np.ndarray:
    values = np.empty((len(columns[0].data), len(columns)))
    # In blocks that fit the cache, which is several times faster than whole columns.
    for start in range(0, len(values), 2000):
        values[start : start + 2000] = np.array([column.data[start : start + 2000] for column in columns]).T
    return values


def _without_other_clocks(columns: list[Column], clock: Column, log: Log) -> list[Column]:
    """Some exports give each channel a time column of its own."""
    if not clock.name or not clock.is_numeric:
        return columns
    others = [c for c in columns if c.is_numeric and kinds.words(c.name) == kinds.words(clock.name)]
    copies = [c for c in others if np.array_equal(c.data, clock.data, equal_nan=True)]
    if copies and len(copies) < len(columns):
        log.notes.append(f"Left out {listing((c.name for c in copies), 3)}, the same as the time column.")
        columns = [column for column in columns if column not in copies]
    if apart := [
        c.name
        for c in others
        if c not in copies and kinds.names_time(c.name, c.unit) and c.unit == clock.unit
    ]:
        log.warnings.append(
            f"The stamps of {listing(apart, 3)} differ from those of {clock.name!r}, which were used for "
            "every channel. Check that each row is one instant."
        )
    return columns


def _timeline(
    table: Table, time: Any, unit: str | None, dt: float | None, window: Window | None, log: Log
) -> tuple[timeline.Timeline, list[Column]]:
    """The timeline, and the columns that are not time."""
    if not table.columns or len(table.columns[0].data) < 2:
        raise InputError("There are fewer than two rows of data. A record needs one row a sample.")
    stamps = find_stamps(table, time, unit, log)
    columns = [column for column in table.columns if not stamps or column not in stamps.columns]
    if not columns:
        raise InputError("The only column is taken for time. If it is a signal, give --time none.")
    if stamps is None:
        if unit:
            raise InputError("--time-unit was given, but no time column was found. Name it with --time.")
        if time is None and (
            named := [c.name for c in columns if kinds.names_time(c.name, c.unit) and c.name != "T"]
        ):
            log.warnings.append(
                f"{listing(named)} could not be read as advancing time, so gaps cannot be seen."
            )
        return timeline.from_rows(table, dt, window, log), columns
    columns = _without_other_clocks(columns, stamps.columns[0], log)
    line = timeline.from_stamps(stamps.seconds, columns, dt, window, log)
    if table.dt and line.dt and not dt and abs(table.dt / line.dt - 1) > 1e-3:
        log.warnings.append(
            f"The file states a step of {table.dt:.6g} s, but its time column shows {line.dt:.6g} s, which "
            "was used. --dt overrides it."
        )
    return line, columns


def clean(
    table: Table,
    log: Log,
    *,
    channels: Any,
    window: Window | None,
    dt: float | None,
    reference: Any,
    time: Any,
    time_unit: str | None,
) -> Record:
    line, columns = _timeline(table, time, time_unit, dt, window, log)
    _name_apart(columns, log)
    names = tuple(column.name for column in columns)
    if not np.array_equal(line.rows, np.arange(len(columns[0].data))):
        columns = [dataclasses.replace(column, data=column.data[line.rows]) for column in columns]
    kept = _requested(columns, channels, log)
    screening.mark_missing(columns, kept, log)
    base = _reference(columns, reference)
    kept = _screened(kept, line.linked, channels is not None, log)
    if base:
        kept = _drop(kept, {base.name: "the reference angle"}, log)
    needed = [*kept, base] if base else kept
    rows, opens = screening.complete_rows(needed, line.linked, log)
    if not rows.any():
        raise InputError(
            "No two rows in succession are complete, so there is no snapshot pair. Leave out the channels "
            "with missing values (--channels), or choose another --window."
        )
    for column in needed:
        column.data = np.asarray(column.data if len(opens) == len(rows) else column.data[rows], np.float64)
    angles.unwrap(needed, opens, log)
    if base:
        angles.refer(kept, base, opens, log)
    screening.warn_if_frozen(kept, line.time[rows], log)
    spare = screening.redundant(kept)
    if channels is None:
        kept = _drop(kept, spare, log)
    elif spare:
        name, why = next(iter(spare.items()))
        log.warnings.append(
            f"--channels keeps {listing(spare, 3)}, with no information to add: {name!r} is {why}."
        )
    return Record(
        values=_stacked(kept),
        dt=line.dt,
        channels=tuple(column.name for column in kept),
        units=tuple(column.unit for column in kept),
        time=line.time[rows],
        starts=tuple(np.flatnonzero(opens).tolist()),
        dropped={name: log.dropped[name] for name in names if name in log.dropped},
        notes=tuple(dict.fromkeys(log.notes)),
        warnings=tuple(dict.fromkeys(log.warnings)),
        reference=base.name if base else "",
        columns=names,
        switches=Switches(tuple(c.name for c in idle), np.array([c.data[rows] for c in idle], np.float32).T)
        if (idle := [c for c in columns if c not in needed and c.data.dtype.kind in "fb" and _is_switch(c)])
        else None,
    )
