"""Phase angles: found, unwrapped, and referred to one of them."""

import math

import numpy as np

from ..._errors import InputError
from ..._text import listing
from .. import kinds
from ..table import Column, Log

_TURN = {"deg": 360.0, "rad": 2 * math.pi}


def _has_other_unit(column: Column) -> bool:
    """A bracket that is no known unit, or follows an angle's name, may hold the name of a bus."""
    is_other = bool(column.unit) and not kinds.angle_unit(column.unit)
    return is_other and kinds.is_unit(column.unit) and not kinds.names_angle(column.name.partition("[")[0])


def _is_angle(column: Column) -> bool:
    return bool(kinds.angle_unit(column.unit)) or (
        not _has_other_unit(column) and kinds.names_angle(column.label)
    )


def may_wrap(values: np.ndarray) -> np.ndarray:
    """Which columns of a matrix jump by most of a turn, and otherwise move little."""
    span, found = np.ptp(values, axis=0), np.zeros(values.shape[1], bool)
    for turn in _TURN.values():
        at = np.flatnonzero((span > 0.75 * turn) & (span < 1.001 * turn))
        steps = np.abs(np.diff(values[:, at], axis=0)) / turn
        found[at] = (steps > 0.75).any(axis=0) & (np.mean(np.abs(steps - 0.5) < 0.25, axis=0) < 0.02)
    return found


def _fits_a_turn(data: np.ndarray, turn: float) -> bool:
    low, high = data.min() / turn, data.max() / turn
    return bool(high - low < 1.001 and low > -0.501 and high < 1.001)


def _wrapping_unit(column: Column, within: np.ndarray) -> str:
    """The unit whose full turn the values jump by. Without a name to go on, every jump must be a wrap."""
    span, is_stated = np.ptp(column.data), bool(kinds.angle_unit(column.unit)) or _has_other_unit(column)
    for unit, turn in _TURN.items():
        if span > 0.75 * turn and _fits_a_turn(column.data, turn):
            steps = np.abs(np.diff(column.data))[within] / turn
            wraps = steps > 0.75
            if not wraps.any() or wraps.all():
                continue
            is_smooth = (
                steps[~wraps].max() < 0.25 and (1 - steps[wraps]).max() <= 2 * steps[~wraps].max() + 1e-4
            )
            # A fault moves an angle in one step, and then the usual step is the measure.
            usual = np.quantile(steps[~wraps], 0.98)
            is_smooth |= usual < 0.05 and np.median(1 - steps[wraps]) <= 2 * usual
            if _has_other_unit(column):  # against a unit, only a full turn in small steps speaks
                is_smooth &= usual < 0.05 and span > 0.97 * turn
            if is_smooth or (kinds.names_angle(column.label) and span > 0.9 * turn and not is_stated):
                return unit
    return ""


def unwrap(columns: list[Column], opens: np.ndarray, log: Log) -> None:
    """Unwrap each angle, and give it the unit that its wraps show if it has none."""
    changed: dict[str, list[str]] = {}
    for column in columns:
        stated = kinds.angle_unit(column.unit)
        unit = _wrapping_unit(column, ~opens[1:]) or stated
        if unit != stated and (stated or _has_other_unit(column)):
            log.warnings.append(
                f"{column.name!r} is labelled {column.unit!r}, but wraps as an angle in {unit} does, and was "
                "taken so. If the label is right, rescale the column first."
            )
        if unit and _fits_a_turn(column.data, _TURN[unit]):
            column.unit = column.unit if unit == stated else unit
            turns = np.append(0, np.cumsum(np.round(np.diff(column.data) / _TURN[unit])))
            if turns.any():
                column.data = column.data - _TURN[unit] * turns
                changed.setdefault(unit, []).append(column.name)
    for unit, names in changed.items():
        word = "degrees" if unit == "deg" else "radians"
        across = " Whole turns during a gap cannot be counted." if opens[1:].any() else ""
        log.notes.append(f"Unwrapped {listing(names, 3)}, in {word}.{across}")
    # Angles of one recording share a unit, so those that never wrap take it from the others.
    known = {unit for column in columns if (unit := kinds.angle_unit(column.unit))}
    for column in columns:
        if len(known) == 1 and not kinds.angle_unit(column.unit) and _is_angle(column):
            (column.unit,) = known


def refer(columns: list[Column], reference: Column, opens: np.ndarray, log: Log) -> None:
    """Subtract `reference` from the angles among `columns`."""
    angles = [column for column in columns if _is_angle(column)]
    if not any(column.unit or _is_angle(column) for column in (*columns, reference)):
        angles = columns
        log.warnings.append("No name marks a channel as an angle, so the reference was subtracted from all.")
    elif not _is_angle(reference):
        raise InputError(f"--reference {reference.name!r} is not an angle. Choose an angle channel.")
    if not angles:
        raise InputError("--reference needs another angle to subtract it from. Add one to --channels.")
    own = kinds.angle_unit(reference.unit)
    for column in angles:
        unit = kinds.angle_unit(column.unit) or own
        data = column.data - reference.data * (_TURN[unit] / _TURN[own] if own else 1.0)
        if unit:
            # Each segment starts within half a turn, which settles the turns lost in a gap.
            data -= _TURN[unit] * np.round(data[opens] / _TURN[unit])[np.cumsum(opens) - 1]
        column.data = data
    log.notes.append(
        f"Subtracted the reference {reference.name!r} from {listing((c.name for c in angles), 3)}."
    )
    if len(angles) > 1:
        log.warnings.append(
            "The angles now share the reference's noise. A sigma for each channel ignores that "
            "correlation; a covariance or a total vector error (--sigma tve:1%) includes it."
        )
