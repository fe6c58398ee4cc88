"""The resolved noise model, and the resolution of `sigma`, `gain` or `offset` to numbers."""

import dataclasses
from collections.abc import Callable

import numpy as np

from .._errors import InputError
from .._io.record import Record
from . import from_record
from .estimation.selection import Estimate, Selection
from .rounding import level_warnings
from .specification.channel_map import Groups, NoiseOption
from .specification.datasheet import StatedErrors, rule_for
from .specification.sizes import USAGE, as_sizes, parse_sizes, require_all_states

_MAX_COVARIANCE_ORDER = 4096  # such a covariance takes 128 MiB, and its factor is needed too

EstimateChannels = Callable[[str, np.ndarray], Estimate]
"""A function that runs the estimator that an entry's text names, on the channels at some positions."""


@dataclasses.dataclass(frozen=True, eq=False)
class Noise:
    """The sensor errors of a record: a sensor reads (1 + gain error)·x + offset + noise.

    Attributes:
        sigma: A standard deviation for each channel, or an n × n covariance if channels are correlated.
        method: The estimator ("difference", "polynomial", "steady") or the rule ("percent", "tve") that gave
            every channel's sigma. It is "given" for plain numbers and for a mixture.
        notes: How it was found, a sentence each.
        warnings: Why it may mislead, a sentence each.
        taps: Channels × L, each row of unit norm: the filter that colours white noise. None if all is
            white. Where all channels share a filter, it is a read-only view of one row.
        gain: The relative calibration error, in either shape of `sigma`, or None if there is none.
        offset: The same for the additive one, in the channels' units.
        polynomial_order: The order of the trend about which sigma was estimated, if it was. Of several
            orders, the first.
    """

    sigma: np.ndarray
    method: str
    notes: tuple[str, ...] = ()
    warnings: tuple[str, ...] = ()
    taps: np.ndarray | None = None
    gain: np.ndarray | None = None
    offset: np.ndarray | None = None
    polynomial_order: int | None = None


def resolve_sigma(record: Record, sigma: object) -> Noise:
    """Return the white noise that `sigma` describes. With None, estimate it from the high frequencies."""

    def estimate(entry: str, channels: np.ndarray) -> Estimate:
        return from_record.estimate(entry, Selection(record, channels))

    return resolve_size(NoiseOption("sigma", record, record.inputs), sigma, estimate)


def resolve_size(option: NoiseOption, given: object, estimate: EstimateChannels | None = None) -> Noise:
    """Resolve any form of sigma, gain or offset. Whichever option it is, the result is in the field `sigma`.

    Without `estimate`, an entry that names an estimator is refused.
    """
    warnings: list[str] = []
    parsed = parse_sizes(option, "difference" if given is None else given, warnings)
    noise = Noise(parsed, "given") if isinstance(parsed, np.ndarray) else _evaluate(option, parsed, estimate)
    notes = noise.notes
    if given is None:
        notes = (f"No sigma was given. {notes[0]}", *notes[1:])
    warnings += noise.warnings
    if option.name == "sigma":
        warnings += level_warnings(option.record, option.state_count)
    return dataclasses.replace(noise, notes=notes, warnings=tuple(warnings))


def _evaluate_stated(option: NoiseOption, channels: np.ndarray, entry: object) -> tuple[str, StatedErrors]:
    """Return the method and the errors for an entry that is a number or a datasheet's figure."""
    if isinstance(entry, str):
        text = entry.strip().lower()
        method, rule = rule_for(text)
        return method, rule(option, channels, text)
    size = as_sizes(option.name, entry)
    if size.ndim:
        name = option.record.channels[channels[0]]
        raise InputError(f"{option.name} for {name!r} must be one number, not {entry!r:.80}.")
    return "given", StatedErrors(size)


def _evaluate(option: NoiseOption, groups: Groups, estimate: EstimateChannels | None) -> Noise:
    """Evaluate each group's entry by its rule or its estimator, and assemble the results."""
    if option.name == "sigma":
        require_all_states(option, np.concatenate([np.zeros(0, int), *(channels for channels, _ in groups)]))
    size, angle_part, gain, offset = np.zeros((4, option.channel_count))
    methods: set[str] = set()
    notes: list[str] = []
    warnings: list[str] = []

    # All channels with the same estimator are estimated in one call, so that they can be pooled.
    to_estimate: dict[str, list[np.ndarray]] = {}
    for channels, entry in groups:
        text = entry.strip().lower() if isinstance(entry, str) else ""
        method = text.partition(":")[0]
        if method in from_record.ESTIMATORS:
            to_estimate.setdefault(text, []).append(channels)
        else:
            method, stated = _evaluate_stated(option, channels, entry)
            size[channels] = stated.size
            angle_part[channels] = stated.angle_part
            gain[channels] = stated.gain
            offset[channels] = stated.offset
            notes += [note for note in stated.notes if note not in notes]
        methods.add(method)

    polynomial_order = None
    for text, parts in to_estimate.items():
        if estimate is None:
            raise InputError(
                f"{option.name} cannot be estimated ({text!r}): a calibration error is the same in every "
                f"row, so the record does not show it. {USAGE[option.name]}"
            )
        channels = np.sort(np.concatenate(parts))
        estimated = estimate(text, channels)
        size[channels] = estimated.sigma
        notes += estimated.notes
        warnings += estimated.warnings
        if polynomial_order is None:
            polynomial_order = estimated.polynomial_order

    if (reference := option.record.reference) and (angle_part.any() or offset.any()):
        notes.append(f"Each angle also carries the error of the reference {reference!r}, which they share.")
        size = _add_reference_error(option, size, angle_part)
        offset = _add_reference_error(option, offset, offset)
    return Noise(
        size,
        methods.pop() if len(methods) == 1 else "given",
        tuple(notes),
        tuple(warnings),
        gain=gain if gain.any() else None,
        offset=offset if offset.any() else None,
        polynomial_order=polynomial_order,
    )


def _add_reference_error(option: NoiseOption, own: np.ndarray, shared: np.ndarray) -> np.ndarray:
    """Return the covariance diag(own²) + shared shared' of angles from which one reference was subtracted.

    With a single angle nothing is correlated, and standard deviations are returned.
    """
    if np.count_nonzero(shared) < 2:
        return np.hypot(own, shared)
    if option.channel_count > _MAX_COVARIANCE_ORDER:
        raise InputError(
            f"Angles share their reference's total vector error, which needs a covariance, and "
            f"{option.channel_count:,} channels are too many for one. Give the angles a number in "
            f"{option.flag}."
        )
    return np.diag(own**2) + np.outer(shared, shared)
