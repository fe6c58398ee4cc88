"""Arrays that are passed from Python: their checks, and a test for which of their axes is smooth."""

import numpy as np

from .._errors import InputError
from .limits import check_width

_GAP_REMEDY = (
    "Remove those rows and pass the clean stretches as a list, or let koopjax.read split the record."
)
# Roughness is √3 ≈ 1.73 for unrelated values, so this leaves a margin for sampling error.
_MAX_SMOOTH_ROUGHNESS = 1.4
# Roughness is measured on this many lines along each other axis, and this many values of each line.
_SAMPLED_LINES = 32
_SAMPLED_VALUES = 1000


def _has_masked(data: object) -> bool:
    """Return whether any value is masked. NumPy forgets the masks of the arrays in a list."""
    if not isinstance(data, list | tuple):
        return bool(np.ma.is_masked(data))
    is_nested = any(issubclass(kind, list | tuple | np.ma.MaskedArray) for kind in set(map(type, data)))
    return is_nested and any(map(_has_masked, data))


def check_finite(values: np.ndarray, subject: str) -> None:
    """Refuse a matrix with NaN or infinite values. `subject` names it in the message."""
    if not (np.isfinite(values.min()) and np.isfinite(values.max())):
        is_bad = ~np.isfinite(values)
        row, column = np.unravel_index(is_bad.argmax(), is_bad.shape)
        raise InputError(
            f"{subject} must be finite, but {is_bad.sum():,} of the values are NaN or infinite, the first at "
            f"row {row}, column {column}. {_GAP_REMEDY}"
        )


def as_matrix(data: object, subject: str) -> tuple[np.ndarray, tuple[int, ...]]:
    """Return a finite float64 copy of `data` as time × channel, and the grid that its channels fill.

    The grid is empty unless `data` has more than two axes. `subject` names the data in error messages.
    """
    if _has_masked(data):
        raise InputError(f"{subject} must not have masked values. {_GAP_REMEDY}")
    try:
        array = np.asarray(data)
        if array.dtype.kind == "O" and array.ndim and not any(isinstance(item, str) for item in array.flat):
            array = np.array(array.tolist())
    except (ValueError, TypeError) as error:
        raise InputError(
            f"{subject} must be a concrete array of numbers, time × channel, with rows of one length."
        ) from error
    if array.dtype.kind == "c":
        raise InputError(
            f"{subject} must be real, not complex. Pass the real and imaginary parts, or magnitude and "
            "angle, as separate channels."
        )
    if array.ndim == 0 or (array.dtype.kind not in "fiub" and array.dtype.name != "bfloat16"):
        found = type(data).__name__ if array.ndim == 0 else f"values of type {array.dtype}"
        raise InputError(f"{subject} must be an array of numbers, time × channel, not {found}.")
    if array.size == 0:
        raise InputError(f"{subject} must not be empty (shape {array.shape}). Pass time × channel values.")
    check_width(array.size // len(array), "move that to the front")
    values = np.array(array, dtype=np.float64, order="C").reshape(len(array), -1)
    check_finite(values, subject)
    return values, array.shape[1:] if array.ndim > 2 else ()


def roughness(array: np.ndarray, axis: int) -> float:
    """Return Σ|second differences| / Σ|first differences| along an axis, or NaN if that is undefined.

    It is near 0 for a smooth curve, and √3 for unrelated values.
    """
    lines = np.moveaxis(array, axis, -1)
    sampled = tuple(slice(None, None, size // _SAMPLED_LINES + 1) for size in lines.shape[:-1])
    lines = np.asarray(lines[sampled][..., :_SAMPLED_VALUES], np.float64)
    with np.errstate(all="ignore"):
        first = np.nansum(np.abs(np.diff(lines)))
        second = np.nansum(np.abs(np.diff(lines, 2)))
        return float(second / first) if first and lines.shape[-1] > 2 else np.nan


def is_smooth(array: np.ndarray, axis: int) -> bool:
    """Return whether neighbouring values along an axis are clearly related."""
    return roughness(array, axis) < _MAX_SMOOTH_ROUGHNESS
