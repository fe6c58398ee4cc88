"""Build a record from a grid or a very wide table, by operations on the whole matrix.

The steps are those of `columns`, less the ones that need each column's name. A grid keeps every cell, even
a constant or an empty one, so that it keeps its shape.
"""

import dataclasses
import math
from collections.abc import Iterator

import numpy as np

from ..._errors import InputError
from ..._text import listing
from ..options import ReadOptions
from ..record import Record
from ..table import Block, Column, Log, counted
from ..timing.timeline import Timeline
from . import angles, missing, screening
from .selection import distinct_names, no_channel_left_error, requested_positions

# The matrix is worked on in slabs of about this many values, which bounds the size of temporary arrays.
_SLAB_VALUES = 2**20


def _slabs(values: np.ndarray) -> Iterator[tuple[int, np.ndarray]]:
    """Yield views of successive groups of columns, each with the position of its first column."""
    width = max(_SLAB_VALUES // len(values), 1)
    for start in range(0, values.shape[1], width):
        yield start, values[:, start : start + width]


def _gather(source: np.ndarray, rows: np.ndarray, positions: np.ndarray) -> np.ndarray:
    """Return a float64 copy of these rows and columns."""
    values = np.empty((len(rows), len(positions)))
    for start, slab in _slabs(values):
        wanted = positions[start : start + slab.shape[1]]
        are_adjacent = (np.diff(wanted) == 1).all()
        slab[:] = (source[:, wanted[0] : wanted[-1] + 1] if are_adjacent else source[:, wanted])[rows]
    return values


def _mark_missing(values: np.ndarray, log: Log) -> np.ndarray:
    """Replace infinities and fillers by NaN in place, and return each column's count of missing values."""
    counts = np.zeros(values.shape[1], int)
    fillers = 0
    for start, slab in _slabs(values):
        # A NaN fails this test too.
        if not -missing.SMALLEST_FILLER < slab.min() <= slab.max() < missing.SMALLEST_FILLER:
            is_filler = missing.filler_mask(slab)
            slab[is_filler] = np.nan
            fillers += int(is_filler.sum())
            counts[start : start + slab.shape[1]] = np.isnan(slab).sum(axis=0)
    if fillers:
        log.notes.append(f"Took {counted(fillers, 'infinite or filler value')} such as -9999 as missing.")
    return counts


def _too_sparse(values: np.ndarray, missing_counts: np.ndarray) -> list[int]:
    """Return the columns to give up so that the complete rows are at least half of the best column's."""
    if not missing_counts.any():
        return []
    incomplete = np.flatnonzero(missing_counts)
    best_first = incomplete[np.argsort(missing_counts[incomplete], kind="stable")]
    rows_lost = np.logical_or.accumulate(np.isnan(values)[:, best_first], axis=1).sum(axis=0)
    most_rows = max(len(values) - missing_counts.min(), 1)
    return best_first[2 * (len(values) - rows_lost) < most_rows].tolist()


def _find_redundant(values: np.ndarray, names: list[str]) -> dict[int, str]:
    """Return the reason, by position, for each constant column and each exact copy of an earlier one.

    Each column is hashed as a randomly weighted sum of its bits. Those with equal hashes are then compared.
    """
    weights = np.random.default_rng(0).integers(2**63, size=(len(values), 1), dtype=np.uint64) | np.uint64(1)
    hashes = []
    for _, slab in _slabs(values):
        bits = (slab + 0.0).view(np.uint64)
        # Round numbers differ only in their high bits, which a product would lose.
        hashes.append(((bits ^ (bits >> np.uint64(32))) * weights).sum(axis=0))
    _, first_with_hash, group = np.unique(np.concatenate(hashes), return_index=True, return_inverse=True)
    twin = first_with_hash[group]
    copies = np.flatnonzero(twin != np.arange(len(twin)))
    if len(copies):
        for row in values:
            copies = copies[row[copies] == row[twin[copies]]]
    reasons = {position: f"a duplicate of {names[twin[position]]!r}" for position in copies.tolist()}
    return reasons | dict.fromkeys(np.flatnonzero(np.ptp(values, axis=0) == 0).tolist(), "constant")


def _unwrap(values: np.ndarray, names: list[str], opens_segment: np.ndarray, log: Log) -> None:
    """Unwrap, in place, the columns that wrap as angles do."""
    candidates = [start + np.flatnonzero(angles.may_wrap(slab)) for start, slab in _slabs(values)]
    positions = np.concatenate(candidates)
    columns = [Column(names[position], values[:, position]) for position in positions]
    angles.unwrap(columns, opens_segment, log)
    for position, column in zip(positions, columns, strict=True):
        values[:, position] = column.data


def _drop(
    values: np.ndarray, names: list[str], reasons: dict[int, str], input_count: int, log: Log
) -> tuple[np.ndarray, list[str]]:
    """Return the values and the names without the columns that have a reason to be left out."""
    dropped = {names[position]: reason for position, reason in reasons.items()}
    if len(dropped) == len(names) - input_count:
        raise no_channel_left_error(dropped)
    if not dropped:
        return values, names
    log.dropped |= dropped
    return np.delete(values, list(reasons), axis=1), [name for name in names if name not in dropped]


def _screen_edges(
    examined: dict[int, Column], inputs: list[int], were_named: bool, log: Log
) -> dict[int, Column]:
    """Return, by position, those of the columns examined one by one that are left out."""
    for position, column in examined.items():
        reason = screening.why_unusable(column) or ("" if were_named else screening.why_not_a_signal(column))
        if reason and position not in inputs:
            log.dropped[column.name] = reason
    return {
        position: examined[position]
        for position in sorted(examined)
        if examined[position].name in log.dropped
    }


def _missing_rows(values: np.ndarray, names: list[str]) -> dict[str, np.ndarray]:
    """Return one mask of all the incomplete rows, under the name of the first column that lacks a value."""
    is_incomplete = np.isnan(values).any(axis=1)
    if not is_incomplete.any():
        return {}
    return {names[int(np.isnan(values[is_incomplete.argmax()]).argmax())]: is_incomplete}


def record_from_block(
    block: Block, taken: list[Column], timeline: Timeline, options: ReadOptions, log: Log
) -> Record:
    """Return the record of a block. `taken` are those of its columns that hold the time and the runs."""
    if options.reference is not None:
        raise InputError("--reference does not apply to a grid or a table this wide. Subtract it first.")
    # From here on, positions count only the columns that are not taken.
    taken_positions = [position for position, column in block.column_at.items() if column in taken]
    in_block = np.delete(np.arange(len(block.names)), taken_positions)
    all_names = distinct_names([block.names[at] for at in in_block] if taken else block.names, log)
    examined = {}
    for at, column in block.column_at.items():
        if column not in taken:
            position = int(np.searchsorted(in_block, at))
            examined[position] = dataclasses.replace(
                column, name=all_names[position], data=column.data[timeline.rows]
            )

    were_named = options.channels is not None
    states, inputs = requested_positions(all_names, options, log)
    left_out = _screen_edges(examined, inputs, were_named, log)
    if left_out:
        states = [position for position in states if position not in left_out]
    if not states:
        raise no_channel_left_error(log.dropped)
    is_whole_grid = not were_named and states[-1] + 1 == len(states) == math.prod(block.shape)
    shape = block.shape if is_whole_grid else ()
    names = [all_names[position] for position in states + inputs]
    values = _gather(block.values, timeline.rows, in_block[states + inputs])

    missing_counts = _mark_missing(values, log)
    sparse = _too_sparse(values[:, : len(states)], missing_counts[: len(states)])
    if sparse:
        fate = "hold 0 throughout, which keeps the grid whole" if shape else "were left out"
        log.warnings.append(f"{listing([names[at] for at in sparse], 3)} lack too many values, and {fate}.")
    if shape and len(sparse) < len(states):
        values[:, sparse] = 0.0
    else:
        values, names = _drop(values, names, dict.fromkeys(sparse, "missing too often"), len(inputs), log)
    is_missing = _missing_rows(values, names) if missing_counts.any() else {}
    keep, opens_segment = missing.complete_rows(is_missing, timeline.linked, log)
    if not keep.all():
        values = values[keep]

    if not shape:
        _unwrap(values, names, opens_segment, log)
        redundant = {} if were_named else _find_redundant(values[:, : len(names) - len(inputs)], names)
        values, names = _drop(values, names, redundant, len(inputs), log)
    return Record(
        values=values,
        dt=timeline.dt,
        channels=tuple(names),
        units=("",) * len(names),
        time=timeline.time[keep],
        jitter=None if timeline.jitter is None else timeline.jitter[keep],
        starts=tuple(np.flatnonzero(opens_segment).tolist()),
        columns=tuple(all_names),
        shape=shape,
        inputs=len(inputs),
        switches=screening.collect_switches(list(left_out.values()), keep, log),
    )
