"""Turn rows of cells, from text or from a sheet, into named columns."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from ...cells import CellKind, DecimalMark, find_decimal_mark, is_value, kind_of, parse_column, split_off_unit
from ...table import Column, Log, Table, counted
from .headers import (
    TOP_ROWS,
    Row,
    Rows,
    find_data_start,
    header_rows,
    is_blank,
    is_comment,
    parse_headings,
    text_of,
)
from .preamble import stated_steps

# The rows that are examined for a table's decimal mark.
DECIMAL_PROBE_ROWS = 100


class Body(NamedTuple):
    """The samples of a table.

    Attributes:
        columns: Each column as an array if it is parsed already, and otherwise as its cells.
        row_numbers: Where the rows stood, if other rows lay between them.
    """

    columns: Sequence[np.ndarray | Row]
    row_numbers: np.ndarray | None


def holds_sample(row: Row) -> bool:
    """Return False for an empty row, a comment, a repeated header or a footer of words."""
    if is_comment(row) or is_blank(row):
        return False
    return any(map(is_value, row)) or all(kind_of(cell) is CellKind.MISSING for cell in row)


def kept_row_numbers(is_kept: list[bool], log: Log) -> np.ndarray | None:
    """Return where the kept rows stood, or None if no other row lay between them."""
    numbers = np.flatnonzero(is_kept)
    skipped = int(np.ptp(numbers)) + 1 - len(numbers) if len(numbers) else 0
    if not skipped:
        return None
    log.notes.append(f"Skipped {counted(skipped, 'empty or text row')} among the data.")
    return numbers.astype(float)


def body_from_rows(rows: Rows, width: int, log: Log) -> Body:
    """Return the rows that hold samples as `width` columns of cells."""
    is_kept = [holds_sample(row) for row in rows]
    padding = [""] * width
    samples = ([*row, *padding][:width] for row, keep in zip(rows, is_kept, strict=True) if keep)
    return Body(list(zip(*samples, strict=True)), kept_row_numbers(is_kept, log))


def named_columns(body: Body, header: list[list[str]], decimal: DecimalMark, log: Log) -> list[Column]:
    """Return the parsed columns under their headings, without those that have neither a name nor a value."""
    columns = []
    headings = parse_headings(header, len(body.columns))
    for number, (heading, cells) in enumerate(zip(headings, body.columns, strict=True), 1):
        if isinstance(cells, np.ndarray):
            column = Column(heading.name, cells, heading.unit, heading.hint)
        else:
            bare, unit = split_off_unit(cells)
            data = parse_column(heading.name or f"number {number}", bare, decimal, log)
            column = Column(heading.name, data, unit or heading.unit, heading.hint)
        if column.name or not column.is_numeric or not np.isnan(column.data).all():
            columns.append(column)
    return columns


def table_from_cells(rows: Rows, given_decimal: str | None, log: Log) -> Table:
    """Return the table in a rectangular grid of cells, such as a sheet."""
    start = find_data_start(rows[:TOP_ROWS], log)
    preamble = ["\t".join(map(text_of, row)) for row in rows[:start]]
    samples = [row for row in rows[start:] if holds_sample(row)]
    # A title may sit to the left of the table.
    first_column = next(at for at in range(len(rows[0])) if any(row[at] != "" for row in samples))
    rows = [row[first_column:] for row in rows]
    width = len(rows[0])
    header = header_rows(rows[:start], width, log)
    decimal = find_decimal_mark(samples[:DECIMAL_PROBE_ROWS], given_decimal)
    body = body_from_rows(rows[start:], width, log)
    columns = named_columns(body, header, decimal, log)
    return Table(columns, stated_steps=stated_steps(preamble), row_numbers=body.row_numbers)
