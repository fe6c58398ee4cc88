"""Put the rows in the order of their stamps, run by run, and remove those that were written twice."""

from typing import NamedTuple

import numpy as np

from ..._errors import InputError
from ..patterns import count_interleaved, counter_step
from ..table import Column, Log, counted
from .grid import COARSE_REPEAT_SHARE
from .steps import typical_step

NO_TIME_REMEDY = "give --time none with --dt to take the rows as evenly spaced"

# A file runs from newest to oldest if its backward steps outnumber its forward ones this many times.
_REVERSED_MAJORITY = 9
# A run whose clock restarts is placed this many steps after the one before, which the grid sees as a
# break. Users' windows count on this spacing, so it must not change.
_RESTART_STEPS = 3
# With a larger share of backward steps than this, the rows are shuffled or the runs are very short.
_MANY_BACKWARD_STEPS = 0.2
# Each restart must bring this many rows that clash with earlier ones. A few clashes are only misplaced rows.
_MIN_CLASHES_PER_RESTART = 4


class Order(NamedTuple):
    """The rows of a table in time order.

    Attributes:
        rows: Each row's position in the table.
        time: Each row's time. It never falls, because a run that would overlap the one before is shifted.
        shift: What was added to each stamp to give its `time`.
        run: The number of each row's run.
    """

    rows: np.ndarray
    time: np.ndarray
    shift: np.ndarray
    run: np.ndarray

    def subset(self, keep: np.ndarray) -> "Order":
        """Return the rows that the mask `keep` marks."""
        return self if keep.all() else Order(*(part[keep] for part in self))


def _have_same_values(columns: list[Column], rows: np.ndarray, other_rows: np.ndarray) -> np.ndarray:
    """Return, for each pair of rows, whether all their numbers other than counters are the same."""
    are_same = np.ones(len(rows), bool)
    for column in columns:
        if are_same.any() and column.is_numeric and not counter_step(column.data):
            values = column.data[rows]
            others = column.data[other_rows]
            are_same &= (values == others) | (np.isnan(values) & np.isnan(others))
    return are_same


def _steps_within_runs(time: np.ndarray, run: np.ndarray) -> np.ndarray:
    return np.where(np.diff(run) == 0, np.diff(time), 0)


def _log_reordering(note: str, verb: str, log: Log) -> None:
    log.notes.append(note)
    log.warnings.append(
        f"The rows were {verb} to follow their stamps. To keep the file's order, {NO_TIME_REMEDY}."
    )


def _clock_restarts(time: np.ndarray, rows: np.ndarray, run: np.ndarray, columns: list[Column]) -> bool:
    """Return whether backward steps open new runs over the same stamps, which sorting would interleave."""
    steps = _steps_within_runs(time, run)
    is_backward = steps < 0
    piece = np.append(0, np.cumsum(is_backward))
    by_time = np.lexsort((time, run))
    # Two rows clash if they come from different pieces, are less than a step apart, and differ in value.
    are_close = np.diff(time[by_time]) < 0.75 * typical_step(time)
    meetings = np.flatnonzero((np.diff(piece[by_time]) != 0) & (np.diff(run[by_time]) == 0) & are_close)
    clashes = (~_have_same_values(columns, rows[by_time[meetings]], rows[by_time[meetings + 1]])).sum()
    if is_backward.mean() < _MANY_BACKWARD_STEPS:
        return bool(clashes > _MIN_CLASHES_PER_RESTART * is_backward.sum())
    # Very short runs differ from shuffled rows in that their forward steps are all alike.
    forward = steps[steps > 0]
    return bool(clashes > is_backward.sum() and len(forward) and np.ptp(forward) < 0.2 * forward.min())


def _shifts(time: np.ndarray, run: np.ndarray) -> np.ndarray:
    """Return what to add to each stamp so that no run starts before the one before it has ended."""
    shift = np.zeros(len(time))
    if run.any():
        steps = np.diff(time)
        opens_run = np.diff(run) != 0
        step = typical_step(np.cumsum(np.append(0, steps[~opens_run])))
        overlaps = opens_run & (steps < 0.5 * step)
        shift[1:] = np.cumsum(np.where(overlaps, _RESTART_STEPS * step - steps, 0))
    return shift


def sort_rows(stamps: np.ndarray, runs: np.ndarray | None, columns: list[Column], log: Log) -> Order:
    """Return the rows that have a stamp, by run and then by time. A clock that restarts opens a new run."""
    rows = np.flatnonzero(np.isfinite(stamps))
    if len(rows) < len(stamps):
        log.warnings.append(
            f"Left out {counted(len(stamps) - len(rows), 'row')} with no readable time. "
            f"To keep all, {NO_TIME_REMEDY}."
        )
    if runs is not None:
        rows = rows[np.argsort(runs[rows], kind="stable")]
    run = np.zeros(len(rows), int) if runs is None else runs[rows]
    steps = _steps_within_runs(stamps[rows], run)
    if (steps < 0).sum() > _REVERSED_MAJORITY * (steps > 0).sum():
        rows = rows[np.lexsort((-rows, run))]
        steps = _steps_within_runs(stamps[rows], run)
        _log_reordering("The rows run from newest to oldest, and were reversed.", "reversed", log)
    backward = int((steps < 0).sum())
    if backward and _clock_restarts(stamps[rows], rows, run, columns):
        run = np.append(0, np.cumsum((steps < 0) | (np.diff(run) != 0)))
        log.warnings.append(
            f"The time restarts {counted(backward, 'time')} over stamps already used. Each run is a segment, "
            "laid after the one before; check that they come from the same sensors."
        )
    elif backward:
        rows = rows[np.lexsort((stamps[rows], run))]
        note = f"The time steps backwards in {counted(backward, 'place')}, and was sorted."
        _log_reordering(note, "sorted", log)
    time = stamps[rows]
    shift = _shifts(time, run)
    return Order(rows, time + shift, shift, run)


def without_copies(order: Order, columns: list[Column], log: Log) -> Order:
    """Return the order without the rows that repeat both the stamp and the values of the row before."""
    rows = order.rows
    steps = np.diff(order.time)
    repeats = np.flatnonzero(steps == 0)
    copies = repeats[_have_same_values(columns, rows[repeats], rows[repeats + 1])]
    if not len(copies):
        return order
    if COARSE_REPEAT_SHARE * len(rows) < len(repeats) < len(rows) - 1:
        # Under coarse stamps a quiet signal repeats by chance. It then also repeats where the stamp changes,
        # at least a fifth as often.
        changes = np.flatnonzero(steps > 0)
        chance = _have_same_values(columns, rows[changes], rows[changes + 1]).mean()
        if chance > 0.2 * len(copies) / len(repeats):
            return order
    log.notes.append(
        f"Left out {counted(len(copies), 'row')} with the same time and values as the one before."
    )
    log.warnings.append(
        f"{len(copies):,} of the rows stand twice and were used once. To keep all, {NO_TIME_REMEDY}."
    )
    keep = np.ones(len(rows), bool)
    keep[copies + 1] = False
    return order.subset(keep)


def refuse_interleaved(order: Order, columns: list[Column]) -> None:
    """Refuse several devices in turn under each stamp, which would pass for one fast device."""
    if devices := count_interleaved(columns, order.rows, order.time):
        raise InputError(
            f"Each time has {devices} rows, which seem to come from different devices or runs. Save one "
            "column for each device and quantity, or a column that names them (for runs, --runs), or "
            f"{NO_TIME_REMEDY}."
        )
