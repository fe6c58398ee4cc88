"""Rows of cells, from text or a sheet, turned into named columns."""

from collections.abc import Sequence
from typing import Any

import numpy as np

from ...table import Column, Log, Table, counted
from .cells import Decimal, find_decimal, is_value, kind_of, typed, without_unit
from .headers import SAMPLE_ROWS, Rows, data_start, header_rows, headings, is_blank, is_comment, text_of
from .preamble import stated_steps


def holds_sample(row: Sequence[Any]) -> bool:
    """False for an empty row, a comment, a repeated header or a footer of words."""
    if is_comment(row) or is_blank(row):
        return False
    return any(map(is_value, row)) or all(kind_of(cell) == "missing" for cell in row)


def row_numbers(keep: list[bool], log: Log) -> np.ndarray | None:
    """Where the kept rows stood, if others lay between them."""
    if not (skipped := len(bytes(keep).strip(b"\0")) - sum(keep)):
        return None
    log.notes.append(f"Skipped {counted(skipped, 'empty or text row')} among the data.")
    return np.flatnonzero(keep).astype(float)


def sample_columns(rows: Rows, width: int, log: Log) -> tuple[list[Any], np.ndarray | None]:
    """The columns of the rows that hold samples, and those rows' numbers."""
    keep = [holds_sample(row) for row in rows]
    padding = [""] * width
    samples = ([*row, *padding][:width] for row, kept in zip(rows, keep, strict=True) if kept)
    return list(zip(*samples, strict=True)), row_numbers(keep, log)


def from_cells(rows: Rows, decimal: str | None, log: Log) -> Table:
    """The table in a grid of cells, such as a sheet."""
    start = data_start(rows[:SAMPLE_ROWS], log)
    above = ["\t".join(map(text_of, row)) for row in rows[:start]]
    # A title may sit to the left of the table.
    body = [row for row in rows[start:] if holds_sample(row)]
    left = next(i for i in range(len(rows[0])) if any(row[i] != "" for row in body))
    rows = [row[left:] for row in rows]
    width = len(rows[0])
    header = header_rows(rows[:start], width, log)
    marks = find_decimal(body[:100], decimal)
    parsed, index = sample_columns(rows[start:], width, log)
    return Table(named_columns(parsed, header, marks, log), steps=stated_steps(above), index=index)


def named_columns(parsed: list[Any], header: Rows, decimal: Decimal, log: Log) -> list[Column]:
    """Typed columns under their headings, without those that have neither a name nor a value."""
    columns = []
    for index, (heading, cells) in enumerate(zip(headings(header, len(parsed)), parsed, strict=True)):
        name = heading.name or f"number {index + 1}"
        data, unit = cells, ""
        if not isinstance(cells, np.ndarray):
            bare, unit = without_unit(cells)
            data = typed(name, bare, decimal, log)
        if heading.name or data.dtype.kind != "f" or not np.isnan(data).all():
            columns.append(Column(heading.name, data, unit or heading.unit, heading.hint))
    return columns
