"""The fast path for text whose rows all have the same fields. pyarrow also rounds correctly."""

from typing import Any

import numpy as np

from . import cells


def parse_even(body: Any, delimiter: str, first: list[str], mark: str) -> list[Any] | None:
    """The columns, if every row has the same fields. Otherwise None."""
    import pyarrow as pa
    from pyarrow import csv as arrow

    names = [str(i) for i in range(len(first))]
    text = {
        name: pa.string() for name, cell in zip(names, first, strict=True) if cells.kind_of(cell) == "stamp"
    }
    missing = [spell(word) for word in cells.MISSING for spell in (str.lower, str.upper, str.title)]
    try:
        table = arrow.read_csv(
            pa.BufferReader(pa.py_buffer(body)),
            arrow.ReadOptions(column_names=names, block_size=2**22),
            arrow.ParseOptions(delimiter=delimiter),
            arrow.ConvertOptions(column_types=text, null_values=missing, decimal_point=mark),
        )
    except pa.ArrowInvalid:
        return None
    columns: list[Any] = []
    for column in table.columns:
        if (
            pa.types.is_floating(column.type)
            or pa.types.is_integer(column.type)
            or pa.types.is_null(column.type)
        ):
            columns.append(_floats(column))
        else:
            columns.append(
                (column if pa.types.is_string(column.type) else column.cast(pa.string())).to_pylist()
            )
    # Empty rows, comments and repeated headers need a look at each row.
    lead = columns[0]
    if isinstance(lead, np.ndarray):
        return None if np.isnan(lead).any() else columns
    is_odd = cells.kind_of(first[0]) == "number" or any(
        not cell[:1].isdigit() for cell in lead if cell is not None
    )
    return None if is_odd and cells.is_value(first[0]) else columns


def _floats(column: Any) -> np.ndarray:
    """Read from Arrow's buffers, since its `to_numpy` imports pandas, which takes longer than most files."""
    parts = []
    for chunk in column.chunks:
        if chunk.null_count == len(chunk):
            parts.append(np.full(len(chunk), np.nan))
            continue
        valid, data = chunk.buffers()
        part = np.frombuffer(data, np.int64 if str(chunk.type) == "int64" else np.float64)
        rows = slice(chunk.offset, chunk.offset + len(chunk))
        if chunk.null_count:
            present = np.unpackbits(np.frombuffer(valid, np.uint8), bitorder="little")[rows]
            parts.append(np.where(present, part[rows], np.nan))
        else:
            parts.append(part[rows])
    return np.concatenate(parts, dtype=np.float64)
