"""pandas DataFrames, and Parquet through them."""

import re
from numbers import Real
from typing import IO, Any

import numpy as np

from ..._errors import InputError
from .. import kinds
from ..table import Column, Log, Table, check_size
from ..timing.dates import holds_stamps
from .text.cells import Decimal, find_decimal, typed
from .text.headers import headings, text_of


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


def load(frame: Any, decimal: str | None, log: Log) -> Table:
    import pandas as pd

    frame = pd.DataFrame(frame)
    if frame.empty:
        raise InputError("The table is empty. It needs one row a sample and one column a channel.")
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
        has_time = any(kinds.names_time(column.name) or holds_stamps(column) for column in columns)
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


def load_parquet(file: IO[bytes], decimal: str | None, log: Log) -> Table:
    from pyarrow import parquet

    stored = parquet.ParquetFile(file)
    check_size(8 * stored.metadata.num_rows * stored.metadata.num_columns)
    return load(stored.read().to_pandas(), decimal, log)
