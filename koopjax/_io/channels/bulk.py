"""A grid or a very wide table to the channels of a record, by operations on the whole matrix."""

import dataclasses
import math
from collections.abc import Iterator

import numpy as np

from ..._errors import InputError
from ..._text import listing
from ..options import Request
from ..record import Record
from ..table import Block, Column, Log, counted
from ..timing.timeline import Timeline
from . import angles, gaps, screening, statuses
from .choice import refuse_none_left, wanted
from .names import distinct

_CELLS = 2**20  # values worked on at once, which bounds the temporaries


def _slabs(values: np.ndarray) -> Iterator[tuple[int, np.ndarray]]:
    size = max(_CELLS // len(values), 1)
    return ((start, values[:, start : start + size]) for start in range(0, values.shape[1], size))


def _gathered(source: np.ndarray, rows: np.ndarray, places: np.ndarray) -> np.ndarray:
    values = np.empty((len(rows), len(places)))
    for start, slab in _slabs(values):
        at = places[start : start + slab.shape[1]]
        slab[:] = (source[:, at[0] : at[-1] + 1] if (np.diff(at) == 1).all() else source[:, at])[rows]
    return values


def _mark_missing(values: np.ndarray, log: Log) -> np.ndarray:
    """Turn infinities and fillers into NaN in place, and count each column's missing values."""
    counts, filled = np.zeros(values.shape[1], int), 0
    for start, slab in _slabs(values):
        if not -999 < slab.min() <= slab.max() < 999:
            marks = gaps.fillers(slab)
            slab[marks], filled = np.nan, filled + int(marks.sum())
            counts[start : start + slab.shape[1]] = np.isnan(slab).sum(axis=0)
    if filled:
        log.notes.append(f"Took {counted(filled, 'infinite or filler value')} such as -9999 as missing.")
    return counts


def _too_sparse(values: np.ndarray, missing: np.ndarray) -> np.ndarray:
    """The columns to give up, worst first, so that half of the rows that any column has are complete."""
    holed = np.flatnonzero(missing)
    holed = holed[np.argsort(missing[holed], kind="stable")]
    lacking = np.logical_or.accumulate(np.isnan(values)[:, holed], axis=1).sum(axis=0)
    return holed[2 * (len(values) - lacking) < max(len(values) - missing.min(), 1)]


def _redundant(values: np.ndarray, names: list[str]) -> dict[int, str]:
    """Constant columns and exact copies. Equal columns have equal weighted sums of their bits."""
    weights = np.random.default_rng(0).integers(2**63, size=(len(values), 1), dtype=np.uint64) | np.uint64(1)
    bits = ((slab + 0.0).view(np.uint64) for _, slab in _slabs(values))
    sums = np.concatenate([((part ^ (part >> np.uint64(32))) * weights).sum(axis=0) for part in bits])
    _, first, group = np.unique(sums, return_index=True, return_inverse=True)
    twin = first[group]
    copies = np.flatnonzero(twin != np.arange(len(twin)))
    for row in values if len(copies) else ():
        copies = copies[row[copies] == row[twin[copies]]]
    reasons = {i: f"a duplicate of {names[twin[i]]!r}" for i in copies.tolist()}
    return reasons | dict.fromkeys(np.flatnonzero(np.ptp(values, axis=0) == 0).tolist(), "constant")


def _unwrap(values: np.ndarray, names: list[str], opens: np.ndarray, log: Log) -> None:
    places = np.concatenate([start + np.flatnonzero(angles.may_wrap(slab)) for start, slab in _slabs(values)])
    columns = [Column(names[i], values[:, i]) for i in places]
    angles.unwrap(columns, opens, log)
    for place, column in zip(places, columns, strict=True):
        values[:, place] = column.data


def _without(
    values: np.ndarray, names: list[str], reasons: dict[int, str], inputs: int, log: Log
) -> tuple[np.ndarray, list[str]]:
    lost = {names[i]: why for i, why in reasons.items()}
    if len(lost) == len(names) - inputs:
        raise refuse_none_left(lost)
    log.dropped |= lost
    if not lost:
        return values, names
    return np.delete(values, list(reasons), axis=1), [name for name in names if name not in lost]


def from_block(block: Block, taken: list[Column], line: Timeline, asked: Request, log: Log) -> Record:
    """`taken` are the columns that hold the time and the runs. A grid keeps every cell, to keep its shape."""
    if asked.reference is not None:
        raise InputError("--reference does not apply to a grid or a table this wide. Subtract it first.")
    others = np.delete(np.arange(len(block.names)), [i for i, c in block.apart.items() if c in taken])
    columns = distinct([block.names[i] for i in others] if taken else block.names, log)
    states, inputs = wanted(columns, asked, log)
    apart = {
        (at := int(np.searchsorted(others, i))): dataclasses.replace(
            c, name=columns[at], data=c.data[line.rows]
        )
        for i, c in block.apart.items()
        if c not in taken
    }
    is_free = asked.channels is None
    for at, column in apart.items():
        why = screening.unreadable(column) or (is_free and screening.not_a_signal(column))
        if why and at not in inputs:
            log.dropped[column.name] = why
    if unfit := {at for at, column in apart.items() if column.name in log.dropped}:
        states = [index for index in states if index not in unfit]
    if not states:
        raise refuse_none_left(log.dropped)
    shape = block.shape if is_free and states[-1] + 1 == len(states) == math.prod(block.shape) else ()
    names = [columns[i] for i in states + inputs]
    values = _gathered(block.values, line.rows, others[states + inputs])
    missing = _mark_missing(values, log)
    sparse = _too_sparse(values[:, : len(states)], missing[: len(states)]) if missing.any() else missing[:0]
    if len(sparse):
        fate = "hold 0 throughout, which keeps the grid whole" if shape else "were left out"
        log.warnings.append(f"{listing([names[i] for i in sparse], 3)} lack too many values, and {fate}.")
    if shape and len(sparse) < len(states):
        values[:, sparse] = 0.0
    else:
        values, names = _without(
            values, names, dict.fromkeys(sparse.tolist(), "missing too often"), len(inputs), log
        )
    holes = np.isnan(values).any(axis=1) if missing.any() else missing[:0]
    absent = {names[int(np.isnan(values[holes.argmax()]).argmax())]: holes} if holes.any() else {}
    rows, opens = gaps.complete_rows(absent, line.linked, log)
    values = values if rows.all() else values[rows]
    if not shape:
        _unwrap(values, names, opens, log)
        spare = _redundant(values[:, : len(names) - len(inputs)], names) if is_free else {}
        values, names = _without(values, names, spare, len(inputs), log)
    return Record(
        values=values,
        dt=line.dt,
        channels=tuple(names),
        units=("",) * len(names),
        time=line.time[rows],
        jitter=None if line.jitter is None else line.jitter[rows],
        starts=tuple(np.flatnonzero(opens).tolist()),
        columns=tuple(columns),
        shape=shape,
        inputs=len(inputs),
        switches=statuses.watch([apart[at] for at in sorted(unfit)], rows, log),
    )
