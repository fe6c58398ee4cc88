"""Find what a file stores beside its signals: time vectors, labels, the columns' names, and a rate."""

import re

import numpy as np

from ..._text import listing
from .. import kinds
from ..cells import CellKind, holds_stamps, kind_of
from ..channels.screening import is_status
from ..formats.text.headers import Heading, parse_headings
from ..options import ReadOptions, named_by
from ..patterns import is_whole
from ..table import Arrays, Column, Log
from ..timing import candidates
from ..timing.subseconds import names_fraction

# A header that is stored as an array of text has at most this many rows.
_MAX_HEADER_ROWS = 8
# An array of text holds the columns' names if its own name matches one of these. The first is preferred.
_NAME_LIST_PATTERNS = ("name", "label|header|col|chan|txt|text")


def field_name(name: str) -> str:
    """Return the last part of a dotted name."""
    return name.rpartition(".")[2]


def _struct_name(name: str) -> str:
    return name.rpartition(".")[0]


def _text_of(cell: object) -> str:
    return (cell.decode(errors="replace") if isinstance(cell, bytes) else str(cell)).strip()


def as_column(heading: Heading, data: np.ndarray) -> Column:
    """Return a stored vector as a column, with numbers of any type as float64."""
    if data.dtype.kind not in "bMmO":
        data = data.astype(np.float64)
    return Column(heading.name, data, heading.unit, heading.hint)


def _numeric_clocks(vectors: Arrays) -> Arrays:
    """Return the numeric vectors that are times. A name such as "T" or "t2" needs values that bear it out."""
    found: Arrays = {}
    # Of the vectors of one struct and one length that are named for time, only the best is a clock.
    rivals: dict[tuple[str, int], dict[Column, str]] = {}
    for name, array in vectors.items():
        field = field_name(name)
        if array.dtype.kind not in "fiu" or not (kinds.mentions_time(field) or kinds.names_time(field)):
            continue
        column = as_column(Heading(field), array)
        if names_fraction(field) and (np.diff(column.data) < 0).any() and len(vectors) > 1:
            continue
        is_constant = not candidates.count_changes(column.data)
        if kinds.names_time_plainly(field) and (is_constant or candidates.choose_time_column([column])):
            found[name] = array
        if kinds.names_time(field):
            rivals.setdefault((_struct_name(name), len(array)), {})[column] = name
        elif "T" not in field.replace("Time", "") and candidates.rises_evenly(column):
            found[name] = array
    for names in rivals.values():
        if best := candidates.best_named(list(names)):
            found[names[best]] = vectors[names[best]]
    return found


def find_clocks(vectors: Arrays, options: ReadOptions) -> Arrays:
    """Return the vectors that are times."""
    names = list(vectors)
    signals = candidates.requested_signals(names, options)
    unclaimed = {name: array for name, array in vectors.items() if name not in signals}
    dates = {
        name: array for name, array in unclaimed.items() if array.dtype.kind in "MmO" and holds_stamps(array)
    }
    given = {names[index]: vectors[names[index]] for index in named_by(options.time, names)}
    found = dates | _numeric_clocks(unclaimed) | given
    return {name: found[name] for name in names if name in found}


def clock_for(name: str, array: np.ndarray, clocks: Arrays, options: ReadOptions, log: Log) -> str | None:
    """Return the name of an array's time vector, or None if none has a matching length.

    It is the one asked for, or else the one in the same struct, or with the same tag ("t2" for "y2").
    """
    fitting = [clock for clock, times in clocks.items() if len(times) in array.shape]
    if not fitting:
        return None
    if given := named_by(options.time, fitting):
        return fitting[given[0]]
    field = field_name(name).casefold()

    def distance(clock: str) -> tuple[int, bool, bool]:
        struct = _struct_name(clock)
        kinship = len(struct) if name.startswith(f"{struct}.") else -bool(struct)
        tag = kinds.clock_tag(field_name(clock))
        shares_tag = bool(tag) and (field.endswith(tag) or field.startswith(tag))
        return -kinship, not shares_tag, bool(tag)

    best, *others = sorted(fitting, key=lambda clock: (distance(clock), len(field_name(clock))))
    tied = [
        clock for clock in others if distance(clock) == distance(best) and kinds.clock_tag(field_name(clock))
    ]
    if differing := [clock for clock in tied if not np.array_equal(clocks[clock], clocks[best])]:
        log.warnings.append(
            f"The stamps of {listing(differing, 3)} differ from those of {best!r}, which were used, as no "
            "name says whose they are. Check that each row is one instant; --time chooses."
        )
    return best or None


def text_vectors(arrays: Arrays) -> Arrays:
    """Return the vectors of text that may hold a stamp or a label for each sample.

    Labels recur, whereas a list of names has no two alike.
    """
    found = {}
    for name, array in arrays.items():
        if array.dtype.kind in "USO" and array.size > 2 and array.size in array.shape:
            texts = np.array([_text_of(cell) for cell in array.flat], dtype=object)
            if 2 * len(set(texts)) <= len(texts) or holds_stamps(texts):
                found[name] = texts
    return found


def sample_labels(vectors: Arrays, clocks: Arrays, options: ReadOptions) -> list[str]:
    """Return the names of the numeric vectors that give each sample's run, status or part of a second."""
    has_whole_seconds = any(clock.dtype.kind in "fiu" and is_whole(clock) for clock in clocks.values())

    def is_label(field: str, array: np.ndarray) -> bool:
        if (options.runs is None and kinds.names_run(field)) or (has_whole_seconds and names_fraction(field)):
            return True
        return array.dtype.kind in "fiu" and is_status(as_column(Heading(field), array))

    return [name for name, array in vectors.items() if is_label(field_name(name), array)]


def _header_rows(array: np.ndarray, width: int, has_time: bool) -> list[list[str]]:
    """Return the rows of a text array that could stand over `width` columns, without a name for the time."""
    runs_downward = array.shape[-1] != width and array.shape[0] in (width, width + 1)
    cells = np.atleast_2d(array.T if runs_downward else array)[:_MAX_HEADER_ROWS]
    if cells.shape[1] not in (width, width + 1):
        return []
    rows = [[_text_of(cell) for cell in row] for row in cells]
    if has_time and len(rows[0]) == width + 1 and kinds.names_time(rows[0][0]):
        rows = [row[1:] for row in rows]
    return [row for row in rows if len(row) == width and CellKind.TEXT in map(kind_of, row)]


def default_names(name: str, width: int) -> list[str]:
    """Return names for the columns of an array that has none: "speed_0", "speed_1" and so on."""
    if not name or re.fullmatch(r"arr_\d+", name):
        return [""] * width
    return [name] if width == 1 else [f"{name}_{index}" for index in range(width)]


def matrix_headings(name: str, width: int, arrays: Arrays, has_time: bool) -> list[Heading]:
    """Return a matrix's headings, from text arrays of its width: a list of names, or the `txt` of xlsread."""
    headers = {}
    for key, array in arrays.items():
        may_be_header = width > 1 and array.dtype.kind in "USO" and array.ndim in (1, 2) and array.size
        if may_be_header and (rows := _header_rows(array, width, has_time)):
            headers[key] = rows
    unit_key = next((key for key in headers if "unit" in key.casefold()), None)
    units = [""] * width if unit_key is None else headers.pop(unit_key)[0]
    name_keys = [key for pattern in _NAME_LIST_PATTERNS for key in headers if re.search(pattern, key, re.I)]
    if name_keys:
        headings = parse_headings(headers[name_keys[0]], width)
    else:
        headings = list(map(Heading, default_names(name, width)))
    return [
        heading._replace(unit=unit or heading.unit or kinds.unit_in(heading.name))
        for heading, unit in zip(headings, units, strict=True)
    ]


def stated_steps(arrays: Arrays) -> dict[str, float]:
    """Return each step in seconds that a single number such as `dt` or `fs` gives, by its name."""
    steps = {}
    for name, array in arrays.items():
        if (
            array.size != 1
            or array.dtype.kind not in "fiu"
            or not 0 < (value := float(array.item())) < np.inf
        ):
            continue
        if kinds.names_rate(field_name(name)):
            steps[name] = 1 / value
        elif kinds.names_step(field_name(name)):
            steps[name] = value
    return steps
