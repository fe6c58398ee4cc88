"""The time of each row in seconds, from whichever columns hold it."""

import dataclasses
from typing import Any, NamedTuple

import numpy as np

from ..._errors import InputError
from ..._text import listing
from .. import kinds
from ..formats.text.cells import holds_stamps
from ..options import Request, is_none, matching, named_by
from ..table import Column, Log, Table
from . import candidates, dates
from .candidates import moves
from .links import typical_step
from .subseconds import find_fraction, names_fraction, with_frames, with_leading_zeros
from .units import is_epoch, nearest_unit, seconds_per_unit

_CALENDAR = ("year", "month", "day", "hour", "minute", "second")


class Stamps(NamedTuple):
    """Seconds, and the columns they came from. Dates and epochs count from `origin`, their earliest."""

    seconds: np.ndarray
    columns: list[Column]
    origin: float | None = None


def _from_calendar(columns: list[Column]) -> Stamps | None:
    """Hour, minute and second in columns of their own, perhaps with the date likewise."""
    spelled = {"min": "minute", "sec": "second", "hr": "hour"}
    named = {spelled.get(w := c.name.casefold().removesuffix("s"), w): c for c in columns if c.is_numeric}
    if not all(part in named for part in _CALENDAR[3:]):
        return None
    seconds = 3600 * named["hour"].data + 60 * named["minute"].data + named["second"].data
    used = [named[part] for part in _CALENDAR if part in named]
    if all(part in named for part in _CALENDAR[:3]):
        parts = zip(*(named[part].data for part in _CALENDAR[:3]), strict=True)
        text = np.array([f"{y:.0f}-{m:02.0f}-{d:02.0f}" for y, m, d in parts], dtype=object)
        if (days := dates.moments(Column("", text), Log()).days) is not None:
            return _dated(seconds, days, used)
    return Stamps(dates.past_midnight(seconds), used, 0.0)


def _dated(seconds: np.ndarray, days: np.ndarray, columns: list[Column]) -> Stamps:
    first = np.fmin.reduce(days)
    return Stamps(seconds + dates.DAY * (days - first), columns, dates.DAY * first)


def _from_dates(columns: list[Column], asked: Request, log: Log) -> Stamps | None:
    if not (found := [(c, dates.moments(c, log)) for c in columns if holds_stamps(c.data)]):
        return None
    clock, moment = next(((c, m) for c, m in found if m.seconds is not None), (None, None))
    dated = [(c, m.days) for c, m in found if m.days is not None and (c is clock or m.seconds is None)]
    date, days = min(dated, key=lambda pair: pair[0] is not clock, default=(None, None))
    if clock and moment and moment.seconds is not None:
        # A date that never changes may be that of the first row.
        is_dated = days is not None and np.fmax.reduce(days) > np.fmin.reduce(days)
        seconds = moment.seconds if is_dated else dates.past_midnight(moment.seconds, moment.cycle)
        seconds = with_leading_zeros(with_frames(seconds, log), log)
    elif clock := candidates.by_name(columns):
        seconds = clock.data * seconds_per_unit(clock, asked, log)
        if candidates.direction(clock.known) and not (np.diff(seconds) < -dates.DAY / 2).any():
            days = None  # the time runs on by itself
    elif days is not None and np.fmax.reduce(days) - np.fmin.reduce(days) >= len(np.unique(days)) / 2 > 1:
        seconds = np.zeros(len(days))
    else:
        return None
    used = [column for column in dict.fromkeys((date, clock)) if column]
    return Stamps(seconds, used, 0.0) if days is None else _dated(seconds, days, used)


def _with_fraction(stamps: Stamps, columns: list[Column], log: Log) -> Stamps:
    """Whole seconds plus a column of milliseconds, or SOC plus FRACSEC."""
    if found := find_fraction(stamps.seconds, [c for c in columns if c not in stamps.columns], log):
        return stamps._replace(seconds=stamps.seconds + found[1], columns=[*stamps.columns, found[0]])
    return stamps


def _from_first_row(stamps: Stamps) -> Stamps:
    if stamps.origin is None:
        return stamps
    first = np.fmin.reduce(stamps.seconds)
    return stamps._replace(seconds=stamps.seconds - first, origin=stamps.origin + first)


def _given(table: Table, time: Any) -> list[Column]:
    columns = [*table.columns, *([table.time] if table.time else [])]
    found = [columns[i] for i in matching(time, [column.name for column in columns], "--time")]
    if len(found) > 1 or not (found[0].is_numeric or holds_stamps(found[0].data)):
        raise InputError(f"--time must name one column of numbers or dates, or be none; {time!r} does not.")
    return found


def _without_unset(column: Column) -> Column:
    """Among epoch values, a 0 is a clock that was not set."""
    unset = column.data == 0
    if 0 < unset.mean() < 0.5:
        rest = dataclasses.replace(column, data=np.where(unset, np.nan, column.data))
        if len(rest.known) > 1 and is_epoch(rest.known):
            return rest
    return column


def _rolled_over(seconds: np.ndarray) -> np.ndarray:
    """Seconds of the day or of the GPS week, which fall to 0 at its end."""
    for cycle in (dates.DAY, 7 * dates.DAY):
        if 0.5 * cycle < seconds[0] <= cycle:
            slack = max(60.0, 3 * typical_step(seconds[:1000]))
            seconds = dates.past_midnight(seconds, cycle, min(slack / cycle, 0.1))
    return seconds


def _doubt(column: Column, others: list[Column], log: Log) -> None:
    """Say so where the name is no warrant, or another clock runs at another pace."""
    is_named = kinds.names_time(column.name, column.unit) and (column.name != "T" or column.known.min() == 0)
    if column.name and not is_named and not is_epoch(column.known):
        log.warnings.append(
            f"{column.name!r} was taken for time as it rises evenly. If it is a signal, give --time none."
        )
    is_sure = column.name == "t" or kinds.names_time_plainly(column.name, column.unit)
    for other in others:
        names = kinds.names_time_plainly if is_sure else kinds.names_time
        if other.is_numeric and names(other.name, other.unit):
            both = np.flatnonzero(np.isfinite(column.data) & np.isfinite(other.data))
            if len(both) < 2 or (np.diff(other.data[both]) > 0).mean() < 0.9:
                continue
            spans = sorted(np.ptp(c.data[both]) for c in (column, other))
            if spans[0] and not (
                nearest_unit(spans[0] / spans[1], 0.01) or nearest_unit(spans[1] / spans[0], 0.01)
            ):
                log.warnings.append(
                    f"{column.name!r} and {other.name!r} run at different paces, and the first was taken for "
                    "the time. --time chooses."
                )


def _from_numbers(source: Column, table: Table, asked: Request, span: float | None, log: Log) -> Stamps:
    column = _without_unset(source)
    scale = seconds_per_unit(column, asked, log, max(table.steps.values(), default=None), span)
    if is_epoch(column.known) or scale == dates.DAY:
        first = column.known.min()
        seconds = (column.data - first) * scale if first >= 1 else _rolled_over(column.data * scale)
        stamps = Stamps(seconds, [source], first * scale if first >= 1 else 0.0)
    else:
        stamps = Stamps(_rolled_over(column.data * scale), [source])
    return _with_fraction(stamps, table.columns, log)


def find_stamps(table: Table, asked: Request, log: Log) -> Stamps | None:
    """The time of each row, or None where the rows have none."""
    if is_none(asked.time):
        return None
    given = _given(table, asked.time) if asked.time is not None else []
    if not given and table.time:
        given = [table.time]
    names = [column.name for column in table.columns]
    taken = {table.columns[i] for option in (asked.runs, asked.reference) for i in named_by(option, names)}
    signals = candidates.asked_as_signals(names, asked)
    columns = given or [c for c in table.columns if c not in taken and c.name not in signals]
    stamps = _from_calendar(columns) or _from_dates(columns, asked, log)
    stamps = stamps and _with_fraction(stamps, table.columns, log)
    # A date or a time of day cut to seconds may stand beside a finer elapsed time.
    rival = candidates.by_name([c for c in columns if c not in stamps.columns]) if stamps else None
    if stamps and moves(stamps.seconds) > (moves(rival.data) / 1.5 if rival else 0):
        log.notes.append(
            f"Time was read from {listing(c.name for c in stamps.columns)}, and counts from the first row."
        )
        return _from_first_row(stamps)
    whole = [column for column in columns if not names_fraction(column.name)]
    column = given[0] if given else candidates.by_name(whole) if len(whole) < len(columns) else None
    column = column or candidates.choose(columns)
    if column is None or not column.is_numeric or len(column.known) < 2:
        return None
    if not given or (asked.time is None and column.name == "T"):
        _doubt(column, [c for c in whole if c is not column], log)
    span = np.fmax.reduce(stamps.seconds) - np.fmin.reduce(stamps.seconds) if stamps else None
    return _from_first_row(_from_numbers(column, table, asked, span, log))
