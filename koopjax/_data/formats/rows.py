"""Rows of cells, from text or a sheet, turned into named columns."""

from collections.abc import Sequence
from typing import Any

import numpy as np

from ..table import Column, Log, counted
from .cells import Decimal, is_value, kind_of, typed
from .headers import Rows, headings, is_blank, is_comment


def holds_sample(row: Sequence[Any]) -> bool:
    """False for an empty row, a comment, a repeated header or a footer of words."""
    if is_comment(row) or is_blank(row):
        return False
    return any(map(is_value, row)) or all(kind_of(cell) == "missing" for cell in row)


def note_skipped(keep: list[bool], log: Log) -> None:
    if skipped := len(bytes(keep).strip(b"\0")) - sum(keep):
        log.notes.append(f"Skipped {counted(skipped, 'empty or text row')} among the data.")


def sample_columns(rows: Rows, width: int, log: Log) -> list[Any]:
    """The columns of the rows that hold samples."""
    keep = [holds_sample(row) for row in rows]
    note_skipped(keep, log)
    padding = [""] * width
    samples = ([*row, *padding][:width] for row, kept in zip(rows, keep, strict=True) if kept)
    return list(zip(*samples, strict=True))


def named_columns(parsed: list[Any], header: Rows, decimal: Decimal, log: Log) -> list[Column]:
    """Typed columns under their headings, without those that have neither a name nor a value."""
    columns = []
    for index, (heading, cells) in enumerate(zip(headings(header, len(parsed)), parsed, strict=True)):
        name = heading.name or f"number {index + 1}"
        data = cells if isinstance(cells, np.ndarray) else typed(name, cells, decimal, log)
        if heading.name or data.dtype.kind != "f" or not np.isnan(data).all():
            columns.append(Column(heading.name, data, heading.unit, heading.hint))
    return columns
