"""Convert dates and times of day, written as text, as NumPy types or as digits, to days and seconds."""

import datetime
import re
import warnings
from enum import Enum
from typing import NamedTuple

import numpy as np

from .. import kinds
from ..cells import standard_stamp
from ..patterns import PROBE_ROWS, is_whole
from ..table import Column, Log
from .grid import GAP_FACTOR
from .steps import typical_step
from .subseconds import find_base
from .units import DAY, EXCEL_DATES, HOUR, MINUTE

# The groups are: two or three fields, a fraction or a count, am or pm, and an offset from UTC.
_TIME_OF_DAY = re.compile(
    r"(?<![\d:])(\d{1,4}):(\d\d)(?::(\d\d?))?(?:[.,:;](\d+))?\s*([ap]m)?\s*(?:z|utc|gmt)?"
    r"\s*([+-]\d\d:?(?:\d\d)?)?",
    re.IGNORECASE,
)
_ISO_STAMP = re.compile(r"\d{4}-\d\d-\d\d[T ]\d\d:\d\d:\d\d(\.\d+)?Z?")
# A time of day has passed midnight if it falls by a whole day, less at most this share for a gap.
_MIDNIGHT_SLACK = 0.1
# Monthly dates keep their place in the month within this many days, as mid-month stamps do.
_MONTH_DAY_TOLERANCE = 2
# A date of 1970-01-01 is a clock that was not set, unless another date lies within about a year of it.
_UNSET_CLOCK_DISTANCE = 370
# As the digits hhmmss, a time of day is below the first number. One below the second may be elapsed seconds.
_HHMMSS_LIMIT = 240_000
_SMALLEST_CLEAR_HHMMSS = 1000
# A clock of whole numbers below this may just as well be hours and minutes.
_HHMM_LIMIT = 2400
# A column of whole numbers is tried as dates if its name is for time, or is one of these.
_CALENDAR_NAMES = frozenset({"date", "day", "month", "yearmonth", "quarter", "period", "yyyymm", "yyyymmdd"})
# The years in which digits are taken for a date.
_DIGIT_YEARS = (1500, 2200)
# 1970-01-01 as one of Excel's serial dates.
_EXCEL_1970 = 25569
# Fewer serial dates than this may keep one place in their months by chance.
_MIN_SERIAL_MONTHS = 6


class _DateOrder(Enum):
    """The orders in which a date such as 01/02/03 can be read. Each value is how a note describes it."""

    DAY_FIRST = "day first"
    MONTH_FIRST = "month first"
    YEAR_FIRST = "year first"


class DateTimes(NamedTuple):
    """A column of stamps. Days and seconds are kept apart, so that no precision is lost.

    Attributes:
        days: Days since 1970, or None if the stamps have no date.
        seconds: Seconds into the day, or None if the stamps have no time of day.
        cycle: The value at which `seconds` wraps: a day, or an hour for stamps without hours.
    """

    days: np.ndarray | None
    seconds: np.ndarray | None
    cycle: float = DAY


def _count_wraps(seconds: np.ndarray, cycle: float, slack: float) -> np.ndarray:
    """Return how often a time of day has wrapped up to each row. A wrap backwards counts as −1."""
    is_known = np.isfinite(seconds)
    steps = np.diff(seconds[is_known], prepend=seconds[is_known][:1])
    is_wrap = np.abs(np.abs(steps) / cycle - (1 - slack / 2)) <= slack / 2
    wraps = np.zeros(len(seconds))
    wraps[is_known] = -np.sign(steps) * is_wrap
    return np.cumsum(wraps)


def past_midnight(seconds: np.ndarray, cycle: float = DAY, slack: float = _MIDNIGHT_SLACK) -> np.ndarray:
    """Return a time of day that runs on where it falls by a whole `cycle`, less at most the share `slack`."""
    return seconds + cycle * _count_wraps(seconds, cycle, slack)


def _from_numpy(data: np.ndarray) -> DateTimes:
    second = np.timedelta64(1, "s")
    if data.dtype.kind == "m":
        return DateTimes(None, data / second)
    days = data.astype("datetime64[D]")
    return DateTimes((days - np.datetime64(0, "D")) / np.timedelta64(1, "D"), (data - days) / second)


def _parse_date(text: str, order: _DateOrder) -> float:
    """Return a date as days since 1970, or NaN if it cannot be read in this order."""
    if not text:
        return np.nan
    if match := re.fullmatch(r"(\d+) days?", text):
        return float(match[1])
    try:
        if match := re.fullmatch(r"(\d{1,4})[-/. ](\d{1,2})[-/. ](\d{1,4})", text):
            fields = map(int, match.groups())
            if order is _DateOrder.YEAR_FIRST or len(match[1]) == 4:
                year, month, day = fields
            elif order is _DateOrder.DAY_FIRST:
                day, month, year = fields
            else:
                month, day, year = fields
            date = datetime.date(year + 2000 if year < 100 else year, month, day)
        else:
            from dateutil import parser

            date = parser.parse(text, ignoretz=True, default=datetime.datetime(2000, 1, 1)).date()
    except (ValueError, OverflowError):
        return np.nan
    return float((date - datetime.date(1970, 1, 1)).days)


def _parse_dates(texts: list[str], log: Log) -> np.ndarray:
    """Return dates as days since 1970, in the order that reads most of them and then spans the least time.

    Only differences matter, so the order of day and month is in doubt only if the date changes.
    """
    distinct = list(dict.fromkeys(texts))
    readings = {order: np.array([_parse_date(text, order) for text in distinct]) for order in _DateOrder}

    def cost(order: _DateOrder) -> tuple[int, float]:
        days = readings[order]
        readable = days[~np.isnan(days)]
        return len(days) - len(readable), float(np.ptp(readable)) if len(readable) else 0.0

    best = min(readings, key=cost)
    rivals = [order for order in readings if cost(order)[0] == cost(best)[0] and cost(order) != cost(best)]
    # 01/02/1990, 01/03/1990, ... span less time as days in January, but then every year has a gap.
    monthly = next((order for order in rivals if _is_longer_monthly(readings[order])), None)
    if rivals:
        outcome = "a monthly record" if monthly else "the shortest record"
        best = monthly or best
        log.notes.append(f"Dates such as {distinct[0]!r} were read {best.value}, which gives {outcome}.")
    days_of = dict(zip(distinct, readings[best], strict=True))
    return np.array([days_of[text] for text in texts])


def _is_longer_monthly(days: np.ndarray) -> bool:
    """Return whether dates are monthly for more than a year."""
    return len(days) > 12 and calendar_months(days) is not None


def calendar_months(days: np.ndarray) -> np.ndarray | None:
    """Return each date's month since 1970, if all keep one place in their months, and otherwise None.

    Such dates are evenly spaced by the calendar, though their steps vary from 28 to 31 days.
    """
    is_known = np.isfinite(days)
    distinct = np.unique(days[is_known]).astype(np.int64).astype("datetime64[D]")
    months = distinct.astype("datetime64[M]")
    if len(distinct) < 3 or len(np.unique(months)) < len(distinct):
        return None
    since_start = (distinct - months).astype(int)
    until_end = ((months + 1) - distinct).astype(int)
    if np.ptp(since_start) > _MONTH_DAY_TOLERANCE and np.ptp(until_end):
        return None
    if np.ptp(np.diff(distinct).astype(int)) == 0 and np.ptp(since_start) and np.ptp(until_end):
        return None  # a fixed step of about a month, such as 30 days
    numbers = np.full(len(days), np.nan)
    numbers[is_known] = (
        days[is_known].astype(np.int64).astype("datetime64[D]").astype(months.dtype).astype(int)
    )
    return numbers


def _ends_in_count(clock: re.Match[str]) -> bool:
    """Return whether a time's last field is a count, as in 12:00:00:29, and not a decimal fraction."""
    return bool(clock[4]) and clock.string[clock.start(4) - 1] in ":;"


def _counts_in_seconds(whole_seconds: np.ndarray, fields: dict[int, str], log: Log) -> np.ndarray:
    """Return the last fields, given by row, in seconds. They may count frames, hundredths or milliseconds."""
    counts = np.zeros(len(whole_seconds))
    counts[list(fields)] = list(map(float, fields.values()))
    digits = max(map(len, fields.values()))
    decimal_base = 10.0 ** max(3, digits)
    base = find_base(whole_seconds, counts)
    if base is None and counts.any() and digits < 3:
        log.warnings.append(
            "The stamps' last field was taken as milliseconds, though it may count frames. If it does, "
            "give --dt."
        )
    elif base and base != decimal_base:
        log.notes.append(f"The stamps' last field counts {base:.6g} to a second.")
    return counts / (base or decimal_base)


def _fill_dates(days: np.ndarray, seconds: np.ndarray, lacks_date: np.ndarray) -> np.ndarray:
    """Give each row that lacks a date that of the last dated row, plus the midnights between them."""
    dated_rows = np.flatnonzero(~np.isnan(days))
    midnights = _count_wraps(seconds, DAY, slack=0.5)
    source = dated_rows[np.maximum(np.searchsorted(dated_rows, np.arange(len(days))) - 1, 0)]
    return np.where(lacks_date, days[source] + midnights - midnights[source], days)


def _seconds_of_day(clock: re.Match[str]) -> float:
    """Return a time of day in seconds and in UTC, without a last field that is a count."""
    first, second, third, decimals, half_of_day, offset = clock.groups()
    fraction = float(f"0.{decimals}") if decimals and not _ends_in_count(clock) else 0.0
    if third is None and decimals:
        # A spreadsheet shows minutes and seconds only, as 25:53.0.
        return MINUTE * int(first) + int(second) + fraction
    hours = int(first) % 12 + 12 * (half_of_day.lower() == "pm") if half_of_day else int(first)
    seconds = HOUR * hours + MINUTE * int(second) + int(third or 0) + fraction
    if offset:
        digits = offset[1:].replace(":", "")
        sign = -1 if offset[0] == "-" else 1
        seconds -= sign * (HOUR * int(digits[:2]) + MINUTE * int(digits[2:] or 0))
    return seconds


def _from_iso_text(cells: np.ndarray) -> DateTimes | None:
    """Return stamps that NumPy can parse, which is far quicker than a loop, or None."""
    if not _ISO_STAMP.fullmatch(cells[0]):
        return None
    texts = [cell.removesuffix("Z") for cell in cells] if cells[0].endswith("Z") else cells
    try:
        with warnings.catch_warnings(action="error"):  # NumPy only warns of a time zone
            return _from_numpy(np.array(texts, dtype="datetime64[ns]"))
    except (ValueError, Warning):
        return None


def _from_text(cells: np.ndarray, log: Log) -> DateTimes:
    """Parse stamps in any format, by splitting each cell into a time of day and the date that remains."""
    dates = []
    seconds = np.full(len(cells), np.nan)
    cycle = DAY
    counted_fields: dict[int, str] = {}
    for row, cell in enumerate(cells):
        text = standard_stamp(cell)
        if clock := _TIME_OF_DAY.search(text):
            seconds[row] = _seconds_of_day(clock)
            if _ends_in_count(clock):
                counted_fields[row] = clock[4]
            if clock[3] is None and clock[4]:
                cycle = HOUR
            text = f"{text[: clock.start()].rstrip('T_,- ')} {text[clock.end() :]}"
        dates.append(text.strip("'\"= "))
    has_time = ~np.isnan(seconds)
    if counted_fields:
        seconds += _counts_in_seconds(seconds, counted_fields, log)
    if not any(dates) or np.isnan(days := _parse_dates(dates, log)).all():
        return DateTimes(None, seconds, cycle)
    # A spreadsheet writes midnight as the bare date, and a time on its first day as the bare time.
    seconds[~has_time & ~np.isnan(days)] = 0.0
    lacks_date = has_time & np.array([not date for date in dates])
    return DateTimes(_fill_dates(days, seconds, lacks_date) if lacks_date.any() else days, seconds)


def parse_stamps(column: Column, log: Log) -> DateTimes:
    """Return the dates and times of day in a column for which `holds_stamps` is true."""
    data = column.data
    if column.is_numeric:  # such as 20240304235950.033
        data = np.array([f"{value:.3f}".removesuffix(".000") for value in data], dtype=object)
    stamps = (_from_iso_text(data) or _from_text(data, log)) if data.dtype.kind == "O" else _from_numpy(data)
    days, seconds, _ = stamps
    if days is None:
        return stamps
    is_unset = days == 0
    if 0 < is_unset.mean() < 0.5 and not (np.abs(days[~is_unset]) < _UNSET_CLOCK_DISTANCE).any():
        days[is_unset] = np.nan
    if seconds is not None and not (seconds > 0).any():
        return stamps._replace(seconds=None)
    return stamps


def _decode_yyyymmdd(digits: np.ndarray) -> np.ndarray | None:
    """Return numbers such as 19900131 as days since 1970, or None if any is no date."""
    if not 10_000 * _DIGIT_YEARS[0] < digits.min() <= digits.max() < 10_000 * _DIGIT_YEARS[1]:
        return None
    year, rest = np.divmod(digits.astype(np.int64), 10_000)
    month, day = np.divmod(rest, 100)
    months = (12 * (year - 1970) + month - 1).astype("datetime64[M]")
    days = months.astype("datetime64[D]") + (day - 1)
    is_date = (month >= 1) & (month <= 12) & (days.astype("datetime64[M]") == months)
    return days.astype(float) if is_date.all() else None


def parse_numeric_dates(column: Column) -> np.ndarray | None:
    """Return whole numbers as days since 1970 if they are dates whose steps look uneven, and otherwise None.

    Those are the digits yyyymm and yyyymmdd, which jump at the end of a year or a month, and a spreadsheet's
    serial dates a month apart. Other serial dates are even, and are read as a time in days.
    """
    is_calendar_name = kinds.letters(column.name) in _CALENDAR_NAMES
    if not column.is_numeric or not (is_calendar_name or kinds.names_time(column.name, column.unit)):
        return None
    values = column.finite_values
    if len(values) < 3 or not is_whole(values):
        return None
    lowest = values.min()
    highest = values.max()
    if EXCEL_DATES[0] < lowest and highest < EXCEL_DATES[1]:
        days = column.data - _EXCEL_1970
        is_monthly = calendar_months(days) is not None and len(np.unique(values)) >= _MIN_SERIAL_MONTHS
        return days if is_monthly else None
    # Without a name for dates, only a jump in the digits tells them from a count.
    if not is_calendar_name and lowest // 100 == highest // 100:
        return None
    for digits in (values, 100 * values + 1):
        if (decoded := _decode_yyyymmdd(digits)) is not None:
            days = np.full(len(column.data), np.nan)
            days[np.isfinite(column.data)] = decoded
            return days
    return None


def _decode_hhmmss(digits: np.ndarray) -> np.ndarray | None:
    """Return numbers such as 101559.98 as seconds of the day, or None if any is no time of day."""
    hours, rest = np.divmod(digits, 10_000)
    minutes, seconds = np.divmod(rest, 100)
    # A second of 60 is a leap second, or 59.999 rounded up.
    if (
        (digits < 0).any()
        or (digits >= _HHMMSS_LIMIT).any()
        or (minutes >= 60).any()
        or (seconds >= 61).any()
    ):
        return None
    return past_midnight(HOUR * hours + MINUTE * minutes + seconds)


def _count_mended_jumps(digits: np.ndarray, seconds: np.ndarray) -> int:
    """Return how many jumps between minutes vanish when digits are read as hhmmss, or 0 unless most do."""
    is_new_minute = np.diff(digits // 100) != 0
    jumps = is_new_minute & (np.abs(np.diff(digits)) > GAP_FACTOR * typical_step(digits))
    steps = np.diff(seconds)
    mended = np.count_nonzero(jumps & (steps >= 0) & (steps <= GAP_FACTOR * typical_step(seconds)))
    return int(mended) if 2 * mended >= jumps.sum() else 0


def parse_digit_clock(column: Column, log: Log) -> np.ndarray | None:
    """Return a numeric clock written as hhmmss in seconds of the day, or None if the column is not one.

    Such a clock jumps from 101559 to 101600. Hundredths or milliseconds may follow with no decimal mark.
    """
    values = column.finite_values
    name = kinds.letters(f"{column.label} {column.unit}")
    is_named = "hhmm" in name
    scales = [100.0] if is_named and "hhmmss" not in name else [1.0, 1e-2, 1e-3]
    for scale in scales:
        if not is_named and scale * values.min() // 100 == scale * values.max() // 100:
            continue  # no minute ends, so nothing could show it
        # A sample of the rows rules out nearly every other column, and is quicker than all of them.
        if _decode_hhmmss(scale * values[:: len(values) // PROBE_ROWS + 1]) is None:
            continue
        if (seconds := _decode_hhmmss(scale * values)) is None:
            continue
        mended = _count_mended_jumps(scale * values, seconds)
        # One jump from 60 to 100 may be a true gap in elapsed seconds.
        if not (is_named or mended > 1 or (mended and scale * values.max() >= _SMALLEST_CLEAR_HHMMSS)):
            continue
        sentence = (
            f"{column.name!r} was read as a time of day in the digits hhmm{'ss' if scale <= 1 else ''}."
        )
        may_lack_seconds = not is_named and values.max() < _HHMM_LIMIT and not (values % 1).any()
        remedy = " If they are hours and minutes, give --dt." if may_lack_seconds else ""
        log.add(sentence + remedy, is_warning=may_lack_seconds)
        result = np.full(len(column.data), np.nan)
        result[np.isfinite(column.data)] = seconds
        return result
    return None
