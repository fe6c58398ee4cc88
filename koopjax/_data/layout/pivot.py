"""A historian's long table, with a row for each point and time, as one with a column for each point."""

import dataclasses

import numpy as np

from ..._text import listing, one_line
from .. import kinds
from ..channels.statuses import is_status
from ..formats.text.cells import holds_stamps
from ..table import Column, Log, Table, counter_step, finite, is_whole, numbered
from ..timing.stamps import Stamps
from .align import Series, side_by_side

_UNIT_COLUMNS = (("unit",), ("units",), ("uom",), ("eng", "units"), ("engineering", "units"))
_VALUE_WORDS = frozenset({"value", "values", "val", "reading", "wert", "valeur", "valor"})


def _holds_values(column: Column) -> bool:
    return not _VALUE_WORDS.isdisjoint(kinds.words(column.name))


def _candidates(columns: list[Column]) -> list[Column]:
    """The columns that could name the points, those that read best as names first."""
    has_values = any(map(_holds_values, columns))
    found = []
    for column in columns:
        if _holds_values(column) or kinds.names_bookkeeping(column.label) == kinds.STATUS:
            continue
        is_label = column.is_numeric and (has_values or kinds.names_point(column.name))
        if (column.is_text and not holds_stamps(column.data)) or (is_label and is_whole(column.data)):
            found.append(column)
    return sorted(
        found,
        key=lambda c: (not kinds.names_point(c.name), kinds.words(c.name) in _UNIT_COLUMNS, c.is_numeric),
    )


def _run_together(points: np.ndarray, seconds: np.ndarray) -> bool:
    """Whether the points are sampled over the same time, unlike the states of one device."""
    order = np.lexsort((seconds, points))
    first = np.flatnonzero(np.diff(points[order], prepend=-1))
    spans = np.fmax.reduceat(seconds[order], first) - seconds[order][first]
    in_turn = np.diff(points[np.argsort(seconds, kind="stable")]) != 0
    return bool(np.nansum(spans) > 1.2 * np.ptp(finite(seconds)) and in_turn.mean() > 0.25) or bool(
        np.nansum(spans) > 1.8 * np.ptp(finite(seconds)) and (np.diff(seconds) < 0).sum() >= len(first) - 1
    )


def _keys(columns: list[Column], seconds: np.ndarray) -> tuple[list[Column], np.ndarray]:
    """The fewest columns under which no point has two rows at one time, and each row's point."""
    keys: list[Column] = []
    points, instants = np.zeros(len(seconds), int), None
    for column in _candidates(columns):
        if (column.data == column.data[0]).all():
            continue
        instants = numbered(seconds) if instants is None else instants
        finer = numbered(points * len(points) + numbered(column.data))
        if not points.max() < finer.max() < len(points) / 3 or not _run_together(finer, seconds):
            continue
        before, after = (len(np.unique(p * len(p) + instants)) / len(p) for p in (points, finer))
        # A column that is not named for it must account for the rows that share a stamp.
        is_needed = after > 1.2 * before and (after > 0.98 or column.is_text)
        if is_needed or (kinds.names_point(column.name) and (not keys or after > before)):
            keys, points = [*keys, column], finer
            if after > 0.98:
                break
    return sorted(keys, key=columns.index), points


def _label(column: Column, row: int) -> str:
    return column.data[row] if column.is_text else f"{column.data[row]:.15g}"


def _series(
    columns: list[Column], keys: list[Column], points: np.ndarray, log: Log
) -> list[tuple[np.ndarray, list[Column]]]:
    """The rows and the columns of each point."""
    order = np.argsort(points, kind="stable")
    groups = np.split(order, np.flatnonzero(np.diff(points[order])) + 1)
    first = np.array([rows[0] for rows in groups])[points]
    units = next((c for c in columns if c.is_text and kinds.words(c.name) in _UNIT_COLUMNS), None)
    varying = []
    for column in (column for column in columns if column not in keys):
        is_fixed = (column.data == column.data[first]).all() or (column.is_numeric and not len(column.known))
        if not _holds_values(column) and (is_fixed or (column.is_numeric and counter_step(column.data))):
            log.dropped[one_line(column.name)] = "describes the point or the row"
        else:
            varying.append(column)
    signals = [column for column in varying if column.is_numeric and not is_status(column)]
    found = []
    for rows in groups:
        point, own = " ".join(_label(key, rows[0]) for key in keys), []
        for column in varying:
            name = point if [column] == signals else f"{point} {column.name}"
            unit = (
                _label(units, rows[0]) if units and column in signals else column.unit or kinds.unit_in(name)
            )
            own.append(Column(name, column.data[rows], unit, column.hint))
        found.append((rows, own))
    return found


def pivoted(
    table: Table, stamps: Stamps, runs: np.ndarray | None, log: Log
) -> tuple[Table, np.ndarray, np.ndarray | None]:
    """The table, its seconds and its runs, which are those given unless the table is a long one."""
    unchanged = table, stamps.seconds, runs
    if table.block or len(table.columns) < 2 or not len(known := finite(stamps.seconds)):
        return unchanged
    lap = 3 * np.ptp(known)  # runs are laid this far apart while the points are matched
    seconds = stamps.seconds if runs is None else stamps.seconds + lap * runs
    keys, points = _keys(table.columns, seconds)
    if not keys:
        return unchanged
    # Runs that each start their time again look the same, so the names have to decide.
    may_be_runs = stamps.origin is None and bool((np.diff(points) >= 0).all())
    may_be_runs &= not any(map(_holds_values, table.columns))
    if may_be_runs and not any(kinds.names_point(key.name) for key in keys):
        return unchanged
    every = [Series(seconds[rows], own) for rows, own in _series(table.columns, keys, points, log)]
    if not every[0].columns:
        return unchanged
    seconds, columns = side_by_side(every, log)
    (log.warnings if may_be_runs else log.notes).append(
        f"The table has a row for each {listing(key.name for key in keys)} and time, and was pivoted into "
        f"{len(every):,} points. If those are separate runs of the same sensors, give --runs."
    )
    if runs is not None:
        runs = np.round((seconds - known.min()) / lap - 1 / 6).astype(int)
        seconds = seconds - lap * runs
    return dataclasses.replace(table, columns=columns, index=None), seconds, runs
