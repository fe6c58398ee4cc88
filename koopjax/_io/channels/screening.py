"""Which columns are measurements."""

import numpy as np

from .. import kinds
from ..table import PROBE, Column, counter_step, is_whole
from .statuses import is_status


def unreadable(column: Column) -> str:
    """Why a column cannot be a channel even on request, or empty."""
    if column.data.dtype.kind not in "fb":
        return "text" if column.data.dtype.kind == "O" else "a date or time"
    return "no values" if np.isnan(column.data[0]) and np.isnan(column.data).all() else ""


def not_a_signal(column: Column) -> str:
    """Why a column is left out unless asked for, or empty."""
    if column.data.dtype.kind == "b":
        return "true/false"
    values = column.known
    if not len(values):
        return "no values"
    low, high, whole = values.min(), values.max(), is_whole(values)
    if whole and (kind := kinds.names_bookkeeping(column.label)):
        return kind
    if low == high:
        return f"constant ({low:.10g})" if len(values) > 1 else "mostly missing"
    if whole and (low, high) == (0, 1):
        return "true/false (only 0 and 1)"
    if whole and is_status(column):
        return kinds.STATUS
    if whole and counter_step(values):
        return "a counter"
    if kinds.names_time_plainly(column.name, column.unit):
        is_time = whole or bool(np.mean(np.diff(values) >= 0) > 0.9)
    else:
        is_time = column.name == "t" and bool((np.diff(values) >= 0).all())
    return "another time column" if is_time else ""


def redundant(columns: list[Column]) -> dict[str, str]:
    """The reason, by name, for each constant column and each exact copy of an earlier one."""
    reasons: dict[str, str] = {}
    seen: dict[bytes, list[Column]] = {}
    for column in columns:
        data = column.data
        alike = seen.setdefault((data[:: len(data) // 200 + 1] + 0.0).tobytes(), [])
        if (data[:PROBE] == data[0]).all() and (data == data[0]).all():
            reasons[column.name] = f"constant ({data[0]:.10g})"
        elif twin := next((c for c in alike if np.array_equal(c.data, data, equal_nan=True)), None):
            reasons[column.name] = f"a duplicate of {twin.name!r}"
        else:
            alike.append(column)
    return reasons
