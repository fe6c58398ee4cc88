"""Build a table from a file's named arrays: choose the signals, and give them their time and their names."""

import dataclasses

import numpy as np

from ..._errors import InputError
from ..._text import listing, one_line
from ..channels.screening import switch_warnings
from ..formats.text.headers import Heading
from ..limits import WIDE_COLUMNS, check_width
from ..options import ReadOptions, choose_channels, named_by
from ..table import Arrays, Block, Column, Log, NamedArrays, Table, edge_positions
from . import companions
from .companions import as_column
from .orientation import time_first

# An array is the obvious one if it is this many times the size of the next.
_OBVIOUS_RATIO = 10
# About as many arrays as a message can list and still be read.
_ARRAYS_SHOWN = 24


class SeveralArraysError(InputError):
    """The file holds several arrays, and none is the obvious one."""


def _several_arrays_error(signals: Arrays, clocks: Arrays) -> SeveralArraysError:
    """Return an error that lists the arrays, starting with matrices that vary and have a time vector."""
    lengths = {
        len(clock)
        for name, clock in clocks.items()
        if companions.field_name(name).casefold() in ("t", "time")
    }

    def rank(name: str) -> tuple[bool, bool, bool]:
        array = signals[name]
        return lengths.isdisjoint(array.shape), bool((array == array.flat[0]).all()), array.ndim == 1

    names = sorted(signals, key=rank)
    shown = ", ".join(
        f"{name} ({' × '.join(map(str, signals[name].shape))})" for name in names[:_ARRAYS_SHOWN]
    )
    rest = f" and {len(names) - _ARRAYS_SHOWN} more" if len(names) > _ARRAYS_SHOWN else ""
    return SeveralArraysError(
        f"The file holds several arrays: {shown}{rest}. Choose with --variable NAME[,NAME...]."
    )


def _obvious_arrays(signals: Arrays, clocks: Arrays) -> list[str]:
    """Return the names of the one large matrix, or of the vectors of equal length, or refuse to choose."""
    lengths = {len(clock) for clock in clocks.values()}
    timed = {name: array for name, array in signals.items() if lengths & set(array.shape)} or signals
    largest = max(array.size for array in timed.values())
    large = [name for name, array in timed.items() if _OBVIOUS_RATIO * array.size > largest]
    matrices = [name for name in large if timed[name].ndim > 1]
    vector_lengths = {len(timed[name]) for name in large if name not in matrices}
    if not matrices and (len(vector_lengths) == 1 or vector_lengths <= lengths):
        return large
    if len(matrices) == 1 and vector_lengths <= set(shape := timed[matrices[0]].shape):
        as_long = [name for name, array in timed.items() if array.ndim > 1 and max(array.shape) == max(shape)]
        if as_long == matrices:
            return matrices
    raise _several_arrays_error(signals, clocks)


def _choose_arrays(signals: Arrays, clocks: Arrays, options: ReadOptions, log: Log) -> list[str]:
    """Return the names of the arrays to read: the signals, and then the vectors that go with them."""
    names = list(signals)
    # An input or the runs' labels may be a vector beside the matrix of states.
    extras = [names[index] for option in (options.inputs, options.runs) for index in named_by(option, names)]
    if options.variable is not None:
        chosen = [names[index] for index in choose_channels(options.variable, names, "--variable")]
    else:
        unclaimed = {name: array for name, array in signals.items() if name not in extras}
        chosen = _obvious_arrays(unclaimed or signals, clocks)
    shape = signals[chosen[0]].shape
    vectors = {name: array for name, array in signals.items() if array.ndim == 1 and len(array) in shape}
    used = list(dict.fromkeys(chosen + extras + companions.sample_labels(vectors, clocks, options)))
    unused = [name for name in names if name not in used]
    if options.variable is None and unused:
        log.notes.append(f"Read {listing(chosen)}; --variable chooses among {listing(names)}.")
        as_long = [one_line(name) for name in unused if max(shape) in signals[name].shape]
        log.dropped |= dict.fromkeys(as_long, "another array (--variable)")
        switches = [
            name for name in unused if name in vectors and np.unique(vectors[name]).tolist() == [0, 1]
        ]
        log.warnings += switch_warnings(switches)
    return used


def _matrix_columns(name: str, matrix: np.ndarray, headings: list[Heading], log: Log) -> list[Column]:
    """Return a matrix as columns. A complex column becomes a magnitude and an angle."""
    if matrix.dtype.kind != "c":
        columns = [as_column(heading, data) for heading, data in zip(headings, matrix.T, strict=True)]
        columns[0].leads_matrix = len(columns) > 1
        return columns
    log.notes.append(f"The complex {name!r} was split into magnitudes and angles.")
    columns = []
    for heading, phasors in zip(headings, matrix.T.astype(np.complex128), strict=True):
        columns.append(Column(f"{heading.name} magnitude", np.abs(phasors), heading.unit))
        columns.append(Column(f"{heading.name} angle", np.angle(phasors), "rad"))
    return columns


def _as_block(arrays: Arrays) -> Table:
    """Return arrays with time first as one block. The widest leads, so a grid fills the first columns."""
    widest_first = sorted(arrays, key=lambda name: -arrays[name].size)
    matrices = [arrays[name].reshape(len(arrays[name]), -1) for name in widest_first]
    names: list[str] = []
    column_at = {}
    for name, matrix in zip(widest_first, matrices, strict=True):
        if matrix.dtype.kind not in "fiub":
            raise InputError(f"{name!r} holds values of type {matrix.dtype}. A table this wide must be real.")
        own_names = companions.default_names(name, matrix.shape[1])
        if arrays[name].ndim < 3:
            for position in edge_positions(len(own_names)):
                column_at[len(names) + position] = as_column(
                    Heading(own_names[position]), matrix[:, position]
                )
        names += own_names
    values = np.hstack(matrices) if len(matrices) > 1 else matrices[0]
    grid = arrays[widest_first[0]].shape[1:]
    return Table(
        list(column_at.values()), block=Block(values, names, column_at, grid if len(grid) > 1 else ())
    )


def _device_table(
    arrays: Arrays, clock: Column | None, descriptions: NamedArrays, options: ReadOptions, log: Log
) -> Table:
    """Return the table of the arrays that share a clock. `descriptions` may hold their names and units."""
    vector_lengths = (array.size for array in arrays.values() if array.size in array.shape)
    rows = len(clock.data) if clock else next(vector_lengths, None)
    oriented = {}
    for name, array in arrays.items():
        subject = repr(name) if name else "The array"
        if array.dtype.kind == "c" and (options.variable is None or not name):
            split = f", or give --variable {name} to have it split so" if name else ""
            raise InputError(f"{subject} is complex. Save its magnitudes and angles as real columns{split}.")
        oriented[name] = time_first(subject, array, rows, options.time_axis, log)
        rows = len(oriented[name])
    width = sum(array[0].size for array in oriented.values())
    check_width(width, "give --time-axis")
    if width > WIDE_COLUMNS or any(array.ndim > 2 for array in oriented.values()):
        return dataclasses.replace(_as_block(oriented), time=clock)
    columns = []
    for name, array in oriented.items():
        matrix = array.reshape(len(array), -1)
        headings = companions.matrix_headings(name, matrix.shape[1], descriptions.arrays, bool(clock))
        if unit := descriptions.units.get(name):
            headings = [heading._replace(unit=unit) for heading in headings]
        columns += _matrix_columns(name, matrix, headings, log)
    return Table(columns, time=clock)


def _group_by_clock(
    arrays: Arrays, clocks: Arrays, options: ReadOptions, log: Log
) -> dict[str | None, Arrays]:
    """Return the arrays under the name of their time vector. Equal time vectors count as one."""
    devices: dict[str | None, Arrays] = {}
    for name, array in arrays.items():
        clock = companions.clock_for(name, np.squeeze(array), clocks, options, log)
        may_have_own_clock = clock and None not in devices and options.time is None
        if devices and not may_have_own_clock:
            clock = next(iter(devices))
        equal = (
            other for other in devices if other and clock and np.array_equal(clocks[other], clocks[clock])
        )
        devices.setdefault(next(equal, clock), {})[name] = array
    return devices


def assemble_table(contents: NamedArrays, options: ReadOptions, log: Log) -> Table:
    """Return the table that a file's arrays form."""
    stored = contents.arrays
    numeric = {
        name: np.squeeze(array)
        for name, array in stored.items()
        if array.size > 1 and array.dtype.kind in "fiubcMm"
    }
    texts = companions.text_vectors(stored)
    vectors = {name: array for name, array in (numeric | texts).items() if array.ndim == 1}
    clocks = companions.find_clocks(vectors, options)
    signals = {name: array for name, array in numeric.items() if name not in clocks}
    if not signals:
        raise InputError(
            "The file holds no numeric array of samples. Save a time × channel matrix or a table; a MATLAB "
            "timeseries needs timeseries2timetable first."
        )
    chosen = _choose_arrays(signals, clocks, options, log)
    # With several matrices, nothing says which of them a list of names describes.
    has_one_matrix = sum(signals[name].ndim > 1 for name in chosen) == 1
    descriptions = contents if has_one_matrix else NamedArrays({}, contents.units)
    tables = []
    for clock, arrays in _group_by_clock(
        {name: stored[name] for name in chosen}, clocks, options, log
    ).items():
        time = as_column(Heading(clock, contents.units.get(clock, "")), clocks[clock]) if clock else None
        tables.append(_device_table(arrays, time, descriptions, options, log))
    first, *others = tables
    if others and any(table.block for table in tables):
        raise InputError(
            "The arrays have different times, and are too wide to align. Choose one with --variable."
        )
    # In a square table, text with an entry for each row may just as well be the columns' units.
    is_square = has_one_matrix and first.length in (len(first.columns), len(first.columns) + 1)
    if not is_square:
        labels = {
            name: text for name, text in texts.items() if name not in clocks and len(text) == first.length
        }
        first.columns += [Column(name, text) for name, text in labels.items()]
    return dataclasses.replace(first, stated_steps=companions.stated_steps(stored), other_devices=others)
