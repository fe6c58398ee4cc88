"""Decide which axis of a stored array is time."""

import numpy as np

from ..._errors import InputError
from ..arrays import roughness
from ..table import Log

# With this many samples for each channel, few would doubt that the longer axis is time.
_PLAINLY_LONG = 10
# Hardly anyone saves fewer snapshots than this, so a shorter axis holds channels.
_MIN_SNAPSHOTS = 16
# Roughness is √3 ≈ 1.73 across unrelated sensors. Below this, neighbouring channels may be cells of a field.
_MAX_FIELD_ROUGHNESS = 1.55


def _guess_time_axis(array: np.ndarray, axes: list[int]) -> tuple[int, bool]:
    """Return the likeliest of `axes` to be time, and whether that is beyond reasonable doubt."""
    sizes = [size for size in array.shape if size > 1]
    if len(sizes) > 2:
        # Pictures are often square, and MATLAB keeps time last.
        return axes[-1] if sizes[0] == sizes[1] != sizes[-1] else axes[0], False
    axis = max(axes, key=lambda axis: array.shape[axis])
    other_axis = sum(axes) - axis
    channels = min(sizes)
    is_long = max(sizes) >= _PLAINLY_LONG * channels or channels < _MIN_SNAPSHOTS / 2
    if channels < _MIN_SNAPSHOTS:
        return axis, is_long
    has_unrelated_channels = roughness(array, other_axis) > _MAX_FIELD_ROUGHNESS
    return axis, is_long and has_unrelated_channels and axis == axes[0]


def time_first(subject: str, array: np.ndarray, rows: int | None, given: int | None, log: Log) -> np.ndarray:
    """Return the array with time along its first axis, and with no other axis of length 1.

    Args:
        subject: How messages name the array.
        array: The array as it is stored.
        rows: The number of samples, where a time vector or another array shows it.
        given: The `time_axis` option.
        log: Receives a warning if the axis is a guess.
    """
    axes = [axis for axis, size in enumerate(array.shape) if size > 1]
    if given is not None and len(axes) > 1:
        if not -array.ndim <= given < array.ndim:
            raise InputError(
                f"--time-axis {given}: the axes of shape {array.shape} are 0 to {array.ndim - 1}."
            )
        axes = [given % array.ndim]
    axes = [axis for axis in axes if rows in (None, array.shape[axis])]
    if not axes:
        raise InputError(
            f"{subject} has shape {array.shape}, which is not a table of {rows:,} samples. Choose arrays of "
            "one length with --variable, or another --time-axis."
        )
    axis, is_certain = _guess_time_axis(array, axes) if len(axes) > 1 else (axes[0], True)
    if not is_certain:
        other = next(other for other in (axes[0], axes[-1]) if other != axis)
        log.warnings.append(
            f"{subject} is {' × '.join(map(str, array.shape))}, and nothing says which axis is time. "
            f"Axis {axis}, of {array.shape[axis]:,} samples, is a guess: give --time-axis {axis} to confirm "
            f"it, or --time-axis {other} if there are {array.shape[other]:,} snapshots."
        )
    moved = np.moveaxis(array, axis, 0)
    moved = moved.reshape(len(moved), *(size for size in moved.shape[1:] if size > 1))
    if axis and moved.ndim == 2:
        log.notes.append(f"{subject} has its {moved.shape[1]:,} channels in rows, and was transposed.")
    return moved
