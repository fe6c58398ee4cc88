"""All that a user says of the sensors, as numbers: noise, its colour, and calibration errors."""

from typing import Any

import numpy as np

from .._errors import InputError
from .._io.record import Record
from . import from_record
from .datasheet import kinds_of
from .filters import resolve_filters, taps_of
from .forms import Subject, named
from .measured.selection import Selection, Source
from .sigma import Noise, resolve


def _deviations(size: np.ndarray) -> np.ndarray:
    return size if size.ndim == 1 else np.sqrt(np.diag(size))


def _together(one: np.ndarray | None, other: np.ndarray | None) -> np.ndarray | None:
    """The sum of two independent errors."""
    if one is None or other is None:
        return other if one is None else one
    if one.ndim == other.ndim == 1:
        return np.hypot(one, other)
    first, second = (np.diag(size**2) if size.ndim == 1 else size for size in (one, other))
    return first + second


def _calibration(subject: Subject, given: Any, notes: list[str], warnings: list[str]) -> np.ndarray | None:
    """Channels that `given` does not name have no such error."""
    if given is None:
        return None
    found = resolve(subject, given)
    notes += found.notes
    warnings += found.warnings
    if not (size := _deviations(found.sigma)).any():
        return None
    if subject.name == "gain":
        if size.max() >= 1:
            raise InputError(
                f"gain is the standard deviation of a relative error, so {size.max():g} would be "
                f"{100 * size.max():g}% of the reading. For 1%, write 0.01 or 1%."
            )
        at = np.flatnonzero(size)
        if len(angles := at[kinds_of(subject.record, at).angle]):
            notes.append(
                f"The gain error scales the angles {named(subject.record, angles)} about their zero. A "
                "phasor's own phase error is an offset."
            )
    return found.sigma


def resolve_noise(
    record: Record,
    sigma: Any,
    *,
    noise_filter: Any = None,
    gain: Any = None,
    offset: Any = None,
    inputs: int = 0,
    source: Source | None = None,
) -> Noise:
    """The last `inputs` channels are exact, but for the errors whose option names them.

    With `source`, the law of noise that is not Gaussian, an estimate of sigma counts that law's tails.
    """
    colouring = resolve_filters(Subject("noise_filter", record, inputs), noise_filter)
    noise = resolve(
        Subject("sigma", record, inputs),
        sigma,
        lambda text, at: from_record.estimate(text, Selection(record, at, colouring.filters, source)),
    )
    notes, warnings = [*noise.notes, *colouring.notes], [*noise.warnings, *colouring.warnings]
    gain = _together(noise.gain, _calibration(Subject("gain", record, inputs), gain, notes, warnings))
    offset = _together(noise.offset, _calibration(Subject("offset", record, inputs), offset, notes, warnings))
    heard = _deviations(noise.sigma) > 0
    states = len(heard) - inputs
    if heard[states:].any():
        notes.append(
            f"Of the inputs, sigma gives noise to {named(record, states + np.flatnonzero(heard[states:]))}."
        )
    taps = taps_of(colouring.filters, heard if heard.any() else ~heard)
    return Noise(noise.sigma, noise.method, tuple(dict.fromkeys(notes)), tuple(warnings), taps, gain, offset)
