"""Phasors that were stored as real and imaginary parts.

A phasor measurement unit (PMU) measures angles against a clock at the nominal frequency. The grid is never
exactly at that frequency, so every phasor turns slowly, and its real and imaginary parts swing over their
whole range. A fit would report that rotation as the leading mode, and each true mode twice, shifted up and
down by the rate of rotation. In magnitude and angle the rotation is only a ramp.

The values alone cannot tell such a pair from the cosine and the sine of a true undamped oscillation. So a
pair is converted only if its names say what it is, and otherwise the result names the likely cause.
"""

import re
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from .._io.record import Record
from .._noise.sigma import Noise, resolve_sigma
from .._text import listing
from .wide import WIDE

_MARKERS = (("real", "imaginary"), ("real", "imag"), ("re", "im"), ("r", "i"))

_LONGEST_STEP = (
    0.2  # seconds between rows: PMUs report 10 or more frames a second, and archives may halve that
)
_FASTEST_ROTATION = 0.5  # Hz off nominal, beyond which a grid is in an emergency
_LEAST_ROTATION = 0.5  # radians over the record; less leaves the two parts nearly linear in the angle
# The magnitude must stay within this share of its median in nine rows of ten, which allows for a fault.
_STEADY_MAGNITUDE = 0.15
_STEADY_ROWS = 0.9


class _Pair(NamedTuple):
    """The columns of one phasor's two parts, and its name, which is empty if the headings give none."""

    real: int
    imaginary: int
    name: str = ""


def _phasor_name(before: str, after: str) -> str:
    """Return a phasor's name from the text on both sides of the marker, less a closing unit in brackets."""
    after = re.sub(r"\s+[(\[][^()\[\]]*[)\]]$", "", after)
    return f"{before.rstrip(' _.:-')} {after.lstrip(' _.:-')}".strip()


def _named_pairs(channels: tuple[str, ...]) -> list[_Pair]:
    """Return the pairs of channels whose names differ only in a marker, such as V1_re and V1_im."""
    columns = {name.lower(): column for column, name in enumerate(channels)}
    pairs: list[_Pair] = []
    taken: set[int] = set()
    for real_marker, imaginary_marker in _MARKERS:
        for column, name in enumerate(channels):
            for match in re.finditer(real_marker, name, re.IGNORECASE):
                before = name[: match.start()]
                after = name[match.end() :]
                partner = columns.get(f"{before}{imaginary_marker}{after}".lower())
                if partner is not None and taken.isdisjoint((column, partner)):
                    pairs.append(_Pair(column, partner, _phasor_name(before, after)))
                    taken |= {column, partner}
    return pairs


def _pairs_by_position(count: int) -> list[_Pair]:
    """Return the pairs of both usual layouts: side by side, or all the real parts first."""
    side_by_side = [_Pair(column, column + 1) for column in range(count - 1)]
    return side_by_side + [_Pair(column, column + count // 2) for column in range(count // 2)]


def _phasor(record: Record, pair: _Pair) -> np.ndarray:
    return record.values[:, pair.real] + 1j * record.values[:, pair.imaginary]


def _rotation(record: Record, pair: _Pair) -> float | None:
    """Return the pair's mean rate of rotation in Hz, or None unless it turns like a grid's phasor."""
    assert record.dt is not None
    phasor = _phasor(record, pair)
    magnitude = np.abs(phasor)
    typical = np.median(magnitude)
    if np.mean(np.abs(magnitude - typical) < _STEADY_MAGNITUDE * typical) < _STEADY_ROWS:
        return None
    turns = np.angle(phasor[1:] * phasor[:-1].conj())
    turns[np.array(record.starts[1:], int) - 1] = 0
    rate = float(turns.mean() / (2 * np.pi * record.dt))
    return rate if np.ptp(np.cumsum(turns)) > _LEAST_ROTATION and abs(rate) < _FASTEST_ROTATION else None


def _first_rotation(record: Record, pairs: list[_Pair]) -> tuple[_Pair, float] | None:
    rates = ((pair, _rotation(record, pair)) for pair in pairs)
    return next(((pair, rate) for pair, rate in rates if rate is not None), None)


def _outputs(record: Record) -> tuple[str, ...]:
    """Return the names of the channels that could be a PMU's phasors."""
    assert record.dt is not None
    if record.dt > _LONGEST_STEP or record.shape or len(record.channels) > WIDE:
        return ()
    return record.channels[: len(record.channels) - record.inputs]


def rotation_warnings(record: Record) -> tuple[str, ...]:
    """Return a warning if two channels look like the parts of a turning phasor."""
    channels = _outputs(record)
    found = _first_rotation(record, _named_pairs(channels) + _pairs_by_position(len(channels)))
    if found is None:
        return ()
    pair, rate = found
    return (
        f"{listing([channels[pair.real]])} and {listing([channels[pair.imaginary]])} look like the real and "
        f"imaginary parts of a phasor that rotates at {abs(rate):.2g} Hz, because the grid is off its "
        "nominal frequency. If so, that rotation is no mode, and it shifts the frequency of every true one. "
        "Convert such channels to magnitude and angle.",
    )


def in_polar_form(record: Record, noise: Noise) -> tuple[Record, Noise]:
    """Return the record and its noise, with any named phasors that turn as magnitudes and angles."""
    pairs = [pair for pair in _named_pairs(_outputs(record)) if pair.name]
    found = _first_rotation(record, pairs)
    if found is None or noise.sigma.ndim == 2:
        return record, noise

    values = record.values.copy()
    channels = list(record.channels)
    units = list(record.units)
    sigma = noise.sigma.copy()
    for pair in pairs:
        phasor = _phasor(record, pair)
        columns = [pair.real, pair.imaginary]
        values[:, pair.real] = np.abs(phasor)
        values[:, pair.imaginary] = np.degrees(np.unwrap(np.angle(phasor)))
        channels[pair.real] = f"{pair.name} magnitude"
        channels[pair.imaginary] = f"{pair.name} angle"
        units[pair.imaginary] = "deg"
        # As the phasor turns, the magnitude and the angle each see the mean of the two parts' variances.
        deviation = np.sqrt(np.mean(sigma[columns] ** 2))
        sigma[columns] = deviation, np.degrees(deviation / (np.median(np.abs(phasor)) or 1.0))
    if len(set(channels)) < len(channels):
        return record, noise

    note = (
        f"The phasors {listing(pair.name for pair in pairs)} were converted from real and imaginary parts to "
        f"magnitudes and angles. They rotate at {abs(found[1]):.2g} Hz because the grid is off its nominal "
        "frequency, which is no oscillation."
    )
    polar = replace(
        record, values=values, channels=tuple(channels), units=tuple(units), notes=(*record.notes, note)
    )
    return polar, resolve_sigma(polar, None) if noise.method == "difference" else replace(noise, sigma=sigma)
