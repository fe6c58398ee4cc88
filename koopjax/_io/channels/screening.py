"""Tell measurements from the other columns: text, counters, statuses, 0/1 switches, constants and copies."""

from collections.abc import Sequence

import numpy as np

from ..._text import listing
from .. import kinds
from ..cells import holds_stamps
from ..patterns import PROBE_ROWS, counter_step, is_whole
from ..record import Switches
from ..table import Column, Log

# A column with more distinct values than this is a measurement or free text, and not a set of states.
_MAX_STATES = 12
# Columns are compared in full only if they agree on about this many rows, spread along them.
_FINGERPRINT_ROWS = 200


def is_status(column: Column) -> bool:
    """Return whether a numeric column holds a status, judged by its name and its values together."""
    is_named = kinds.names_status(column.label)
    if not (is_named or kinds.may_name_status(column.label)) or not is_whole(column.data):
        return False
    return is_named or (not column.unit and len(np.unique(column.finite_values)) <= _MAX_STATES)


def why_unusable(column: Column) -> str:
    """Return why a column cannot be a channel even on request, or an empty string if it can."""
    if column.data.dtype.kind not in "fb":
        return "text" if column.is_text else "a date or time"
    return "no values" if np.isnan(column.data[0]) and np.isnan(column.data).all() else ""


def _is_another_clock(column: Column, has_whole_values: bool) -> bool:
    values = column.finite_values
    if kinds.names_time_plainly(column.name, column.unit):
        return has_whole_values or bool(np.mean(np.diff(values) >= 0) > 0.9)
    return column.name == "t" and bool((np.diff(values) >= 0).all())


def why_not_a_signal(column: Column) -> str:
    """Return why a column is left out unless it is asked for, or an empty string if it is a signal."""
    if column.data.dtype.kind == "b":
        return "true/false"
    values = column.finite_values
    if not len(values):
        return "no values"
    lowest = values.min()
    highest = values.max()
    has_whole_values = is_whole(values)
    if has_whole_values and (kind := kinds.names_bookkeeping(column.label)):
        return kind.value
    if lowest == highest:
        return f"constant ({lowest:.10g})" if len(values) > 1 else "mostly missing"
    if has_whole_values:
        if (lowest, highest) == (0, 1):
            return "true/false (only 0 and 1)"
        if is_status(column):
            return kinds.Bookkeeping.STATUS.value
        if counter_step(values):
            return kinds.Bookkeeping.COUNTER.value
    return "another time column" if _is_another_clock(column, has_whole_values) else ""


def find_redundant(columns: list[Column]) -> dict[str, str]:
    """Return the reason, by name, for each constant column and each exact copy of an earlier one."""
    reasons: dict[str, str] = {}
    by_fingerprint: dict[bytes, list[Column]] = {}
    for column in columns:
        data = column.data
        # Adding 0 turns −0.0 into 0.0, whose bytes differ.
        fingerprint = (data[:: len(data) // _FINGERPRINT_ROWS + 1] + 0.0).tobytes()
        similar = by_fingerprint.setdefault(fingerprint, [])
        twins = (other for other in similar if np.array_equal(other.data, data, equal_nan=True))
        if (data[:PROBE_ROWS] == data[0]).all() and (data == data[0]).all():
            reasons[column.name] = f"constant ({data[0]:.10g})"
        elif twin := next(twins, None):
            reasons[column.name] = f"a duplicate of {twin.name!r}"
        else:
            similar.append(column)
    return reasons


def _is_switch(column: Column) -> bool:
    """Return whether a column holds both 0 and 1, and nothing else."""
    if column.data.dtype.kind not in "fb" or (np.abs(column.data[:PROBE_ROWS] - 0.5) > 0.5).any():
        return False
    is_on = column.data == 1
    is_off = column.data == 0
    return bool(is_on.any() and is_off.any() and (is_on | is_off | np.isnan(column.data)).all())


def _is_changing_status(column: Column) -> bool:
    """Return whether a status changes. Any text with a few recurring values counts, whatever its name."""
    if column.is_numeric:
        return is_status(column) and len(np.unique(column.data)) > 1
    if not column.is_text or holds_stamps(column.data):
        return False
    states = len({text.casefold() for text in set(column.data)})
    has_few_states = states <= min(_MAX_STATES, len(column.data) // 2)
    return states > 1 and (has_few_states or kinds.names_status(column.label))


def _columns_change(names: Sequence[str]) -> str:
    return f"column {listing(names)} changes" if len(names) == 1 else f"columns {listing(names)} change"


def switch_warnings(names: Sequence[str]) -> tuple[str, ...]:
    """Return the warning about these 0/1 columns that were left out, or no warning if there are none."""
    warning = (
        f"The status or 0/1 {_columns_change(names)}. What drives the system belongs in --inputs, or the fit "
        "leaves it out. A status removes no row, so check what it flags."
    )
    return (warning,) if names else ()


def collect_switches(left_out: list[Column], rows: np.ndarray, log: Log) -> Switches | None:
    """Return the 0/1 columns at `rows`, since they may be inputs, and warn of every status that changes."""
    switches = [column for column in left_out if _is_switch(column)]
    if changing := [each.name for each in left_out if each not in switches and _is_changing_status(each)]:
        log.warnings.append(
            f"The status {_columns_change(changing)}, and no row was left out for it. Check what it "
            "flags, and avoid it with --window if need be."
        )
    if not switches:
        return None
    names = tuple(column.name for column in switches)
    log.warnings += switch_warnings(names)
    return Switches(names, np.array([column.data[rows] for column in switches], np.float32).T)
