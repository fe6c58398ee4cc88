"""What the noise model needs to know about a record's channels: their names, kinds and typical readings."""

import math
from typing import NamedTuple

import numpy as np

from .._io import kinds
from .._io.record import Record
from .._text import listing

_MOST_NAMED = 3  # a message stays one readable sentence, even for a million channels
_ONE_RADIAN = {"deg": 180 / math.pi, "rad": 1.0, "": 0.0}


def positions_by_name(record: Record) -> dict[str, int]:
    """Return the position of each channel."""
    return {name: position for position, name in enumerate(record.channels)}


def name_channels(record: Record, channels: np.ndarray) -> str:
    """Return, for a message, the names of the first few of these channels and the number of the others."""
    others = f" and {len(channels) - _MOST_NAMED:,} more" if len(channels) > _MOST_NAMED else ""
    return listing(record.channels[position] for position in channels[:_MOST_NAMED]) + others


class ChannelKinds(NamedTuple):
    """What some channels measure, judged by their names and units. Each field has an entry for each channel.

    Attributes:
        radian: One radian in the channel's unit, or 0 if that is no unit of angle.
        is_unitless_angle: Whether the name says angle, but no unit says degrees or radians.
        is_frequency: Whether it is a frequency.
        is_rocof: Whether it is a rate of change of frequency.
    """

    radian: np.ndarray
    is_unitless_angle: np.ndarray
    is_frequency: np.ndarray
    is_rocof: np.ndarray

    @property
    def is_angle(self) -> np.ndarray:
        """Whether each channel is an angle, with a unit or without."""
        return (self.radian > 0) | self.is_unitless_angle


def channel_kinds(record: Record, channels: np.ndarray) -> ChannelKinds:
    """Return the kinds of the channels at these positions."""
    # Names that differ only in their digits are of one kind, which saves a million look-ups on an image.
    digits_to_zero = str.maketrans("123456789", "000000000")
    patterns: dict[tuple[str, str], int] = {}
    pattern_of_channel = []
    for position in channels.tolist():
        pattern = (record.channels[position].translate(digits_to_zero), record.units[position])
        pattern_of_channel.append(patterns.setdefault(pattern, len(patterns)))
    kinds_of_patterns = [
        (
            _ONE_RADIAN[kinds.angle_unit(unit)],
            not unit and kinds.names_angle(name),
            kinds.names_frequency(name, unit),
            kinds.names_rocof(name, unit),
        )
        for name, unit in patterns
    ]
    radian, unitless_angle, frequency, rocof = np.array(kinds_of_patterns)[pattern_of_channel].T
    return ChannelKinds(radian, unitless_angle > 0, frequency > 0, rocof > 0)


def rms_readings(record: Record, channels: np.ndarray) -> np.ndarray:
    """Return the root-mean-square value of each of these channels."""
    # For most of a record's channels it is cheaper to sum them all than to copy the chosen ones.
    sum_all = 2 * len(channels) > len(record.channels)
    values = record.values if sum_all else record.values[:, channels]
    mean_squares = np.einsum("tc,tc->c", values, values) / len(values)
    return np.sqrt(mean_squares[channels] if sum_all else mean_squares)
