"""Which values are real, and which rows are complete."""

import numpy as np

from ..._errors import InputError
from ..._text import listing
from .. import kinds
from ..table import Column, Log, counted, is_whole

_FILLERS = (-999999.0, -99999.0, -32768.0, -9999.9, -9999.0, -999.9, -999.0, 9999.0, 99999.0, 999999.0)


def _near_nominal(values: np.ndarray, is_named: bool) -> bool:
    """Whether the values sit at a system frequency. A deviation from it may truly be 0."""
    live = values[np.isfinite(values) & (values != 0)]
    if not len(live):
        return False
    low, middle, high = np.percentile(live, [10, 50, 90])
    if is_named:
        return bool(low > 0 and high < 1.2 * low and middle > 0.9)
    return any(nominal - 0.5 < low <= high < nominal + 0.5 for nominal in (50, 60))


def fillers(data: np.ndarray) -> np.ndarray:
    """A mask of the infinities, and of values such as -9999 that lie far outside their column's range."""
    huge, marks = np.abs(data) >= 1e30, np.isin(data, _FILLERS)
    if marks.any():
        rest = np.where(marks | huge, np.nan, data)
        low, high = np.fmin.reduce(rest), np.fmax.reduce(rest)
        marks &= ~((data >= low - (high - low)) & (data <= high + (high - low)))
    return huge | marks


def mark_missing(columns: list[Column], wanted: list[Column], log: Log) -> None:
    """Turn infinities, filler values and the zeros of a dropout into NaN, in place of each column's data."""
    dropouts, filled, zeroed, suspect = False, [], [], []
    numeric = [column for column in columns if column.is_numeric]
    for column in numeric:
        data = column.data
        peak = max(np.fmax.reduce(data), -np.fmin.reduce(data))
        if peak >= 999 and (marks := fillers(data)).any():
            column.data = data = np.where(marks, np.nan, data)
            filled.append(column)
        is_named = kinds.names_frequency(column.label, column.unit)
        if (is_named or not column.unit) and not data.all() and _near_nominal(data, is_named):
            dropouts = dropouts | (data == 0)
            column.data = np.where(data == 0, np.nan, data)
            zeroed.append(column)
    for column in wanted:
        if column.is_numeric and not column.data.all() and not is_whole(column.data):
            zeros = column.data == 0
            if (zeros & dropouts).any() and not (zeros & ~np.asarray(dropouts)).sum() > zeros.sum() / 2:
                column.data = np.where(zeros & dropouts, np.nan, column.data)
                zeroed.append(column)
            elif np.fmin.reduce(live := column.data[~zeros]) > 0.8 * np.fmax.reduce(live) > 0:
                suspect.append(column)
    chosen = set(wanted)
    for found, sink, text in (
        (filled, log.notes, "Infinite or filler values such as -9999 in {} were taken as missing."),
        (zeroed, log.notes, "Zeros in {} mark dropouts (the frequency is 0), and were taken as missing."),
        (
            suspect,
            log.warnings,
            "{} falls to exactly 0 and was kept so. If that is a dropout, avoid it with --window.",
        ),
    ):
        if names := [column.name for column in dict.fromkeys(found) if column in chosen]:
            sink.append(text.format(listing(names, 3)))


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


def too_sparse(absent: dict[str, np.ndarray], width: int, linked: np.ndarray, log: Log) -> dict[str, str]:
    """The reason, by name, for each column whose `absent` rows would cost most of the snapshot pairs."""
    present = {name: ~mask for name, mask in absent.items()}
    pairs = {name: has[1:] & has[:-1] & linked[1:] for name, has in present.items()}
    if not pairs:
        return {}
    best = int(linked[1:].sum()) if len(pairs) < width else max(int(p.sum()) for p in pairs.values())
    lacking = np.sum([~has for has in pairs.values()], axis=0)
    reasons: dict[str, str] = {}
    for name in sorted(pairs, key=lambda name: pairs[name].sum()):
        left = width - len(reasons)
        # Channels that are each half there can still leave no row in common.
        starved = (lacking == 0).sum() < min(max(0.05 * best, left + 4), best / 2)
        if left == 1 or not (2 * pairs[name].sum() < best or starved):
            break
        lacking -= ~pairs[name]
        share = 1 - present[name].mean()
        reasons[name] = (
            f"mostly missing ({share:.0%})" if share > 0.5 else f"missing too often ({share:.0%} of rows)"
        )
    if reasons:
        log.warnings.append(f"Left out {listing(reasons)} for missing values, rather than lose most rows.")
    return reasons


def complete_rows(
    absent: dict[str, np.ndarray], linked: np.ndarray, log: Log
) -> tuple[np.ndarray, np.ndarray]:
    """A mask of the rows that are part of a snapshot pair, and which of those open a segment."""
    whole = ~np.any(list(absent.values()), axis=0) if absent else np.ones(len(linked), bool)
    follows = linked & whole & np.append(False, whole[:-1])
    keep = follows | np.append(follows[1:], False)
    if not keep.any():
        raise InputError(
            "No two rows in succession are complete, so there is no snapshot pair. Leave out the channels "
            "with missing values (--channels), or choose another --window."
        )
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
    elif not keep.all():
        log.warnings.append(
            f"Left out {int((~keep).sum()):,} of the {len(keep):,} rows, for missing values or uneven steps."
        )
    return keep, ~follows[keep]
