"""Records in which no modes can be sought, and the part of a replayed record that is worth fitting."""

from dataclasses import replace

import numpy as np

from .._errors import InputError
from .._io.record import Record
from .stretches import stretches

_ROUNDING = 1e-12  # of a channel's largest value: smaller bends are those of float64 arithmetic
_MOST_BENDS = 1 / 3  # of the rows; a channel that bends more often is no series of straight lines
_FEW_BENDS = 20  # a step bends twice, and ten steps could make five cycles at most

# Rows that one pass of a loop needs to be fitted by itself. A shorter loop is more likely one cycle of a
# synthetic waveform, which shows only as it repeats.
_SHORTEST_PASS = 150


def _bends(values: np.ndarray) -> int | None:
    """Return the number of rows at which a channel of exact straight lines bends, or None for any other.

    The bends must be few, or else all be steps of one size. A coarsely rounded oscillation is made of steps
    too, but those go both up and down.
    """
    tolerance = _ROUNDING * np.abs(values).max()
    bends = int(np.sum(np.abs(np.diff(values, 2)) > tolerance))
    if bends > _MOST_BENDS * len(values):
        return None
    changes = np.diff(values)
    changes -= np.median(changes)
    return (
        bends
        if bends <= _FEW_BENDS or np.ptp(changes[np.abs(changes) > tolerance / 2]) <= tolerance
        else None
    )


def _is_broken_lines(segments: list[np.ndarray]) -> bool:
    """Return whether every channel is made of exact straight lines, and some channel of more than one."""
    is_broken = False
    for values in (column for segment in segments for column in segment.T):
        bends = _bends(values)
        if bends is None:
            return False
        is_broken |= bends > 0
    return is_broken


def check_record(record: Record, model: str) -> None:
    """Refuse a record in which no modes can be sought."""
    if record.dt is None:
        raise InputError("Frequencies need the time between rows. Give dt in seconds (--dt).")
    if record.inputs and model == "ringdown":
        raise InputError("The ringdown model is free motion, and takes no inputs. Choose the model 'auto'.")
    outputs = record.values[:, : len(record.channels) - record.inputs]
    segments = [outputs[stretch.rows] for stretch in stretches(record)]
    if not any(np.ptp(segment, axis=0).any() for segment in segments):
        raise InputError("Every channel is constant, so there is nothing to fit. Choose another window.")
    if _is_broken_lines(segments):
        raise InputError(
            "No oscillation can be fitted: every channel is made of exact straight lines, steps or spikes, "
            "as a set point or a counter is. Choose channels that hold measurements, or another window."
        )


def first_pass(record: Record) -> Record:
    """Return a replayed record up to the row at which it starts to repeat, and any other record whole."""
    lag = record.repeats_every
    if lag < _SHORTEST_PASS or record.has_runs:
        return record
    is_copy = (record.values[lag:] == record.values[:-lag]).all(axis=1)
    # A lead-in may rest at one value, which equals itself at any lag.
    moves = (record.values[lag:] != record.values[lag - 1 : -1]).any(axis=1)
    if not (is_copy & moves).any():
        return record
    stop = lag + int(np.argmax(is_copy & moves))
    starts = tuple(start for start in record.starts if start < stop)
    return replace(record, values=record.values[:stop], time=record.time[:stop], starts=starts, jitter=None)
