"""Pivot a long table, which has a row for each point and time, into one with a column for each point.

Historians export such tables. A *point* is one measured quantity of one device, and the *keys* are the
columns that say which point a row holds.
"""

import dataclasses

import numpy as np

from ..._text import listing, one_line
from .. import kinds
from ..cells import holds_stamps
from ..channels.screening import is_status
from ..patterns import counter_step, is_whole, number_combinations, number_labels
from ..table import Column, Log, Table, finite
from ..timing.stamps import Stamps
from .align import Series, side_by_side

_UNIT_COLUMN_NAMES = (("unit",), ("units",), ("uom",), ("eng", "units"), ("engineering", "units"))
_VALUE_WORDS = frozenset({"value", "values", "val", "reading", "wert", "valeur", "valor"})
# A point needs at least this many rows on average.
_MIN_POINT_ROWS = 3
# The keys are complete when this share of the rows is alone at its point and time. The rest may be copies.
_COMPLETE_SHARE = 0.98
# A column that is not named like a key must raise that share by this factor.
_MIN_IMPROVEMENT = 1.2
# Points overlap in time if their spans add up to this many times the table's: the first factor where the
# points take turns in at least `_MIN_TURN_SHARE` of the rows, and the second where they stand in blocks.
_OVERLAP_IN_TURNS = 1.2
_OVERLAP_IN_BLOCKS = 1.8
_MIN_TURN_SHARE = 0.25
# While points are matched, runs are placed this many times the table's span apart, so that none overlap.
_RUN_SPACING = 3


def _holds_values(column: Column) -> bool:
    return not _VALUE_WORDS.isdisjoint(kinds.words(column.name))


def _holds_units(column: Column) -> bool:
    return kinds.words(column.name) in _UNIT_COLUMN_NAMES


def _levels_differ(columns: list[Column], points: np.ndarray) -> bool:
    """Return whether one point's values lie far from another's, as volts do from hertz, and runs do not."""
    by_point = np.argsort(points, kind="stable")
    starts = np.flatnonzero(np.diff(points[by_point], prepend=-1))
    for column in columns:
        if column.is_numeric and not is_whole(column.data):
            lowest = np.fmin.reduceat(column.data[by_point], starts)
            highest = np.fmax.reduceat(column.data[by_point], starts)
            separation = np.fmax.reduce(lowest) - np.fmin.reduce(highest)
            if separation > 2 * np.median(finite(highest - lowest)) > 0:
                return True
    return False


def _key_candidates(columns: list[Column], allows_any_number: bool) -> list[Column]:
    """Return the columns that could be keys, starting with those that read best as names."""
    candidates = []
    for column in columns:
        if _holds_values(column) or kinds.names_status(column.label):
            continue
        if column.is_numeric:
            is_label = (allows_any_number or kinds.names_point(column.name)) and is_whole(column.data)
        else:
            is_label = column.is_text and not holds_stamps(column.data)
        if is_label:
            candidates.append(column)
    return sorted(
        candidates, key=lambda key: (not kinds.names_point(key.name), _holds_units(key), key.is_numeric)
    )


def _overlap_in_time(points: np.ndarray, seconds: np.ndarray) -> bool:
    """Return whether the points are sampled over the same time, unlike the successive states of a device."""
    by_point = np.lexsort((seconds, points))
    starts = np.flatnonzero(np.diff(points[by_point], prepend=-1))
    total_span = np.nansum(np.fmax.reduceat(seconds[by_point], starts) - seconds[by_point][starts])
    table_span = np.ptp(finite(seconds))
    turn_share = np.mean(np.diff(points[np.argsort(seconds, kind="stable")]) != 0)
    if total_span > _OVERLAP_IN_TURNS * table_span and turn_share > _MIN_TURN_SHARE:
        return True
    restarts_for_each = (np.diff(seconds) < 0).sum() >= len(starts) - 1
    return bool(total_span > _OVERLAP_IN_BLOCKS * table_span and restarts_for_each)


def _share_alone(points: np.ndarray, instants: np.ndarray) -> float:
    """Return the number of distinct pairs of point and instant, as a share of the rows."""
    return len(np.unique(points * len(points) + instants)) / len(points)


def _behaves_as_key(column: Column, columns: list[Column], points: np.ndarray, is_complete: bool) -> bool:
    """Return whether a column, whatever its name, splits the rows into `points` as a key would."""
    sizes = np.bincount(points)
    if column.is_text:
        return bool(is_complete or np.ptp(sizes) <= 1 or _levels_differ(columns, points))
    # A column of whole numbers may be a coarsely rounded signal, so it has to show more.
    if not is_complete:
        return False
    return any(map(_holds_values, columns)) or (
        np.ptp(sizes) < sizes.min() and _levels_differ(columns, points)
    )


def _find_keys(columns: list[Column], seconds: np.ndarray) -> tuple[list[Column], np.ndarray]:
    """Return the fewest columns under which no point has two rows at one time, and each row's point."""
    keys: list[Column] = []
    points = np.zeros(len(seconds), int)
    instants = None
    may_be_long = any(map(_holds_values, columns)) or not (np.diff(seconds) > 0).all()
    for column in _key_candidates(columns, allows_any_number=may_be_long):
        if (column.data == column.data[0]).all():
            continue
        finer = number_combinations(points, number_labels(column.data))
        if not points.max() < finer.max() < len(points) / _MIN_POINT_ROWS or not _overlap_in_time(
            finer, seconds
        ):
            continue
        if instants is None:
            instants = number_labels(seconds)
        before = _share_alone(points, instants)
        after = _share_alone(finer, instants)
        is_complete = after > _COMPLETE_SHARE
        is_key_by_name = kinds.names_point(column.name) and (not keys or after > before)
        is_key_by_values = after > _MIN_IMPROVEMENT * before and _behaves_as_key(
            column, columns, finer, is_complete
        )
        if is_key_by_name or is_key_by_values:
            keys.append(column)
            points = finer
            if is_complete:
                break
    return sorted(keys, key=columns.index), points


def _label(column: Column, row: int) -> str:
    return column.data[row] if column.is_text else f"{column.data[row]:.15g}"


def _split_by_point(
    columns: list[Column], keys: list[Column], points: np.ndarray, log: Log
) -> list[tuple[np.ndarray, list[Column]]]:
    """Return the rows and the columns of each point, without the columns that only describe it."""
    by_point = np.argsort(points, kind="stable")
    groups = np.split(by_point, np.flatnonzero(np.diff(points[by_point])) + 1)
    first_row_of_point = np.array([rows[0] for rows in groups])[points]
    varying = []
    for column in columns:
        if column in keys:
            continue
        is_fixed = (column.data == column.data[first_row_of_point]).all()
        is_filler = column.is_numeric and (not len(column.finite_values) or counter_step(column.data))
        if (is_fixed or is_filler) and not _holds_values(column):
            log.dropped[one_line(column.name)] = "describes the point or the row"
        else:
            varying.append(column)
    signals = [column for column in varying if column.is_numeric and not is_status(column)]
    units = next((column for column in columns if column.is_text and _holds_units(column)), None)

    def column_of_point(column: Column, rows: np.ndarray) -> Column:
        point = " ".join(_label(key, rows[0]) for key in keys)
        name = point if signals == [column] else f"{point} {column.name}"
        unit = _label(units, rows[0]) if units and column in signals else column.unit or kinds.unit_in(name)
        return Column(name, column.data[rows], unit, column.hint)

    return [(rows, [column_of_point(column, rows) for column in varying]) for rows in groups]


def pivot_by_time(
    table: Table, stamps: Stamps, runs: np.ndarray | None, log: Log
) -> tuple[Table, np.ndarray, np.ndarray | None]:
    """Return the table, its seconds and its runs, pivoted if it is a long table and otherwise unchanged."""
    unchanged = (table, stamps.seconds, runs)
    known_seconds = finite(stamps.seconds)
    if table.block or len(table.columns) < 2 or not len(known_seconds):
        return unchanged
    run_spacing = _RUN_SPACING * np.ptp(known_seconds)
    seconds = stamps.seconds if runs is None else stamps.seconds + run_spacing * runs
    keys, points = _find_keys(table.columns, seconds)
    if not keys:
        return unchanged
    # Runs that each start their time again look the same, so the names or the levels have to decide.
    stand_in_blocks = bool((np.diff(points) >= 0).all())
    may_be_runs = stamps.origin is None and stand_in_blocks and not any(map(_holds_values, table.columns))
    is_named = any(kinds.names_point(key.name) for key in keys)
    if may_be_runs and not (is_named or _levels_differ(table.columns, points)):
        return unchanged
    all_series = [
        Series(seconds[rows], own) for rows, own in _split_by_point(table.columns, keys, points, log)
    ]
    if not all_series[0].columns:
        return unchanged
    seconds, columns = side_by_side(all_series, log)
    log.add(
        f"The table has a row for each {listing(key.name for key in keys)} and time, and was pivoted into "
        f"{len(all_series):,} points. If those are separate runs of the same sensors, give --runs.",
        is_warning=may_be_runs,
    )
    if runs is not None:
        middle = known_seconds.min() + np.ptp(known_seconds) / 2
        runs = np.round((seconds - middle) / run_spacing).astype(int)
        seconds = seconds - run_spacing * runs
    return dataclasses.replace(table, columns=columns, row_numbers=None), seconds, runs


def pivot_by_order(table: Table, log: Log) -> Table:
    """Pivot a table without time, if its names show that it is long and its points are of one size."""
    keys = [
        column for column in table.columns if kinds.names_point(column.name) and not _holds_values(column)
    ]
    if table.block or not keys or not any(map(_holds_values, table.columns)):
        return table
    points = number_labels(keys[0].data)
    sizes = np.bincount(points)
    if len(sizes) < 2 or sizes[0] < _MIN_POINT_ROWS or np.ptp(sizes):
        return table
    log.warnings.append(
        f"The table has a row for each {keys[0].name!r} but no time, so the points' rows were matched in "
        "their order. If those are separate runs of the same sensors, give --runs."
    )
    columns = [column for _, own in _split_by_point(table.columns, keys[:1], points, log) for column in own]
    return dataclasses.replace(table, columns=columns, row_numbers=None)
