"""What a column's values suggest, whatever its name says: a counter, a label, a jump, several devices.

The thresholds here and in the other reading modules are judgements unless a comment says otherwise. Each
trades tolerance of untidy files against the risk of taking a measurement for something else.
"""

from collections.abc import Iterable

import numpy as np

from .table import Column, finite

# The first rows settle most questions, so that a long record is not scanned in full for each.
PROBE_ROWS = 2000
# The share of a counter's steps that must be equal. The rest allow for skips and wraps.
_MIN_COUNTER_AGREEMENT = 0.85
# A signal jumps where it moves this many times as far as it does in an average step.
_JUMP_FACTOR = 4
# A vote among this many signals is as good as one among hundreds, and quicker.
_MAX_VOTERS = 20
# Rows that are examined for devices that take turns.
_TURN_PROBE_ROWS = 5000
# Devices take turns if a row is this much closer to its device's last row than to its neighbour.
_SAME_DEVICE_RATIO = 0.2


def is_whole(values: np.ndarray) -> bool:
    """Return whether every value is a whole number or NaN."""
    # A measurement fails in its first few values, so those are tried first.
    parts = (values[:20], values[:PROBE_ROWS], values)
    return not any((np.floor(part) < part).any() for part in parts)


def number_labels(labels: np.ndarray) -> np.ndarray:
    """Return a number for each label, counting from 0 in the order in which the labels first appear."""
    if labels.dtype.kind == "O":
        numbers = {label: number for number, label in enumerate(dict.fromkeys(labels))}
        return np.fromiter(map(numbers.__getitem__, labels), int, len(labels))
    _, first_row, group = np.unique(labels, return_index=True, return_inverse=True)
    return np.argsort(np.argsort(first_row))[group]


def number_combinations(first: np.ndarray, second: np.ndarray) -> np.ndarray:
    """Return a number for each distinct pair of label numbers, as `number_labels` does for one label."""
    return number_labels(first * len(first) + second)


def counter_step(values: np.ndarray) -> float:
    """Return the step of whole numbers that count up with few skips or wraps, and otherwise 0."""
    if len(values) < 4 or not is_whole(values):
        return 0.0
    with np.errstate(invalid="ignore"):
        steps = np.diff(values)
    known_steps = finite(steps)
    step = np.median(known_steps) if len(known_steps) else 0
    return float(step) if step > 0 and np.mean(steps == step) >= _MIN_COUNTER_AGREEMENT else 0.0


def voting_signals(columns: Iterable[Column]) -> list[Column]:
    """Return the first few numeric columns that are not counters."""
    return [column for column in columns if column.is_numeric and not counter_step(column.data)][:_MAX_VOTERS]


def is_majority(votes: list[bool]) -> bool:
    """Return whether there are votes, and at least half of them are in favour."""
    return bool(votes) and 2 * sum(votes) >= len(votes)


def signals_jump(columns: Iterable[Column], rows: np.ndarray, is_marked: np.ndarray) -> bool:
    """Return whether, along `rows`, the signals move far more over the marked steps than over the rest."""
    votes = []
    for column in voting_signals(columns):
        with np.errstate(invalid="ignore"):
            moves = np.abs(np.diff(column.data[rows]))
        marked = finite(moves[is_marked])
        others = finite(moves[~is_marked])
        if len(marked) and len(others) and (marked.any() or others.any()):
            votes.append(bool(np.median(marked) > _JUMP_FACTOR * np.mean(others)))
    return is_majority(votes)


def count_interleaved(columns: Iterable[Column], rows: np.ndarray, time: np.ndarray) -> int:
    """Return how many devices take turns under each time stamp, or 0 if the rows are of one device.

    With n devices, a row resembles the one n rows before it, and not its neighbour.
    """
    rows = rows[:_TURN_PROBE_ROWS]
    devices = round(len(rows) / len(np.unique(time[:_TURN_PROBE_ROWS])))
    if not 1 < devices < len(rows) / 3:
        return 0
    votes = []
    for column in columns:
        if not column.is_numeric:
            continue
        data = column.data[rows]
        if not np.isfinite(data).all() or counter_step(data):
            continue
        to_neighbour = np.median(np.abs(np.diff(data)))
        to_same_device = np.median(np.abs(data[devices:] - data[:-devices]))
        # A smooth wave whose period is the stamps' step also comes back, but its second differences
        # are small. Fewer than four rows cannot draw a smooth wave.
        is_rough = devices < 4 or np.median(np.abs(np.diff(data, 2))) > 0.5 * to_neighbour
        if to_neighbour:
            votes.append(bool(to_same_device < _SAME_DEVICE_RATIO * to_neighbour and is_rough))
    return devices if is_majority(votes) else 0
