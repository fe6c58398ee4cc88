"""The unit of a numeric time column, weighed from the options, its header, its values and other clocks."""

from typing import NamedTuple

import numpy as np

from .. import kinds
from ..options import Request
from ..table import Column, Log
from .grid import fit_grid
from .links import is_reporting_rate, typical_step

UNITS = {"s": 1.0, "ms": 1e-3, "us": 1e-6, "ns": 1e-9, "min": 60.0, "h": 3600.0, "day": 86400.0}
_WORDS = {1.0: "seconds", 1e-3: "milliseconds", 1e-6: "microseconds", 1e-9: "nanoseconds"}
_WORDS |= {1e-7: "ticks of 100 ns", 60.0: "minutes", 3600.0: "hours", 86400.0: "days"}


class _Reading(NamedTuple):
    unit: float
    reason: str
    is_doubtful: bool = False


def _epoch_unit(values: np.ndarray) -> float | None:
    """The unit in which the values are a date between 1985 and 2128."""
    middle = float(np.median(values[:1001]))
    if 6.2e17 < middle < 6.5e17:
        return 1e-7  # .NET counts from the year 1
    if 1.2e17 < middle < 1.5e17:
        return 1e-7  # and Windows from 1601
    return next((unit for unit in (1.0, 1e-3, 1e-6, 1e-9) if 5e8 < middle * unit < 5e9), None)


def is_epoch(values: np.ndarray) -> bool:
    return _epoch_unit(values) is not None and bool(
        np.ptp(np.percentile(values[:1001], [5, 95])) < 0.01 * values[0]
    )


def nearest_unit(seconds: float, tolerance: float) -> float | None:
    """The unit that is so many seconds long."""
    return next((unit for unit in _WORDS if abs(seconds / unit - 1) <= tolerance), None)


def _step(values: np.ndarray) -> float:
    """The step between samples. Runs, or the points of a long table, may share their stamps."""
    head = values[:20000]
    backwards = np.flatnonzero(np.diff(head) < 0)
    if len(backwards) and backwards[0] >= 10:
        head = head[: backwards[0] + 1]
    ordered = np.sort(head)
    grid = fit_grid(ordered)
    if grid and grid.is_coarse and (shared := fit_grid(np.unique(ordered))):
        # Rounding is to a power of ten. Any other step between stamps is the sampling's own.
        grid = grid if abs(np.log10(shared.dt) - round(np.log10(shared.dt))) < 0.01 else shared
    return grid.dt if grid else typical_step(ordered)


def _by_values(values: np.ndarray, step: float, name: str) -> _Reading:
    # A counter of microseconds or nanoseconds since power-on can be as large as an epoch.
    is_fast = is_reporting_rate(step * 1e-6) or is_reporting_rate(step * 1e-9)
    if is_epoch(values) and (unit := _epoch_unit(values)) and (step * unit < 3600 or not is_fast):
        return _Reading(unit, "of an epoch")
    first = values[:20000].min()
    if (2e4 < first < 8e4 or 7e5 < first < 8e5) and (step < 2e-5 or "date" in name.casefold()):
        return _Reading(86400.0, "of a serial date")
    for unit in (86400.0, 1e-3, 1e-6, 1e-9):
        if is_reporting_rate(step * unit) and (unit < 1 or not _is_round(step, 1e-4)):
            return _Reading(unit, "(assumed, since that gives a usual reporting rate)", True)
    return _Reading(1.0, "(assumed)", step >= 1)


def _is_round(step: float, tolerance: float = 2e-3) -> bool:
    return abs(step / float(f"{step:.2g}") - 1) <= tolerance


def _against_header(stated: float, is_word: bool, seen: _Reading, step: float) -> _Reading:
    """The header's unit, unless the values speak clearly for another."""
    agreed = _Reading(stated, "(as the file states)")
    if seen.unit == stated or not is_reporting_rate(step * seen.unit) or is_reporting_rate(step * stated):
        return agreed
    # A step of 20 or 0.1 is natural in any unit. One of 0.0333 or 33.3 is 30 frames a second.
    is_telling = not _is_round(step) or stated == 86400.0
    is_slow_log = stated in (60.0, 3600.0)
    if seen.reason.startswith("of") or (is_word and is_telling and not is_slow_log):
        return _Reading(seen.unit, f"(as its values show, though its name says {_WORDS[stated]})", True)
    if is_word if is_slow_log else is_telling:
        rate = f"{1 / (step * seen.unit):.4g} Hz"
        return _Reading(stated, f"(as the file states, though {_WORDS[seen.unit]} would give {rate})", True)
    return agreed


def _weighed(column: Column, dt: float | None, stated_dt: float | None, span: float | None) -> _Reading:
    values = column.known
    if not (step := _step(values)):
        return _Reading(1.0, "(assumed)")
    seen = _by_values(values, step, column.name)
    if dt and (unit := nearest_unit(dt / step, 0.01)):
        return seen if unit == seen.unit and not seen.is_doubtful else _Reading(unit, "(as --dt shows)")
    if dt:
        seen = seen._replace(is_doubtful=False)  # the stamps are rescaled to it, whatever their unit
    if span and (unit := nearest_unit(span / np.ptp(values), 0.35)):
        return _Reading(unit, "(as the dates beside it show)")
    header = kinds.SECONDS.get(column.unit.casefold())
    if stated := header or kinds.time_unit_in(column.label):
        found = _against_header(stated, not header, seen, step)
        is_vague = not header and not {"day", "hour"}.isdisjoint(kinds.words(column.label))
        return (
            found._replace(is_doubtful=True) if is_vague and not is_reporting_rate(step * stated) else found
        )
    if stated_dt and step == 1 and is_reporting_rate(stated_dt):
        return _Reading(stated_dt, "(as it counts by one, beside a stated rate)", True)
    if stated_dt and not seen.reason.startswith("of") and (unit := nearest_unit(stated_dt / step, 0.01)):
        # A solver's step of a millisecond may stand beside samples a second apart.
        return _Reading(unit, "(as the rate in the file shows)", unit not in (1.0, seen.unit))
    return seen


def seconds_per_unit(
    column: Column, asked: Request, log: Log, stated_dt: float | None = None, span: float | None = None
) -> float:
    """Seconds in one unit of `column`. The choice is logged, as a warning if it is doubtful.

    `stated_dt` is a step that the file states, and `span` the record's length by another clock.
    """
    if asked.time_unit:
        found = _Reading(UNITS[asked.time_unit], "(as given)")
    else:
        found = _weighed(column, asked.dt, stated_dt, span)
    where = repr(column.name) if column.name else "an unnamed column that rises evenly"
    sentence = f"Time was read from {where}, in {_WORDS.get(found.unit, 'samples')} {found.reason}."
    if found.is_doubtful:
        log.warnings.append(f"{sentence} If that is wrong, give --time-unit or --dt.")
    else:
        log.notes.append(sentence)
    return found.unit
