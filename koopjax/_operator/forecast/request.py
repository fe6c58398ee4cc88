"""What a forecast was asked for: its horizon, its start and the inputs to come, checked."""

import math
import numbers
import re
from contextlib import suppress
from typing import Any, NamedTuple

import numpy as np

from ..._errors import InputError, check_whole
from ..._io.arrays import as_matrix
from ..._io.coerce import as_record
from ..._io.formats.frames import is_frame
from ..._io.record import Record
from ..._text import listing

MAX_STEPS = 100_000
"""The longest horizon. The time that a forecast takes grows in proportion to it."""
MAX_VALUES = 20_000_000
"""The most steps × channels. The result and its working arrays then take about 2 GB."""

# A filter has forgotten what came before this many readings, or has nothing more to learn from it.
_MOST_READINGS = 4096
_SECONDS_IN = {"ms": 1e-3, "s": 1.0, "min": 60.0, "h": 3600.0}
_DURATION = re.compile(r"\s*([-+]?(?:\d+\.?\d*|\.\d+)(?:[eE][-+]?\d{1,2})?)\s*(ms|s|min|h)?\s*")
# Steps that are fitted to rounded stamps differ slightly. Within this share they count as one step.
_STEP_TOLERANCE = 1e-3


class Start(NamedTuple):
    """The unbroken readings from which a forecast starts.

    Attributes:
        values: Rows × the record's channels, with the inputs last.
        time: The time of each row.
        first_row: Where the first of them stands among the record's rows, for the trend.
        rows: The record's rows that they are, or None for new readings.
        recorded_inputs: The inputs that the record holds for the rows after them.
        borrowed: How many of the last rows lie after the start that was asked for, to fill a first window.
    """

    values: np.ndarray
    time: np.ndarray
    first_row: float
    rows: slice | None
    recorded_inputs: np.ndarray
    borrowed: int = 0


def _parse_duration(name: str, text: str, record: Record) -> tuple[float, bool]:
    """Return the number in a text such as "150" or "5s", and whether it is in seconds."""
    found = _DURATION.fullmatch(text)
    if not found:
        raise InputError(f"{name} must be a number of rows, or a time such as 5s, not {text!r}.")
    if found[2] and record.dt is None:
        raise InputError(
            f"{name} is {text!r}, but the record's time step is unknown. Give a number of rows, or set dt."
        )
    return float(found[1]) * _SECONDS_IN.get(found[2], 1), bool(found[2])


def count_steps(steps: object, record: Record, name: str = "steps") -> int:
    """Return the horizon in rows, given as a number of rows or as a duration such as "5s"."""
    if isinstance(steps, str):
        amount, in_seconds = _parse_duration(name, steps, record)
        if in_seconds and record.dt is not None:
            rows = max(round(amount / record.dt), 1)
            if amount <= 0 or rows > MAX_STEPS:
                raise InputError(
                    f"{name} must be above 0 s and at most {MAX_STEPS:,} rows, which here is "
                    f"{MAX_STEPS * record.dt:.6g} s, not {steps!r}."
                )
            amount = rows
        steps = int(amount) if amount == int(amount) else amount
    count = check_whole(name, steps, 1, MAX_STEPS)
    channels = len(record.channels) - record.inputs
    if count * channels > MAX_VALUES:
        raise InputError(
            f"A forecast holds at most {MAX_VALUES:,} values, which for {channels:,} channels is "
            f"{MAX_VALUES // channels:,} steps, not {count:,}. Use fewer steps or channels."
        )
    return count


def _row_of(start: object, record: Record) -> int:
    """Return the row that an integer names, or the one nearest to a time."""
    count = len(record.values)
    if isinstance(start, str):
        amount, in_seconds = _parse_duration("start", start, record)
        start = amount if in_seconds or amount != int(amount) else int(amount)
    if isinstance(start, bool) or not isinstance(start, numbers.Real) or not math.isfinite(start):
        raise InputError(
            f"start must be a row (an integer), a time (a float, or text such as '12s'), or an array of new "
            f"readings, not {start!r}."
        )
    if isinstance(start, numbers.Integral):
        return check_whole("As a row, start", int(start), -count, count - 1) % count
    time = float(start)
    row = int(np.abs(record.time - time).argmin())
    if abs(record.time[row] - time) > (record.dt or 1.0):
        place = "in a gap of" if record.time[0] < time < record.time[-1] else "outside"
        raise InputError(
            f"The time {time:.10g} is {place} the record, which runs from {record.time[0]:.10g} to "
            f"{record.time[-1]:.10g}. The nearest reading is at {record.time[row]:.10g}. For a row, give an "
            "integer."
        )
    return row


def _inside(record: Record, row: int, delays: int) -> Start:
    segment = np.searchsorted(record.starts, row, side="right") - 1
    first = record.starts[segment]
    end = (*record.starts, len(record.values))[segment + 1]
    stop = max(row + 1, min(first + delays, end))
    rows = slice(max(first, stop - _MOST_READINGS), stop)
    later_inputs = record.values[row + 1 : end, len(record.channels) - record.inputs :]
    return Start(record.values[rows], record.time[rows], rows.start, rows, later_inputs, stop - row - 1)


def _columns_by_name(name: str, table: Any, wanted: tuple[str, ...]) -> np.ndarray:
    """Return these columns of a record or a DataFrame. Labels are ignored where the record had none."""
    is_record = isinstance(table, Record)
    labels = table.channels if is_record else [str(label) for label in table.columns]
    if set(wanted) <= set(labels):
        places = [labels.index(label) for label in wanted]
        chosen = table.values[:, places] if is_record else table[[table.columns[place] for place in places]]
        return as_matrix(np.asarray(chosen), name)[0]
    if len(labels) == len(wanted) and all(re.fullmatch(r"[xu]\d+", label) for label in wanted):
        return as_matrix(np.asarray(table.values if is_record else table), name)[0]
    missing = [label for label in wanted if label not in labels]
    raise InputError(f"{name} lacks {listing(missing)}. It needs the columns {listing(wanted)}.")


def _new_readings(start: Any, record: Record, delays: int) -> Start:
    step = record.dt or 1.0
    if is_frame(start):
        # Reading a table finds its clock, but refuses or drops what stands still, as a short one may.
        with suppress(InputError):
            cleaned = as_record(start)
            if set(record.channels) <= set(cleaned.channels):
                start = cleaned
    if isinstance(start, Record) or is_frame(start):
        values = _columns_by_name("start", start, record.channels)
    else:
        try:
            is_one_row = (
                np.shape(start) in ((len(record.channels),), record.shape) and len(record.channels) > 1
            )
        except ValueError:
            is_one_row = False
        values, _ = as_matrix(np.asarray(start)[None] if is_one_row else start, "start")
    if values.shape[1] != len(record.channels):
        with_inputs = ", with the inputs last" if record.inputs else ""
        raise InputError(
            f"start must be rows × the record's {len(record.channels):,} channels{with_inputs}, not "
            f"{len(values):,} × {values.shape[1]:,}."
        )

    time = step * np.arange(len(values))
    unbroken_from = 0
    if isinstance(start, Record):
        if start.dt and record.dt and abs(start.dt / record.dt - 1) > _STEP_TOLERANCE:
            raise InputError(
                f"start has a row every {start.dt:.6g} s, and the fit one every {record.dt:.6g} s. An "
                "operator holds for one time step only, so resample the readings."
            )
        time = start.time if start.dt else step * start.time
        unbroken_from = start.starts[-1]
    if len(values) - unbroken_from < delays:
        raise InputError(
            f"With {delays} delays, start needs at least {delays} unbroken rows, not "
            f"{len(values) - unbroken_from}."
        )
    rows = slice(max(unbroken_from, len(values) - _MOST_READINGS), None)
    nearest = int(np.abs(record.time - time[rows.start]).argmin())
    first_row = nearest + (time[rows.start] - record.time[nearest]) / step if isinstance(start, Record) else 0
    return Start(values[rows], time[rows], first_row, None, np.zeros((0, record.inputs)))


def resolve_start(start: Any, record: Record, delays: int) -> Start:
    """Return the readings up to the start, which by default is the record's last row."""
    if start is None:
        return _inside(record, len(record.values) - 1, delays)
    if getattr(start, "ndim", None) == 0:
        start = start.item()
    if isinstance(start, Record | list | tuple) or hasattr(start, "shape"):
        return _new_readings(start, record, delays)
    return _inside(record, _row_of(start, record), delays)


def read_inputs(path: str) -> Any:
    """Return a CSV file of future inputs as a DataFrame.

    `koopjax.read` would not do, since it leaves out the constant and 0/1 columns that inputs often are.
    """
    import pandas

    try:
        with open(path, encoding="utf-8-sig") as stream:
            return pandas.read_csv(stream, nrows=MAX_STEPS, skipinitialspace=True)
    except (OSError, ValueError) as error:
        cause = error.strerror if isinstance(error, OSError) else str(error).strip()
        raise InputError(
            f"The future inputs in {path} cannot be read: {cause}. Give a CSV file with a line of names."
        ) from error


def future_inputs(inputs: Any, record: Record, recorded: np.ndarray, steps: int) -> np.ndarray:
    """Return steps × inputs: the inputs on the rows to be forecast, as given or else as recorded."""
    names = record.channels[len(record.channels) - record.inputs :]
    if not names:
        if inputs is not None:
            raise InputError("This fit has no inputs. Leave them out, or name them when you fit.")
        return np.zeros((steps, 0))
    if inputs is None:
        if len(recorded) >= steps:
            return recorded[:steps]
        raise InputError(
            f"This fit has the inputs {listing(names)}, so a forecast needs their future values. Pass "
            f"inputs, as {steps:,} rows × {len(names)}; on the command line, give --future-inputs FILE."
        )
    if isinstance(inputs, Record) or is_frame(inputs):
        values = _columns_by_name("inputs", inputs, names)
    else:
        values, _ = as_matrix(inputs, "inputs")
    if len(values) < steps or values.shape[1] != len(names):
        raise InputError(
            f"inputs must have a row for each of the {steps:,} steps and a column for each of "
            f"{listing(names)}, not the shape {len(values):,} × {values.shape[1]:,}."
        )
    return values[:steps]
