"""Tidy tables as CSV."""

import csv
import io
from collections.abc import Mapping
from typing import Any

import numpy as np

from .._text import one_line

Table = Mapping[str, Any]
"""Columns of equal length, by heading."""


def _text(value: str) -> str:
    # A spreadsheet runs a cell that starts like a formula; the apostrophe keeps it text.
    return ("'" if value.lstrip().startswith(("=", "+", "-", "@")) else "") + one_line(value)


def _cells(column: Any) -> list[Any]:
    array = np.asarray(column)
    cells = array.tolist()
    if array.dtype.kind not in "UO":
        return cells
    safe = {cell: _text(cell) for cell in set(cells) if isinstance(cell, str)}
    return [safe.get(cell, cell) for cell in cells]


def as_csv(table: Table) -> bytes:
    text = io.StringIO()
    writer = csv.writer(text)
    writer.writerow(map(_text, table))
    writer.writerows(zip(*map(_cells, table.values()), strict=True))
    return text.getvalue().encode()
