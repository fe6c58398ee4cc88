"""All that a user says of the sensors, as numbers: the noise, its colour, and the calibration errors."""

import numpy as np

from .._errors import InputError
from .._io.record import Record
from . import from_record
from .channels import channel_kinds, name_channels
from .estimation.selection import Estimate, Selection, Source
from .sigma import Noise, resolve_size
from .specification.channel_map import NoiseOption
from .specification.filters import resolve_filters, taps_by_channel


def resolve_noise(
    record: Record,
    sigma: object,
    *,
    noise_filter: object = None,
    gain: object = None,
    offset: object = None,
    inputs: int = 0,
    source: Source | None = None,
) -> Noise:
    """Resolve the four options that describe the sensors, each in any form that `docs/noise.md` lists.

    The last `inputs` channels are exact, except for the errors whose option names them. With `source`, which
    draws noise that is not Gaussian, an estimate of sigma allows for that distribution's tails.
    """
    colour = resolve_filters(NoiseOption("noise_filter", record, inputs), noise_filter)

    def estimate(entry: str, channels: np.ndarray) -> Estimate:
        selection = Selection(record, channels, colour.filters, source, can_state_distribution=True)
        return from_record.estimate(entry, selection)

    noise = resolve_size(NoiseOption("sigma", record, inputs), sigma, estimate)
    notes = [*noise.notes, *colour.notes]
    warnings = [*noise.warnings, *colour.warnings]
    stated_gain = _resolve_calibration(NoiseOption("gain", record, inputs), gain, notes, warnings)
    stated_offset = _resolve_calibration(NoiseOption("offset", record, inputs), offset, notes, warnings)

    is_noisy = _standard_deviations(noise.sigma) > 0
    state_count = len(is_noisy) - inputs
    noisy_inputs = state_count + np.flatnonzero(is_noisy[state_count:])
    if len(noisy_inputs):
        notes.append(f"Of the inputs, sigma gives noise to {name_channels(record, noisy_inputs)}.")
    return Noise(
        noise.sigma,
        noise.method,
        tuple(dict.fromkeys(notes)),
        tuple(warnings),
        # With no noise anywhere, every channel keeps its filter.
        taps=taps_by_channel(colour.filters, is_noisy if is_noisy.any() else np.ones_like(is_noisy)),
        gain=_add_independent(noise.gain, stated_gain),
        offset=_add_independent(noise.offset, stated_offset),
        polynomial_order=noise.polynomial_order,
    )


def _standard_deviations(size: np.ndarray) -> np.ndarray:
    return size if size.ndim == 1 else np.sqrt(np.diag(size))


def _add_independent(first: np.ndarray | None, second: np.ndarray | None) -> np.ndarray | None:
    """Add two independent errors, each given as standard deviations, as a covariance or as None."""
    if first is None or second is None:
        return second if first is None else first
    if first.ndim == second.ndim == 1:
        return np.hypot(first, second)
    covariances = [np.diag(size**2) if size.ndim == 1 else size for size in (first, second)]
    return covariances[0] + covariances[1]


def _resolve_calibration(
    option: NoiseOption, given: object, notes: list[str], warnings: list[str]
) -> np.ndarray | None:
    """Resolve `gain` or `offset`, adding to the notes and warnings. Channels that are not named have none."""
    if given is None:
        return None
    resolved = resolve_size(option, given)
    notes += resolved.notes
    warnings += resolved.warnings
    deviations = _standard_deviations(resolved.sigma)
    if not deviations.any():
        return None
    if option.name == "gain":
        if deviations.max() >= 1:
            raise InputError(
                f"gain is the standard deviation of a relative error, so {deviations.max():g} would be "
                f"{100 * deviations.max():g}% of the reading. For 1%, write 0.01 or 1%."
            )
        channels = np.flatnonzero(deviations)
        angles = channels[channel_kinds(option.record, channels).is_angle]
        if len(angles):
            notes.append(
                f"The gain error scales the angles {name_channels(option.record, angles)} about their zero. "
                "A phasor's own phase error is an offset."
            )
    return resolved.sigma
