"""Every way of giving `sigma`, `gain` or `offset`, resolved to standard deviations or a covariance."""

import dataclasses
from collections.abc import Callable
from typing import Any

import numpy as np

from .._errors import InputError
from .._io.record import Record
from . import datasheet, forms, from_record, sizes
from .forms import Groups, Subject
from .measured.residuals import polynomial_trend
from .measured.selection import Estimate, Selection
from .rounding import level_warnings

__all__ = ["Noise", "polynomial_trend", "resolve", "resolve_sigma"]

_WIDEST_COVARIANCE = 4096
Estimator = Callable[[str, np.ndarray], Estimate]
"""Takes an estimator's text and the positions of its channels."""


@dataclasses.dataclass(frozen=True, eq=False)
class Noise:
    """The sensor errors of a record: a sensor reads (1 + gain error)·x + offset + noise.

    Attributes:
        sigma: A standard deviation for each channel, or an n × n covariance if channels are correlated.
        method: "given", "difference", "polynomial", "steady", "percent" or "tve".
        notes: How it was found, a sentence each.
        warnings: Why it may mislead, a sentence each.
        taps: Channels × L, each row of unit norm: the filter that colours white noise. None if all is
            white. Where all channels share a filter, it is a read-only view of one row.
        gain: The relative calibration error, in either shape of `sigma`, or None if there is none.
        offset: The same for the additive one, in the channels' units.
    """

    sigma: np.ndarray
    method: str
    notes: tuple[str, ...] = ()
    warnings: tuple[str, ...] = ()
    taps: np.ndarray | None = None
    gain: np.ndarray | None = None
    offset: np.ndarray | None = None


def resolve_sigma(record: Record, sigma: Any) -> Noise:
    """The white noise that `sigma` describes; with None, the high-frequency estimate."""
    subject = Subject("sigma", record, record.inputs)
    return resolve(subject, sigma, lambda text, at: from_record.estimate(text, Selection(record, at)))


def resolve(subject: Subject, given: Any, estimator: Estimator | None = None) -> Noise:
    """What `given` comes to, in the field `sigma` whichever option it is."""
    warnings: list[str] = []
    found = sizes.parse(subject, "difference" if given is None else given, warnings)
    noise = Noise(found, "given") if isinstance(found, np.ndarray) else _worked_out(subject, found, estimator)
    notes = noise.notes if given is not None else (f"No sigma was given. {noise.notes[0]}", *noise.notes[1:])
    warnings += noise.warnings
    if subject.name == "sigma":
        warnings += level_warnings(subject.record, subject.states)
    return dataclasses.replace(noise, notes=notes, warnings=tuple(warnings))


def _sharing(subject: Subject, own: np.ndarray, shared: np.ndarray) -> np.ndarray:
    """The covariance of errors `own`, to which one error of the reference adds `shared`."""
    if np.count_nonzero(shared) < 2:
        return np.hypot(own, shared)
    if subject.width > _WIDEST_COVARIANCE:
        raise InputError(
            f"Angles share their reference's total vector error, which needs a covariance, and "
            f"{subject.width:,} channels are too many for one. Give the angles a number in {subject.flag}."
        )
    return np.diag(own**2) + np.outer(shared, shared)


def _worked_out(subject: Subject, groups: Groups, estimator: Estimator | None) -> Noise:
    name, record = subject.name, subject.record
    if name == "sigma":
        sizes.require_states(subject, np.concatenate([np.zeros(0, int), *(at for at, _ in groups)]))
    size, angular, gain, offset = np.zeros((4, subject.width))
    methods: set[str] = set()
    wanted: dict[str, list[np.ndarray]] = {}
    for at, entry in groups:
        text, method = entry.strip().lower() if isinstance(entry, str) else None, "given"
        if text is None:
            if np.ndim(value := forms.numbers(name, entry)):
                raise InputError(
                    f"{name} for {record.channels[at[0]]!r} must be one number, not {entry!r:.80}."
                )
            size[at] = value
        elif (method := text.partition(":")[0]) in datasheet.ESTIMATORS:
            wanted.setdefault(text, []).append(at)
        elif text.startswith("tve"):
            error, method = datasheet.vector_error(subject, at, text), "tve"
            if name == "gain":
                size[at] = error.relative
            else:
                random, fixed = np.sqrt([1 - error.fixed, error.fixed])
                angular[at] = random * error.angular
                size[at] = random * error.relative * datasheet.readings(record, at) + angular[at]
                gain[at], offset[at] = fixed * error.relative, fixed * error.angular
        elif text.endswith("%"):
            size[at], method = datasheet.percent(subject, at, text), "percent"
        else:
            size[at], method = datasheet.number(name, text, text), "given"
        methods.add(method)
    notes, warnings = datasheet.explain(subject, methods, bool((gain + offset).any())), list[str]()
    for text, parts in wanted.items():
        if estimator is None:
            raise InputError(
                f"{name} cannot be estimated ({text!r}): a calibration error is the same in every row, so "
                f"the record does not show it. {forms.FORMS[name]}"
            )
        at = np.sort(np.concatenate(parts))
        found = estimator(text, at)
        size[at] = found.sigma
        notes += found.notes
        warnings += found.warnings
    if record.reference and (angular.any() or offset.any()):
        notes.append(
            f"Each angle also carries the error of the reference {record.reference!r}, which they share."
        )
        size, offset = _sharing(subject, size, angular), _sharing(subject, offset, offset)
    return Noise(
        size,
        methods.pop() if len(methods) == 1 else "given",
        tuple(notes),
        tuple(warnings),
        gain=gain if gain.any() else None,
        offset=offset if offset.any() else None,
    )
