"""The step to which each channel was rounded: by a converter's counts, by a float type, or in print."""

import itertools
import math
from typing import NamedTuple

import numpy as np

from .. import kinds
from ..record import Record
from .forms import named

_DIGITS = 10  # the most that can be told from the error of float64 arithmetic
_SLACK = 1e-12  # that error, relative to a channel's largest power of ten
_TURN = {"deg": 360.0, "rad": 2 * math.pi, "": 0.0}
_BLOCK = 1 << 16


class Rounding(NamedTuple):
    """How each channel was rounded.

    Attributes:
        step: In the channel's unit, or 0 if none was found. Where it follows the size of the value, this
            is its root mean square.
        digits: The number of significant decimal digits, if that sets the step. Otherwise 0.
        bits: 16 or 32, if the step is that of float16 or float32. Otherwise 0.
    """

    step: np.ndarray
    digits: np.ndarray
    bits: np.ndarray

    @property
    def floor(self) -> np.ndarray:
        """The standard deviation of the rounding error."""
        return self.step / math.sqrt(12)

    def describe(self, channel: int) -> str:
        """For a table: "0.001", "0.00082 (6 digits)", "1.5e-05 (float32)", or empty."""
        step, digits, bits = (part[channel] for part in self)
        if digits or bits:
            return f"{step:.2g} ({f'float{bits}' if bits else f'{digits} digits'})"
        return f"{step:.4g}" if step else ""


def _rms(steps: np.ndarray) -> np.ndarray:
    top = steps.max(axis=1)
    return top * np.sqrt(np.mean((steps / np.where(top > 0, top, 1.0)[:, None]) ** 2, axis=1))


def _decade(size: np.ndarray) -> np.ndarray:
    return 10.0 ** np.floor(np.log10(np.where(size > 1e-280, size, 1.0)) + 1e-13)


def _counts(values: np.ndarray, decade: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """The rows that have at most `_DIGITS` digits from `decade` down, and their values in the last digit."""
    scaled = values / decade * 10.0 ** (_DIGITS - 1)
    counts = np.rint(scaled)
    rows = np.flatnonzero(np.abs(scaled - counts).max(axis=1) < _SLACK * 10.0 ** (_DIGITS - 1))
    return rows, counts[rows].astype(np.int64)


def _lattice(gaps: np.ndarray, error: np.ndarray) -> np.ndarray:
    """The step of which each row's gaps are multiples, to within `error` (a column), or 0."""
    apart = np.diff(np.sort(gaps, axis=1), prepend=0.0)
    step = apart.min(axis=1, keepdims=True, where=apart > 2 * error, initial=np.inf)
    doubt = 4 * error
    for _ in range(4):  # the short gaps sharpen the step until it can count the long ones
        multiple = np.rint(gaps / step)
        sure = (multiple > 0) & (multiple <= np.maximum(step / (3 * doubt), 1))
        total = np.sum(multiple * sure, axis=1, keepdims=True)
        step = np.where(total > 0, np.sum(gaps * sure, axis=1, keepdims=True) / np.maximum(total, 1), step)
        doubt = np.where(
            total > 0, error * np.sqrt(sure.sum(axis=1, keepdims=True)) / np.maximum(total, 1), doubt
        )
    step = np.where(np.isfinite(step), step, error)
    multiple = np.rint(gaps / step)
    step = gaps.sum(axis=1, keepdims=True) / np.maximum(multiple.sum(axis=1, keepdims=True), 1)
    fits = (np.abs(gaps - multiple * step) <= 1.5 * error).all(axis=1)
    # It counts if it could hardly be chance, or if the values keep returning to a few levels.
    filled, chance = np.count_nonzero(gaps, axis=1), np.minimum(3 * error / step, 1)[:, 0]
    fits &= (chance < 0.75) & ((chance ** (filled - 1) < 1e-8) | (4 * filled < gaps.shape[1]))
    # The shortest decimal within the doubt, so that 1 mHz stored as float32 is 0.001.
    doubt = 2 * error / np.maximum(multiple.sum(axis=1, keepdims=True), 1)
    for digits in (4, 3, 2, 1):
        unit = _decade(step) / 10 ** (digits - 1)
        step = np.where(
            np.abs(np.rint(step / unit) * unit - step) <= doubt, np.rint(step / unit) * unit, step
        )
    return step[:, 0] * fits


def _of_values(values: np.ndarray) -> np.ndarray:
    """The step, digits and bits of each row."""
    values = np.sort(values, axis=1)
    size, gaps, found = np.abs(values), np.diff(values), np.zeros((3, len(values)))
    top = _decade(size.max(axis=1, keepdims=True))
    error = _SLACK * top[:, 0]
    gaps[gaps < error[:, None]] = 0.0

    def offer(rows: np.ndarray, steps: np.ndarray, digits: np.ndarray | int = 0, bits: int = 0) -> None:
        step = _rms(steps)
        coarser = step > 1.01 * found[0, rows]
        found[:, rows[coarser]] = np.array(np.broadcast_arrays(step, digits, bits))[:, coarser]

    rows, counts = _counts(values, top)
    step = np.gcd.reduce(np.diff(counts), axis=1)[:, None] * top[rows] / 10.0 ** (_DIGITS - 1)
    offer(rows, step)
    decade = _decade(size)
    rows, counts = _counts(values, decade)
    common = np.gcd.reduce(counts, axis=1)
    digits = _DIGITS - np.count_nonzero(common[:, None] % 10 ** np.arange(1, _DIGITS) == 0, axis=1)
    steps = decade[rows] * (size[rows] > 0) / 10.0 ** (digits - 1)[:, None]
    offer(rows, steps, digits)
    error[rows] += steps.max(axis=1)
    for bits, kind in ((32, np.float32), (16, np.float16)):
        with np.errstate(over="ignore"):
            stored = size.astype(kind)
        rows = np.flatnonzero((np.abs(stored - size) <= _SLACK * top).all(axis=1))
        offer(rows, np.spacing(stored[rows]).astype(float), 0, bits)
        rows = rows[found[2, rows] == bits]
        error[rows] = np.spacing(stored[rows].max(axis=1, initial=0))
        if not len(rows) and not found[0].any():
            break
    # Counts of a converter may lie under any of these.
    least = gaps.min(axis=1, where=gaps > 0, initial=np.inf)
    error = np.where(found[1:].any(axis=0) | (found[0] == 0), error, np.minimum(error, found[0]))
    rows = np.flatnonzero((least > 3 * error) & np.isfinite(least))
    offer(rows, _lattice(gaps[rows], error[rows, None])[:, None])
    # A constant or an even ramp lies on many lattices, and shows none.
    return found * (np.ptp(gaps, axis=1) > 2 * _SLACK * top[:, 0])


def find_rounding(record: Record, channels: np.ndarray | None = None) -> Rounding:
    """For the channels at these positions, or all. Long and wide records are judged by some of their rows."""
    channels = np.arange(len(record.channels)) if channels is None else channels
    most = min(max(20_000_000 // max(len(channels), 1), 32), 4096)
    values, found = record.values[:: -(-len(record.values) // most)], np.zeros((3, len(channels)))
    turns = {unit: _TURN[kinds.angle_unit(unit)] for unit in set(record.units)}
    size = _BLOCK // len(values)
    for start in range(0, len(channels) if len(values) >= 8 else 0, size):
        at = channels[start : start + size]
        block, part = np.ascontiguousarray(values[:, at].T), found[:, start : start + size]
        part[:] = _of_values(block)
        if any(turns.values()):
            # Unwrapping added whole turns, which are no multiple of the step. Either range may be the file's.
            turn = np.array([turns[record.units[index]] for index in at])
            for lowest in (-0.5, 0.0):
                whole = np.floor(block / np.where(turn > 0, turn, np.inf)[:, None] - lowest)
                rows = np.flatnonzero(whole.any(axis=1) & (turn > 0))
                wrapped = _of_values(block[rows] - turn[rows, None] * whole[rows])
                part[:, rows] = np.where(wrapped[0] > 1.01 * part[0, rows], wrapped, part[:, rows])
    return Rounding(found[0], found[1].astype(int), found[2].astype(int))


def rounding_floor(record: Record, channels: np.ndarray, sigma: np.ndarray) -> np.ndarray:
    """The rounding error of those channels for which it could exceed `sigma`, and 0 for the others."""
    doubtful = np.ones(len(channels), bool)
    if len(channels) > len(record.values):
        # A change of less than twice sigma shows that the step is finer than that.
        rows = record.values[:33]
        for before, after in itertools.pairwise(rows):
            change = np.abs(after[channels[doubtful]] - before[channels[doubtful]])
            doubtful[doubtful] = (change == 0) | (change >= 2 * sigma[doubtful])
    floor = np.zeros(len(channels))
    floor[doubtful] = find_rounding(record, channels[doubtful]).floor
    return floor


def _on_few_levels(values: np.ndarray, share: float) -> np.ndarray:
    """Whether three values make up this share of each row."""
    values = np.sort(values, axis=1)
    ends = np.ones(values.shape, bool)
    ends[:, :-1] = values[:, 1:] != values[:, :-1]
    passed = np.maximum.accumulate(ends * np.arange(1, values.shape[1] + 1), axis=1)
    counts = np.sort(np.diff(passed, prepend=0), axis=1)
    return counts[:, -3:].sum(axis=1) >= share * values.shape[1]


def level_warnings(record: Record, states: int | None = None) -> list[str]:
    """About those of the first `states` channels that change, but nearly always show two or three values."""
    values = record.values[:, :states]
    if len(values) < 20:
        return []
    probe, found = values[np.linspace(0, len(values) - 1, 12).astype(int)], [np.zeros(0, int)]
    for start in range(0, values.shape[1], _BLOCK // 12):
        distinct = 1 + np.count_nonzero(np.diff(np.sort(probe[:, start : start + _BLOCK // 12].T)), axis=1)
        likely = start + np.flatnonzero(distinct <= 6)
        for at in np.array_split(likely, 1 + len(likely) * len(values) // _BLOCK):
            block = values[:, at].T
            found.append(at[_on_few_levels(block, 0.98) & (np.ptp(block, axis=1) > 0)])
    if not len(coarse := np.concatenate(found)):
        return []
    return [
        f"The values of {named(record, coarse)} sit on two or three levels. Rounding that coarse follows the "
        "signal and is no random noise, so results that rest on it are rough. Export more digits, or leave "
        "it out (--channels); a switch belongs in --inputs."
    ]
