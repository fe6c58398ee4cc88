"""The column that tells separate runs apart."""

import numpy as np

from ..._errors import InputError
from ..._text import listing, one_line
from .. import kinds
from ..options import Request, is_none, matching, named_by
from ..table import Column, Log, counted, numbered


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


def find_runs(columns: list[Column], asked: Request, log: Log) -> tuple[np.ndarray | None, list[Column]]:
    """A number for each row's run, or None, and the columns that say so."""
    names = [column.name for column in columns]
    if is_none(asked.runs):
        return None, []
    if asked.runs is not None:
        found = [columns[i] for i in matching(asked.runs, names, "--runs")]
    else:
        signals = {i for option in (asked.inputs, asked.reference) for i in named_by(option, names)}
        named = (c for i, c in enumerate(columns) if i not in signals and kinds.names_run(c.name))
        found = [column for column in named if not column.unit and _looks_like_runs(_labels(column))]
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
