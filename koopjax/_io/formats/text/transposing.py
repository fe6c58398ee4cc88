"""Recognise tables with a row for each channel, as MATLAB and NumPy write a channel × time matrix."""

from itertools import pairwise, zip_longest

from ...cells import Cell, CellKind, is_value, kind_of
from ...options import along_columns
from ...table import Log
from .headers import Row, Rows, is_blank, is_comment, text_of

# With this many columns for each row, a table has too few samples to be fitted as it stands. One with fewer
# than `_MIN_WIDTH` columns is only a short record.
_COLUMNS_PER_ROW = 4
_MIN_WIDTH = 20
# The steps of a time down the side differ by less than this factor.
_MAX_STEP_RATIO = 1.1


def could_be_time(cells: Row) -> bool:
    """Return whether the cells are stamps, or numbers that rise evenly."""
    if all(kind_of(cell) is CellKind.STAMP for cell in cells):
        return True
    try:
        numbers = [float(text_of(cell).replace(",", ".")) for cell in cells]
    except ValueError:
        return False
    steps = [later - earlier for earlier, later in pairwise(numbers)]
    return len(steps) > 1 and 0 < max(steps) < _MAX_STEP_RATIO * min(steps)


def has_few_rows(length: int, width: int) -> bool:
    """Return whether a table of this shape is more likely to have its channels in rows."""
    return width >= max(_MIN_WIDTH, _COLUMNS_PER_ROW * length)


def warn_of_transposing(length: int, width: int, log: Log) -> None:
    log.warnings.append(
        f"The table is {length:,} × {width:,}, so each row was taken as a channel and each column as a "
        "sample. If that is wrong, give --time-axis 0."
    )


def _transposed(rows: Rows) -> list[list[Cell]]:
    return [list(column) for column in zip_longest(*rows, fillvalue="")]


def transposed_if_needed(rows: Rows, time_axis: int | None, log: Log) -> list[list[Cell]] | None:
    """Return the table transposed, or None if it has a row for each sample already.

    Without `time_axis`, a table is transposed if it is wide, with no names on top and no time at the side.
    """
    rows = [row for row in rows if not is_blank(row) and not is_comment(row)]
    if along_columns(time_axis):
        return _transposed([row for row in rows if not is_blank(row[1:])])
    if time_axis is not None or not has_few_rows(len(rows), max(map(len, rows), default=0)):
        return None
    # A title fills at most two cells, and so do a channel's name and unit.
    rows = [row for row in rows if not is_blank(row[2:])]
    if not rows or not all(any(map(is_value, row[2:])) for row in rows):
        return None
    side = [row[0] for row in rows]
    if len(rows) > 1 and could_be_time(side if kind_of(side[0]) is CellKind.NUMBER else side[1:]):
        return None
    warn_of_transposing(len(rows), max(map(len, rows)), log)
    return _transposed(rows)
