"""The step to which each channel was rounded: by a converter's counts, by a float type, or in print."""

import math
from typing import NamedTuple

import numpy as np

from .._io import kinds
from .._io.record import Record
from .forms import named
from .lattice import steps_of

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
        part[:] = steps_of(block)
        if any(turns.values()):
            # Unwrapping added whole turns, which are no multiple of the step. Either range may be the file's.
            turn = np.array([turns[record.units[index]] for index in at])
            for lowest in (-0.5, 0.0):
                whole = np.floor(block / np.where(turn > 0, turn, np.inf)[:, None] - lowest)
                rows = np.flatnonzero(whole.any(axis=1) & (turn > 0))
                lost = 2 * np.spacing(np.abs(block[rows]).max(axis=1, keepdims=True) + turn[rows, None])
                wrapped = steps_of(block[rows] - turn[rows, None] * whole[rows], lost)
                part[:, rows] = np.where(wrapped[0] > 1.01 * part[0, rows], wrapped, part[:, rows])
    return Rounding(found[0], found[1].astype(int), found[2].astype(int))


def rounding_floor(record: Record, channels: np.ndarray, sigma: np.ndarray) -> np.ndarray:
    """The rounding error of those channels for which it could exceed `sigma`, and 0 for the others."""
    doubtful = np.ones(len(channels), bool)
    if len(channels) > len(record.values):
        # Two values less than twice sigma apart show that the step is finer than that.
        rows, size = record.values[:64], _BLOCK // 64
        for start in range(0, len(channels), size):
            part = slice(start, start + size)
            gaps = np.diff(np.sort(rows[:, channels[part]].T.copy()))
            doubtful[part] = ((gaps == 0) | (gaps >= 2 * sigma[part, None])).all(axis=1)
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
