"""A table put together from a file's named arrays: the signals, their time and their names."""

import re

import numpy as np

from ..._errors import InputError
from ..._text import listing
from .. import kinds
from ..options import choose_channels
from ..table import Column, Log, Table
from .containers import Variables
from .text.cells import kind_of
from .text.headers import Heading, headings

_OBVIOUS = 10  # times the size of the next array


class SeveralArrays(InputError):
    """The file holds several arrays, and none is the obvious one."""


def _leaf(name: str) -> str:
    return name.rpartition(".")[2]


def _is_time(name: str, array: np.ndarray) -> bool:
    return array.ndim == 1 and (array.dtype.kind in "Mm" or kinds.names_time(_leaf(name)))


def _ask(series: Variables, clocks: Variables) -> InputError:
    """List the arrays, those that vary and have a time vector first."""
    lengths = {len(clock) for name, clock in clocks.items() if _leaf(name).casefold() in ("t", "time")}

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
    if not matrices and len({len(pool[name]) for name in large}) == 1:
        return large
    if len(matrices) == 1 and all(len(pool[n]) in pool[matrices[0]].shape for n in large if n != matrices[0]):
        rivals = [n for n, a in pool.items() if a.ndim > 1 and max(a.shape) == max(pool[matrices[0]].shape)]
        if rivals == matrices:
            return matrices
    raise _ask(series, clocks)


def _clock_for(name: str, array: np.ndarray, clocks: Variables) -> str | None:
    """The time vector of matching length: one in the same struct, then the most plainly named."""
    owner = name.rpartition(".")[0]
    fitting = [key for key, clock in clocks.items() if len(clock) in array.shape]
    return min(fitting, key=lambda key: (key.rpartition(".")[0] != owner, len(_leaf(key))), default=None)


def _headings(name: str, width: int, variables: Variables, has_time: bool) -> list[Heading]:
    """Names from a text array of matching width, such as a list of names or the `txt` of xlsread."""
    lists: dict[str, list[list[str]]] = {}
    for key, array in variables.items():
        if array.dtype.kind in "USO" and array.ndim in (1, 2) and width > 1:
            rows = np.atleast_2d(array.T if array.shape[-1] != width and array.shape[0] == width else array)[
                :8
            ]
            texts = [
                [(c.decode(errors="replace") if isinstance(c, bytes) else str(c)).strip() for c in row]
                for row in rows
            ]
            if has_time and len(texts[0]) == width + 1 and kinds.names_time(texts[0][0]):
                texts = [row[1:] for row in texts]
            texts = [row for row in texts if len(row) == width and any(kind_of(c) == "text" for c in row)]
            if texts:
                lists[key] = texts
    units = next((lists.pop(key)[0] for key in list(lists) if "unit" in key.casefold()), [""] * width)
    ranked = [
        key
        for word in ("name", "label|header|col|chan|txt|text")
        for key in lists
        if re.search(word, key, re.I)
    ]
    if ranked:
        found = headings(lists[ranked[0]], width)
    else:
        is_plain = not name or re.fullmatch(r"arr_\d+", name)
        found = [Heading("" if is_plain else name if width == 1 else f"{name}_{i}") for i in range(width)]
    return [
        Heading(h.name, unit or h.unit or kinds.unit_in(h.name), h.hint)
        for h, unit in zip(found, units, strict=True)
    ]


def _stated_dt(variables: Variables) -> float | None:
    for name, array in variables.items():
        if array.size == 1 and array.dtype.kind in "fiu" and 0 < (value := float(array.item())) < np.inf:
            word = "".join(kinds.words(_leaf(name)))
            if re.fullmatch(
                r"(dt|ts|tstep|timestep|deltat|sampl(e|ing)(time|period|interval))(s|sec)?", word
            ):
                return value
            if re.fullmatch(
                r"(fs|fps|srate|(sample|sampling|frame|reporting)(rate|freq|frequency))(hz)?", word
            ):
                return 1 / value
    return None


def _column(heading: Heading, data: np.ndarray) -> Column:
    return Column(heading.name, data if data.dtype.kind in "bMm" else data.astype(np.float64), *heading[1:])


def _columns(name: str, matrix: np.ndarray, found: list[Heading], log: Log) -> list[Column]:
    if matrix.dtype.kind != "c":
        return [_column(heading, data) for heading, data in zip(found, matrix.T, strict=True)]
    log.notes.append(f"The complex {name!r} was split into magnitudes and angles.")
    return [
        column
        for heading, data in zip(found, matrix.T.astype(np.complex128), strict=True)
        for column in (
            Column(f"{heading.name} magnitude", np.abs(data), heading.unit),
            Column(f"{heading.name} angle", np.angle(data), "rad"),
        )
    ]


def assemble(variables: Variables, variable: str | None, log: Log) -> Table:
    arrays = {
        name: np.squeeze(a) for name, a in variables.items() if a.size > 1 and a.dtype.kind in "fiubcMm"
    }
    clocks = {name: a for name, a in arrays.items() if _is_time(name, a) and a.dtype.kind not in "bc"}
    series = {name: array for name, array in arrays.items() if name not in clocks}
    if not series:
        raise InputError(
            "The file holds no numeric array of samples. Save a time × channel matrix; MATLAB tables and "
            "timeseries objects need table2array or writetable first."
        )
    names = list(series)
    chosen = (
        _obvious(series, clocks)
        if variable is None
        else [names[i] for i in choose_channels(variable, names, "--variable")]
    )
    if len(series) > len(chosen) and variable is None:
        log.notes.append(f"Read {listing(chosen)}; --variable chooses among {listing(names)}.")
    clock = _clock_for(chosen[0], series[chosen[0]], clocks)
    rows = len(clocks[clock]) if clock else max(series[chosen[0]].shape)
    columns = []
    for name in chosen:
        array, what = series[name], repr(name) if name else "The array"
        if array.ndim > 2 or rows not in array.shape:
            raise InputError(
                f"{what} has shape {array.shape}, which is not a table of {rows:,} samples. Save it as "
                "time × channel, or choose arrays of one length with --variable."
            )
        if array.dtype.kind == "c" and (variable is None or not name):
            split = f", or give --variable {name} to have it split so" if name else ""
            raise InputError(f"{what} is complex. Save its magnitudes and angles as real columns{split}.")
        if len(array) != rows:
            array = array.T
            log.notes.append(f"{what} has its {array.shape[1]} channels in rows, and was transposed.")
        matrix = array.reshape(rows, -1)
        found = _headings(name, matrix.shape[1], variables if len(chosen) == 1 else {}, bool(clock))
        columns += _columns(name, matrix, found, log)
    time = _column(Heading(clock), clocks[clock]) if clock else None
    return Table(columns, time=time, dt=_stated_dt(variables))
