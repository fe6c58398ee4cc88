"""The fast path for text whose rows all have the same fields. pyarrow also rounds correctly."""

import re
from typing import Any

import numpy as np

from . import cells

_ISO = re.compile(r"\d{4}-\d\d-\d\d[T ]\d\d:\d\d")
_STATES = {"bad", "invalid", "undefined", "missing", "no data", "nodata", "*", "?"}  # a status must keep them
_MISSING = [spell(word) for word in cells.MISSING - _STATES for spell in (str.lower, str.upper, str.title)]
_MISSING += ["NaN"]


def _from_buffers(column: Any, stored: str, dtype: str) -> np.ndarray:
    """Arrow's own `to_numpy` imports pandas, which takes longer than reading most files."""
    values, start = np.empty(len(column), dtype), 0
    for chunk in column.chunks:
        part, rows = values[start : start + len(chunk)], slice(chunk.offset, chunk.offset + len(chunk))
        start += len(chunk)
        valid, data = chunk.buffers()
        part[:] = np.frombuffer(data, stored, rows.stop)[rows]
        if chunk.null_count:
            present = np.unpackbits(np.frombuffer(valid, np.uint8), bitorder="little")[rows]
            part[present == 0] = np.array(None, dtype)  # NaN or NaT
    return values


def _converted(column: Any) -> np.ndarray | list[Any]:
    kind = str(column.type)
    if column.null_count == len(column):
        return np.full(len(column), np.nan)
    if kind in ("double", "int64"):
        return _from_buffers(column, kind, "double")
    if kind.startswith("timestamp"):
        return _from_buffers(column, *[f"datetime64[{column.type.unit}]"] * 2)
    return (column if kind == "string" else column.cast("string")).to_pylist()


def parse_even(body: Any, delimiter: str, first: list[str], mark: str) -> list[Any] | None:
    """The columns, as arrays or as lists of text, if every row has the fields of `first`."""
    import pyarrow as pa
    from pyarrow import csv

    names = [str(index) for index in range(len(first))]
    text = {
        name: pa.string()
        for name, cell in zip(names, first, strict=True)
        if cells.kind_of(cell) == "stamp" and not _ISO.match(cell)
    }
    try:
        columns = csv.read_csv(
            pa.BufferReader(pa.py_buffer(body)),
            csv.ReadOptions(column_names=names, block_size=2**22),
            csv.ParseOptions(delimiter=delimiter, ignore_empty_lines=False),
            csv.ConvertOptions(column_types=text, null_values=_MISSING, decimal_point=mark),
        ).columns
    except pa.ArrowInvalid:
        return None
    return [_converted(column) for column in columns]


def has_stray_rows(columns: list[Any], first: list[str]) -> bool:
    """Whether there may be empty rows, comments or repeated headers among the parsed rows."""
    arrays = [column for column in columns if isinstance(column, np.ndarray)]
    if not arrays or (isinstance(columns[0], list) and cells.kind_of(first[0]) == "number"):
        return True
    empty = np.flatnonzero(np.isnan(arrays[0]))
    for array in arrays[1:]:
        empty = empty[np.isnan(array[empty])]
    return len(empty) > 0
