"""The rows in time order inside the window, and which of them follow one another."""

from typing import NamedTuple

import numpy as np

from ..._errors import InputError
from .. import kinds
from ..channels.screening import counter_step
from ..options import Window, rows_within
from ..table import Column, Log, Table, counted
from .grid import Grid, fit_grid, typical_step

_NO_TIME = "give --time none with --dt to take the rows as evenly spaced"


class Timeline(NamedTuple):
    rows: np.ndarray  # positions in the table
    time: np.ndarray
    linked: np.ndarray  # whether each row is one step after the row before
    dt: float | None


def _same_rows(columns: list[Column], first: np.ndarray, second: np.ndarray) -> np.ndarray:
    same = np.ones(len(first), bool)
    for column in columns:
        if len(first) and column.is_numeric and not counter_step(column.data):
            a, b = column.data[first], column.data[second]
            same &= (a == b) | (np.isnan(a) & np.isnan(b))
    return same


def _ordered(stamps: np.ndarray, columns: list[Column], log: Log) -> tuple[np.ndarray, np.ndarray]:
    """The rows that have a stamp, in time order, and their times."""
    rows = np.flatnonzero(np.isfinite(stamps))
    if len(rows) < len(stamps):
        log.notes.append(f"Left out {counted(len(stamps) - len(rows), 'row')} with no readable time.")
    steps = np.diff(stamps[rows])
    if (steps < 0).sum() > 9 * (steps > 0).sum():
        rows, steps = rows[::-1], -steps[::-1]
        log.notes.append("The rows run from newest to oldest, and were reversed.")
    time, jumps = stamps[rows], int((steps < 0).sum())
    if not jumps:
        return rows, time
    order, run, step = np.argsort(time, kind="stable"), np.append(0, np.cumsum(steps < 0)), typical_step(time)
    clash = np.flatnonzero((np.diff(run[order]) != 0) & (np.diff(time[order]) < 0.75 * step))
    differing = (~_same_rows(columns, rows[order[clash]], rows[order[clash + 1]])).sum()
    if jumps < 0.2 * len(steps) and differing > 4 * jumps:
        # Sorting would shuffle different runs into one another.
        log.warnings.append(
            f"The time restarts {counted(jumps, 'time')} over stamps already used. Each run is a segment, "
            "laid after the one before; check that they come from the same sensors."
        )
        return rows, time + np.append(0, np.cumsum(np.where(steps < 0, 3 * step - steps, 0)))
    log.notes.append(f"The time steps backwards in {counted(jumps, 'place')}, so the rows were sorted.")
    return rows[order], time[order]


def _without_copies(rows: np.ndarray, time: np.ndarray, columns: list[Column], log: Log) -> np.ndarray:
    """A mask without the rows that repeat both the stamp and the values of the row before."""
    keep, repeats = np.ones(len(rows), bool), np.flatnonzero(np.diff(time) == 0)
    copies = repeats[_same_rows(columns, rows[repeats], rows[repeats + 1])]
    # Under coarse stamps a quiet signal repeats by chance, but then it repeats across stamps too.
    if len(copies) and 0.12 * len(rows) < len(repeats) < len(rows) - 1:
        moves = np.flatnonzero(np.diff(time) > 0)
        if _same_rows(columns, rows[moves], rows[moves + 1]).mean() > 0.2 * len(copies) / len(repeats):
            return keep
    keep[copies + 1] = False
    if len(copies):
        log.notes.append(
            f"Left out {counted(len(copies), 'row')} with the same time and values as the one before."
        )
    return keep


def _refuse_interleaved(rows: np.ndarray, time: np.ndarray, columns: list[Column]) -> None:
    """Several devices in turn under each stamp look like one fast device with coarse stamps."""
    rows, time = rows[:5000], time[:5000]
    lag, shared = round(len(time) / len(np.unique(time))), np.diff(time) == 0
    votes = []
    for column in columns if 1 < lag < len(rows) / 3 else []:
        data = column.data[rows]
        is_label = data.dtype.kind == "O" or kinds.names_bookkeeping(column.name) == "an ID column"
        if is_label and len(set(data)) <= 2 * lag and np.mean((data[1:] != data[:-1])[shared]) > 0.9:
            raise InputError(
                f"Rows with the same time belong to different {column.name!r}. Save one column for each "
                "device and quantity (DataFrame.pivot), or one file for each device."
            )
        if column.is_numeric and np.isfinite(data).all() and not is_label:
            near, far = np.median(np.abs(np.diff(data))), np.median(np.abs(data[lag:] - data[:-lag]))
            votes += [far < 0.2 * near] if near else []
    if votes and np.mean(votes) >= 0.5:
        raise InputError(
            f"Each time has {lag} rows, which seem to come from different devices. Save one column for each "
            f"device and quantity, or {_NO_TIME}."
        )


def _explain(grid: Grid, stamps: np.ndarray, linked: np.ndarray, scale: float, log: Log) -> None:
    steps, broken, dt = np.diff(stamps), ~linked[1:], grid.dt
    if grid.is_coarse:
        log.warnings.append(
            f"The stamps are rounded to {grid.quantum * scale:.3g} s, so several rows share each. "
            "Rows were taken as evenly spaced in file order; a gap shorter than that may go unseen."
        )
        if doubtful := int((broken & (steps < 1.5 * grid.quantum)).sum()):
            log.notes.append(f"Cut out stamps with too few or too many rows ({counted(doubtful, 'step')}).")
    elif grid.scatter > 1e-3 * dt and not grid.wander:
        log.notes.append(
            f"Stamps are rounded or jittered by {grid.scatter * scale:.2g} s; dt is fitted to them all."
        )
    if grid.wander:
        log.warnings.append(
            f"The sampling step varies by up to {100 * grid.wander:.2g}% along the record; dt is its mean."
        )
    gaps = broken & (steps > 1.5 * max(dt, grid.quantum if grid.is_coarse else 0))
    if gaps.any():
        longest = steps[gaps].max() * scale
        log.notes.append(f"Split at {counted(int(gaps.sum()), 'gap')} in time, the longest {longest:.4g} s.")
    for mask, noun in ((steps == 0, "repeated stamp"), (~gaps & (steps > 0), "uneven step")):
        if (found := broken & mask).any() and not grid.is_coarse:
            first = stamps[1:][found][0] * scale
            log.notes.append(f"Split at {counted(int(found.sum()), noun)}, the first at {first:.6g} s.")


def _usable(grid: Grid | None) -> bool:
    return grid is not None and grid.wander < 0.1


def from_stamps(
    stamps: np.ndarray, columns: list[Column], dt: float | None, window: Window | None, log: Log
) -> Timeline:
    rows, time = _ordered(stamps, columns, log)
    keep = _without_copies(rows, time, columns, log)
    rows, time = rows[keep], time[keep]
    if not typical_step(time):
        raise InputError(f"The time column never advances. Name another with --time, or {_NO_TIME}.")
    if len(time) > 4 and np.count_nonzero(np.diff(time)) == 1:
        raise InputError(
            f"The time column has only two values, which show no rate. Save finer stamps, or {_NO_TIME}."
        )
    if (np.diff(time) == 0).mean() > 0.3:
        _refuse_interleaved(rows, time, columns)
    grid, inside = fit_grid(time), np.ones(len(time), bool)
    step = grid.dt if grid else typical_step(time)
    # A given dt close to the stamps' own leaves the time axis alone; a distant one corrects its unit.
    scale = dt / step if dt and abs(dt / step - 1) > 0.01 else 1.0
    if window:
        inside = rows_within((grid.time if grid else time) * scale, step * scale, window)
        if not (grid and not grid.wander and grid.linked[inside].mean() >= 0.5):
            # The window may lie in a stretch with a rate of its own.
            rows, time, inside = rows[inside], time[inside], inside[inside]
            grid = fit_grid(time)
    if grid is None or not _usable(grid):
        low, high = np.percentile(np.diff(time) * scale, [10, 90])
        raise InputError(
            f"The time steps are uneven, mostly from {low:.3g} s to {high:.3g} s, and one operator needs one "
            f"step. Choose an even stretch with --window, resample the record, or {_NO_TIME}."
        )
    if grid.is_coarse:
        # Only rounding hides the loss of a row that had no stamp.
        grid.linked[1:] &= np.abs(np.diff(rows)) == 1 if np.isnan(stamps).any() else True
    linked = grid.linked[inside]
    _explain(grid, time[inside], linked, scale, log)
    if dt and scale != 1:
        log.warnings.append(f"The given dt of {dt:.6g} s replaces the {grid.dt:.6g} s that the stamps show.")
    elif dt:
        log.notes.append(f"dt is {dt:.6g} s as given; the stamps show {grid.dt:.6g} s.")
    return Timeline(rows[inside], grid.time[inside] * scale, linked, dt or grid.dt)


def from_rows(table: Table, dt: float | None, window: Window | None, log: Log) -> Timeline:
    """Rows taken as evenly spaced, split where a column of row numbers skips."""
    if dt is None and table.dt:
        dt = table.dt
        log.notes.append(f"There is no time column; dt is the {dt:.6g} s that the file states.")
    elif dt is None:
        log.notes.append("There is no time column, so time counts samples. Give --dt for seconds and Hz.")
    rows = np.arange(len(table.columns[0].data))
    advance = np.ones(len(rows) - 1)
    counters = [c.data for c in table.columns[:1] if c.is_numeric and counter_step(c.data) == 1]
    for numbers in counters or ([] if table.index is None else [table.index]):
        steps = np.diff(numbers)
        wraps = (numbers[:-1] == numbers.max()) & (numbers[1:] == numbers.min()) & bool(counters)
        skips = (steps != (usual := typical_step(numbers))) & ~wraps
        if skips.any() and usual:
            advance[skips] = np.fmax(steps[skips] / usual, 2)
            log.notes.append(f"Split at {counted(int(skips.sum()), 'place')} where the row numbers skip.")
    time = np.append(0, np.cumsum(advance)) * (dt or 1.0)
    inside = rows_within(time, dt, window) if window else slice(None)
    return Timeline(rows[inside], time[inside], np.append(False, advance == 1)[inside], dt)
