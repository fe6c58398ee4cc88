"""The rows in time order inside the window, and which of them follow one another."""

from typing import NamedTuple

import numpy as np

from ..._errors import InputError
from .. import kinds
from ..options import Request, Window, rows_within
from ..table import Column, Log, Table, counted, counter_step, signals_jump
from .grid import Grid, fit_grid
from .links import recurs_evenly, typical_step
from .order import NO_TIME, in_order, refuse_interleaved, without_copies

_LONG_STRETCH = 10  # rows of one run in succession, from which the run's return is not taken for a turn


class Timeline(NamedTuple):
    rows: np.ndarray  # positions in the table
    time: np.ndarray
    linked: np.ndarray  # whether each row is one step after the row before
    dt: float | None
    run: np.ndarray
    jitter: np.ndarray | None = None  # each stamp less its time, where that is more than rounding

    def end_to_end(self, time: np.ndarray) -> np.ndarray:
        """The times of the rows that were kept, with each run one step after the last, unlike a dropout."""
        if not self.run.any():
            return time
        opens = np.diff(self.run[np.searchsorted(self.time, time)]) != 0
        return time - np.append(0, np.cumsum(opens * (np.diff(time) - (self.dt or 1.0))))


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


def _warn_of_a_pattern(grid: Grid, time: np.ndarray, run: np.ndarray, scale: float, log: Log) -> None:
    """Samples are seldom lost in a pattern. Stamps that count in another base or quantum break so."""
    broken = ~grid.linked[1:]
    if not grid.is_coarse and not run.any() and broken.sum() >= 5 and recurs_evenly(broken):
        log.warnings.append(
            f"The stamps break step every {len(broken) / broken.sum():.3g} rows, and the record was split "
            f"there. If no samples were lost, the rate is about {len(broken) / np.ptp(time) / scale:.4g} Hz: "
            f"{NO_TIME}."
        )


def _windowed(time: np.ndarray, run: np.ndarray, dt: float | None, window: Window, log: Log) -> np.ndarray:
    """The rows inside the window, which counts in each run's own time."""
    inside = rows_within(time, dt, window)
    if run.any():
        found, runs = len(np.unique(run[inside])), len(np.unique(run))
        remark = f"--window counts in each run's own time, and holds rows of {found:,} of the {runs:,} runs."
        (log.notes if found == runs else log.warnings).append(remark)
    return inside


def _check_stated(steps: dict[str, float], dt: float, log: Log) -> None:
    if steps and all(abs(step / dt - 1) > 1e-3 for step in steps.values()):
        log.warnings.append(
            f"The file states a step of {max(steps.values()):.6g} s, but its time column shows {dt:.6g} s, "
            "which was used. --dt overrides it."
        )


def from_stamps(
    table: Table, stamps: np.ndarray, runs: np.ndarray | None, asked: Request, log: Log
) -> Timeline:
    dt, columns = asked.dt, _witnesses(table)
    order = without_copies(in_order(stamps, runs, columns, log), columns, log)
    advances = np.count_nonzero(np.diff(order.time)[np.diff(order.run) == 0])
    if not advances:
        raise InputError(f"The time column never advances. Name another with --time, or {NO_TIME}.")
    if len(order.time) > 4 and advances == 1:
        raise InputError(
            f"The time column has only two values, which show no rate. Save finer stamps, or {NO_TIME}."
        )
    if advances < 0.7 * len(order.time):
        refuse_interleaved(order, columns)
    grid, inside = fit_grid(order.time, dt), np.ones(len(order.time), bool)
    step = grid.dt if grid else typical_step(order.time)
    # A given dt close to the stamps' own leaves the time axis alone; a distant one corrects its unit.
    scale = dt / step if dt and abs(dt / step - 1) > 0.01 else 1.0
    if asked.window:
        own = (grid.time if grid else order.time) - order.shift
        inside = _windowed(own * scale, order.run, step * scale, asked.window, log)
        if not (grid and not grid.wander and grid.linked[inside].mean() >= 0.5):
            # The window may lie in a stretch with a rate of its own.
            order, inside = order.only(inside), inside[inside]
            grid = fit_grid(order.time, dt)
    if grid is None or grid.wander >= 0.1:
        low, high = np.percentile(np.diff(order.time) * scale, [10, 90])
        raise InputError(
            f"The time steps are uneven, mostly from {low:.3g} s to {high:.3g} s, and one operator needs one "
            f"step. Choose an even stretch with --window, resample the record, or {NO_TIME}."
        )
    _warn_of_a_pattern(grid, order.time, order.run, scale, log)
    if grid.is_coarse and (table.index is not None or np.isnan(stamps).any()) and runs is None:
        # Only rounding hides the loss of a row that was empty or had no stamp.
        numbers = order.rows if table.index is None else table.index[order.rows]
        if (is_next := np.abs(np.diff(numbers)) == typical_step(numbers)).mean() > 0.5:
            grid.linked[1:] &= is_next
    opens = np.append(True, np.diff(order.run) != 0) | ~np.roll(inside, 1)
    _explain(grid, order.time[inside], (grid.linked | opens)[inside], scale, log)
    if dt and scale != 1:
        log.warnings.append(f"The given dt of {dt:.6g} s replaces the {grid.dt:.6g} s that the stamps show.")
    elif dt:
        log.notes.append(f"dt is {dt:.6g} s as given; the stamps show {grid.dt:.6g} s.")
    else:
        _check_stated(table.steps, grid.dt, log)
    uneven = grid.scatter > max(1e-6 * grid.dt, 2 * grid.quantum) and not grid.is_coarse
    return Timeline(
        order.rows[inside],
        grid.time[inside] * scale,
        (grid.linked & ~opens)[inside],
        dt or grid.dt,
        order.run[inside],
        (order.time - grid.time)[inside] * scale if uneven else None,
    )


def _witnesses(table: Table) -> list[Column]:
    """The columns by which rows are compared: all of them, or a spread of a block's."""
    if table.block is None:
        return table.columns
    places = range(0, len(table.block.names), len(table.block.names) // 50 + 1)
    return [Column("", table.block.values[:, i].astype(float)) for i in places if i not in table.block.apart]


def _stated_step(steps: dict[str, float], log: Log) -> float | None:
    if not steps:
        log.notes.append("There is no time column, so time counts samples. Give --dt for seconds and Hz.")
        return None
    # Samples are saved no faster than a solver steps.
    name = max(steps, key=steps.__getitem__)
    if steps[name] > 1 and kinds.names_step(name.rpartition(".")[2]):  # milliseconds, beside a rate?
        rates = (key for key in steps if kinds.names_rate(key.rpartition(".")[2]))
        name = next((key for key in rates if abs(steps[name] / steps[key] - 1000) < 10), name)
    if others := {key: step for key, step in steps.items() if abs(step / steps[name] - 1) > 1e-3}:
        rival = next(iter(others))
        log.warnings.append(
            f"The file states conflicting rates: {1 / steps[name]:.6g} Hz by {name!r}, and "
            f"{1 / others[rival]:.6g} Hz by {rival!r}. The first was used. If that is wrong, give --dt."
        )
    else:
        log.notes.append(f"There is no time column; dt is the {steps[name]:.6g} s that the file states.")
    return steps[name]


def _skips(table: Table, rows: np.ndarray, within: np.ndarray, log: Log) -> np.ndarray:
    """The steps from each row to the next, by a column that counts them or by the table's index."""
    advance = np.ones(len(rows) - 1)
    named = [column for column in table.columns if kinds.names_bookkeeping(column.name) == kinds.COUNTER]
    numeric = (column.data[rows] for column in table.columns[:1] + named if column.is_numeric)
    counters = [numbers for numbers in numeric if counter_step(numbers) == 1]
    if counters:
        numbers, what = counters[0], "where the row numbers skip"
    elif table.index is not None and (np.diff(rows) == 1).all():
        numbers, what = table.index, "where rows are empty or missing"
    else:
        return advance
    steps, usual = np.diff(numbers), typical_step(numbers)
    skips = (steps != usual) & within
    if counters and (wraps := skips & (numbers[1:] == numbers.min())).any():
        # A counter of frames wraps and goes on. A counter of a run's steps starts again with the run.
        wraps &= numbers[:-1] == numbers.max()
        skips &= ~wraps | signals_jump(_witnesses(table), rows, wraps)
    if skips.any() and usual:
        advance[skips] = np.fmax(steps[skips] / usual, 2)
        (log.notes if counters else log.warnings).append(
            f"Split at {counted(int(skips.sum()), 'place')} {what}."
        )
    return advance


def from_rows(table: Table, runs: np.ndarray | None, asked: Request, log: Log) -> Timeline:
    """Rows taken as evenly spaced, split between runs and where row numbers skip."""
    dt = asked.dt or _stated_step(table.steps, log)
    rows, run = np.arange(table.length), np.zeros(table.length, int)
    if runs is not None:
        stretch = np.append(0, np.cumsum(np.diff(runs) != 0))
        # Rows that take turns are gathered. A label that returns after long may be used anew, so it splits.
        runs = stretch if len(rows) >= _LONG_STRETCH * (stretch[-1] + 1) else runs
        rows = np.argsort(runs, kind="stable")
        run = runs[rows]
    within = np.diff(run) == 0
    advance = np.where(within, _skips(table, rows, within, log), 2)
    time = np.append(0, np.cumsum(advance)) * (dt or 1.0)
    linked = np.append(False, advance == 1)
    if not asked.window:
        return Timeline(rows, time, linked, dt, run)
    inside = _windowed(time - time[np.searchsorted(run, run)], run, dt, asked.window, log)
    return Timeline(rows[inside], time[inside], (linked & np.roll(inside, 1))[inside], dt, run[inside])
