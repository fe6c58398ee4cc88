"""Find the values that are missing in disguise, and the rows and columns that are complete enough to keep."""

import numpy as np

from ..._errors import InputError
from ..._text import listing
from .. import kinds
from ..patterns import is_whole
from ..table import Column, Log, counted

# The numbers that loggers and historians write in place of a missing value.
_FILLERS = (-999999.0, -99999.0, -32768.0, -9999.9, -9999.0, -999.9, -999.0, 9999.0, 99999.0, 999999.0)
SMALLEST_FILLER = min(map(abs, _FILLERS))
# No measurement is this large, but fillers such as float32's largest value are.
_HUGE = 1e30
# A column without a name is a system frequency if it stays this many hertz from 50 or 60.
_NOMINAL_TOLERANCE = 0.5
# A signal that stays above this share of its peak cannot plausibly fall to exactly 0.
_STEADY_SHARE = 0.8
# Every channel must stand still for this many steps before it is called a frozen frame.
_MIN_FROZEN_STEPS = 4
# Columns are given up until the complete pairs are this share of those possible, or enough for a fit.
_MIN_COMMON_SHARE = 0.05
# With a smaller share of usable rows than this, the warning says how to keep more.
_FEW_USABLE_ROWS = 0.8


def filler_mask(data: np.ndarray) -> np.ndarray:
    """Return a mask of the infinities, and of fillers such as -9999 far outside their column's range."""
    is_huge = np.abs(data) >= _HUGE
    is_filler = np.isin(data, _FILLERS)
    if is_filler.any():
        others = np.where(is_filler | is_huge, np.nan, data)
        lowest = np.fmin.reduce(others)
        highest = np.fmax.reduce(others)
        spread = highest - lowest
        is_plausible = (data >= lowest - spread) & (data <= highest + spread)
        is_filler &= ~is_plausible
    return is_huge | is_filler


def _sits_at_system_frequency(values: np.ndarray, is_named: bool) -> bool:
    """Return whether the values other than 0 stay near one frequency. A deviation from it may truly be 0."""
    live = values[np.isfinite(values) & (values != 0)]
    if not len(live):
        return False
    low, middle, high = np.percentile(live, [10, 50, 90])
    if is_named:
        # Any steady level will do, down to 1 per unit.
        return bool(low > 0 and high < 1.2 * low and middle > 0.9)
    return any(
        nominal - _NOMINAL_TOLERANCE < low <= high < nominal + _NOMINAL_TOLERANCE for nominal in (50, 60)
    )


def _blank_fillers(column: Column) -> bool:
    """Replace a column's fillers by NaN, and return whether there were any."""
    peak = max(np.fmax.reduce(column.data), -np.fmin.reduce(column.data))
    if not peak >= SMALLEST_FILLER or not (is_filler := filler_mask(column.data)).any():
        return False
    column.data = np.where(is_filler, np.nan, column.data)
    return True


def _is_frequency_with_zeros(column: Column) -> bool:
    is_named = kinds.names_frequency(column.label, column.unit)
    if (column.unit and not is_named) or column.data.all():
        return False
    return _sits_at_system_frequency(column.data, is_named)


def mark_missing(columns: list[Column], requested: list[Column], log: Log) -> None:
    """Replace infinities, fillers and the zeros of a dropout by NaN. Each changed column gets new data.

    Many PMUs report a frequency of 0 during a dropout, and zeros in the other channels of those rows. All
    of `columns` can show a dropout, but only the `requested` ones are mentioned in the log.
    """
    numeric = [column for column in columns if column.is_numeric]
    with_fillers = [column for column in numeric if _blank_fillers(column)]
    with_dropouts = [column for column in numeric if _is_frequency_with_zeros(column)]
    is_dropout = np.zeros(len(columns[0].data), bool)
    for column in with_dropouts:
        is_dropout |= column.data == 0
        column.data = np.where(column.data == 0, np.nan, column.data)
    with_odd_zeros = []
    for column in requested:
        if not column.is_numeric or column.data.all() or is_whole(column.data):
            continue
        is_zero = column.data == 0
        live = column.data[~is_zero]
        if 2 * (is_zero & is_dropout).sum() >= is_zero.sum():
            column.data = np.where(is_zero & is_dropout, np.nan, column.data)
            with_dropouts.append(column)
        elif np.fmin.reduce(live) > _STEADY_SHARE * np.fmax.reduce(live) > 0:
            with_odd_zeros.append(column)

    mentioned = set(requested)

    def names_of(found: list[Column]) -> str:
        return listing((column.name for column in dict.fromkeys(found) if column in mentioned), 3)

    if names := names_of(with_fillers):
        log.notes.append(f"Infinite or filler values such as -9999 in {names} were taken as missing.")
    if names := names_of(with_dropouts):
        log.notes.append(f"Zeros in {names} mark dropouts (the frequency is 0), and were taken as missing.")
    if names := names_of(with_odd_zeros):
        log.warnings.append(
            f"{names} falls to exactly 0 and was kept so. If that is a dropout, avoid it with --window."
        )


def warn_if_frozen(columns: list[Column], time: np.ndarray, log: Log) -> None:
    """Warn if every channel stands still, as when a data concentrator fills a dropout with the last frame."""
    still = np.flatnonzero(np.diff(columns[0].data) == 0)
    for column in columns[1:]:
        still = still[column.data[still] == column.data[still + 1]]
    if len(still) >= len(time) / 2:
        return
    stretches = np.split(still, np.flatnonzero(np.diff(still) > 1) + 1)
    # A simulation may be at rest at either end.
    frozen = [
        rows
        for rows in stretches
        if len(rows) >= _MIN_FROZEN_STEPS and rows[0] > 0 and rows[-1] < len(time) - 2
    ]
    # Where rounding makes rows repeat by chance, most such stretches are short.
    if frozen and 2 * len(frozen) >= len(stretches):
        log.warnings.append(
            f"Every channel stands still for {counted(sum(map(len, frozen)), 'row')}, first at time "
            f"{time[frozen[0][0]]:.6g}, and was kept so. If that is a dropout, avoid it with --window."
        )


def missing_masks(columns: list[Column]) -> dict[str, np.ndarray]:
    """Return a mask of the missing rows, by name, for each column that has any."""
    masks = {column.name: np.isnan(column.data) for column in columns}
    return {name: mask for name, mask in masks.items() if mask.any()}


def find_too_sparse(columns: list[Column], linked: np.ndarray, log: Log) -> dict[str, str]:
    """Return the reason, by name, for each column whose missing rows would cost most snapshot pairs."""
    is_missing = missing_masks(columns)
    if not is_missing:
        return {}
    has_pair = {name: ~mask[1:] & ~mask[:-1] & linked[1:] for name, mask in is_missing.items()}
    pair_counts = {name: int(mask.sum()) for name, mask in has_pair.items()}
    most_pairs = int(linked[1:].sum()) if len(has_pair) < len(columns) else max(pair_counts.values())
    columns_lacking = np.sum([~mask for mask in has_pair.values()], axis=0)
    reasons: dict[str, str] = {}
    for name in sorted(pair_counts, key=pair_counts.__getitem__):
        remaining = len(columns) - len(reasons)
        # Channels that are each half there can still have no row in common. A fit needs a few more pairs
        # than it has channels.
        needed = min(max(_MIN_COMMON_SHARE * most_pairs, remaining + 4), most_pairs / 2)
        has_enough = (columns_lacking == 0).sum() >= needed
        if remaining == 1 or (has_enough and 2 * pair_counts[name] >= most_pairs):
            break
        columns_lacking -= ~has_pair[name]
        share = is_missing[name].mean()
        reasons[name] = (
            f"mostly missing ({share:.0%})" if share > 0.5 else f"missing too often ({share:.0%} of rows)"
        )
    if reasons:
        log.warnings.append(f"Left out {listing(reasons)} for missing values, rather than lose most rows.")
    return reasons


def complete_rows(
    is_missing: dict[str, np.ndarray], linked: np.ndarray, log: Log
) -> tuple[np.ndarray, np.ndarray]:
    """Return a mask of the rows that belong to a snapshot pair, and which of those rows open a segment."""
    is_complete = ~np.any(list(is_missing.values()), axis=0) if is_missing else np.ones(len(linked), bool)
    ends_pair = linked & is_complete & np.append(False, is_complete[:-1])
    keep = ends_pair | np.append(ends_pair[1:], False)
    if not keep.any():
        raise InputError(
            "No two rows in succession are complete, so there is no snapshot pair. Leave out the channels "
            "with missing values (--channels), or choose another --window."
        )
    if is_missing:
        worst_first = sorted(is_missing, key=lambda name: -is_missing[name].sum())
        log.notes.append(
            f"Left out {counted(int((~is_complete).sum()), 'row')} with missing values in "
            f"{listing(worst_first, 3)}, and split the record there. No gap was filled in."
        )
    if isolated := int((is_complete & ~keep).sum()):
        log.notes.append(f"Left out {counted(isolated, 'row')} with no neighbour one step away.")
    if keep.mean() < _FEW_USABLE_ROWS:
        log.warnings.append(
            f"Only {keep.mean():.0%} of the rows are usable, because of missing values or uneven steps. "
            "--channels or --window may keep more."
        )
    elif not keep.all():
        log.warnings.append(
            f"Left out {int((~keep).sum()):,} of the {len(keep):,} rows, for missing values or uneven steps."
        )
    return keep, ~ends_pair[keep]
