"""Find the phase angles among the channels, unwrap them, and subtract a reference angle.

An angle *wraps* where it jumps by a full turn to stay within its range. Steps are measured here in turns.
"""

import math

import numpy as np

from ..._errors import InputError
from ..._text import listing
from .. import kinds
from ..table import Column, Log

_FULL_TURN = {"deg": 360.0, "rad": 2 * math.pi}
# A step above the first size is a wrap, and one below the second is ordinary motion. An angle has hardly
# any steps between the two, and noise has many.
_WRAP_STEP = 0.75
_ORDINARY_STEP = 0.25
_MAX_SHARE_BETWEEN = 0.02
# Rounding may carry an angle this far beyond its range.
_ROUNDING_MARGIN = 0.001
# An angle moves slowly if all but `_MAX_SHARE_BETWEEN` of its steps are below this size.
_SLOW_STEP = 0.05
# The share of a turn that a column must cover for its name alone to make its jumps wraps, and the share for
# its wraps to overrule a unit that is no angle's.
_SPAN_WITH_NAME = 0.9
_SPAN_AGAINST_UNIT = 0.97


def _has_other_unit(column: Column) -> bool:
    """Return whether a column has a known unit that is no angle's. After an angle's name it names a bus."""
    is_other = bool(column.unit) and not kinds.angle_unit(column.unit) and kinds.is_unit(column.unit)
    return is_other and not kinds.names_angle(column.name.partition("[")[0])


def _is_angle(column: Column) -> bool:
    if kinds.angle_unit(column.unit):
        return True
    return not _has_other_unit(column) and kinds.names_angle(column.label)


def may_wrap(values: np.ndarray) -> np.ndarray:
    """Return a mask of the columns of a matrix that jump by most of a turn, and otherwise move little."""
    span = np.ptp(values, axis=0)
    found = np.zeros(values.shape[1], bool)
    for turn in _FULL_TURN.values():
        fitting = np.flatnonzero((span > _WRAP_STEP * turn) & (span < (1 + _ROUNDING_MARGIN) * turn))
        steps = np.abs(np.diff(values[:, fitting], axis=0)) / turn
        share_between = np.mean((steps > _ORDINARY_STEP) & (steps < _WRAP_STEP), axis=0)
        found[fitting] = (steps > _WRAP_STEP).any(axis=0) & (share_between < _MAX_SHARE_BETWEEN)
    return found


def _fits_one_turn(data: np.ndarray, turn: float) -> bool:
    """Return whether the values stay within one turn, somewhere between −½ and 1 turns."""
    lowest = data.min() / turn
    highest = data.max() / turn
    limit = 1 + _ROUNDING_MARGIN
    return bool(highest - lowest < limit and lowest > -0.5 - _ROUNDING_MARGIN and highest < limit)


def _wrapping_unit(column: Column, is_within_segment: np.ndarray) -> str:
    """Return the unit by whose full turn the values jump, or an empty string.

    Without a name to go on, the angle must move across its wraps no faster than twice its speed elsewhere.
    """
    has_other_unit = _has_other_unit(column)
    has_unit = has_other_unit or bool(kinds.angle_unit(column.unit))
    full_span = np.ptp(column.data)
    for unit, turn in _FULL_TURN.items():
        span = full_span / turn
        if span <= _WRAP_STEP or not _fits_one_turn(column.data, turn):
            continue
        steps = np.abs(np.diff(column.data))[is_within_segment] / turn
        is_wrap = steps > _WRAP_STEP
        if not is_wrap.any() or is_wrap.all():
            continue
        ordinary = steps[~is_wrap]
        across_wraps = 1 - steps[is_wrap]
        is_continuous = ordinary.max() < _ORDINARY_STEP and across_wraps.max() <= 2 * ordinary.max() + 1e-4
        # A fault moves an angle far in one step, and then the usual step is the measure.
        usual = np.quantile(ordinary, 1 - _MAX_SHARE_BETWEEN)
        is_continuous |= usual < _SLOW_STEP and np.median(across_wraps) <= 2 * usual
        if has_other_unit:
            is_continuous &= usual < _SLOW_STEP and span > _SPAN_AGAINST_UNIT
        if is_continuous or (not has_unit and span > _SPAN_WITH_NAME and kinds.names_angle(column.label)):
            return unit
    return ""


def _share_angle_unit(columns: list[Column]) -> None:
    """Give the angles that never wrap the unit of the others, since one recording has one unit for all."""
    units = {unit for column in columns if (unit := kinds.angle_unit(column.unit))}
    if len(units) == 1:
        for column in columns:
            if not kinds.angle_unit(column.unit) and _is_angle(column):
                (column.unit,) = units


def unwrap(columns: list[Column], opens_segment: np.ndarray, log: Log) -> None:
    """Unwrap each angle among the columns in place, and give it the unit that its wraps show."""
    unwrapped: dict[str, list[str]] = {}
    for column in columns:
        stated = kinds.angle_unit(column.unit)
        unit = _wrapping_unit(column, ~opens_segment[1:]) or stated
        if unit != stated and (stated or _has_other_unit(column)):
            log.warnings.append(
                f"{column.name!r} is labelled {column.unit!r}, but wraps as an angle in {unit} does, and was "
                "taken so. If the label is right, rescale the column first."
            )
        if not unit or not _fits_one_turn(column.data, _FULL_TURN[unit]):
            continue
        if unit != stated:
            column.unit = unit
        wraps = np.append(0, np.cumsum(np.round(np.diff(column.data) / _FULL_TURN[unit])))
        if wraps.any():
            column.data = column.data - _FULL_TURN[unit] * wraps
            unwrapped.setdefault(unit, []).append(column.name)
    caveat = " Whole turns during a gap cannot be counted." if opens_segment[1:].any() else ""
    for unit, names in unwrapped.items():
        word = "degrees" if unit == "deg" else "radians"
        log.notes.append(f"Unwrapped {listing(names, 3)}, in {word}.{caveat}")
    _share_angle_unit(columns)


def subtract_reference(columns: list[Column], reference: Column, opens_segment: np.ndarray, log: Log) -> None:
    """Subtract `reference` from the angles among the columns, in place."""
    angles = [column for column in columns if _is_angle(column)]
    if not any(column.unit or _is_angle(column) for column in (*columns, reference)):
        angles = columns
        log.warnings.append("No name marks a channel as an angle, so the reference was subtracted from all.")
    elif not _is_angle(reference):
        raise InputError(f"--reference {reference.name!r} is not an angle. Choose an angle channel.")
    if not angles:
        raise InputError("--reference needs another angle to subtract it from. Add one to --channels.")
    reference_unit = kinds.angle_unit(reference.unit)
    segment = np.cumsum(opens_segment) - 1
    for column in angles:
        unit = kinds.angle_unit(column.unit) or reference_unit
        conversion = _FULL_TURN[unit] / _FULL_TURN[reference_unit] if reference_unit else 1.0
        difference = column.data - reference.data * conversion
        if unit:
            # Each segment is made to start within half a turn, which settles the turns lost in a gap.
            difference -= _FULL_TURN[unit] * np.round(difference[opens_segment] / _FULL_TURN[unit])[segment]
        column.data = difference
    names = listing((column.name for column in angles), 3)
    log.notes.append(f"Subtracted the reference {reference.name!r} from {names}.")
    if len(angles) > 1:
        log.warnings.append(
            "The angles now share the reference's noise. A sigma for each channel ignores that "
            "correlation; a covariance or a total vector error (--sigma tve:1%) includes it."
        )
