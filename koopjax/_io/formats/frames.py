"""Load pandas DataFrames, and Parquet files through them."""

from __future__ import annotations

import dataclasses
import re
import sys
from numbers import Real
from typing import IO, TYPE_CHECKING, TypeGuard, cast

import numpy as np

from ..._errors import InputError
from .. import kinds
from ..cells import Cell, DecimalMark, find_decimal_mark, holds_stamps, parse_column
from ..limits import WIDE_COLUMNS, check_rows, check_size, check_width
from ..options import ReadOptions, along_columns
from ..table import Block, Column, Log, Table, edge_positions
from .text.headers import parse_headings, text_of

if TYPE_CHECKING:
    import pandas

# The rows that are examined for the decimal mark of numbers held as text.
_DECIMAL_PROBE_ROWS = 100
# An index of whole numbers that starts above this is an epoch, and not a row number.
_MAX_FIRST_ROW_NUMBER = 1e8
# Row numbers have some step below this, even after rows were removed. A time in milliseconds has none.
_MAX_ROW_NUMBER_STEP = 4


def is_frame(data: object) -> TypeGuard[pandas.DataFrame]:
    """Return whether `data` is a DataFrame or a Series. If it is, pandas is loaded, so it is not imported."""
    module = sys.modules.get("pandas")
    return module is not None and isinstance(data, module.DataFrame | module.Series)


def _as_cell(value: object) -> Cell:
    is_number = isinstance(value, Real) and not isinstance(value, bool)
    return cast(float, value) if is_number else str(value)


def _column_data(series: pandas.Series, name: str, decimal: DecimalMark, log: Log) -> np.ndarray:
    """Return a Series as one of the types that a `Column` holds. Dates are converted to UTC."""
    import pandas

    kind = series.dtype.kind
    if kind == "c":
        raise InputError(f"Column {name!r} is complex. Store its magnitude and angle as two columns.")
    if kind in "fiu" or (kind == "b" and series.hasnans):
        return series.to_numpy(np.float64, na_value=np.nan)
    if kind == "b":
        return series.to_numpy(bool)
    if kind == "M":
        return pandas.DatetimeIndex(pandas.to_datetime(series, utc=True)).tz_localize(None).to_numpy()
    if kind == "m":
        return pandas.TimedeltaIndex(series).to_numpy()
    values = zip(series.tolist(), series.isna().tolist(), strict=True)
    return parse_column(
        name, [None if is_missing else _as_cell(value) for value, is_missing in values], decimal, log
    )


def _label_text(label: object) -> str:
    """Return a column's label as text. The name that pandas invents for a blank one is blank again."""
    return re.sub(r"^Unnamed: \d+(_level_\d+)?$", "", text_of(label))


def _are_row_numbers(numbers: np.ndarray) -> bool:
    """Return whether an index steps as row numbers do: evenly, or by 1 between rows that were removed."""
    if (numbers % 1).any() or not abs(numbers[0]) < _MAX_FIRST_ROW_NUMBER:
        return False
    steps = np.abs(np.diff(numbers))
    return not len(steps) or not np.ptp(steps) or steps.min() < _MAX_ROW_NUMBER_STEP


def _index_columns(index: pandas.Index, decimal: DecimalMark, log: Log) -> list[Column]:
    """Return the levels of an index as columns. A single level of numbers without a name is the time."""
    import pandas

    columns = []
    for level, heading in enumerate(parse_headings([list(map(_label_text, index.names))], index.nlevels)):
        values = pandas.Series(index.get_level_values(level))
        name = heading.name or ("time" if values.dtype.kind in "fiu" and index.nlevels == 1 else "")
        columns.append(Column(name, _column_data(values, name, decimal, log), heading.unit))
    return columns


def _load_columns(frame: pandas.DataFrame, given_decimal: str | None, log: Log) -> Table:
    decimal = find_decimal_mark(frame.head(_DECIMAL_PROBE_ROWS).to_numpy(object).tolist(), given_decimal)
    labels = frame.columns
    header = []
    if list(labels) != list(range(len(labels))):
        header = [list(map(_label_text, labels.get_level_values(level))) for level in range(labels.nlevels)]
    columns = []
    for position, (name, unit, hint) in enumerate(parse_headings(header, len(labels))):
        columns.append(Column(name, _column_data(frame.iloc[:, position], name, decimal, log), unit, hint))
    index = frame.index
    if index.name is None and index.dtype.kind in "fiu":
        numbers = index.to_numpy(np.float64)
        has_time = any(kinds.names_time(column.name) or holds_stamps(column.data) for column in columns)
        if has_time or _are_row_numbers(numbers):
            return Table(columns, row_numbers=numbers)
    return Table(_index_columns(index, decimal, log) + columns)


def _load_block(frame: pandas.DataFrame, given_decimal: str | None, log: Log) -> Table:
    """Return a very wide frame as a block, with the columns that may be more than signals also one by one."""
    width = frame.shape[1]
    check_width(width, "transpose the table")
    has_default_labels = frame.columns.dtype.kind in "iu" and np.array_equal(frame.columns, np.arange(width))
    names = [""] * width if has_default_labels else list(map(str, frame.columns))
    is_number = np.isin([dtype.kind for dtype in frame.dtypes], list("fiu"))
    positions = sorted({*edge_positions(width), *np.flatnonzero(~is_number).tolist()})
    examined = frame.iloc[:, positions].set_axis([names[position] for position in positions], axis=1)
    table = _load_columns(examined, given_decimal, log)
    if is_number.all():
        values = frame.to_numpy(np.float64, na_value=np.nan)
    else:
        values = np.full(frame.shape, np.nan)
        values[:, is_number] = frame.iloc[:, is_number].to_numpy(np.float64, na_value=np.nan)
    # The table's first columns may come from the index.
    column_at = dict(zip(positions, table.columns[-len(positions) :], strict=True))
    for position, column in column_at.items():
        if column.data.dtype.kind in "fb" and not is_number[position]:
            values[:, position] = column.data
    return dataclasses.replace(table, block=Block(values, names, column_at))


def load(data: pandas.DataFrame | pandas.Series, options: ReadOptions, log: Log) -> Table:
    """Return a DataFrame as a table. Its index becomes columns, unless it only numbers the rows."""
    import pandas

    frame = pandas.DataFrame(data)
    if along_columns(options.time_axis):
        frame = frame.T
    if frame.empty:
        raise InputError("The table is empty. It needs one row a sample and one column a channel.")
    if frame.shape[1] > WIDE_COLUMNS and frame.columns.nlevels == 1:
        return _load_block(frame, options.decimal, log)
    return _load_columns(frame, options.decimal, log)


def load_parquet(file: IO[bytes], options: ReadOptions, log: Log) -> Table:
    """Return the table of a Parquet file, whose size is checked from its metadata."""
    from pyarrow import parquet

    stored = parquet.ParquetFile(file)
    check_size(8 * stored.metadata.num_rows * stored.metadata.num_columns)
    if options.takes_every_row:
        check_rows(stored.metadata.num_rows)
    return load(stored.read().to_pandas(), options, log)
