"""pandas DataFrames, and Parquet through them."""

import dataclasses
import re
import sys
from numbers import Real
from typing import IO, Any

import numpy as np

from ..._errors import InputError
from .. import kinds
from ..arrays import check_width
from ..options import Request, along_columns
from ..table import WIDE, Block, Column, Log, Table, check_size, notable
from .text.cells import Decimal, find_decimal, holds_stamps, typed
from .text.headers import headings, text_of


def is_frame(data: Any) -> bool:
    """Without importing pandas, which is loaded already if `data` comes from it."""
    pandas = sys.modules.get("pandas")
    return pandas is not None and isinstance(data, pandas.DataFrame | pandas.Series)


def _data(series: Any, name: str, decimal: Decimal, log: Log) -> np.ndarray:
    import pandas as pd

    kind = series.dtype.kind
    if kind == "c":
        raise InputError(f"Column {name!r} is complex. Store its magnitude and angle as two columns.")
    if kind in "fiu" or (kind == "b" and series.hasnans):
        return series.to_numpy(np.float64, na_value=np.nan)
    if kind == "b":
        return series.to_numpy(bool)
    if kind == "M":
        return pd.DatetimeIndex(pd.to_datetime(series, utc=True)).tz_localize(None).to_numpy()
    if kind == "m":
        return pd.TimedeltaIndex(series).to_numpy()
    cells = [
        None if missing else cell if isinstance(cell, Real) and not isinstance(cell, bool) else str(cell)
        for cell, missing in zip(series.tolist(), series.isna().tolist(), strict=True)
    ]
    return typed(name, cells, decimal, log)


def _name(label: Any) -> str:
    return re.sub(r"^Unnamed: \d+(_level_\d+)?$", "", text_of(label))


def _wide(frame: Any, decimal: str | None, log: Log) -> Table:
    """Most of the columns as one block, and those that may be more than signals one by one too."""
    check_width(frame.shape[1], "transpose the table")
    is_plain = frame.columns.dtype.kind in "iu" and np.array_equal(frame.columns, np.arange(frame.shape[1]))
    names = [""] * frame.shape[1] if is_plain else list(map(str, frame.columns))
    is_number = np.isin([dtype.kind for dtype in frame.dtypes], list("fiu"))
    places = sorted({*notable(len(names)), *np.flatnonzero(~is_number).tolist()})
    part = frame.iloc[:, places].set_axis([names[i] for i in places], axis=1)
    table = _narrow(part, decimal, log)
    if is_number.all():
        values = frame.to_numpy(np.float64, na_value=np.nan)
    else:
        values = np.full(frame.shape, np.nan)
        values[:, is_number] = frame.iloc[:, is_number].to_numpy(np.float64, na_value=np.nan)
    apart = dict(zip(places, table.columns[-len(places) :], strict=True))
    for place, column in apart.items():
        if column.data.dtype.kind in "fb" and not is_number[place]:
            values[:, place] = column.data
    return dataclasses.replace(table, block=Block(values, names, apart))


def load(frame: Any, asked: Request, log: Log) -> Table:
    import pandas as pd

    frame = pd.DataFrame(frame).T if along_columns(asked.time_axis) else pd.DataFrame(frame)
    if frame.empty:
        raise InputError("The table is empty. It needs one row a sample and one column a channel.")
    is_wide = frame.shape[1] > WIDE and frame.columns.nlevels == 1
    return (_wide if is_wide else _narrow)(frame, asked.decimal, log)


def _narrow(frame: Any, decimal: str | None, log: Log) -> Table:
    import pandas as pd

    marks = find_decimal(frame.head(100).to_numpy(object).tolist(), decimal)
    labels = frame.columns
    header = [[_name(label) for label in labels.get_level_values(level)] for level in range(labels.nlevels)]
    if list(labels) == list(range(len(labels))):
        header = []
    columns = [
        Column(
            heading.name, _data(frame.iloc[:, index], heading.name, marks, log), heading.unit, heading.hint
        )
        for index, heading in enumerate(headings(header, len(labels)))
    ]
    index = frame.index
    if index.name is None and index.dtype.kind in "fiu":
        numbers = index.to_numpy(np.float64)
        has_time = any(kinds.names_time(column.name) or holds_stamps(column.data) for column in columns)
        steps = np.abs(np.diff(numbers))
        # Row numbers step evenly, or by 1 between the rows that were removed.
        counts_rows = (
            not (numbers % 1).any() and abs(numbers[0]) < 1e8 and (len(set(steps)) < 2 or steps.min() < 4)
        )
        if has_time or counts_rows:
            return Table(columns, index=numbers)
    levels = []
    for level, heading in enumerate(headings([[_name(name) for name in index.names]], index.nlevels)):
        values = pd.Series(index.get_level_values(level))
        name = heading.name or ("time" if values.dtype.kind in "fiu" and index.nlevels == 1 else "")
        levels.append(Column(name, _data(values, name, marks, log), heading.unit))
    return Table(levels + columns)


def load_parquet(file: IO[bytes], asked: Request, log: Log) -> Table:
    from pyarrow import parquet

    stored = parquet.ParquetFile(file)
    check_size(8 * stored.metadata.num_rows * stored.metadata.num_columns)
    return load(stored.read().to_pandas(), asked, log)
