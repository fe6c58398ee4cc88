"""A datasheet's percentages as standard deviations: percent of reading, and total vector error."""

import math
from typing import NamedTuple

import numpy as np

from .._errors import InputError, suggest
from .._io import kinds
from .._io.record import Record
from .forms import FORMS, Subject, named, numbers

ESTIMATORS = ("difference", "polynomial", "steady")
_RADIAN = {"deg": 180 / math.pi, "rad": 1.0, "": 0.0}


def number(name: str, text: str, whole: str) -> float:
    try:
        value = float(text)
    except ValueError:
        hint = suggest(whole.partition(":")[0], ESTIMATORS) if name == "sigma" else ""
        raise InputError(
            f"Unknown {name} {whole!r}. {hint if hint.startswith('Did') else FORMS[name]}"
        ) from None
    return float(numbers(name, value))


class Kinds(NamedTuple):
    """What some channels measure, by their names and units."""

    radian: np.ndarray  # one radian in the channel's unit, or 0 if that is no unit of angle
    unitless_angle: np.ndarray
    frequency: np.ndarray
    rocof: np.ndarray

    @property
    def angle(self) -> np.ndarray:
        return (self.radian > 0) | self.unitless_angle


def kinds_of(record: Record, channels: np.ndarray) -> Kinds:
    # Names that differ only in their numbers are of one kind, which saves a million look-ups.
    digits = str.maketrans("123456789", "000000000")
    known: dict[tuple[str, str], int] = {}
    which = [
        known.setdefault((record.channels[index].translate(digits), record.units[index]), len(known))
        for index in channels.tolist()
    ]
    table = np.array(
        [
            (
                _RADIAN[kinds.angle_unit(unit)],
                not unit and kinds.names_angle(name),
                kinds.names_frequency(name, unit),
                kinds.names_rocof(name, unit),
            )
            for name, unit in known
        ]
    )[which].T
    return Kinds(table[0], table[1] > 0, table[2] > 0, table[3] > 0)


def readings(record: Record, channels: np.ndarray) -> np.ndarray:
    """The root-mean-square value of each channel."""
    values = record.values if 2 * len(channels) > len(record.channels) else record.values[:, channels]
    power = np.einsum("tc,tc->c", values, values) / len(values)
    return np.sqrt(power[channels] if values is record.values else power)


def _refuse(subject: Subject, channels: np.ndarray, text: str, cause: str, value: str) -> None:
    if len(channels):
        name = subject.record.channels[channels[0]]
        raise InputError(f"{name!r} {cause}: {subject.flag} '*={text},{name}={value}'.")


def percent(subject: Subject, channels: np.ndarray, text: str) -> np.ndarray | float:
    share = number(subject.name, text[:-1], text) / 100
    if subject.name == "gain":
        return share
    kind = kinds_of(subject.record, channels)
    cause = "is an angle, for which a percent of reading means nothing. Give it a number"
    _refuse(subject, channels[kind.radian > 0], text, f"{cause} or a total vector error", "tve:1%")
    _refuse(subject, channels[kind.unitless_angle], text, cause, "0.01")
    return share * readings(subject.record, channels)


class VectorError(NamedTuple):
    """A total vector error on some channels, each of which has one of its two parts."""

    relative: np.ndarray  # of a magnitude, as a share of its reading
    angular: np.ndarray  # of an angle, in its unit
    fixed: float  # the share of the squared error that is miscalibration


def _fixed_share(subject: Subject, text: str) -> float:
    if subject.name != "sigma":
        raise InputError(
            f"All of {subject.name} is calibration, so it takes no share. Give the total vector error and "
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


def vector_error(subject: Subject, channels: np.ndarray, text: str) -> VectorError:
    size, colon, share = text.removeprefix("tve:").partition(":")
    if not size.endswith("%"):
        raise InputError(f"A total vector error is a percentage. Write tve:1%, not {text!r}.")
    part = number(subject.name, size[:-1], text) / 100 / math.sqrt(2)
    kind = kinds_of(subject.record, channels)
    cause = "is not part of a phasor, so total vector error does not apply. Give it a number"
    _refuse(
        subject,
        channels[kind.frequency | kind.rocof],
        text,
        cause,
        "0.005" if subject.name == "sigma" else "0",
    )
    if subject.name != "gain":
        cause = "is an angle of unknown unit. Give it a number"
        _refuse(subject, channels[kind.unitless_angle], text, cause, "0.01")
    return VectorError(part * ~kind.angle, part * kind.radian, _fixed_share(subject, share) if colon else 0.0)


def explain(subject: Subject, methods: set[str], fixed: bool) -> list[str]:
    """How the percentages were understood."""
    name, record, notes = subject.name, subject.record, []
    if "percent" in methods and name != "gain":
        notes.append(
            f"A percentage{'' if name == 'sigma' else ' in offset'} is one standard deviation, as a share of "
            "the channel's root-mean-square reading."
        )
    if "tve" in methods:
        parts = (
            "for a magnitude. An angle has no gain error: its part is an offset, which --sigma tve:1%:SHARE "
            "sets"
            if name == "gain"
            else "of the reading for a magnitude and TVE/√2 radians for an angle"
        )
        angles = np.flatnonzero(kinds_of(record, np.arange(subject.width)).radian)
        notes += [
            "Total vector error is taken as the root-mean-square error, split equally between magnitude and "
            f"angle: {name} is TVE/√2 {parts}.",
            f"The channels known to be angles are: {named(record, angles) or 'none'}.",
        ]
    if fixed:
        notes.append(
            "The stated share of the squared total vector error is calibration, a gain error on magnitudes "
            "and an offset on angles. Only the rest is in sigma."
        )
    return notes
