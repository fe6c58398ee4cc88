"""Parse text whose rows all have the same fields with pyarrow, which is fast and rounds correctly."""

from __future__ import annotations

import re
from typing import TYPE_CHECKING

import numpy as np

from ...cells import MISSING_WORDS, Cell, CellKind, kind_of

if TYPE_CHECKING:
    import pyarrow

ParsedColumns = list[np.ndarray | list[Cell]]
"""Each column as an array of numbers or dates, or as its text if pyarrow could not convert it."""

_ISO_STAMP = re.compile(r"\d{4}-\d\d-\d\d[T ]\d\d:\d\d")
# These mean "missing" among numbers, but in a status column they are its states, so they stay text here.
_STATUS_WORDS = {"bad", "invalid", "undefined", "missing", "no data", "nodata", "*", "?"}
_NULL_VALUES = [
    "NaN",
    *(spell(word) for word in MISSING_WORDS - _STATUS_WORDS for spell in (str.lower, str.upper, str.title)),
]
# Each of pyarrow's threads parses this many bytes at a time, and no line may be longer.
_BLOCK_BYTES = 2**22


def _to_numpy(column: pyarrow.ChunkedArray, stored_type: str, wanted_type: str) -> np.ndarray:
    """Copy a column out of its buffers. Arrow's own `to_numpy` imports pandas, which is slow to load."""
    values = np.empty(len(column), wanted_type)
    start = 0
    for chunk in column.chunks:
        part = values[start : start + len(chunk)]
        start += len(chunk)
        rows = slice(chunk.offset, chunk.offset + len(chunk))
        validity, data = chunk.buffers()
        part[:] = np.frombuffer(data, stored_type, rows.stop)[rows]
        if chunk.null_count:
            is_present = np.unpackbits(np.frombuffer(validity, np.uint8), bitorder="little")[rows]
            part[is_present == 0] = np.array(None, wanted_type)  # NaN or NaT
    return values


def _convert(column: pyarrow.ChunkedArray) -> np.ndarray | list[Cell]:
    arrow_type = str(column.type)
    if column.null_count == len(column):
        return np.full(len(column), np.nan)
    if arrow_type in ("double", "int64"):
        return _to_numpy(column, arrow_type, "double")
    if arrow_type.startswith("timestamp"):
        date_type = f"datetime64[{column.type.unit}]"
        return _to_numpy(column, date_type, date_type)
    return (column if arrow_type == "string" else column.cast("string")).to_pylist()


def parse_rows(
    text: memoryview | bytes, delimiter: str, first_row: list[str], mark: str
) -> ParsedColumns | None:
    """Return the columns, or None unless every row is as wide as the first. `mark` is the decimal mark."""
    import pyarrow
    from pyarrow import csv

    names = [str(position) for position in range(len(first_row))]
    # Stamps other than ISO's are kept as text, since pyarrow would take a compact one for a number.
    text_columns = {
        name: pyarrow.string()
        for name, cell in zip(names, first_row, strict=True)
        if kind_of(cell) is CellKind.STAMP and not _ISO_STAMP.match(cell)
    }
    try:
        table = csv.read_csv(
            pyarrow.BufferReader(pyarrow.py_buffer(text)),
            csv.ReadOptions(column_names=names, block_size=_BLOCK_BYTES),
            csv.ParseOptions(delimiter=delimiter, ignore_empty_lines=False),
            csv.ConvertOptions(column_types=text_columns, null_values=_NULL_VALUES, decimal_point=mark),
        )
    except pyarrow.ArrowInvalid:
        return None
    return [_convert(column) for column in table.columns]


def may_have_stray_rows(columns: ParsedColumns, first_row: list[str]) -> bool:
    """Return whether empty rows, comments or repeated headers may be among the parsed rows."""
    arrays = [column for column in columns if isinstance(column, np.ndarray)]
    numbers_became_text = isinstance(columns[0], list) and kind_of(first_row[0]) is CellKind.NUMBER
    if not arrays or numbers_became_text:
        return True
    empty_rows = np.flatnonzero(np.isnan(arrays[0]))
    for array in arrays[1:]:
        empty_rows = empty_rows[np.isnan(array[empty_rows])]
    return len(empty_rows) > 0
