"""The unit of a numeric time column: given, stated in its header, or judged from its values."""

import numpy as np

from .. import kinds
from ..table import Column, Log
from .grid import fit_grid, typical_step

UNITS = {"s": 1.0, "ms": 1e-3, "us": 1e-6, "ns": 1e-9, "min": 60.0, "h": 3600.0, "day": 86400.0}
_WORDS = {1.0: "seconds", 1e-3: "milliseconds", 1e-6: "microseconds", 1e-9: "nanoseconds"}
_WORDS |= {1e-7: "ticks of 100 ns", 60.0: "minutes", 3600.0: "hours", 86400.0: "days"}
_REPORTING_RATES = np.array([10, 12, 15, 20, 25, 30, 50, 60, 100, 120, 200, 240])


def _epoch_unit(values: np.ndarray) -> float | None:
    """The unit in which the values are a date between 1985 and 2128."""
    middle = float(np.median(values[:1001]))
    if 6.2e17 < middle < 6.5e17:
        return 1e-7  # .NET counts from the year 1
    return next((unit for unit in (1.0, 1e-3, 1e-6, 1e-9) if 5e8 < middle * unit < 5e9), None)


def is_epoch(values: np.ndarray) -> bool:
    return _epoch_unit(values) is not None and bool(
        np.ptp(np.percentile(values[:1001], [5, 95])) < 0.01 * values[0]
    )


def _stated(column: Column) -> float | None:
    spellings = [column.unit.casefold(), *reversed(kinds.words(column.label))]
    return next((kinds.SECONDS[word] for word in spellings if word in kinds.SECONDS), None)


def _judged(values: np.ndarray, name: str) -> tuple[float, str, bool]:
    """The unit, the reason for it, and whether another unit is plausible."""
    ordered = np.sort(values[:20000])
    grid = fit_grid(ordered)
    step = grid.dt if grid else typical_step(ordered)

    def is_reporting_rate(unit: float) -> bool:
        return bool((np.abs(_REPORTING_RATES * step * unit - 1) < 0.01).any())

    # A counter of microseconds or nanoseconds since power-on can be as large as an epoch.
    is_fast = is_reporting_rate(1e-6) or is_reporting_rate(1e-9)
    if is_epoch(values) and (unit := _epoch_unit(values)) and (step * unit < 3600 or not is_fast):
        return unit, "of an epoch", False
    is_serial = 2e4 < ordered[0] < 8e4 or 7e5 < ordered[0] < 8e5
    if is_serial and (step < 2e-5 or "date" in name.casefold()):
        return 86400.0, "of a serial date", False
    if is_reporting_rate(86400.0) and abs(step / float(f"{step:.2g}") - 1) > 1e-4:
        return 86400.0, "assumed, since that gives a usual reporting rate", True
    for unit in (1e-3, 1e-6, 1e-9):
        if is_reporting_rate(unit):
            return unit, "assumed, since that gives a usual reporting rate", True
    return 1.0, "assumed", step >= 1


def seconds_per_unit(column: Column, given: str | None, log: Log) -> float:
    """Seconds in one unit of `column`. The choice is logged, as a warning if it is doubtful."""
    values = column.data[np.isfinite(column.data)]
    if given:
        unit, reason, doubtful = UNITS[given], "as given", False
    elif stated := _stated(column):
        unit, reason, doubtful = stated, "as the file states", False
    else:
        unit, reason, doubtful = _judged(values, column.name)
    where = repr(column.name) if column.name else "an unnamed column that rises evenly"
    unit_text = f"{_WORDS[unit]} {reason}" if reason.startswith("of") else f"{_WORDS[unit]} ({reason})"
    sentence = f"Time was read from {where}, in {unit_text}."
    if doubtful:
        log.warnings.append(f"{sentence} If that is wrong, give --time-unit or --dt.")
    else:
        log.notes.append(sentence)
    return unit
