"""Tables saved with one row a channel, as MATLAB's and NumPy's writers do for a channel × time matrix."""

from itertools import pairwise, zip_longest
from typing import Any

from ...options import along_columns
from ...table import Log
from .cells import is_value, kind_of
from .headers import Rows, is_blank, is_comment, text_of

_RATIO = 4  # columns for each row, beyond which there are too few samples to fit the table as it stands
_NARROWEST = 20


def could_be_time(cells: list[Any]) -> bool:
    if all(kind_of(cell) == "stamp" for cell in cells):
        return True
    try:
        steps = [b - a for a, b in pairwise(float(text_of(cell).replace(",", ".")) for cell in cells)]
    except ValueError:
        return False
    return len(steps) > 1 and 0 < max(steps) < 1.1 * min(steps)


def has_few_rows(rows: int, width: int) -> bool:
    return width >= max(_NARROWEST, _RATIO * rows)


def is_wide(rows: Rows) -> bool:
    return has_few_rows(len(rows), max(map(len, rows), default=0))


def warn_of_turning(rows: int, width: int, log: Log) -> None:
    log.warnings.append(
        f"The table is {rows:,} × {width:,}, so each row was taken as a channel and each column as a sample. "
        "If that is wrong, give --time-axis 0."
    )


def upright(rows: Rows, axis: int | None, log: Log) -> list[list[Any]] | None:
    """The transpose, if `axis` says so, or the table is wide with no names on top nor time at the side."""
    rows = [row for row in rows if not is_blank(row) and not is_comment(row)]
    if along_columns(axis):
        return [
            list(row) for row in zip_longest(*(row for row in rows if not is_blank(row[1:])), fillvalue="")
        ]
    if axis is not None or not is_wide(rows):
        return None
    rows = [row for row in rows if len(row) > 2 and not is_blank(row[2:])]  # without titles
    if not rows or not all(any(map(is_value, row[2:])) for row in rows):
        return None
    if len(rows) > 1 and could_be_time([row[0] for row in rows[kind_of(rows[0][0]) != "number" :]]):
        return None
    warn_of_turning(len(rows), max(map(len, rows)), log)
    return [list(row) for row in zip_longest(*rows, fillvalue="")]
