"""Reading `sigma`, `gain` or `offset` as given: text, a list, a dict, a covariance, or a pandas object.

Plain numbers become standard deviations or a covariance at once. Anything that holds text becomes groups of
channels, whose entries `sigma.resolve_size` then evaluates.
"""

import re
from collections.abc import Mapping
from typing import TYPE_CHECKING, Any

import numpy as np

from ..._errors import InputError
from ..channels import name_channels, positions_by_name
from .channel_map import Groups, NoiseOption, group_by_name, group_in_order, parse_pairs

if TYPE_CHECKING:
    import pandas

_CALIBRATION_USAGE = "Give a number, one for each channel, NAME=VALUE pairs, 0.1% or tve:1%."
USAGE = {
    "sigma": "Give a number, one for each channel, NAME=VALUE pairs, 0.1%, tve:1%, difference, "
    "polynomial[:ORDER] or steady:START:END.",
    "gain": _CALIBRATION_USAGE,
    "offset": _CALIBRATION_USAGE,
}
"""The remedy that ends the refusal of each option."""

# A covariance is judged as correlations, so that a channel in volts does not hide a fault in one in per unit.
# The tolerances allow for rounding: the first two for that of float32, and the last for float64 arithmetic.
_ASYMMETRY_TOLERANCE = 1e-6
_EIGENVALUE_TOLERANCE_FLOAT32 = 1e-6
_EIGENVALUE_TOLERANCE_FLOAT64 = 1e-10


def parse_sizes(option: NoiseOption, given: Any, warnings: list[str]) -> Groups | np.ndarray:
    """Return numbers for all channels, or groups whose entries are still to be evaluated.

    Doubts about the form are added to `warnings`.
    """
    if isinstance(given, Mapping):
        return group_by_name(option, list(given.items()))
    if hasattr(given, "keys") and hasattr(given, "index"):  # pandas, recognized without importing it
        return _from_labelled(option, given, warnings)
    if isinstance(given, str):
        if "=" in given:
            return group_by_name(option, parse_pairs(option, given.split(",")))
        if re.fullmatch(r"\d+,0\d+%?", given):
            raise InputError(f"{option.name} {given!r} has a decimal comma. Write {given.replace(',', '.')}.")
        given = given.split(",")
    if isinstance(given, list | tuple) and any(isinstance(item, str) for item in given):
        return group_in_order(option, given)
    # An array in the shape of a snapshot is a map of the noise. A covariance has a row for each pixel.
    if len(option.record.shape) > 1 and getattr(given, "shape", None) == option.record.shape:
        given = np.ravel(given)
    return _from_array(option, given)


def as_sizes(name: str, given: object) -> np.ndarray:
    """Return standard deviations or a covariance as finite floats, or refuse them as the option `name`."""
    try:
        array = np.asarray(given)
    except (ValueError, TypeError):
        array = np.asarray(None)
    if array.dtype.kind not in "fiu" or np.ma.is_masked(given):
        raise InputError(f"{name} must hold real numbers, not {given!r:.80}. {USAGE[name]}")
    if not np.isfinite(array).all():
        raise InputError(
            f"{name} must be finite, not NaN or infinite. Give a standard deviation of 0 or more."
        )
    if array.ndim < 2 and (array < 0).any():
        raise InputError(
            f"{name} is a standard deviation and cannot be negative ({array.min():g}). Give 0 or more."
        )
    return array.astype(np.float64)


def require_all_states(option: NoiseOption, covered: np.ndarray) -> None:
    """Refuse a sigma that leaves out a channel, unless that is an input."""
    is_missing = np.ones(option.channel_count, bool)
    is_missing[covered] = False
    missing = np.flatnonzero(is_missing[: option.state_count])
    if len(missing):
        raise InputError(
            f"sigma has no value for {name_channels(option.record, missing)}. "
            "Name them too, or add *=VALUE for the rest (*=difference estimates them)."
        )


def _check_covariance(name: str, matrix: np.ndarray, tolerance: float) -> None:
    """Refuse a matrix that is not symmetric and positive semidefinite, to within rounding."""
    deviations = np.sqrt(np.diag(matrix))
    scale = np.where(deviations > 0, deviations, 1.0)
    correlation = matrix / scale / scale[:, None]
    if np.abs(correlation - correlation.T).max() > _ASYMMETRY_TOLERANCE:
        raise InputError(
            f"A matrix given as {name} is a covariance and must be symmetric. Pass L @ L.T, not L."
        )
    if matrix[deviations == 0].any() or np.linalg.eigvalsh(correlation)[0] < -tolerance * len(matrix):
        raise InputError(
            f"A covariance given as {name} must be positive semidefinite, and this one has a negative "
            "eigenvalue. Check its off-diagonal entries."
        )


def _from_array(option: NoiseOption, given: object, channels: np.ndarray | None = None) -> np.ndarray:
    """Return standard deviations, or a covariance if it has correlations, for all the record's channels.

    `channels` are the positions that the given values belong to, where labels have decided that.
    """
    name = option.name
    array = as_sizes(name, given)
    if array.ndim >= 2:
        orders = (option.state_count, option.channel_count) if channels is None else (len(channels),)
        if array.shape not in [(order, order) for order in orders]:
            count = option.state_count
            raise InputError(
                f"{name} has shape {array.shape}, but {count} channels need one number, {count} standard "
                f"deviations or a {count} × {count} covariance."
            )
        if (np.diag(array) < 0).any():
            raise InputError(
                f"A covariance given as {name} cannot have a negative diagonal. Check its variances."
            )
        if np.count_nonzero(array) == np.count_nonzero(np.diag(array)):
            array = np.sqrt(np.diag(array))
    if channels is None:
        channels = option.listed_channels(option.state_count if array.size == 1 else len(array))
    sizes = np.zeros((option.channel_count,) * max(array.ndim, 1))
    if array.ndim == 2:
        is_single = np.asarray(given).dtype == np.float32
        tolerance = _EIGENVALUE_TOLERANCE_FLOAT32 if is_single else _EIGENVALUE_TOLERANCE_FLOAT64
        _check_covariance(name, array, tolerance)
        sizes[np.ix_(channels, channels)] = (array + array.T) / 2
    else:
        sizes[channels] = array
    return sizes


def _without_unit(name: str) -> str:
    """Return a name in lower case without a unit in brackets, so that "V1" can stand for "V1 [kV]"."""
    return re.sub(r"\s*[\[(][^\[(]*[\])]$", "", name).strip().casefold()


def _channels_of_labels(option: NoiseOption, labels: list[object]) -> np.ndarray | None:
    """Return each label's channel, or −1 for one that the record lacks. Return None if it lacks them all."""
    position = positions_by_name(option.record)
    channels = np.array([position.get(str(label), -1) for label in labels], int)
    if (channels < 0).any():
        loose_position = {_without_unit(name): index for name, index in position.items()}
        if len(loose_position) == len(position):
            channels = np.array([loose_position.get(_without_unit(str(label)), -1) for label in labels], int)
    matched = channels[channels >= 0].tolist()
    if not matched:
        return None
    if len(set(matched)) < len(matched):
        raise InputError(f"{option.name} labels a channel twice. Keep one entry for each channel.")
    return channels


def _from_labelled(
    option: NoiseOption, given: "pandas.Series | pandas.DataFrame", warnings: list[str]
) -> Groups | np.ndarray:
    """Read a Series or a DataFrame by its labels. Labels that name no channel are passed over."""
    labels = list(given.keys())
    values = np.asarray(given)
    if values.ndim == 2 and (row_labels := list(given.index)) != labels:
        if len(row_labels) == len(labels) and set(row_labels) == set(labels):
            values = np.asarray(given.loc[labels])
        elif row_labels != list(range(len(row_labels))):
            raise InputError(
                f"A DataFrame given as {option.name} is a covariance, so its rows and columns need the same "
                "labels. For standard deviations, give a Series or a dict."
            )
    channels = _channels_of_labels(option, labels)
    if channels is None or values.shape != (len(labels),) * values.ndim:
        if any(isinstance(label, str) for label in labels):
            warnings.append(f"No label of {option.name} is a channel's name, so it was read by position.")
        return parse_sizes(option, values.tolist() if values.dtype == object else values, warnings)
    kept = np.flatnonzero(channels >= 0)
    if values.dtype == object and values.ndim == 1:
        return group_by_name(option, [(option.record.channels[channels[k]], values[k]) for k in kept])
    if option.name == "sigma":
        require_all_states(option, channels[kept])
    return _from_array(option, values[np.ix_(*[kept] * values.ndim)], channels[kept])
