"""Decide which rows are used, at what times, and which of them follow one another."""

import math
from typing import NamedTuple

import numpy as np

from ..._errors import InputError
from .. import kinds
from ..options import ReadOptions, Window, rows_within, window_mask
from ..patterns import counter_step, signals_jump
from ..table import Column, Log, Table, counted
from . import irregular
from .grid import GAP_FACTOR, Grid, fit_grid
from .order import NO_TIME_REMEDY, Order, refuse_interleaved, sort_rows, without_copies
from .steps import recurs_evenly, typical_step

# Beyond this variation of the local step, one operator cannot describe the record.
_MAX_WANDER = 0.1
# Two statements of the step agree if they are within this share, which allows for printing three digits.
_STEP_AGREEMENT = 1e-3
# A given dt within this share of the stamps' own refines it. One further off corrects the stamps' unit.
_REFINEMENT_TOLERANCE = 0.01
# Scatter below this share of a step is not worth a note, and below that share it is floating-point error.
_NOTABLE_SCATTER = 1e-3
_NUMERICAL_SCATTER = 1e-6
# If a smaller share of the stamps than this advance, several devices may be sharing each.
_MIN_ADVANCING_SHARE = 0.7
# Evenly spaced breaks are called a pattern from this many on.
_MIN_PATTERN_BREAKS = 5
# Runs that last this many rows on average follow one another. Shorter ones are taking turns.
_MIN_CONSECUTIVE_ROWS = 10
# The rows of a very wide table are compared on this many of its columns.
_COMPARED_COLUMNS = 50


class Timeline(NamedTuple):
    """The rows of a table that go into the record, in order.

    Attributes:
        rows: Each row's position in the table.
        time: Each row's time, in seconds, or in samples if `dt` is None.
        linked: Whether each row is one step after the row before it.
        dt: The sampling step, or None if it is unknown.
        has_runs: Whether the rows come from more than one run.
        jitter: Each stamp less its `time`, or None unless that is more than rounding.
        is_irregular: Whether `time` holds uneven stamps, so that the record has yet to be resampled.
    """

    rows: np.ndarray
    time: np.ndarray
    linked: np.ndarray
    dt: float | None
    has_runs: bool
    jitter: np.ndarray | None = None
    is_irregular: bool = False


def _compared_columns(table: Table) -> list[Column]:
    """Return the columns by which rows are compared: all of them, or a sample of a block's."""
    block = table.block
    if block is None:
        return table.columns
    places = range(0, len(block.names), len(block.names) // _COMPARED_COLUMNS + 1)
    return [Column("", block.values[:, at].astype(float)) for at in places if at not in block.column_at]


def _end_to_end(time: np.ndarray, is_join: np.ndarray, step: float) -> np.ndarray:
    """Return the time with each of the marked steps shortened to one sampling step."""
    if not is_join.any():
        return time
    return time - np.append(0, np.cumsum(is_join * (np.diff(time) - step)))


def _counts_in_each_run(window: Window, own_time: np.ndarray, time: np.ndarray, dt: float | None) -> bool:
    """Return whether a window is meant in each run's own time, and not in the record's overall time."""
    if window_mask(own_time, dt, window).sum() < 2:
        return False
    # The last row lasts one step. An end beyond the whole record only means "to the end".
    last_row = GAP_FACTOR * (dt or 1.0)
    return not own_time.max() + last_row < window[1] <= time.max() + last_row


def _apply_window(
    window: Window, own_time: np.ndarray, time: np.ndarray, run: np.ndarray, dt: float | None, log: Log
) -> tuple[np.ndarray, bool]:
    """Return a mask of the rows inside the window, and whether it was counted in each run's own time."""
    if run[0] == run[-1]:
        return rows_within(time, dt, window), False
    if _counts_in_each_run(window, own_time, time, dt):
        inside = window_mask(own_time, dt, window)
        found = len(np.unique(run[inside]))
        runs = len(np.unique(run))
        remark = f"--window counts in each run's own time, and holds rows of {found:,} of the {runs:,} runs."
        log.add(remark, is_warning=found < runs)
        return inside, True
    inside = rows_within(time, dt, window)
    remark = (
        "--window reaches beyond each run's own time, so it counts along the whole record, run after run."
    )
    is_ambiguous = bool(window_mask(own_time, dt, window).any())
    remedy = " To take the rest of each run, leave its end open." if is_ambiguous else ""
    log.add(remark + remedy, is_warning=is_ambiguous)
    return inside, False


def _check_advancing(order: Order, columns: list[Column]) -> None:
    """Refuse stamps that change too seldom to give a rate."""
    advances = np.count_nonzero(np.diff(order.time)[np.diff(order.run) == 0])
    if not advances:
        raise InputError(f"The time column never advances. Name another with --time, or {NO_TIME_REMEDY}.")
    if len(order.time) > 4 and advances == 1:
        raise InputError(
            "The time column has only two values, which show no rate. Save finer stamps, or "
            f"{NO_TIME_REMEDY}."
        )
    if advances < _MIN_ADVANCING_SHARE * len(order.time):
        refuse_interleaved(order, columns)


def _uneven_steps_error(time: np.ndarray) -> InputError:
    low, high = np.percentile(np.diff(time), [10, 90])
    return InputError(
        f"The time steps are uneven, mostly from {low:.3g} s to {high:.3g} s, and the signals cannot be "
        f"interpolated onto one step. Choose an even stretch with --window, or {NO_TIME_REMEDY}."
    )


def _explain_grid(grid: Grid, stamps: np.ndarray, linked: np.ndarray, scale: float, log: Log) -> None:
    """Log how the stamps differ from the grid, and why the record is split. `scale` corrects their unit."""
    steps = np.diff(stamps)
    is_break = ~linked[1:]
    if grid.is_coarse:
        log.warnings.append(
            f"The stamps are rounded to {grid.quantum * scale:.3g} s, so several rows share each. "
            "Rows were taken as evenly spaced in file order; a gap shorter than that may go unseen."
        )
        if doubtful := int((is_break & (steps < GAP_FACTOR * grid.quantum)).sum()):
            log.notes.append(f"Cut out stamps with too few or too many rows ({counted(doubtful, 'step')}).")
    elif grid.scatter > _NOTABLE_SCATTER * grid.dt and not grid.wander:
        log.notes.append(
            f"Stamps are rounded or jittered by {grid.scatter * scale:.2g} s; dt is fitted to them all."
        )
    if grid.wander:
        log.warnings.append(
            f"The sampling step varies by up to {100 * grid.wander:.2g}% along the record; dt is its mean."
        )
    is_gap = is_break & (steps > GAP_FACTOR * max(grid.dt, grid.quantum if grid.is_coarse else 0))
    if gaps := int(is_gap.sum()):
        longest = steps[is_gap].max() * scale
        log.notes.append(f"Split at {counted(gaps, 'gap')} in time, the longest {longest:.4g} s.")
    if grid.is_coarse:
        return
    other_breaks = {
        "repeated stamp": is_break & (steps == 0),
        "uneven step": is_break & ~is_gap & (steps > 0),
    }
    for noun, is_found in other_breaks.items():
        if count := int(is_found.sum()):
            first = stamps[1:][is_found][0] * scale
            log.notes.append(f"Split at {counted(count, noun)}, the first at {first:.6g} s.")


def _warn_of_periodic_breaks(grid: Grid, order: Order, scale: float, log: Log) -> None:
    """Warn if the breaks come in a pattern, which a fault of the stamps explains better than lost samples."""
    is_break = ~grid.linked[1:]
    if grid.is_coarse or order.run.any() or is_break.sum() < _MIN_PATTERN_BREAKS:
        return
    if recurs_evenly(is_break):
        # The rate is measured over whole periods of the pattern.
        breaks = np.flatnonzero(is_break)
        rows = breaks[-1] - breaks[0]
        rate = rows / (order.time[breaks[-1]] - order.time[breaks[0]]) / scale
        log.warnings.append(
            f"The stamps break step every {rows / (len(breaks) - 1):.3g} rows, and the record was split "
            f"there. If no samples were lost, the rate is about {rate:.4g} Hz: {NO_TIME_REMEDY}."
        )


def _explain_step(table: Table, fitted_dt: float, given_dt: float | None, scale: float, log: Log) -> None:
    """Log how the stamps' step compares with the one that the user gives or the file states."""
    stated = table.stated_steps.values()
    if given_dt and scale != 1:
        log.warnings.append(
            f"The given dt of {given_dt:.6g} s replaces the {fitted_dt:.6g} s that the stamps show."
        )
    elif given_dt:
        log.notes.append(f"dt is {given_dt:.6g} s as given; the stamps show {fitted_dt:.6g} s.")
    elif stated and all(abs(step / fitted_dt - 1) > _STEP_AGREEMENT for step in stated):
        log.warnings.append(
            f"The file states a step of {max(stated):.6g} s, but its time column shows {fitted_dt:.6g} s, "
            "which was used. --dt overrides it."
        )


def _unlink_skipped_rows(grid: Grid, table: Table, order: Order) -> None:
    """Break the grid, in place, where a row was empty or had no stamp. Coarse stamps hide such a loss."""
    numbers = order.rows if table.row_numbers is None else table.row_numbers[order.rows]
    is_next_row = np.abs(np.diff(numbers)) == typical_step(numbers)
    if is_next_row.mean() > 0.5:
        grid.linked[1:] &= is_next_row


class _Sampling(NamedTuple):
    """What a set of stamps says about the sampling.

    Attributes:
        grid: The even grid behind the stamps, or None if they have none.
        is_bunched: Whether the stamps show when bursts of samples arrived.
        resampling: How to resample the rows, if their stamps are exact but irregular. It outranks `grid`.
    """

    grid: Grid | None
    is_bunched: bool = False
    resampling: irregular.Resampling | None = None


def _find_sampling(order: Order, columns: list[Column], given_dt: float | None) -> _Sampling:
    grid = fit_grid(order.time, given_dt)
    may_be_bunched = grid is None or not (grid.is_coarse or grid.linked[1:].all())
    if may_be_bunched and (bunched := irregular.fit_bunched_grid(order, columns, given_dt)):
        return _Sampling(bunched, is_bunched=True)
    usable = grid if grid and grid.wander < _MAX_WANDER else None
    return _Sampling(grid, resampling=irregular.plan_resampling(order, usable, columns, given_dt))


def timeline_from_stamps(
    table: Table, stamps: np.ndarray, runs: np.ndarray | None, options: ReadOptions, log: Log
) -> Timeline:
    """Return the timeline of a table whose rows have `stamps` in seconds, and perhaps numbered `runs`."""
    columns = _compared_columns(table)
    order = without_copies(sort_rows(stamps, runs, columns, log), columns, log)
    _check_advancing(order, columns)
    grid, is_bunched, resampling = _find_sampling(order, columns, options.dt)
    step = resampling.dt if resampling else grid.dt if grid else typical_step(order.time)
    scale = options.dt / step if options.dt and abs(options.dt / step - 1) > _REFINEMENT_TOLERANCE else 1.0

    inside = np.ones(len(order.time), bool)
    # Labelled runs whose clocks restart are placed one step apart, as a list of separate records is.
    closes_restarts = runs is not None
    already_closed = np.zeros(len(order.time))
    if options.window:
        time = grid.time if grid and not resampling else order.time
        overall = _end_to_end(time, closes_restarts & (np.diff(order.shift) != 0), step)
        own_time = (time - order.shift) * scale
        inside, is_per_run = _apply_window(
            options.window, own_time, overall * scale, order.run, step * scale, log
        )
        if not is_per_run:
            already_closed = time - overall
        closes_restarts = is_per_run
        if resampling or not (grid and not grid.wander and grid.linked[inside].mean() >= 0.5):
            # The window may lie in a stretch that has an even rate of its own.
            order = order.subset(inside)
            already_closed = already_closed[inside]
            inside = inside[inside]
            grid, is_bunched, resampling = _find_sampling(order, columns, options.dt)

    # A row opens a segment if it starts a run, or if the row before it is outside the window.
    opens = np.append(True, np.diff(order.run) != 0) | ~np.roll(inside, 1)
    jitter = None
    if resampling:
        irregular.explain_resampling(resampling, order.time, log)
        dt = resampling.dt
        time = order.time - already_closed
        linked = resampling.linked
    elif grid is None or grid.wander >= _MAX_WANDER:
        raise _uneven_steps_error(order.time * scale)
    else:
        if is_bunched:
            irregular.explain_bunching(grid, log)
        else:
            _warn_of_periodic_breaks(grid, order, scale, log)
            if grid.is_coarse and runs is None and (table.row_numbers is not None or np.isnan(stamps).any()):
                _unlink_skipped_rows(grid, table, order)
            _explain_grid(grid, order.time[inside], (grid.linked | opens)[inside], scale, log)
            if grid.scatter > max(_NUMERICAL_SCATTER * grid.dt, 2 * grid.quantum) and not grid.is_coarse:
                jitter = (order.time - grid.time)[inside] * scale
        _explain_step(table, grid.dt, options.dt, scale, log)
        dt = options.dt or grid.dt
        time = (grid.time - already_closed) * scale
        linked = grid.linked
    used = order.subset(inside)
    return Timeline(
        rows=used.rows,
        time=_end_to_end(time[inside], closes_restarts & (np.diff(used.shift) != 0), dt),
        linked=(linked & ~opens)[inside],
        dt=dt,
        has_runs=bool(used.run[0] != used.run[-1]),
        jitter=jitter,
        is_irregular=resampling is not None,
    )


def _stated_step(steps: dict[str, float], log: Log) -> float | None:
    """Return the sampling step among those that a file without a time column states, or None."""
    if not steps:
        log.notes.append("There is no time column, so time counts samples. Give --dt for seconds and Hz.")
        return None
    # Samples are saved no faster than a solver steps, so the longest step is the samples'.
    name = max(steps, key=steps.__getitem__)
    if steps[name] > 1 and kinds.names_step(name.rpartition(".")[2]):
        # A step that is a thousand times what a stated rate gives is in milliseconds.
        rates = (key for key in steps if kinds.names_rate(key.rpartition(".")[2]))
        name = next((key for key in rates if math.isclose(steps[name] / steps[key], 1000, abs_tol=10)), name)
    rival = next((key for key, step in steps.items() if abs(step / steps[name] - 1) > _STEP_AGREEMENT), None)
    if rival is None:
        log.notes.append(f"There is no time column; dt is the {steps[name]:.6g} s that the file states.")
    else:
        log.warnings.append(
            f"The file states conflicting rates: {1 / steps[name]:.6g} Hz by {name!r}, and "
            f"{1 / steps[rival]:.6g} Hz by {rival!r}. The first was used. If that is wrong, give --dt."
        )
    return steps[name]


def _row_counter(table: Table, rows: np.ndarray) -> np.ndarray | None:
    """Return the values of a column that counts the rows: the first column, or one that is named so."""
    named = [
        column
        for column in table.columns
        if kinds.names_bookkeeping(column.name) is kinds.Bookkeeping.COUNTER
    ]
    candidates = (column.data[rows] for column in table.columns[:1] + named if column.is_numeric)
    return next((numbers for numbers in candidates if counter_step(numbers) == 1), None)


def _steps_between_rows(table: Table, rows: np.ndarray, is_within_run: np.ndarray, log: Log) -> np.ndarray:
    """Return the number of steps from each row to the next, as a counter or the row numbers show it."""
    advance = np.ones(len(rows) - 1)
    counter = _row_counter(table, rows)
    if counter is not None:
        numbers = counter
    elif table.row_numbers is not None and (np.diff(rows) == 1).all():
        numbers = table.row_numbers
    else:
        return advance
    steps = np.diff(numbers)
    usual = typical_step(numbers)
    skips = (steps != usual) & is_within_run
    if counter is not None and (wraps := skips & (numbers[1:] == numbers.min())).any():
        # A counter of frames wraps and goes on. A counter of a run's steps starts again with the next run.
        wraps &= numbers[:-1] == numbers.max()
        if not signals_jump(_compared_columns(table), rows, wraps):
            skips &= ~wraps
    if skips.any() and usual:
        advance[skips] = np.fmax(steps[skips] / usual, 2)
        cause = "rows are empty or missing" if counter is None else "the row numbers skip"
        log.add(f"Split at {counted(int(skips.sum()), 'place')} where {cause}.", is_warning=counter is None)
    return advance


def timeline_from_rows(table: Table, runs: np.ndarray | None, options: ReadOptions, log: Log) -> Timeline:
    """Return the timeline of a table without stamps. It splits between runs and where row numbers skip."""
    dt = options.dt or _stated_step(table.stated_steps, log)
    rows = np.arange(table.length)
    run = np.zeros(table.length, int)
    if runs is not None:
        stretch = np.append(0, np.cumsum(np.diff(runs) != 0))
        # Runs that take turns are gathered. Among long runs, a label that returns is taken for a new run.
        if len(rows) >= _MIN_CONSECUTIVE_ROWS * (stretch[-1] + 1):
            runs = stretch
        rows = np.argsort(runs, kind="stable")
        run = runs[rows]
    is_within_run = np.diff(run) == 0
    advance = _steps_between_rows(table, rows, is_within_run, log)
    time = np.append(0, np.cumsum(advance)) * (dt or 1.0)
    linked = np.append(False, is_within_run & (advance == 1))
    if options.window:
        own_time = time - time[np.searchsorted(run, run)]
        inside, _ = _apply_window(options.window, own_time, time, run, dt, log)
        rows = rows[inside]
        run = run[inside]
        linked = (linked & np.roll(inside, 1))[inside]
        time = _end_to_end(time[inside], np.diff(run) != 0, dt or 1.0)
    return Timeline(rows, time, linked, dt, has_runs=bool(run[0] != run[-1]))
