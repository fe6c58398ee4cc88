"""Tidy tables as CSV, in which a user's text cannot become a formula."""

import csv
import io
from collections.abc import Mapping
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from .._text import one_line

Table = Mapping[str, Any]
"""Columns of equal length, by heading. A column is an array or a sequence."""

_FORMULA_STARTS = ("=", "+", "-", "@")


def _escaped(text: str) -> str:
    """Return text on one line, behind an apostrophe if a spreadsheet would run it as a formula."""
    apostrophe = "'" if text.lstrip().startswith(_FORMULA_STARTS) else ""
    return apostrophe + one_line(text)


def _cells(column: ArrayLike) -> list[object]:
    """Return a column's values. Each distinct text is escaped once, since names repeat in a tidy table."""
    array = np.asarray(column)
    cells = array.tolist()
    if array.dtype.kind not in "UO":
        return cells
    escaped = {cell: _escaped(cell) for cell in set(cells) if isinstance(cell, str)}
    return [escaped.get(cell, cell) for cell in cells]


def as_csv(table: Table) -> bytes:
    """Return the table as UTF-8 CSV, with the headings in its first row."""
    text = io.StringIO()
    writer = csv.writer(text)
    writer.writerow(map(_escaped, table))
    writer.writerows(zip(*map(_cells, table.values()), strict=True))
    return text.getvalue().encode()
