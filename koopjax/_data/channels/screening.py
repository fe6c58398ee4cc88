"""Which columns are measurements, and which of their values are real."""

import numpy as np

from ..._text import listing
from .. import kinds
from ..table import Column, Log, counted

_FILLERS = (-999999.0, -99999.0, -32768.0, -9999.9, -9999.0, -999.9, -999.0, 9999.0, 99999.0, 999999.0)
_PROBE = 2000  # rows that settle most questions, so that long records are not scanned for each


def _is_whole(values: np.ndarray) -> bool:
    return not (values[:_PROBE] % 1 > 0).any() and not (values % 1 > 0).any()


def counter_step(values: np.ndarray) -> float:
    """The step of whole numbers that count up, with a few skips or wraps; otherwise 0."""
    with np.errstate(invalid="ignore"):
        if len(values) < 4 or not _is_whole(values):
            return 0.0
        steps = np.diff(values)
    step = np.median(steps[np.isfinite(steps)]) if np.isfinite(steps).any() else 0
    return float(step) if step > 0 and np.mean(steps == step) >= 0.85 else 0.0


def _near_nominal(values: np.ndarray, is_named: bool) -> bool:
    """Whether the values sit at a system frequency. A deviation from it may truly be 0."""
    live = values[np.isfinite(values) & (values != 0)]
    if not len(live):
        return False
    low, middle, high = np.percentile(live, [10, 50, 90])
    if is_named:
        return bool(low > 0 and high < 1.2 * low and middle > 0.9)
    return any(nominal - 0.5 < low <= high < nominal + 0.5 for nominal in (50, 60))


def mark_missing(columns: list[Column], wanted: list[Column], log: Log) -> None:
    """Turn infinities, filler values and the zeros of a dropout into NaN, in place of each column's data."""
    dropouts, filled, zeroed, suspect = False, [], [], []
    numeric = [column for column in columns if column.is_numeric]
    for column in numeric:
        data = column.data
        peak = max(np.fmax.reduce(data), -np.fmin.reduce(data))
        if peak >= 1e30:
            column.data = data = np.where(np.abs(data) < 1e30, data, np.nan)
            filled.append(column)
        if peak >= 999 and (marks := np.isin(data, _FILLERS)).any():
            rest = data[~marks & ~np.isnan(data)]
            if len(rest):
                low, high = rest.min(), rest.max()
                marks &= (data < low - (high - low)) | (data > high + (high - low))
            if marks.any():
                column.data = data = np.where(marks, np.nan, data)
                filled.append(column)
        is_named = kinds.names_frequency(column.label, column.unit)
        if (is_named or not column.unit) and not data.all() and _near_nominal(data, is_named):
            dropouts = dropouts | (data == 0)
            column.data = np.where(data == 0, np.nan, data)
            zeroed.append(column)
    for column in wanted:
        if column.is_numeric and not column.data.all() and not _is_whole(column.data):
            zeros = column.data == 0
            if (zeros & dropouts).any() and not (zeros & ~np.asarray(dropouts)).sum() > zeros.sum() / 2:
                column.data = np.where(zeros & dropouts, np.nan, column.data)
                zeroed.append(column)
            elif np.fmin.reduce(live := column.data[~zeros]) > 0.8 * np.fmax.reduce(live) > 0:
                suspect.append(column)
    for found, sink, text in (
        (filled, log.notes, "Infinite or filler values such as -9999 in {} were taken as missing."),
        (zeroed, log.notes, "Zeros in {} mark dropouts (the frequency is 0), and were taken as missing."),
        (
            suspect,
            log.warnings,
            "{} falls to exactly 0 and was kept so. If that is a dropout, avoid it with --window.",
        ),
    ):
        if names := [column.name for column in dict.fromkeys(found) if column in wanted]:
            sink.append(text.format(listing(names, 3)))


def unreadable(column: Column) -> str:
    """Why a column cannot be a channel even on request, or empty."""
    if column.data.dtype.kind not in "fb":
        return "text" if column.data.dtype.kind == "O" else "a date or time"
    return "no values" if np.isnan(column.data[0]) and np.isnan(column.data).all() else ""


def not_a_signal(column: Column, log: Log) -> str:
    """Why a column is left out unless asked for, or empty."""
    if column.data.dtype.kind == "b":
        return "true/false"
    values = column.data[~np.isnan(column.data)] if np.isnan(column.data).any() else column.data
    low, high, is_whole = values.min(), values.max(), _is_whole(values)
    if is_whole and (kind := kinds.names_bookkeeping(column.label)):
        if low < high and kind.startswith("a status"):
            log.warnings.append(
                f"The status column {column.name!r} changes, and no row was left out for it. "
                "Check what it flags."
            )
        return kind
    if low == high:
        return f"constant ({low:.10g})" if len(values) > 1 else "mostly missing"
    if is_whole and (low, high) == (0, 1):
        return "true/false (only 0 and 1)"
    if is_whole and counter_step(values):
        return "a counter"
    is_time = kinds.names_time(column.name, column.unit) and (is_whole or np.mean(np.diff(values) >= 0) > 0.9)
    return "another time column" if is_time and column.name != "T" else ""


def redundant(columns: list[Column]) -> dict[str, str]:
    """The reason, by name, for each constant column and each exact copy of an earlier one."""
    reasons: dict[str, str] = {}
    seen: dict[bytes, list[Column]] = {}
    for column in columns:
        data = column.data
        alike = seen.setdefault((data[:: len(data) // 200 + 1] + 0.0).tobytes(), [])
        if (data[:_PROBE] == data[0]).all() and (data == data[0]).all():
            reasons[column.name] = f"constant ({data[0]:.10g})"
        elif twin := next((c for c in alike if np.array_equal(c.data, data, equal_nan=True)), None):
            reasons[column.name] = f"a duplicate of {twin.name!r}"
        else:
            alike.append(column)
    return reasons


def warn_if_frozen(columns: list[Column], time: np.ndarray, log: Log) -> None:
    """Some concentrators fill a dropout with the last frame. A simulation may rest at either end."""
    still = np.flatnonzero(np.diff(columns[0].data) == 0)
    for column in columns[1:]:
        still = still[column.data[still] == column.data[still + 1]]
    runs = np.split(still, np.flatnonzero(np.diff(still) > 1) + 1) if len(still) < len(time) / 2 else []
    # Where rounding makes rows repeat by chance, most runs are short.
    long = [run for run in runs if len(run) >= 4 and run[0] > 0 and run[-1] < len(time) - 2]
    if long and 2 * len(long) >= len(runs):
        log.warnings.append(
            f"Every channel stands still for {counted(sum(map(len, long)), 'row')}, first at time "
            f"{time[long[0][0]]:.6g}, and was kept so. If that is a dropout, avoid it with --window."
        )


def too_sparse(columns: list[Column], linked: np.ndarray) -> dict[str, str]:
    """The reason, by name, for each column whose missing values would cost most of the snapshot pairs."""
    present = {c.name: ~absent for c in columns if (absent := np.isnan(c.data)).any()}
    pairs = {name: has[1:] & has[:-1] & linked[1:] for name, has in present.items()}
    if not pairs:
        return {}
    best = int(linked[1:].sum()) if len(pairs) < len(columns) else max(int(p.sum()) for p in pairs.values())
    lacking = np.sum([~has for has in pairs.values()], axis=0)
    reasons: dict[str, str] = {}
    for name in sorted(pairs, key=lambda name: pairs[name].sum()):
        left = len(columns) - len(reasons)
        # Channels that are each half there can still leave no row in common.
        starved = (lacking == 0).sum() < min(max(0.05 * best, left + 4), best / 2)
        if left == 1 or not (2 * pairs[name].sum() < best or starved):
            break
        lacking -= ~pairs[name]
        share = 1 - present[name].mean()
        reasons[name] = (
            f"mostly missing ({share:.0%})" if share > 0.5 else f"missing too often ({share:.0%} of rows)"
        )
    return reasons


def complete_rows(columns: list[Column], linked: np.ndarray, log: Log) -> tuple[np.ndarray, np.ndarray]:
    """A mask of the rows that are part of a snapshot pair, and which of those open a segment."""
    absent = {c.name: mask for c in columns if (mask := np.isnan(c.data)).any()}
    whole = ~np.any(list(absent.values()), axis=0) if absent else np.ones(len(linked), bool)
    follows = linked & whole & np.append(False, whole[:-1])
    keep = follows | np.append(follows[1:], False)
    if absent:
        worst = sorted(absent, key=lambda name: -absent[name].sum())
        log.notes.append(
            f"Left out {counted(int((~whole).sum()), 'row')} with missing values in {listing(worst, 3)}, and "
            "split the record there. Nothing was interpolated."
        )
    if alone := int((whole & ~keep).sum()):
        log.notes.append(f"Left out {counted(alone, 'row')} with no neighbour one step away.")
    if keep.mean() < 0.8:
        log.warnings.append(
            f"Only {keep.mean():.0%} of the rows are usable, because of missing values or uneven steps. "
            "--channels or --window may keep more."
        )
    return keep, ~follows[keep]
