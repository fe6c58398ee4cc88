"""The rows in the order of their stamps, run by run, without those that were written twice."""

from typing import NamedTuple

import numpy as np

from ..._errors import InputError
from ..table import Column, Log, counted, counter_step, signals_take_turns
from .links import typical_step

NO_TIME = "give --time none with --dt to take the rows as evenly spaced"


class Order(NamedTuple):
    rows: np.ndarray  # positions in the table
    time: np.ndarray  # never falls: a run that would overlap is laid after the one before
    shift: np.ndarray  # what was added to each stamp for that
    run: np.ndarray

    def only(self, keep: np.ndarray) -> "Order":
        return self if keep.all() else Order(*(part[keep] for part in self))


def _same_rows(columns: list[Column], first: np.ndarray, second: np.ndarray) -> np.ndarray:
    same = np.ones(len(first), bool)
    for column in columns:
        if same.any() and column.is_numeric and not counter_step(column.data):
            a, b = column.data[first], column.data[second]
            same &= (a == b) | (np.isnan(a) & np.isnan(b))
    return same


def _reordered(what: str, how: str, log: Log) -> None:
    log.notes.append(what)
    log.warnings.append(f"The rows were {how} to follow their stamps. To keep the file's order, {NO_TIME}.")


def _restarts(time: np.ndarray, rows: np.ndarray, run: np.ndarray, columns: list[Column]) -> bool:
    """Whether the steps back open new runs over the same stamps, which sorting would shuffle together."""
    steps, within = np.diff(time), np.diff(run) == 0
    back, forward = within & (steps < 0), steps[within & (steps > 0)]
    order, piece, step = np.lexsort((time, run)), np.append(0, np.cumsum(back)), typical_step(time)
    meet = (np.diff(piece[order]) != 0) & (np.diff(run[order]) == 0) & (np.diff(time[order]) < 0.75 * step)
    clash = np.flatnonzero(meet)
    differing = (~_same_rows(columns, rows[order[clash]], rows[order[clash + 1]])).sum()
    if back.mean() < 0.2:
        return bool(differing > 4 * back.sum())
    return bool(differing > back.sum() and len(forward) and np.ptp(forward) < 0.2 * forward.min())


def in_order(stamps: np.ndarray, runs: np.ndarray | None, columns: list[Column], log: Log) -> Order:
    rows = np.flatnonzero(np.isfinite(stamps))
    if len(rows) < len(stamps):
        log.warnings.append(
            f"Left out {counted(len(stamps) - len(rows), 'row')} with no readable time. "
            f"To keep all, {NO_TIME}."
        )
    if runs is not None:
        rows = rows[np.argsort(runs[rows], kind="stable")]
    run = np.zeros(len(rows), int) if runs is None else runs[rows]
    time = stamps[rows]
    steps = np.where(np.diff(run) == 0, np.diff(time), 0)
    if (steps < 0).sum() > 9 * (steps > 0).sum():
        turned = np.lexsort((-rows, run))
        rows, time = rows[turned], time[turned]
        steps = np.where(np.diff(run) == 0, np.diff(time), 0)
        _reordered("The rows run from newest to oldest, and were reversed.", "reversed", log)
    if (jumps := int((steps < 0).sum())) and _restarts(time, rows, run, columns):
        run = np.append(0, np.cumsum((steps < 0) | (np.diff(run) != 0)))
        log.warnings.append(
            f"The time restarts {counted(jumps, 'time')} over stamps already used. Each run is a segment, "
            "laid after the one before; check that they come from the same sensors."
        )
    elif jumps:
        by_time = np.lexsort((time, run))
        rows, time = rows[by_time], time[by_time]
        _reordered(f"The time steps backwards in {counted(jumps, 'place')}, and was sorted.", "sorted", log)
    shift = np.zeros(len(rows))
    if run.any():
        steps, opens = np.diff(time), np.diff(run) != 0
        step = typical_step(np.cumsum(np.append(0, steps[~opens])))
        shift[1:] = np.cumsum(np.where(opens & (steps < 0.5 * step), 3 * step - steps, 0))
    return Order(rows, time + shift, shift, run)


def without_copies(order: Order, columns: list[Column], log: Log) -> Order:
    """Without the rows that repeat both the stamp and the values of the row before."""
    rows, steps = order.rows, np.diff(order.time)
    keep, repeats = np.ones(len(rows), bool), np.flatnonzero(steps == 0)
    if not len(repeats) or not len(copies := repeats[_same_rows(columns, rows[repeats], rows[repeats + 1])]):
        return order
    # Under coarse stamps a quiet signal repeats by chance, but then it repeats across stamps too.
    if 0.12 * len(rows) < len(repeats) < len(rows) - 1:
        moves = np.flatnonzero(steps > 0)
        if _same_rows(columns, rows[moves], rows[moves + 1]).mean() > 0.2 * len(copies) / len(repeats):
            return order
    keep[copies + 1] = False
    log.notes.append(
        f"Left out {counted(len(copies), 'row')} with the same time and values as the one before."
    )
    log.warnings.append(
        f"{len(copies):,} of the rows stand twice and were used once. To keep all, {NO_TIME}."
    )
    return order.only(keep)


def refuse_interleaved(order: Order, columns: list[Column]) -> None:
    """Several devices in turn under each stamp look like one fast device with coarse stamps."""
    if lag := signals_take_turns(columns, order.rows, order.time):
        raise InputError(
            f"Each time has {lag} rows, which seem to come from different devices or runs. Save one column "
            f"for each device and quantity, or a column that names them (for runs, --runs), or {NO_TIME}."
        )
