"""The step to which each channel of a record was rounded, and what that means for its noise.

Rounding to a step q adds an error of standard deviation q/√12, below which no estimate of sigma may fall.
`estimation.quantization` finds the step in a set of numbers. This module applies it to records, which may be
huge or hold unwrapped angles.
"""

import math
from typing import NamedTuple

import numpy as np

from .._io import kinds
from .._io.record import Record
from .channels import name_channels
from .estimation.quantization import COARSER, find_steps

_FULL_CIRCLE = {"deg": 360.0, "rad": 2 * math.pi, "": 0.0}
_BLOCK_VALUES = 1 << 16  # values at a time, so that the work stays in the cache

# A large record is judged by evenly spaced rows: as many as the budget of values allows, within two limits.
_VALUE_BUDGET = 20_000_000
_FEWEST_SAMPLED_ROWS = 32
_MOST_SAMPLED_ROWS = 4096
_FEWEST_ROWS = 8  # fewer values lie on a coarse grid by chance too easily
_SCREENING_ROWS = 64  # enough for two values of a noisy channel to fall close together

# A channel is warned of if this share of it lies on so few levels. The rest allows for a few spikes.
_FEW_LEVELS = 3
_SHARE_ON_FEW_LEVELS = 0.98
_FEWEST_ROWS_FOR_LEVELS = 20  # a shorter channel may show few values by chance
# Only a channel that repeats itself in a small probe of its rows is examined in full.
_PROBE_ROWS = 12
_MOST_PROBE_LEVELS = 6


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
        """Return a cell for a table: "0.001", "0.00082 (6 digits)", "1.5e-05 (float32)", or nothing."""
        step = self.step[channel]
        if self.bits[channel]:
            return f"{step:.2g} (float{self.bits[channel]})"
        if self.digits[channel]:
            return f"{step:.2g} ({self.digits[channel]} digits)"
        return f"{step:.4g}" if step else ""


def _find_steps_with_angles(values: np.ndarray, circles: np.ndarray) -> np.ndarray:
    """Return `find_steps` of channel × time, given each angle's full circle, and 0 for other channels.

    Unwrapping added whole circles, which are no multiple of the step. So angles are also tried wrapped, both
    about zero and from zero up, since either range may have been the file's.
    """
    steps = find_steps(values)
    is_angle = circles > 0
    for range_start in (-0.5, 0.0) if is_angle.any() else ():
        added_circles = np.floor(values / np.where(is_angle, circles, np.inf)[:, None] - range_start)
        rows = np.flatnonzero(added_circles.any(axis=1) & is_angle)
        largest = np.abs(values[rows]).max(axis=1, keepdims=True) + circles[rows, None]
        wrapped = values[rows] - circles[rows, None] * added_circles[rows]
        wrapped_steps = find_steps(wrapped, prior_error=2 * np.spacing(largest))
        steps[:, rows] = np.where(wrapped_steps[0] > COARSER * steps[0, rows], wrapped_steps, steps[:, rows])
    return steps


def find_rounding(record: Record, channels: np.ndarray | None = None) -> Rounding:
    """Return the rounding of the channels at these positions, or of all."""
    if channels is None:
        channels = np.arange(len(record.channels))
    affordable_rows = _VALUE_BUDGET // max(len(channels), 1)
    max_rows = min(max(affordable_rows, _FEWEST_SAMPLED_ROWS), _MOST_SAMPLED_ROWS)
    values = record.values[:: math.ceil(len(record.values) / max_rows)]
    circle_of_unit = {unit: _FULL_CIRCLE[kinds.angle_unit(unit)] for unit in set(record.units)}
    steps = np.zeros((3, len(channels)))
    if len(values) >= _FEWEST_ROWS:
        block_size = _BLOCK_VALUES // len(values)
        for start in range(0, len(channels), block_size):
            block = channels[start : start + block_size]
            circles = np.array([circle_of_unit[record.units[position]] for position in block.tolist()])
            block_values = np.ascontiguousarray(values[:, block].T)
            steps[:, start : start + block_size] = _find_steps_with_angles(block_values, circles)
    return Rounding(steps[0], steps[1].astype(int), steps[2].astype(int))


def rounding_floor(record: Record, channels: np.ndarray, sigma: np.ndarray) -> np.ndarray:
    """Return the rounding error of those channels for which it could exceed `sigma`, and 0 for the others."""
    may_exceed = np.ones(len(channels), bool)
    if len(channels) > len(record.values):
        # Two values less than twice sigma apart show cheaply that the step is finer than that.
        first_rows = record.values[:_SCREENING_ROWS]
        block_size = _BLOCK_VALUES // _SCREENING_ROWS
        for start in range(0, len(channels), block_size):
            block = slice(start, start + block_size)
            gaps = np.diff(np.sort(first_rows[:, channels[block]].T.copy()))
            may_exceed[block] = ((gaps == 0) | (gaps >= 2 * sigma[block, None])).all(axis=1)
    floor = np.zeros(len(channels))
    floor[may_exceed] = find_rounding(record, channels[may_exceed]).floor
    return floor


def _is_on_few_levels(values: np.ndarray) -> np.ndarray:
    """Return whether the few commonest values make up nearly all of each channel, given channel × time."""
    values = np.sort(values, axis=1)
    count = values.shape[1]
    ends_level = np.ones(values.shape, bool)
    ends_level[:, :-1] = values[:, 1:] != values[:, :-1]
    values_passed = np.maximum.accumulate(ends_level * np.arange(1, count + 1), axis=1)
    level_counts = np.sort(np.diff(values_passed, prepend=0), axis=1)
    return level_counts[:, -_FEW_LEVELS:].sum(axis=1) >= _SHARE_ON_FEW_LEVELS * count


def level_warnings(record: Record, states: int | None = None) -> list[str]:
    """Warn where one of the first `states` channels changes, but nearly always shows two or three values."""
    values = record.values[:, :states]
    if len(values) < _FEWEST_ROWS_FOR_LEVELS:
        return []
    probe = values[np.linspace(0, len(values) - 1, _PROBE_ROWS).astype(int)]
    block_size = _BLOCK_VALUES // _PROBE_ROWS
    coarse: list[int] = []
    for start in range(0, values.shape[1], block_size):
        probe_levels = 1 + np.count_nonzero(np.diff(np.sort(probe[:, start : start + block_size].T)), axis=1)
        suspects = start + np.flatnonzero(probe_levels <= _MOST_PROBE_LEVELS)
        for channels in np.array_split(suspects, 1 + len(suspects) * len(values) // _BLOCK_VALUES):
            block = values[:, channels].T
            coarse += channels[_is_on_few_levels(block) & (np.ptp(block, axis=1) > 0)].tolist()
    if not coarse:
        return []
    return [
        f"The values of {name_channels(record, np.array(coarse))} sit on two or three levels. Rounding that "
        "coarse follows the signal and is no random noise, so results that rest on it are rough. Export more "
        "digits, or leave it out (--channels); a switch belongs in --inputs."
    ]
