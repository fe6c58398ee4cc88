"""A table put together from a file's named arrays: the signals, their time and their names."""

import dataclasses

import numpy as np

from ..._errors import InputError
from ..._text import listing, one_line
from ..arrays import check_width
from ..channels.statuses import switch_warnings
from ..formats.containers import Variables
from ..formats.text.headers import Heading
from ..options import Request, choose_channels, named_by
from ..table import WIDE, Block, Column, Log, Table, notable
from .companions import as_column, clock_for, find_clocks, sample_labels, text_vectors
from .labels import headings_of, leaf, plain_names, stated_steps
from .orientation import time_first

_OBVIOUS = 10  # times the size of the next array


class SeveralArrays(InputError):
    """The file holds several arrays, and none is the obvious one."""


def _ask(series: Variables, clocks: Variables) -> InputError:
    """List the arrays, those that vary and have a time vector first."""
    lengths = {len(clock) for name, clock in clocks.items() if leaf(name).casefold() in ("t", "time")}

    def rank(name: str) -> tuple[bool, bool, bool]:
        array = series[name]
        return lengths.isdisjoint(array.shape), bool((array == array.flat[0]).all()), array.ndim == 1

    names = sorted(series, key=rank)
    shown = ", ".join(f"{name} ({' × '.join(map(str, series[name].shape))})" for name in names[:24])
    rest = f" and {len(names) - 24} more" if len(names) > 24 else ""
    return SeveralArrays(
        f"The file holds several arrays: {shown}{rest}. Choose with --variable NAME[,NAME...]."
    )


def _obvious(series: Variables, clocks: Variables) -> list[str]:
    lengths = {len(clock) for clock in clocks.values()}
    pool = {name: array for name, array in series.items() if lengths & set(array.shape)} or series
    largest = max(array.size for array in pool.values())
    large = [name for name, array in pool.items() if _OBVIOUS * array.size > largest]
    matrices = [name for name in large if pool[name].ndim > 1]
    sizes = {len(pool[name]) for name in large}
    if not matrices and (len(sizes) == 1 or sizes <= lengths):
        return large
    if len(matrices) == 1 and all(len(pool[n]) in pool[matrices[0]].shape for n in large if n != matrices[0]):
        rivals = [n for n, a in pool.items() if a.ndim > 1 and max(a.shape) == max(pool[matrices[0]].shape)]
        if rivals == matrices:
            return matrices
    raise _ask(series, clocks)


def _columns(name: str, matrix: np.ndarray, found: list[Heading], log: Log) -> list[Column]:
    if matrix.dtype.kind != "c":
        return [as_column(heading, data) for heading, data in zip(found, matrix.T, strict=True)]
    log.notes.append(f"The complex {name!r} was split into magnitudes and angles.")
    return [
        column
        for heading, data in zip(found, matrix.T.astype(np.complex128), strict=True)
        for column in (
            Column(f"{heading.name} magnitude", np.abs(data), heading.unit),
            Column(f"{heading.name} angle", np.angle(data), "rad"),
        )
    ]


def _as_block(parts: Variables) -> Table:
    """The widest array first, so that a grid fills the first columns, and vectors such as inputs after it."""
    names: list[str] = []
    order, apart = sorted(parts, key=lambda name: -parts[name].size), {}
    matrices = [parts[name].reshape(len(parts[name]), -1) for name in order]
    for name, matrix in zip(order, matrices, strict=True):
        if matrix.dtype.kind not in "fiub":
            raise InputError(f"{name!r} holds values of type {matrix.dtype}. A table this wide must be real.")
        own = plain_names(name, matrix.shape[1])
        for place in notable(len(own)) if parts[name].ndim < 3 else ():
            apart[len(names) + place] = as_column(Heading(own[place]), matrix[:, place])
        names += own
    values = np.hstack(matrices) if len(matrices) > 1 else matrices[0]
    grid = parts[order[0]].shape[1:]
    return Table(list(apart.values()), block=Block(values, names, apart, grid if len(grid) > 1 else ()))


def _table(chosen: Variables, clock: Column | None, variables: Variables, asked: Request, log: Log) -> Table:
    """The arrays of one device. `variables` may hold their names."""
    rows = len(clock.data) if clock else next((a.size for a in chosen.values() if a.size in a.shape), None)
    parts = {}
    for name, array in chosen.items():
        what = repr(name) if name else "The array"
        if array.dtype.kind == "c" and (asked.variable is None or not name):
            split = f", or give --variable {name} to have it split so" if name else ""
            raise InputError(f"{what} is complex. Save its magnitudes and angles as real columns{split}.")
        parts[name] = time_first(what, array, rows, asked.time_axis, log)
        rows = len(parts[name])
    width = sum(part[0].size for part in parts.values())
    check_width(width, "give --time-axis")
    if width > WIDE or any(part.ndim > 2 for part in parts.values()):
        return dataclasses.replace(_as_block(parts), time=clock)
    columns = []
    for name, part in parts.items():
        matrix = part.reshape(len(part), -1)
        columns += _columns(name, matrix, headings_of(name, matrix.shape[1], variables, bool(clock)), log)
    return Table(columns, time=clock)


def _chosen(series: Variables, clocks: Variables, asked: Request, log: Log) -> list[str]:
    names = list(series)
    # An input or the runs' labels may be a vector beside the matrix of states.
    beside = [names[i] for option in (asked.inputs, asked.runs) for i in named_by(option, names)]
    if asked.variable is not None:
        chosen = [names[i] for i in choose_channels(asked.variable, names, "--variable")]
    else:
        chosen = _obvious({name: a for name, a in series.items() if name not in beside} or series, clocks)
    fitting = [
        name for name in names if series[name].ndim == 1 and len(series[name]) in series[chosen[0]].shape
    ]
    beside += sample_labels({name: series[name] for name in fitting}, clocks, asked)
    idle = [name for name in fitting if name not in chosen + beside and np.isin(series[name], (0, 1)).all()]
    if asked.variable is None and (rest := [name for name in names if name not in chosen + beside]):
        log.notes.append(f"Read {listing(chosen)}; --variable chooses among {listing(names)}.")
        length = max(series[chosen[0]].shape)
        log.dropped |= {one_line(n): "another array (--variable)" for n in rest if length in series[n].shape}
        log.warnings += switch_warnings([name for name in idle if len(np.unique(series[name])) > 1])
    return list(dict.fromkeys(chosen + beside))


def assemble(variables: Variables, asked: Request, log: Log) -> Table:
    arrays = {
        name: np.squeeze(a) for name, a in variables.items() if a.size > 1 and a.dtype.kind in "fiubcMm"
    }
    texts = text_vectors(variables)
    clocks = find_clocks({name: array for name, array in (arrays | texts).items() if array.ndim == 1}, asked)
    series = {name: array for name, array in arrays.items() if name not in clocks}
    if not series:
        raise InputError(
            "The file holds no numeric array of samples. Save a time × channel matrix; MATLAB tables and "
            "timeseries objects need table2array or writetable first."
        )
    chosen = _chosen(series, clocks, asked, log)
    devices: dict[str | None, Variables] = {}
    for name in chosen:
        clock = clock_for(name, series[name], clocks, asked, log)
        if devices and not (clock and None not in devices and asked.time is None):
            clock = next(iter(devices))
        twin = next(
            (key for key in devices if key and clock and np.array_equal(clocks[key], clocks[clock])), clock
        )
        devices.setdefault(twin, {})[name] = variables[name]
    labels = variables if sum(series[name].ndim > 1 for name in chosen) == 1 else {}
    first, *peers = (
        _table(own, as_column(Heading(clock), clocks[clock]) if clock else None, labels, asked, log)
        for clock, own in devices.items()
    )
    words = {
        name: cells for name, cells in texts.items() if name not in clocks and len(cells) == first.length
    }
    if labels and first.length in (len(first.columns), len(first.columns) + 1):
        words = {}  # they may be the columns' units
    first.columns += [Column(name, cells) for name, cells in words.items()]
    if peers and any(table.block for table in (first, *peers)):
        raise InputError(
            "The arrays have different times, and are too wide to align. Choose one with --variable."
        )
    return dataclasses.replace(first, steps=stated_steps(variables), peers=peers)
