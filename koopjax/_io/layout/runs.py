"""Find the column that tells separate runs apart."""

import numpy as np

from ..._errors import InputError
from ..._text import listing, one_line
from .. import kinds
from ..options import ReadOptions, is_none, matching, named_by
from ..patterns import is_whole, number_combinations, number_labels, signals_jump
from ..table import Column, Log, counted

# A label that changes no more often than once in this many rows marks long runs.
_MIN_RUN_ROWS = 10
# Rows share their stamps if the distinct stamps are fewer than this share of the rows.
_MAX_DISTINCT_STAMPS = 0.7
# With more labels than this share of the rows, hardly any run has a snapshot pair.
_MAX_LABEL_SHARE = 0.9


def _label_numbers(column: Column) -> np.ndarray:
    """Return a number for each row's label. A label may stand on only the first row of its run."""
    data = column.data
    has_label = data != "" if column.is_text else ~np.isnan(data)
    last_labelled_row = np.maximum.accumulate(np.where(has_label, np.arange(len(data)), 0))
    return number_labels(data[last_labelled_row])


def _look_like_runs(labels: np.ndarray) -> bool:
    """Return whether labels follow one another or take turns. A signal has too many, and a switch returns."""
    count = int(labels.max()) + 1
    changes = np.count_nonzero(np.diff(labels))
    if count < 2 or 2 * count > len(labels):
        return False
    none_returns = changes < count
    if none_returns or (count > 2 and _MIN_RUN_ROWS * changes < len(labels)):
        return True
    take_turns = np.mean(labels[count:] == labels[:-count]) > 0.5
    return bool(take_turns and changes > len(labels) / 2)


def _separate_shared_stamps(labels: np.ndarray, seconds: np.ndarray | None) -> bool:
    """Return whether the labels tell apart all rows that share a stamp, in whatever order those stand."""
    if seconds is None or not 0 < 2 * labels.max() < len(labels) - 1:
        return False
    instants = number_labels(seconds)
    if instants.max() >= _MAX_DISTINCT_STAMPS * len(labels):
        return False
    return len(np.unique(labels * len(labels) + instants)) == len(labels)


def _named_for_runs(columns: list[Column], seconds: np.ndarray | None) -> list[Column]:
    """Return the columns whose names and values both say that they label runs."""
    labels = {each: _label_numbers(each) for each in columns if kinds.names_run(each.name) and not each.unit}
    outer = [
        column
        for column, own in labels.items()
        if _look_like_runs(own) or _separate_shared_stamps(own, seconds)
    ]
    if not outer:
        return []
    # Trials may be numbered anew in each run.
    return [
        column
        for column, own in labels.items()
        if column in outer or (own.any() and _look_like_runs(number_combinations(labels[outer[0]], own)))
    ]


def _warn_of_unnamed_labels(columns: list[Column], log: Log) -> None:
    """Warn of a column, of any name, that steps to a new value just where the signals jump."""
    for column in columns:
        if not column.is_numeric or not is_whole(column.data):
            continue
        is_change = column.data[1:] != column.data[:-1]
        changes = is_change.sum()
        if not 2 <= changes < len(is_change) / _MIN_RUN_ROWS or len(np.unique(column.data)) <= changes:
            continue
        others = [other for other in columns if other is not column]
        if signals_jump(others, np.arange(len(column.data)), is_change):
            log.warnings.append(
                f"The signals jump where {column.name!r} takes a new value. If it tells separate runs apart, "
                "name it with --runs."
            )


def find_runs(
    columns: list[Column], seconds: np.ndarray | None, options: ReadOptions, log: Log
) -> tuple[np.ndarray | None, list[Column]]:
    """Return a number for each row's run, or None if no column labels runs, and the columns that do."""
    if is_none(options.runs):
        return None, []
    names = [column.name for column in columns]
    if options.runs is not None:
        found = [columns[index] for index in matching(options.runs, names, "--runs")]
    else:
        signals = {
            index for option in (options.inputs, options.reference) for index in named_by(option, names)
        }
        unclaimed = [column for index, column in enumerate(columns) if index not in signals]
        found = _named_for_runs(unclaimed, seconds)
        if not found and (seconds is None or (np.diff(seconds) > 0).all()):
            _warn_of_unnamed_labels(unclaimed, log)
    if not found:
        return None, []
    runs = np.zeros(len(found[0].data), int)
    for column in found:
        runs = number_combinations(runs, _label_numbers(column))
        log.dropped[one_line(column.name)] = "tells the runs apart"
    count = int(runs.max()) + 1
    shown = listing(column.name for column in found)
    if count > _MAX_LABEL_SHARE * len(runs):
        raise InputError(f"--runs: nearly every row has its own value of {shown}. Name the runs' labels.")
    remedy = " If it is a signal, give --runs none." if options.runs is None else ""
    log.notes.append(f"{shown} tells {counted(count, 'run')} apart, and no snapshot pair spans two.{remedy}")
    return runs, found
