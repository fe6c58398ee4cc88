"""Parse text with thousands of fields in a line, row by row into one matrix.

This path takes only plain tables: comments, at most one row of names, and numbers from the second field on.
The first field may hold a time, or a channel's name.
"""

import itertools
import re
from collections.abc import Iterator

import numpy as np

from ...cells import CellKind, DecimalMark, find_decimal_mark, is_value, kind_of, parse_column
from ...limits import WIDE_COLUMNS, check_size, check_width
from ...options import ReadOptions, along_columns
from ...table import Block, Column, Log, Table, edge_positions
from .fields import PROBED_LINES, find_delimiter, split_line
from .headers import COMMENT_MARK, TOP_ROWS, numbers_are_names
from .preamble import stated_steps
from .transposing import could_be_time, has_few_rows, warn_of_transposing

# The layout is judged on this many characters of a line, and the header on this many lines.
_PROBED_CHARACTERS = 2000
_PROBED_ROWS = 20
# The bytes that are searched for the comments, and for the first line after them.
_COMMENT_BYTES = 2**16
_FIRST_LINE_BYTES = 2**18


def _lines(data: memoryview) -> Iterator[str]:
    return (str(line[0], errors="replace").rstrip("\r\n") for line in re.finditer(rb"[^\n]*\n|[^\n]+", data))


def _parse_numbers(cells: list[str], decimal: DecimalMark) -> np.ndarray | None:
    """Return a row's cells as numbers, or None if any of them is neither a number nor missing."""
    if decimal.character == ".":
        try:
            return np.array(cells, float)
        except ValueError:
            pass
    complaints = Log()
    numbers = parse_column("of a wide row", cells, decimal, complaints)
    return numbers if numbers.dtype.kind == "f" and not complaints.warnings else None


def _parse_matrix(
    rows: Iterator[list[str]], shape: tuple[int, int], decimal: DecimalMark
) -> tuple[np.ndarray, list[str]] | None:
    """Return the rows as a matrix whose first column is NaN, and the cells of that column, or None."""
    values = np.full(shape, np.nan)
    first_cells = []
    for index, row in enumerate(rows):
        if len(row) != shape[1] or (numbers := _parse_numbers(row[1:], decimal)) is None:
            return None
        first_cells.append(row[0])
        values[index, 1:] = numbers
    return values, first_cells


def _rows_as_channels(values: np.ndarray, first_column: Column) -> Table:
    if first_column.is_text:
        return Table([Column(name, row[1:]) for name, row in zip(first_column.data, values, strict=True)])
    return Table([Column("", row) for row in values])


def _as_block(values: np.ndarray, names: list[str], first_column: Column) -> Table:
    check_width(len(names), "give --time-axis")
    column_at = {at: Column(names[at], values[:, at].copy()) for at in edge_positions(len(names))}
    column_at[0] = first_column
    return Table(list(column_at.values()), block=Block(values, names, column_at))


def load_wide(data: memoryview, options: ReadOptions, log: Log) -> Table | None:
    """Return the table if it is very wide and plain, and otherwise None."""
    comments = list(itertools.takewhile(COMMENT_MARK.match, _lines(data[:_COMMENT_BYTES])))
    first_line = next(itertools.islice(_lines(data[:_FIRST_LINE_BYTES]), len(comments), None), "")
    if len(first_line) < 2 * WIDE_COLUMNS or len(comments) > TOP_ROWS:
        return None
    beginnings = [line[:_PROBED_CHARACTERS] for line in itertools.islice(_lines(data), len(comments), None)]
    while not beginnings[-1].strip():
        beginnings.pop()
    delimiter = find_delimiter(beginnings[:PROBED_LINES], options.decimal)
    # The last field of a line's beginning may be cut.
    corner = [split_line(line, delimiter)[:-1] for line in beginnings[:_PROBED_ROWS]]
    corner = [row[: min(map(len, corner))] for row in corner]
    has_names = CellKind.TEXT in map(kind_of, corner[0][1:]) or numbers_are_names(corner[0], corner[1:])
    header_lines = int(has_names)
    decimal = find_decimal_mark(corner[header_lines:], options.decimal, "," if delimiter == ";" else ".")

    lines = itertools.islice(_lines(data), len(comments), len(comments) + len(beginnings))
    rows = (split_line(line.rstrip(delimiter), delimiter) for line in lines)
    first_row = next(rows)
    shape = (len(beginnings) - header_lines, len(first_row))
    if shape[1] <= WIDE_COLUMNS or not shape[0] or not all(any(map(is_value, row)) for row in corner[1:]):
        return None
    check_size(8 * shape[0] * shape[1])
    parsed = _parse_matrix(rows if has_names else itertools.chain([first_row], rows), shape, decimal)
    if parsed is None:
        return None
    values, first_cells = parsed
    names = [name.strip() for name in first_row] if has_names else [""] * shape[1]
    first_column = Column(names[0], parse_column(names[0], first_cells, decimal, log))
    if first_column.is_numeric:
        values[:, 0] = first_column.data

    if along_columns(options.time_axis):
        if has_names:
            return None
        table = _rows_as_channels(values, first_column)
    elif (
        options.time_axis is None
        and not has_names
        and has_few_rows(*shape)
        and not could_be_time(first_cells)
    ):
        warn_of_transposing(*shape, log)
        table = _rows_as_channels(values, first_column)
    else:
        table = _as_block(values, names, first_column)
    table.stated_steps = stated_steps(comments)
    return table
