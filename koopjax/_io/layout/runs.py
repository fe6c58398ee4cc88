"""The column that tells separate runs apart."""

import numpy as np

from ..._errors import InputError
from ..._text import listing, one_line
from .. import kinds
from ..options import Request, is_none, matching, named_by
from ..table import Column, Log, counted, is_whole, numbered, signals_jump


def _labels(column: Column) -> np.ndarray:
    """A number for each row's label. A label may stand on a run's first row only."""
    data = column.data
    is_given = data != "" if column.is_text else ~np.isnan(data)
    return numbered(data[np.maximum.accumulate(np.where(is_given, np.arange(len(data)), 0))])


def _looks_like_runs(labels: np.ndarray) -> bool:
    """Runs follow one another or take turns. A signal has too many values, and a switch comes back."""
    count, changes = int(labels.max()) + 1, np.count_nonzero(np.diff(labels))
    if count < 2 or 2 * count > len(labels):
        return False
    if changes < count or (count > 2 and 10 * changes < len(labels)):
        return True
    return bool(np.mean(labels[count:] == labels[:-count]) > 0.5 and changes > len(labels) / 2)


def _parts_stamps(labels: np.ndarray, seconds: np.ndarray | None) -> bool:
    """Whether the labels tell apart the rows that share a stamp, in whatever order those stand."""
    if seconds is None or not 0 < 2 * labels.max() < len(labels) - 1:
        return False
    instants = numbered(seconds)
    return instants.max() < 0.7 * len(labels) and len(np.unique(labels * len(labels) + instants)) == len(
        labels
    )


def _by_name(columns: list[Column], seconds: np.ndarray | None) -> list[Column]:
    labels = {c: _labels(c) for c in columns if kinds.names_run(c.name) and not c.unit}
    outer = [column for column, own in labels.items() if _looks_like_runs(own) or _parts_stamps(own, seconds)]
    # Trials may be numbered anew in each run.
    within = labels[outer[0]] * len(labels[outer[0]]) if outer else None
    return [
        column
        for column, own in labels.items()
        if column in outer or (within is not None and own.any() and _looks_like_runs(numbered(within + own)))
    ]


def _warn_of_labels(columns: list[Column], log: Log) -> None:
    """A column of any name that steps to a new value just where the signals jump."""
    for column in columns:
        if not column.is_numeric or not is_whole(column.data):
            continue
        changes = column.data[1:] != column.data[:-1]
        if not 2 <= changes.sum() < len(changes) / 10 or len(np.unique(column.data)) <= changes.sum():
            continue
        if signals_jump([c for c in columns if c is not column], np.arange(len(column.data)), changes):
            log.warnings.append(
                f"The signals jump where {column.name!r} takes a new value. If it tells separate runs apart, "
                "name it with --runs."
            )


def find_runs(
    columns: list[Column], seconds: np.ndarray | None, asked: Request, log: Log
) -> tuple[np.ndarray | None, list[Column]]:
    """A number for each row's run, or None, and the columns that say so."""
    names = [column.name for column in columns]
    if is_none(asked.runs):
        return None, []
    if asked.runs is not None:
        found = [columns[i] for i in matching(asked.runs, names, "--runs")]
    else:
        signals = {i for option in (asked.inputs, asked.reference) for i in named_by(option, names)}
        free = [column for i, column in enumerate(columns) if i not in signals]
        found = _by_name(free, seconds)
        if not found and (seconds is None or (np.diff(seconds) > 0).all()):
            _warn_of_labels(free, log)
    if not found:
        return None, []
    runs = np.zeros(len(found[0].data), int)
    for column in found:
        runs = numbered(runs * len(runs) + _labels(column))
        log.dropped[one_line(column.name)] = "tells the runs apart"
    count, shown = int(runs.max()) + 1, listing(column.name for column in found)
    if count > 0.9 * len(runs):
        raise InputError(f"--runs: nearly every row has its own value of {shown}. Name the runs' labels.")
    undo = " If it is a signal, give --runs none." if asked.runs is None else ""
    log.notes.append(f"{shown} tells {counted(count, 'run')} apart, and no snapshot pair spans two.{undo}")
    return runs, found
