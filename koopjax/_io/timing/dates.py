"""Dates and times of day, in text or as NumPy types, as seconds."""

import datetime
import re
import warnings
from typing import NamedTuple

import numpy as np

from ..formats.text.cells import respelled
from ..table import Column, Log
from .subseconds import counts_a_second

DAY = 86400.0
_CLOCK = re.compile(
    r"(?<![\d:])(\d{1,4}):(\d\d)(?::(\d\d?))?(?:[.,:;](\d+))?\s*([ap]m)?\s*(?:z|utc|gmt)?\s*([+-]\d\d:?(?:\d\d)?)?",
    re.IGNORECASE,
)
_ISO = re.compile(r"\d{4}-\d\d-\d\d[T ]\d\d:\d\d:\d\d(\.\d+)?Z?")


class Moments(NamedTuple):
    """Days since 1970 and seconds into the day, kept apart for precision. None where a part is absent."""

    days: np.ndarray | None
    seconds: np.ndarray | None
    cycle: float = DAY  # where `seconds` wraps


def _midnights(seconds: np.ndarray, cycle: float, slack: float) -> np.ndarray:
    """How often a time of day has wrapped, up to each row."""
    known, count = np.isfinite(seconds), np.zeros(len(seconds))
    steps = np.diff(seconds[known], prepend=seconds[known][:1])
    count[known] = -np.sign(steps) * (np.abs(np.abs(steps) / cycle - 1 + slack / 2) <= slack / 2)
    return np.cumsum(count)


def past_midnight(seconds: np.ndarray, cycle: float = DAY, slack: float = 0.1) -> np.ndarray:
    """A time of day, carried on where it falls by a whole `cycle`, less at most the share `slack`."""
    return seconds + cycle * _midnights(seconds, cycle, slack)


def _from_numpy(data: np.ndarray) -> Moments:
    second = np.timedelta64(1, "s")
    if data.dtype.kind == "m":
        return Moments(None, data / second)
    days = data.astype("datetime64[D]")
    return Moments((days - np.datetime64(0, "D")) / np.timedelta64(1, "D"), (data - days) / second)


def _day(text: str, day_first: bool, year_first: bool) -> float:
    """Days since 1970, or NaN unless the date can be read in that order."""
    from dateutil import parser

    if not text:
        return np.nan
    if match := re.fullmatch(r"(\d+) days?", text):
        return float(match[1])
    try:
        if match := re.fullmatch(r"(\d{1,4})[-/. ](\d{1,2})[-/. ](\d{1,4})", text):
            a, b, c = map(int, match.groups())
            year, month, day = (
                (a, b, c) if year_first or len(match[1]) == 4 else (c, b, a) if day_first else (c, a, b)
            )
            date = datetime.date(year + 2000 * (year < 100), month, day)
        else:
            date = parser.parse(text, ignoretz=True, default=datetime.datetime(2000, 1, 1)).date()
    except (ValueError, OverflowError):
        return np.nan
    return float((date - datetime.date(1970, 1, 1)).days)


def _days(texts: list[str], log: Log) -> np.ndarray:
    """Only differences matter, so the order of day and month is in doubt only across midnight."""
    distinct = list(dict.fromkeys(texts))
    orders = {"day first": (True, False), "month first": (False, False), "year first": (False, True)}
    readings = {name: np.array([_day(text, *order) for text in distinct]) for name, order in orders.items()}

    def cost(name: str) -> tuple[int, float]:
        known = readings[name][~np.isnan(readings[name])]
        return -len(known), float(np.ptp(known)) if len(known) else 0.0

    best = min(readings, key=cost)
    if any(cost(name)[0] == cost(best)[0] and cost(name) != cost(best) for name in readings):
        log.notes.append(f"Dates such as {distinct[0]!r} were read {best}, which gives the shortest record.")
    lookup = dict(zip(distinct, readings[best], strict=True))
    return np.array([lookup[text] for text in texts])


def _is_counted(clock: re.Match[str]) -> bool:
    """Whether the last field is a count, as in 12:00:00:29, and no decimal fraction."""
    return bool(clock[4]) and clock.string[clock.start(4) - 1] in ":;"


def _counted_part(whole: np.ndarray, fields: dict[int, str], log: Log) -> np.ndarray:
    """The last field in seconds. It may count frames, hundredths or milliseconds."""
    counts = np.zeros(len(whole))
    counts[list(fields)] = list(map(float, fields.values()))
    decimal = 10.0 ** max(3, *map(len, fields.values()))
    base = counts_a_second(whole, counts)
    if base is None and counts.any() and max(map(len, fields.values())) < 3:
        log.warnings.append(
            "The stamps' last field was taken as milliseconds, though it may count frames. If it does, "
            "give --dt."
        )
    elif base and base != decimal:
        log.notes.append(f"The stamps' last field counts {base:.6g} to a second.")
    return counts / (base or decimal)


def _carried(days: np.ndarray, seconds: np.ndarray, lacking: np.ndarray) -> np.ndarray:
    """A time of day without a date takes that of the last row with one, and of the midnights between."""
    dated, midnights = np.flatnonzero(~np.isnan(days)), _midnights(seconds, DAY, 0.5)
    nearest = dated[np.maximum(np.searchsorted(dated, np.arange(len(days))) - 1, 0)]
    return np.where(lacking, days[nearest] + midnights - midnights[nearest], days)


def _seconds(clock: re.Match[str]) -> float:
    first, second, third, fraction, half, zone = clock.groups()
    part = float(f"0.{fraction}") if fraction else 0.0
    if _is_counted(clock):
        part = 0.0
    if third is None and fraction:
        return 60 * int(first) + int(second) + part  # a spreadsheet shows 25:53.0
    hours = int(first) % 12 + 12 * (half.lower() == "pm") if half else int(first)
    total = 3600 * hours + 60 * int(second) + int(third or 0) + part
    if zone:
        digits = zone[1:].replace(":", "")
        total -= int(f"{zone[0]}1") * (3600 * int(digits[:2]) + 60 * int(digits[2:] or 0))
    return total


def _from_text(cells: np.ndarray, log: Log) -> Moments:
    if _ISO.fullmatch(cells[0]):
        try:
            with warnings.catch_warnings(action="error"):  # NumPy only warns of a time zone
                texts = [cell.removesuffix("Z") for cell in cells] if cells[0].endswith("Z") else cells
                return _from_numpy(np.array(texts, dtype="datetime64[ns]"))
        except (ValueError, Warning):
            pass
    dates, seconds, cycle = [], np.full(len(cells), np.nan), DAY
    fields: dict[int, str] = {}
    for index, cell in enumerate(cells):
        cell = respelled(cell)
        if clock := _CLOCK.search(cell):
            seconds[index] = _seconds(clock)
            if _is_counted(clock):
                fields[index] = clock[4]
            cycle = 3600.0 if clock[3] is None and clock[4] else cycle
            cell = f"{cell[: clock.start()].rstrip('T_,- ')} {cell[clock.end() :]}"
        dates.append(cell.strip("'\"= "))
    has_clock = ~np.isnan(seconds)
    if fields:
        seconds += _counted_part(seconds, fields, log)
    if not any(dates) or np.isnan(days := _days(dates, log)).all():
        return Moments(None, seconds, cycle)
    # A spreadsheet writes midnight as the bare date, and its first day as the bare time.
    seconds[~has_clock & ~np.isnan(days)] = 0.0
    lacking = has_clock & np.isnan(days) & ~np.array(list(map(bool, dates)))
    return Moments(_carried(days, seconds, lacking) if lacking.any() else days, seconds)


def moments(column: Column, log: Log) -> Moments:
    data = column.data
    if column.is_numeric:  # 20240304235950.033
        data = np.array([f"{value:.3f}".removesuffix(".000") for value in data], dtype=object)
    found = _from_text(data, log) if data.dtype.kind == "O" else _from_numpy(data)
    if found.days is not None and 0 < (found.days == 0).mean() < 0.5 and not (found.days == 1).any():
        found.days[found.days == 0] = np.nan  # a clock that is not set shows 1970
    if found.days is not None and found.seconds is not None and not (found.seconds > 0).any():
        return found._replace(seconds=None)
    return found
