"""Which columns hold the time, and in what unit."""

import dataclasses
import re
from typing import Any, NamedTuple

import numpy as np

from ..._errors import InputError
from ..._text import listing
from .. import kinds
from ..options import matching
from ..table import Column, Log, Table
from . import dates
from .grid import fit_grid, typical_step
from .units import is_epoch, seconds_per_unit

_CALENDAR = ("year", "month", "day", "hour", "minute", "second")
_FRACTION = re.compile(r"ms|msec|millis|(milli|micro|nano)seconds?|us|usec|ns|nsec|frac(sec|tion)?")


class Stamps(NamedTuple):
    seconds: np.ndarray
    columns: list[Column]


def _known(column: Column) -> np.ndarray:
    return column.data[np.isfinite(column.data)]


def _moves(values: np.ndarray) -> int:
    return int((np.abs(np.diff(values[np.isfinite(values)])) > 0).sum())


def _moves_one_way(values: np.ndarray) -> bool:
    steps = np.diff(values)
    up, down = int((steps > 0).sum()), int((steps < 0).sum())
    return max(up, down) >= max(1, 9 * min(up, down))


def _is_even_ramp(values: np.ndarray) -> bool:
    """Strict, since a slow monotone signal must not be taken for time."""
    if len(values) < 5 or not _moves_one_way(values):
        return False
    values = np.sort(values)
    if is_epoch(values) and (np.diff(values[:1000]) > 0).mean() > 0.9:
        return True
    grid = fit_grid(values) if (np.diff(values) > 0).sum() >= 4 else None
    return bool(
        grid and grid.linked.mean() > 0.7 and grid.scatter <= max(0.05 * grid.dt, 1.01 * grid.quantum)
    )


def _by_name(columns: list[Column]) -> Column | None:
    named = [c for c in columns if c.is_numeric and kinds.names_time(c.name, c.unit) and len(_known(c)) > 1]
    ordered = [column for column in named if _moves_one_way(_known(column))]
    if ordered:
        # Of a date and a time, or whole and exact seconds, the finer one.
        return max(ordered, key=lambda c: round(10 * _moves(c.data) / len(c.data)))
    # "T" may be a temperature, so shuffled rows need a plainer name or values on a grid.
    for column in named:
        values = np.sort(_known(column))
        is_plain = bool({"time", "timestamp"} & set(kinds.words(column.name)[:1])) and values[0] < values[-1]
        if is_plain or ((np.diff(values) > 0).mean() > 0.9 and _is_even_ramp(values)):
            return column
    return None


def _by_values(columns: list[Column]) -> Column | None:
    for column in [column for column in columns[:3] if column.is_numeric]:
        values = _known(column)
        if len(values) < 2 or (typical_step(values) == 1 and not is_epoch(values) and not (values % 1).any()):
            continue  # a row number
        if kinds.names_bookkeeping(column.name) or values.min() == values.max():
            continue
        is_signal = (column.unit and column.unit.casefold() not in kinds.SECONDS) or kinds.names_angle(
            column.label
        )
        rises = values[-1] > values[0] or not column.name
        return column if not is_signal and rises and _is_even_ramp(values) else None
    return None


def _unwrapped(seconds: np.ndarray, cycle: float) -> np.ndarray:
    """A time of day that passes midnight."""
    seconds, known = seconds.copy(), np.isfinite(seconds)
    steps = np.diff(seconds[known], prepend=seconds[known][:1])
    seconds[known] -= cycle * np.cumsum(np.sign(steps) * (np.abs(np.abs(steps) / cycle - 0.95) <= 0.05))
    return seconds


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
            return Stamps(seconds + dates.DAY * (days - np.fmin.reduce(days)), used)
    return Stamps(_unwrapped(seconds, dates.DAY), used)


def _from_dates(columns: list[Column], others: list[Column], unit: str | None, log: Log) -> Stamps | None:
    if not columns:
        return None
    found = [(column, dates.moments(column, log)) for column in columns]
    clock, moment = next(((c, m) for c, m in found if m.seconds is not None), (None, None))
    dated = [(c, m.days) for c, m in found if m.days is not None and (c is clock or m.seconds is None)]
    date, days = min(dated, key=lambda pair: pair[0] is not clock, default=(None, None))
    if clock and moment and moment.seconds is not None:
        seconds = moment.seconds if date else _unwrapped(moment.seconds, moment.cycle)
    elif clock := _by_name(others):
        seconds = clock.data * seconds_per_unit(clock, unit, log)
        if _moves_one_way(_known(clock)) and not (np.diff(seconds) < -dates.DAY / 2).any():
            days = None  # the time runs on by itself
    elif days is not None and np.fmax.reduce(days) - np.fmin.reduce(days) >= len(days) / 2:
        seconds = np.zeros(len(days))
    else:
        return None
    if days is not None:
        seconds = seconds + dates.DAY * (days - np.fmin.reduce(days))
    return Stamps(seconds, [column for column in dict.fromkeys((date, clock)) if column])


def _with_fraction(stamps: Stamps, columns: list[Column]) -> Stamps:
    """Whole seconds plus a column of milliseconds, or SOC plus FRACSEC."""
    for column in columns:
        word = "".join(kinds.words(column.name))
        if column.is_numeric and column not in stamps.columns and _FRACTION.fullmatch(word):
            top = np.fmax.reduce(column.data)
            guess = next((1 / base for base in (1, 1e3, 1e6, 2**24, 1e9) if 0.8 * base < top < base), np.nan)
            scale = kinds.SECONDS.get(word, guess)
            if top * scale < 1 and not (np.floor(stamps.seconds) < stamps.seconds).any():
                return Stamps(stamps.seconds + scale * column.data, [*stamps.columns, column])
    return stamps


def _named(table: Table, time: Any) -> list[Column]:
    columns = [*table.columns, *([table.time] if table.time else [])]
    found = [columns[i] for i in matching(time, [column.name for column in columns], "--time")]
    if len(found) > 1 or not (found[0].is_numeric or dates.holds_stamps(found[0])):
        raise InputError(f"--time must name one column of numbers or dates, or be none; {time!r} does not.")
    return found


def _without_unset(column: Column) -> Column:
    """Among epoch values, a 0 is a clock that was not set."""
    unset = column.data == 0
    if 0 < unset.mean() < 0.5:
        rest = dataclasses.replace(column, data=np.where(unset, np.nan, column.data))
        if len(_known(rest)) > 1 and is_epoch(_known(rest)):
            return rest
    return column


def find_stamps(table: Table, time: Any, unit: str | None, log: Log) -> Stamps | None:
    """The time of each row in seconds. Dates and epochs count from the earliest row."""
    if isinstance(time, str) and time.casefold() == "none":
        return None
    given = _named(table, time) if time is not None else [table.time] if table.time else []
    columns = given or table.columns
    stamps = _from_calendar(columns) or _from_dates(
        list(filter(dates.holds_stamps, columns)), columns, unit, log
    )
    stamps = stamps and _with_fraction(stamps, table.columns)
    # A date or a time of day cut to seconds may stand beside a finer elapsed time.
    rival = _by_name([c for c in columns if c not in stamps.columns]) if stamps else None
    if stamps and _moves(stamps.seconds) > (_moves(rival.data) / 1.5 if rival else 0):
        log.notes.append(
            f"Time was read from {listing(c.name for c in stamps.columns)}, and counts from the first row."
        )
        return stamps._replace(seconds=stamps.seconds - np.fmin.reduce(stamps.seconds))
    whole = [c for c in columns if not _FRACTION.fullmatch("".join(kinds.words(c.name)))]
    column = given[0] if given else _by_name(whole) or _by_name(columns) or _by_values(columns)
    if column is None or not column.is_numeric or len(_known(column)) < 2:
        return None
    if (
        not given
        and column.name
        and not kinds.names_time(column.name, column.unit)
        and not (column.unit.casefold() in kinds.SECONDS and "time" in kinds.words(column.name))
        and not is_epoch(_known(column))
    ):
        log.warnings.append(
            f"{column.name!r} was taken for time as it rises evenly. If it is a signal, give --time none."
        )
    source, column = column, _without_unset(column)
    scale = seconds_per_unit(column, unit, log)
    is_absolute = is_epoch(_known(column)) or scale == dates.DAY
    data = column.data - _known(column).min() if is_absolute else column.data
    stamps = _with_fraction(Stamps(data * scale, [source]), table.columns)
    return stamps._replace(seconds=stamps.seconds - np.fmin.reduce(stamps.seconds)) if is_absolute else stamps
