"""Find the columns that hold a table's time, and convert them to seconds."""

import dataclasses
from typing import NamedTuple

import numpy as np

from ..._errors import InputError
from ..._text import listing
from .. import kinds
from ..cells import holds_stamps
from ..options import ReadOptions, is_none, matching, named_by
from ..table import Column, Log, Table
from . import candidates, dates
from .candidates import count_changes
from .steps import typical_step
from .subseconds import find_fraction, mend_frame_decimals, mend_missing_zeros, names_fraction
from .units import DAY, HOUR, MINUTE, is_epoch, nearest_unit, seconds_per_unit

_DATE_PARTS = ("year", "month", "day")
_TIME_PARTS = ("hour", "minute", "second")
_PART_ABBREVIATIONS = {"min": "minute", "sec": "second", "hr": "hour"}
# An elapsed time is preferred to dates only if it changes this many times as often, and so is finer.
_FINER_FACTOR = 1.5
# Another column is a rival clock if at least this share of its steps rise.
_MIN_RISING_SHARE = 0.9


class Stamps(NamedTuple):
    """The time of each row.

    Attributes:
        seconds: The time, with NaN where a row has none.
        columns: The columns that it was read from.
        origin: For dates, times of day and epochs, the moment in seconds from which `seconds` counts. It is
            None for an elapsed time.
    """

    seconds: np.ndarray
    columns: list[Column]
    origin: float | None = None


def _span(values: np.ndarray) -> float:
    return float(np.fmax.reduce(values) - np.fmin.reduce(values))


def _with_dates(seconds: np.ndarray, days: np.ndarray, columns: list[Column], log: Log) -> Stamps:
    """Return the stamps for seconds into each day. Monthly dates count in months of equal length."""
    first_day = np.fmin.reduce(days)
    has_one_time_a_day = _span(seconds) == 0 or count_changes(seconds) <= count_changes(days)
    if has_one_time_a_day and (months := dates.calendar_months(days)) is not None:
        log.notes.append("The dates step by calendar months, which were all taken as 30.44 days long.")
        return Stamps(kinds.MEAN_MONTH * (months - np.fmin.reduce(months)), columns, DAY * first_day)
    return Stamps(seconds + DAY * (days - first_day), columns, DAY * first_day)


def _from_calendar_columns(columns: list[Column], log: Log) -> Stamps | None:
    """Return the stamps where the hour, minute and second, and perhaps the date, each have a column."""
    parts = {}
    for column in columns:
        if column.is_numeric:
            name = column.name.casefold().removesuffix("s")
            parts[_PART_ABBREVIATIONS.get(name, name)] = column
    if not all(part in parts for part in _TIME_PARTS):
        return None
    seconds = HOUR * parts["hour"].data + MINUTE * parts["minute"].data + parts["second"].data
    used = [parts[part] for part in (*_DATE_PARTS, *_TIME_PARTS) if part in parts]
    if all(part in parts for part in _DATE_PARTS):
        rows = zip(*(parts[part].data for part in _DATE_PARTS), strict=True)
        texts = np.array([f"{year:.0f}-{month:02.0f}-{day:02.0f}" for year, month, day in rows], dtype=object)
        if (days := dates.parse_stamps(Column("", texts), Log()).days) is not None:
            return _with_dates(seconds, days, used, log)
    return Stamps(dates.past_midnight(seconds), used, 0.0)


def _from_dates(columns: list[Column], options: ReadOptions, log: Log) -> Stamps | None:
    """Return the stamps where columns hold dates or times of day, together or apart."""
    parsed = {column: dates.parse_stamps(column, log) for column in columns if holds_stamps(column.data)}
    if not parsed:
        return None
    time_column = next((column for column, own in parsed.items() if own.seconds is not None), None)
    if time_column and parsed[time_column].days is not None:
        date_column: Column | None = time_column
    else:
        dates_only = (
            column for column, own in parsed.items() if own.days is not None and own.seconds is None
        )
        date_column = next(dates_only, None)
    days = parsed[date_column].days if date_column else None

    if time_column and (seconds := parsed[time_column].seconds) is not None:
        # A date that never changes may be only that of the first row.
        if days is None or not _span(days) > 0:
            seconds = dates.past_midnight(seconds, parsed[time_column].cycle)
        seconds = mend_missing_zeros(mend_frame_decimals(seconds, log), log)
    elif time_column := candidates.best_named(columns):
        seconds = time_column.data * seconds_per_unit(time_column, options, log)
        if candidates.direction(time_column.finite_values) and not (np.diff(seconds) < -DAY / 2).any():
            days = None  # the time runs on by itself
    elif days is not None and _span(days) >= len(np.unique(days)) / 2 > 1:
        seconds = np.zeros(len(days))
    else:
        return None
    used = [column for column in dict.fromkeys((date_column, time_column)) if column]
    return Stamps(seconds, used, 0.0) if days is None else _with_dates(seconds, days, used, log)


def _from_numeric_dates(columns: list[Column], options: ReadOptions, log: Log) -> Stamps | None:
    """Return the stamps where a column of numbers such as 199001 holds dates, and is the only clock."""
    if options.time_unit:
        return None
    for column in columns:
        days = dates.parse_numeric_dates(column)
        if days is None or count_changes(days) < 2:
            continue
        if candidates.best_named([other for other in columns if other is not column]) is None:
            return _with_dates(np.zeros(len(days)), days, [column], log)
    return None


def _with_fraction(stamps: Stamps, columns: list[Column], log: Log) -> Stamps:
    """Return the stamps with a column of milliseconds or a FRACSEC added, if there is one."""
    found = find_fraction(stamps.seconds, [column for column in columns if column not in stamps.columns], log)
    if found is None:
        return stamps
    column, fraction = found
    return stamps._replace(seconds=stamps.seconds + fraction, columns=[*stamps.columns, column])


def _counted_from_first_row(stamps: Stamps) -> Stamps:
    """Return dates and epochs counted from the earliest. An elapsed time keeps its own zero."""
    if stamps.origin is None:
        return stamps
    first = np.fmin.reduce(stamps.seconds)
    return stamps._replace(seconds=stamps.seconds - first, origin=stamps.origin + first)


def _named_time_column(table: Table, time: str | int) -> Column:
    columns = [*table.columns, *([table.time] if table.time else [])]
    found = [columns[index] for index in matching(time, [column.name for column in columns], "--time")]
    if len(found) > 1 or not (found[0].is_numeric or holds_stamps(found[0].data)):
        raise InputError(f"--time must name one column of numbers or dates, or be none; {time!r} does not.")
    return found[0]


def _without_unset_epochs(column: Column) -> Column:
    """Return the column with NaN for each 0 among epoch values, where the clock was not set."""
    is_unset = column.data == 0
    if 0 < is_unset.mean() < 0.5:
        cleaned = dataclasses.replace(column, data=np.where(is_unset, np.nan, column.data))
        if len(cleaned.finite_values) > 1 and is_epoch(cleaned.finite_values):
            return cleaned
    return column


def _past_rollover(seconds: np.ndarray) -> np.ndarray:
    """Return seconds of the day or of the GPS week so that they run on, where they fall to 0 at its end."""
    for cycle in (DAY, 7 * DAY):
        if 0.5 * cycle < seconds[0] <= cycle:
            # A bare number may mean anything, so it must fall by a cycle, within a minute or three steps.
            slack = max(MINUTE, 3 * typical_step(seconds[:1000]))
            seconds = dates.past_midnight(seconds, cycle, min(slack / cycle, 0.1))
    return seconds


def _runs_at_another_pace(column: Column, other: Column) -> bool:
    """Return whether two rising columns have spans that no change of unit reconciles."""
    both = np.flatnonzero(np.isfinite(column.data) & np.isfinite(other.data))
    if len(both) < 2 or (np.diff(other.data[both]) > 0).mean() < _MIN_RISING_SHARE:
        return False
    shorter, longer = sorted(np.ptp(each.data[both]) for each in (column, other))
    return bool(shorter) and not (nearest_unit(shorter / longer) or nearest_unit(longer / shorter))


def _warn_of_doubtful_choice(column: Column, others: list[Column], log: Log) -> None:
    """Warn if the column's name does not say that it is the time, or if another clock disagrees with it."""
    values = column.finite_values
    is_named = kinds.names_time(column.name, column.unit) and (column.name != "T" or values.min() == 0)
    if column.name and not is_named and not is_epoch(values):
        log.warnings.append(
            f"{column.name!r} was taken for time as it rises evenly. If it is a signal, give --time none."
        )
    is_sure = column.name == "t" or kinds.names_time_plainly(column.name, column.unit)
    names_rival = kinds.names_time_plainly if is_sure else kinds.names_time
    for other in others:
        if other.is_numeric and names_rival(other.name, other.unit) and _runs_at_another_pace(column, other):
            log.warnings.append(
                f"{column.name!r} and {other.name!r} run at different paces, and the first was taken for "
                "the time. --time chooses."
            )


def _from_numbers(source: Column, table: Table, options: ReadOptions, span: float | None, log: Log) -> Stamps:
    """Return the stamps of a numeric column. `span` is the record's length by a coarser clock, if any."""
    has_unit = options.time_unit or source.unit.casefold() in kinds.SECONDS
    if not has_unit and (seconds := dates.parse_digit_clock(source, log)) is not None:
        log.notes.append(f"Time was read from {source.name!r}, and counts from the first row.")
        return _with_fraction(Stamps(seconds, [source], 0.0), table.columns, log)
    column = _without_unset_epochs(source)
    stated_dt = max(table.stated_steps.values(), default=None)
    unit = seconds_per_unit(column, options, log, stated_dt, span)
    first = column.finite_values.min()
    if not (is_epoch(column.finite_values) or unit == DAY):
        stamps = Stamps(_past_rollover(column.data * unit), [source])
    elif first >= 1:
        # Subtracting before scaling keeps the digits of a large count.
        stamps = Stamps((column.data - first) * unit, [source], first * unit)
    else:  # a fraction of a day
        stamps = Stamps(_past_rollover(column.data * unit), [source], 0.0)
    return _with_fraction(stamps, table.columns, log)


def _unclaimed_columns(table: Table, options: ReadOptions) -> list[Column]:
    """Return the columns to which no option gives another role."""
    names = [column.name for column in table.columns]
    claimed = {index for option in (options.runs, options.reference) for index in named_by(option, names)}
    signals = candidates.requested_signals(names, options)
    return [
        column
        for index, column in enumerate(table.columns)
        if index not in claimed and column.name not in signals
    ]


def find_stamps(table: Table, options: ReadOptions, log: Log) -> Stamps | None:
    """Return the time of each row, or None if the rows have none."""
    if is_none(options.time):
        return None
    given = table.time if options.time is None else _named_time_column(table, options.time)
    columns = [given] if given else _unclaimed_columns(table, options)

    dated = _from_calendar_columns(columns, log) or _from_dates(columns, options, log)
    dated = dated or _from_numeric_dates(columns, options, log)
    if dated:
        dated = _with_fraction(dated, table.columns, log)
        # A date, or a time of day that is cut to seconds, may stand beside a finer elapsed time.
        rival = candidates.best_named([column for column in columns if column not in dated.columns])
        if _FINER_FACTOR * count_changes(dated.seconds) > (count_changes(rival.data) if rival else 0):
            names = listing(column.name for column in dated.columns)
            log.notes.append(f"Time was read from {names}, and counts from the first row.")
            return _counted_from_first_row(dated)

    # A column such as "ms" is the time itself only if no other column holds the whole seconds.
    not_fractions = [column for column in columns if not names_fraction(column.name)]
    column = given
    if column is None and len(not_fractions) < len(columns):
        column = candidates.best_named(not_fractions)
    column = column or candidates.choose_time_column(columns)
    if column is None or not column.is_numeric or len(column.finite_values) < 2:
        return None
    if not given or (options.time is None and column.name == "T"):
        _warn_of_doubtful_choice(column, [other for other in not_fractions if other is not column], log)
    span = _span(dated.seconds) if dated else None
    return _counted_from_first_row(_from_numbers(column, table, options, span, log))
