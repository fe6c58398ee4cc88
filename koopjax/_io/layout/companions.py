"""The vectors that a file stores beside its signals: their time, and labels such as runs and statuses."""

import numpy as np

from ..._text import listing
from .. import kinds
from ..channels.statuses import is_status
from ..formats.containers import Variables
from ..formats.text.cells import holds_stamps
from ..formats.text.headers import Heading
from ..options import Request, named_by
from ..table import Column, Log, is_whole
from ..timing import candidates
from ..timing.subseconds import names_fraction
from .labels import leaf


def _owner(name: str) -> str:
    return name.rpartition(".")[0]


def as_column(heading: Heading, data: np.ndarray) -> Column:
    return Column(heading.name, data if data.dtype.kind in "bMmO" else data.astype(np.float64), *heading[1:])


def find_clocks(vectors: Variables, asked: Request) -> Variables:
    """The time vectors. A name such as "T" or "t2" counts only where the values bear it out."""
    names = list(vectors)
    if given := named_by(asked.time, names):
        return find_clocks(vectors, asked._replace(time=None)) | {names[i]: vectors[names[i]] for i in given}
    found: Variables = {}
    rivals: dict[tuple[str, int], dict[Column, str]] = {}
    signals = candidates.asked_as_signals(names, asked)
    for name, array in vectors.items():
        if name in signals:
            continue
        if array.dtype.kind in "MmO" and holds_stamps(array):
            found[name] = array
        if array.dtype.kind not in "fiu" or not (
            kinds.mentions_time(leaf(name)) or kinds.names_time(leaf(name))
        ):
            continue
        column = as_column(Heading(leaf(name)), array)
        if names_fraction(column.name) and (np.diff(column.data) < 0).any() and len(vectors) > 1:
            continue
        if kinds.names_time_plainly(column.name) and (
            not candidates.moves(column.data) or candidates.choose([column])
        ):
            found[name] = array
        if kinds.names_time(column.name):
            rivals.setdefault((_owner(name), len(array)), {})[column] = name
        elif "T" not in column.name.replace("Time", "") and candidates.rises_evenly(column):
            found[name] = array
    for columns in rivals.values():
        if best := candidates.by_name(list(columns)):
            found[columns[best]] = vectors[columns[best]]
    return found


def clock_for(name: str, array: np.ndarray, clocks: Variables, asked: Request, log: Log) -> str | None:
    """The time vector of matching length: the one asked for, or that of the same struct or suffix."""
    fitting = [key for key, clock in clocks.items() if len(clock) in array.shape]
    if given := named_by(asked.time, fitting):
        return fitting[given[0]]

    def rank(key: str) -> tuple[int, bool, bool, int]:
        shared = len(_owner(key)) if name.startswith(f"{_owner(key)}.") else -bool(_owner(key))
        mark = kinds.beside_time(leaf(key))
        is_own = bool(mark) and (
            leaf(name).casefold().endswith(mark) or leaf(name).casefold().startswith(mark)
        )
        return -shared, not is_own, bool(mark), len(leaf(key))

    best, *rivals = sorted(fitting, key=rank) or [""]
    tied = [key for key in rivals if rank(key)[:3] == rank(best)[:3] and kinds.beside_time(leaf(key))]
    if apart := [key for key in tied if not np.array_equal(clocks[key], clocks[best])]:
        log.warnings.append(
            f"The stamps of {listing(apart, 3)} differ from those of {best!r}, which were used, as no name "
            "says whose they are. Check that each row is one instant; --time chooses."
        )
    return best or None


def text_vectors(variables: Variables) -> Variables:
    """Those that may hold a stamp or a label for each sample. A list of names has no two alike."""
    found = {}
    for name, array in variables.items():
        if array.dtype.kind in "USO" and array.size > 2 and array.size in array.shape:
            cells = (c.decode(errors="replace") if isinstance(c, bytes) else str(c) for c in array.flat)
            texts = np.array([cell.strip() for cell in cells], dtype=object)
            if 2 * len(set(texts)) <= len(texts) or holds_stamps(texts):
                found[name] = texts
    return found


def sample_labels(vectors: Variables, clocks: Variables, asked: Request) -> list[str]:
    """The numeric vectors that say something of each sample: its run, its status or its part of a second."""
    ticks = any(clock.dtype.kind in "fiu" and is_whole(clock) for clock in clocks.values())
    return [
        name
        for name, array in vectors.items()
        if (asked.runs is None and kinds.names_run(leaf(name)))
        or (ticks and names_fraction(leaf(name)))
        or (array.dtype.kind in "fiu" and is_status(as_column(Heading(leaf(name)), array)))
    ]
