"""Find the unit of a numeric time column, from the options, its header, its values and other clocks."""

from enum import Enum
from typing import NamedTuple

import numpy as np

from .. import kinds
from ..options import ReadOptions
from ..table import Column, Log
from .grid import fit_grid
from .steps import is_reporting_rate, typical_step

# Lengths of time, in seconds.
MINUTE = 60.0
HOUR = 3600.0
DAY = 86400.0
# The units that `time_unit` accepts, in seconds.
TIME_UNITS = {"s": 1.0, "ms": 1e-3, "us": 1e-6, "ns": 1e-9, "min": MINUTE, "h": HOUR, "day": DAY}
# The unit of .NET and Windows time stamps, in seconds.
_TICK = 1e-7
_UNIT_NAMES = {
    1.0: "seconds",
    1e-3: "milliseconds",
    1e-6: "microseconds",
    1e-9: "nanoseconds",
    _TICK: "ticks of 100 ns",
    MINUTE: "minutes",
    HOUR: "hours",
    DAY: "days",
}

# Present-day dates as seconds since 1970 (1985 to 2128), as ticks since the year 1 (.NET) or since 1601
# (Windows), and as days since 1900 (Excel) or since the year 0 (MATLAB).
_UNIX_SECONDS = (5e8, 5e9)
_TICK_RANGES = ((6.2e17, 6.5e17), (1.2e17, 1.5e17))
EXCEL_DATES = (2e4, 8e4)
_SERIAL_DATE_RANGES = (EXCEL_DATES, (7e5, 8e5))
# A step below this many days, which is under two seconds, marks a serial date whatever its name.
_SERIAL_DATE_STEP = 2e-5
# The first rows show whether a column is an epoch, and what its step is.
_EPOCH_PROBE_ROWS = 1001
_STEP_PROBE_ROWS = 20_000
# A unit explains a given or stated step if it matches within the first share. Dates beside the column may be
# cut to whole seconds, so their span needs to match only within the second.
_STEP_TOLERANCE = 0.01
_SPAN_TOLERANCE = 0.35


class _Evidence(Enum):
    """Why a unit was chosen. Each value is the phrase that explains it, and may mention a rival unit."""

    GIVEN = "(as given)"
    GIVEN_STEP = "(as --dt shows)"
    EPOCH = "of an epoch"
    SERIAL_DATE = "of a serial date"
    DATES_BESIDE = "(as the dates beside it show)"
    HEADER = "(as the file states)"
    HEADER_OVER_VALUES = "(as the file states, though {rival} would give {rival_rate:.4g} Hz)"
    VALUES_OVER_NAME = "(as its values show, though its name says {rival})"
    STATED_RATE = "(as the rate in the file shows)"
    SAMPLE_NUMBERS = "(as it counts by one, beside a stated rate)"
    REPORTING_RATE = "(assumed, since that gives a usual reporting rate)"
    NONE = "(assumed)"


class _Choice(NamedTuple):
    """A unit in seconds, the evidence for it, whether to warn of it, and any unit that was overruled."""

    unit: float
    evidence: _Evidence
    is_doubtful: bool = False
    rival: float = 1.0


def _epoch_unit(values: np.ndarray) -> float | None:
    """Return the unit in which the values are a present-day date, or None."""
    middle = float(np.median(values[:_EPOCH_PROBE_ROWS]))
    if any(low < middle < high for low, high in _TICK_RANGES):
        return _TICK
    low, high = _UNIX_SECONDS
    return next((unit for unit in (1.0, 1e-3, 1e-6, 1e-9) if low < middle * unit < high), None)


def is_epoch(values: np.ndarray) -> bool:
    """Return whether the values count from an epoch: they have a date's size, and vary by under 1%."""
    if _epoch_unit(values) is None:
        return False
    return bool(np.ptp(np.percentile(values[:_EPOCH_PROBE_ROWS], [5, 95])) < 0.01 * values[0])


def nearest_unit(seconds: float, tolerance: float = _STEP_TOLERANCE) -> float | None:
    """Return the unit that is so many seconds long, within the share `tolerance`, or None."""
    return next((unit for unit in _UNIT_NAMES if abs(seconds / unit - 1) <= tolerance), None)


def _step_in_own_unit(values: np.ndarray) -> float:
    """Return the step between samples, allowing for runs or points that share their stamps."""
    head = values[:_STEP_PROBE_ROWS]
    backward = np.flatnonzero(np.diff(head) < 0)
    if len(backward) and backward[0] >= 10:
        head = head[: backward[0] + 1]  # the first run
    ordered = np.sort(head)
    grid = fit_grid(ordered)
    if grid and grid.is_coarse and (distinct := fit_grid(np.unique(ordered))):
        # Rounding is to a power of ten. Any other step between distinct stamps is the sampling's own.
        exponent = np.log10(distinct.dt)
        if abs(exponent - round(exponent)) >= 0.01:
            grid = distinct
    return grid.dt if grid else typical_step(ordered)


def _is_round(step: float, tolerance: float = 2e-3) -> bool:
    """Return whether a step has only two significant digits, as one that a person chose would have."""
    return abs(step / float(f"{step:.2g}") - 1) <= tolerance


def _choose_by_values(values: np.ndarray, step: float, name: str) -> _Choice:
    # A counter of microseconds or nanoseconds since power-on can be as large as an epoch.
    may_be_uptime = is_reporting_rate(step * 1e-6) or is_reporting_rate(step * 1e-9)
    if is_epoch(values) and (unit := _epoch_unit(values)) and (step * unit < HOUR or not may_be_uptime):
        return _Choice(unit, _Evidence.EPOCH)
    first = values[:_STEP_PROBE_ROWS].min()
    has_date_size = any(low < first < high for low, high in _SERIAL_DATE_RANGES)
    if has_date_size and (step < _SERIAL_DATE_STEP or "date" in name.casefold()):
        return _Choice(DAY, _Evidence.SERIAL_DATE)
    for unit in (DAY, 1e-3, 1e-6, 1e-9):
        # A tiny round step is a fast sampler's, in seconds, and not a fraction of a day.
        if is_reporting_rate(step * unit) and (unit < 1 or not _is_round(step, 1e-4)):
            return _Choice(unit, _Evidence.REPORTING_RATE, is_doubtful=True)
    return _Choice(1.0, _Evidence.NONE, is_doubtful=step >= 1)


def _weigh_against_header(stated: float, is_word_of_name: bool, by_values: _Choice, step: float) -> _Choice:
    """Return the header's unit, unless the values speak clearly for another.

    A unit that is only a word of the column's name counts for less than one in brackets or in a row of units.
    """
    values_favour_other = is_reporting_rate(step * by_values.unit) and not is_reporting_rate(step * stated)
    if by_values.unit == stated or not values_favour_other:
        return _Choice(stated, _Evidence.HEADER)
    # A step of 20 or 0.1 is natural in any unit. One of 0.0333 or 33.3 means 30 frames a second.
    is_telling = not _is_round(step) or stated == DAY
    is_slow_log = stated in (MINUTE, HOUR)
    is_date = by_values.evidence in (_Evidence.EPOCH, _Evidence.SERIAL_DATE)
    if is_date or (is_word_of_name and is_telling and not is_slow_log):
        return _Choice(by_values.unit, _Evidence.VALUES_OVER_NAME, is_doubtful=True, rival=stated)
    is_doubtful = is_word_of_name if is_slow_log else is_telling
    if is_doubtful:
        return _Choice(stated, _Evidence.HEADER_OVER_VALUES, is_doubtful=True, rival=by_values.unit)
    return _Choice(stated, _Evidence.HEADER)


def _choose(
    column: Column, step: float, given_dt: float | None, stated_dt: float | None, span: float | None
) -> _Choice:
    """Return the unit that the strongest evidence gives. The clues are tried from the strongest down."""
    if not step:
        return _Choice(1.0, _Evidence.NONE)
    values = column.finite_values
    by_values = _choose_by_values(values, step, column.name)
    if given_dt:
        if unit := nearest_unit(given_dt / step):
            is_confirmed = unit == by_values.unit and not by_values.is_doubtful
            return by_values if is_confirmed else _Choice(unit, _Evidence.GIVEN_STEP)
        # The stamps will be rescaled to the given step, so their unit does not matter.
        by_values = by_values._replace(is_doubtful=False)
    if span and (unit := nearest_unit(span / np.ptp(values), _SPAN_TOLERANCE)):
        return _Choice(unit, _Evidence.DATES_BESIDE)
    header_unit = kinds.SECONDS.get(column.unit.casefold())
    if stated := header_unit or kinds.time_unit_in(column.label):
        choice = _weigh_against_header(stated, not header_unit, by_values, step)
        is_vague = not header_unit and not {"day", "hour"}.isdisjoint(kinds.words(column.label))
        if is_vague and not is_reporting_rate(step * stated):
            return choice._replace(is_doubtful=True)
        return choice
    if stated_dt and step == 1 and is_reporting_rate(stated_dt):
        return _Choice(stated_dt, _Evidence.SAMPLE_NUMBERS, is_doubtful=True)
    is_date = by_values.evidence in (_Evidence.EPOCH, _Evidence.SERIAL_DATE)
    if stated_dt and not is_date and (unit := nearest_unit(stated_dt / step)):
        # This is doubtful, because a solver's step of a millisecond may stand beside samples a second apart.
        return _Choice(unit, _Evidence.STATED_RATE, is_doubtful=unit not in (1.0, by_values.unit))
    return by_values


def seconds_per_unit(
    column: Column, options: ReadOptions, log: Log, stated_dt: float | None = None, span: float | None = None
) -> float:
    """Return the seconds in one unit of `column`, and log the choice, as a warning if it is doubtful.

    `stated_dt` is a step that the file states, and `span` is the record's length by another clock.
    """
    if options.time_unit:
        choice = _Choice(TIME_UNITS[options.time_unit], _Evidence.GIVEN)
        reason = choice.evidence.value
    else:
        step = _step_in_own_unit(column.finite_values)
        choice = _choose(column, step, options.dt, stated_dt, span)
        rival_rate = 1 / (step * choice.rival) if step else np.nan
        reason = choice.evidence.value.format(rival=_UNIT_NAMES[choice.rival], rival_rate=rival_rate)
    source = repr(column.name) if column.name else "an unnamed column that rises evenly"
    sentence = f"Time was read from {source}, in {_UNIT_NAMES.get(choice.unit, 'samples')} {reason}."
    remedy = " If that is wrong, give --time-unit or --dt." if choice.is_doubtful else ""
    log.add(sentence + remedy, is_warning=choice.is_doubtful)
    return choice.unit
