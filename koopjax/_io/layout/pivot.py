"""A historian's long table, with a row for each point and time, as one with a column for each point."""

import dataclasses

import numpy as np

from ..._text import listing, one_line
from .. import kinds
from ..channels.statuses import is_status
from ..table import Column, Log, Table, counter_step, finite, numbered
from ..timing.stamps import Stamps
from .align import Series, side_by_side
from .keys import UNIT_COLUMNS, find_keys, holds_values, levels_differ


def _label(column: Column, row: int) -> str:
    return column.data[row] if column.is_text else f"{column.data[row]:.15g}"


def _series(
    columns: list[Column], keys: list[Column], points: np.ndarray, log: Log
) -> list[tuple[np.ndarray, list[Column]]]:
    """The rows and the columns of each point."""
    order = np.argsort(points, kind="stable")
    groups = np.split(order, np.flatnonzero(np.diff(points[order])) + 1)
    first = np.array([rows[0] for rows in groups])[points]
    units = next((c for c in columns if c.is_text and kinds.words(c.name) in UNIT_COLUMNS), None)
    varying = []
    for column in (column for column in columns if column not in keys):
        is_fixed = (column.data == column.data[first]).all() or (column.is_numeric and not len(column.known))
        if not holds_values(column) and (is_fixed or (column.is_numeric and counter_step(column.data))):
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
    keys, points = find_keys(table.columns, seconds)
    if not keys:
        return unchanged
    # Runs that each start their time again look the same, so names or levels have to decide.
    may_be_runs = stamps.origin is None and bool((np.diff(points) >= 0).all())
    may_be_runs &= not any(map(holds_values, table.columns))
    is_named = any(kinds.names_point(key.name) for key in keys)
    if may_be_runs and not (is_named or levels_differ(table.columns, points)):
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


def pivoted_in_order(table: Table, log: Log) -> Table:
    """A long table with no time, if its names show it to be one and each point has as many rows."""
    keys = [column for column in table.columns if kinds.names_point(column.name) and not holds_values(column)]
    if table.block or not keys or not any(map(holds_values, table.columns)):
        return table
    points = numbered(keys[0].data)
    sizes = np.bincount(points)
    if len(sizes) < 2 or sizes[0] < 3 or np.ptp(sizes):
        return table
    log.warnings.append(
        f"The table has a row for each {keys[0].name!r} but no time, so the points' rows were matched in "
        "their order. If those are separate runs of the same sensors, give --runs."
    )
    columns = [column for _, own in _series(table.columns, keys[:1], points, log) for column in own]
    return dataclasses.replace(table, columns=columns, index=None)
