"""Which axis of a stored array is time."""

import numpy as np

from ..._errors import InputError
from ..arrays import roughness
from ..table import Log

_PLAINLY_LONG = 10  # samples for each channel, from which few would doubt the longer axis
_FEW = 16  # too few snapshots for anyone to have saved


def _guess(what: str, array: np.ndarray, axes: list[int], log: Log) -> int:
    """The longer axis of a matrix, and the first or last of a grid, with a warning unless that is plain."""
    sizes = [size for size in array.shape if size > 1]
    if len(sizes) > 2:
        # Pictures are often square, and MATLAB keeps time last.
        axis = axes[-1] if sizes[0] == sizes[1] != sizes[-1] else axes[0]
        is_plain = False
    else:
        axis = max(axes, key=lambda axis: array.shape[axis])
        is_long = max(sizes) >= _PLAINLY_LONG * min(sizes) or min(sizes) < _FEW / 2
        # Snapshots of a field are smooth across the channels too, and sensors in no order are not.
        is_field = min(sizes) >= _FEW and not roughness(array, sum(axes) - axis) > 1.55
        is_plain = is_long and not is_field and (axis == axes[0] or min(sizes) < _FEW)
    if not is_plain:
        other = next(other for other in (axes[0], axes[-1]) if other != axis)
        log.warnings.append(
            f"{what} is {' × '.join(map(str, array.shape))}, and nothing says which axis is time. "
            f"Axis {axis}, of {array.shape[axis]:,} samples, is a guess: give --time-axis {axis} to confirm "
            f"it, or --time-axis {other} if there are {array.shape[other]:,} snapshots."
        )
    return axis


def time_first(what: str, array: np.ndarray, rows: int | None, given: int | None, log: Log) -> np.ndarray:
    """The array with time along its first axis, and no other axis of length 1.

    `rows` is the number of samples, where a time vector or another array shows it.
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
            f"{what} has shape {array.shape}, which is not a table of {rows:,} samples. Choose arrays of one "
            "length with --variable, or another --time-axis."
        )
    axis = _guess(what, array, axes, log) if len(axes) > 1 else axes[0]
    turned = np.moveaxis(array, axis, 0)
    turned = turned.reshape(len(turned), *(size for size in turned.shape[1:] if size > 1))
    if axis and turned.ndim == 2:
        log.notes.append(f"{what} has its {turned.shape[1]:,} channels in rows, and was transposed.")
    return turned
