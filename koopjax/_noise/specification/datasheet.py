"""The rules that turn a stated figure, such as `0.1%` or `tve:1%`, into standard deviations.

To add a rule for `NAME:ARGUMENT`, write one `SigmaRule` function and enter it in `SIGMA_RULES`. It then works
in `sigma`, `gain` and `offset`, for all channels or for those named, in Python and on the command line.
"""

import math
from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from ..._errors import InputError, closest_word
from ..channels import channel_kinds, name_channels, rms_readings
from ..from_record import ESTIMATORS
from .channel_map import NoiseOption
from .sizes import USAGE, as_sizes


class StatedErrors(NamedTuple):
    """What a rule finds. Each number is a standard deviation: one for all of its channels, or one for each.

    Attributes:
        size: The value of the option itself.
        notes: How the figure was understood, a sentence each.
        angle_part: The part of `size` that is a phasor's angle error, to which a reference adds its own.
        gain: A gain error that the figure implies besides.
        offset: An angle's offset that the figure implies besides.
    """

    size: np.ndarray | float
    notes: tuple[str, ...] = ()
    angle_part: np.ndarray | float = 0.0
    gain: np.ndarray | float = 0.0
    offset: np.ndarray | float = 0.0


SigmaRule = Callable[[NoiseOption, np.ndarray, str], StatedErrors]
"""A function of the option, the positions of some channels, and their entry's whole text in lower case."""


def parse_number(option: NoiseOption, digits: str, entry: str) -> float:
    """Return the size that `digits` spell, or refuse the whole `entry` of which they are part."""
    try:
        value = float(digits)
    except ValueError:
        meant = closest_word(entry.partition(":")[0], ESTIMATORS) if option.name == "sigma" else None
        remedy = f"Did you mean {meant!r}?" if meant else USAGE[option.name]
        raise InputError(f"Unknown {option.name} {entry!r}. {remedy}") from None
    return float(as_sizes(option.name, value))


def _refuse_channels(option: NoiseOption, channels: np.ndarray, entry: str, cause: str, example: str) -> None:
    """Refuse the entry for the first of these channels, if any, and show how to give it `example`."""
    if len(channels):
        name = option.record.channels[channels[0]]
        raise InputError(f"{name!r} {cause}: {option.flag} '*={entry},{name}={example}'.")


def _plain_number(option: NoiseOption, channels: np.ndarray, entry: str) -> StatedErrors:
    return StatedErrors(parse_number(option, entry, entry))


def _percent_of_reading(option: NoiseOption, channels: np.ndarray, entry: str) -> StatedErrors:
    """Evaluate `0.1%` as that share of the root-mean-square reading. A gain is the share itself."""
    share = parse_number(option, entry[:-1], entry) / 100
    if option.name == "gain":
        return StatedErrors(share)
    kinds = channel_kinds(option.record, channels)
    cause = "is an angle, for which a percent of reading means nothing. Give it a number"
    _refuse_channels(option, channels[kinds.radian > 0], entry, f"{cause} or a total vector error", "tve:1%")
    _refuse_channels(option, channels[kinds.is_unitless_angle], entry, cause, "0.01")
    note = (
        f"A percentage{'' if option.name == 'sigma' else ' in offset'} is one standard deviation, as a share "
        "of the channel's root-mean-square reading."
    )
    return StatedErrors(share * rms_readings(option.record, channels), (note,))


def _calibration_share(option: NoiseOption, text: str) -> float:
    """Return the SHARE of `tve:1%:SHARE`, which may be a fraction or a percentage."""
    if option.name != "sigma":
        raise InputError(
            f"All of {option.name} is calibration, so it takes no share. Give the total vector error and "
            "its share as sigma: --sigma tve:1%:0.8."
        )
    try:
        share = float(text[:-1]) / 100 if text.endswith("%") else float(text)
    except ValueError:
        share = math.nan
    if not 0 <= share <= 1:
        raise InputError(
            "In tve:1%:SHARE, the share that is calibration runs from 0 to 1, as in tve:1%:0.8, not "
            f"{text!r}."
        )
    return share


def _vector_error_notes(option: NoiseOption) -> tuple[str, ...]:
    if option.name == "gain":
        parts = (
            "for a magnitude. An angle has no gain error: its part is an offset, which --sigma tve:1%:SHARE "
            "sets"
        )
    else:
        parts = "of the reading for a magnitude and TVE/√2 radians for an angle"
    angles = np.flatnonzero(channel_kinds(option.record, np.arange(option.channel_count)).radian)
    return (
        "Total vector error is taken as the root-mean-square error, split equally between magnitude and "
        f"angle: {option.name} is TVE/√2 {parts}.",
        f"The channels known to be angles are: {name_channels(option.record, angles) or 'none'}.",
    )


def _total_vector_error(option: NoiseOption, channels: np.ndarray, entry: str) -> StatedErrors:
    """Evaluate `tve:1%` or `tve:1%:SHARE`, a phasor's total vector error.

        TVE² = (relative error of the magnitude)² + (error of the angle in radians)²

    The two parts are taken as equal. SHARE of each square is calibration, and the rest is noise.
    """
    percentage, has_share, share_text = entry.removeprefix("tve:").partition(":")
    if not percentage.endswith("%"):
        raise InputError(f"A total vector error is a percentage. Write tve:1%, not {entry!r}.")
    each_part = parse_number(option, percentage[:-1], entry) / 100 / math.sqrt(2)
    kinds = channel_kinds(option.record, channels)
    cause = "is not part of a phasor, so total vector error does not apply. Give it a number"
    example = "0.005" if option.name == "sigma" else "0"
    _refuse_channels(option, channels[kinds.is_frequency | kinds.is_rocof], entry, cause, example)
    if option.name != "gain":
        cause = "is an angle of unknown unit. Give it a number"
        _refuse_channels(option, channels[kinds.is_unitless_angle], entry, cause, "0.01")
    share = _calibration_share(option, share_text) if has_share else 0.0

    relative_error = each_part * ~kinds.is_angle
    angle_error = each_part * kinds.radian
    notes = _vector_error_notes(option)
    if option.name == "gain":
        return StatedErrors(relative_error, notes)
    if share and (relative_error + angle_error).any():
        notes += (
            "The stated share of the squared total vector error is calibration, a gain error on magnitudes "
            "and an offset on angles. Only the rest is in sigma.",
        )
    noise_factor = math.sqrt(1 - share)
    calibration_factor = math.sqrt(share)
    angle_noise = noise_factor * angle_error
    return StatedErrors(
        size=noise_factor * relative_error * rms_readings(option.record, channels) + angle_noise,
        notes=notes,
        angle_part=angle_noise,
        gain=calibration_factor * relative_error,
        offset=calibration_factor * angle_error,
    )


SIGMA_RULES: dict[str, SigmaRule] = {
    "tve": _total_vector_error,
}
"""The rules by the word before an entry's first colon, which also becomes `Noise.method`."""


def rule_for(entry: str) -> tuple[str, SigmaRule]:
    """Return the method's name and the rule for an entry. The default is a number or a percentage."""
    name = entry.partition(":")[0]
    if name in SIGMA_RULES:
        return name, SIGMA_RULES[name]
    return ("percent", _percent_of_reading) if entry.endswith("%") else ("given", _plain_number)
