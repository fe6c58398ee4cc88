"""Every way of giving `sigma`, resolved to standard deviations or a covariance."""

import dataclasses
import math
import re
from collections.abc import Mapping
from typing import Any

import numpy as np

from ..._errors import InputError, check_whole, suggest
from ..._text import listing
from .. import kinds
from ..options import matching, parse_window
from ..record import Record
from . import from_record
from .from_record import polynomial_trend

__all__ = ["Noise", "polynomial_trend", "resolve_sigma"]

_ESTIMATORS = ("difference", "polynomial", "steady")
_FORMS = (
    "Give a number, one for each channel, NAME=VALUE pairs, 0.1%, tve:1%, difference, polynomial[:ORDER] "
    "or steady:START:END."
)
_PERCENT_NOTE = (
    "A percentage is one standard deviation, as a share of the channel's root-mean-square reading."
)
_TVE_NOTE = (
    "Total vector error is taken as the root-mean-square error, split equally between magnitude and angle: "
    "sigma is TVE/√2 of the reading for a magnitude and TVE/√2 radians for an angle."
)


@dataclasses.dataclass(frozen=True, eq=False)
class Noise:
    """The sensor noise of a record.

    Attributes:
        sigma: A standard deviation for each channel, or an n × n covariance if channels are correlated.
        method: "given", "difference", "polynomial", "steady", "percent" or "tve".
        notes: How it was found, a sentence each.
        warnings: Why it may mislead, a sentence each.
    """

    sigma: np.ndarray
    method: str
    notes: tuple[str, ...] = ()
    warnings: tuple[str, ...] = ()


def resolve_sigma(record: Record, sigma: Any) -> Noise:
    """The noise that `sigma` describes; with None, the high-frequency estimate."""
    if sigma is None:
        noise = _estimated(record, "difference")
        return dataclasses.replace(noise, notes=(f"No sigma was given. {noise.notes[0]}",))
    if isinstance(sigma, Mapping):
        return _per_channel(record, _assign(record, list(sigma.items())))
    if isinstance(sigma, str) and "=" in sigma:
        return _per_channel(record, _assign(record, _pairs(sigma)))
    if isinstance(sigma, str):
        if re.fullmatch(r"\d+,0\d+%?", sigma):
            raise InputError(f"sigma {sigma!r} has a decimal comma. Write {sigma.replace(',', '.')}.")
        sigma = sigma.split(",")
    if isinstance(sigma, list | tuple) and any(isinstance(item, str) for item in sigma):
        _check_count(record, len(sigma))
        return _per_channel(record, list(sigma) * (len(record.channels) // len(sigma)))
    return Noise(_given(record, sigma), "given")


def _check_count(record: Record, count: int) -> None:
    if count not in (1, len(record.channels)):
        raise InputError(
            f"sigma has {count} values, but there are {len(record.channels)} channels "
            f"({listing(record.channels)}). Give one number, or one for each channel."
        )


def _numbers(sigma: Any) -> np.ndarray:
    try:
        array = np.asarray(sigma)
    except (ValueError, TypeError):
        array = np.asarray(None)
    if array.dtype.kind not in "fiu" or np.ma.is_masked(sigma):
        raise InputError(f"sigma must hold real numbers, not {sigma!r:.80}. {_FORMS}")
    if not np.isfinite(array).all():
        raise InputError("sigma must be finite, not NaN or infinite. Give a standard deviation of 0 or more.")
    if array.ndim < 2 and (array < 0).any():
        raise InputError(
            f"sigma is a standard deviation and cannot be negative ({array.min():g}). Give 0 or more."
        )
    return array.astype(np.float64)


def _given(record: Record, sigma: Any) -> np.ndarray:
    width = len(record.channels)
    if hasattr(sigma, "keys") and set(sigma.keys()) == set(record.channels) and np.ndim(sigma) == 1:
        sigma = [sigma[name] for name in record.channels]  # a pandas Series, in its own order
    array = _numbers(sigma)
    if array.ndim < 2:
        _check_count(record, array.size)
        return np.broadcast_to(array, width).copy()
    if array.shape != (width, width):
        raise InputError(
            f"sigma has shape {array.shape}, but {width} channels need one number, {width} standard "
            f"deviations or a {width} × {width} covariance."
        )
    variance = np.diag(array)
    if (variance < 0).any():
        raise InputError("A covariance given as sigma cannot have a negative diagonal. Check its variances.")
    deviation = np.sqrt(variance)
    if not (array - np.diag(variance)).any():
        return deviation
    # Judged as correlations, so that a channel in volts does not hide a fault in one in per unit.
    scale = np.where(deviation > 0, deviation, 1.0)
    correlation = array / scale / scale[:, None]
    if np.abs(correlation - correlation.T).max() > 1e-6:
        raise InputError(
            "A matrix given as sigma is a covariance and must be symmetric. Pass L @ L.T, not L."
        )
    tolerance = 1e-6 if np.asarray(sigma).dtype == np.float32 else 1e-10
    if array[deviation == 0].any() or np.linalg.eigvalsh(correlation)[0] < -tolerance * width:
        raise InputError(
            "A covariance given as sigma must be positive semidefinite, and this one has a negative "
            "eigenvalue. Check its off-diagonal entries."
        )
    return (array + array.T) / 2


def _pairs(text: str) -> list[tuple[Any, Any]]:
    pairs, pending = [], []
    for piece in text.split(","):
        pending.append(piece)
        if "=" in piece:
            name, _, value = ",".join(pending).rpartition("=")
            pairs.append((name.strip(), value))
            pending = []
    if "".join(pending).strip():
        raise InputError(
            f"--sigma: {','.join(pending)!r} has no name. Write NAME=VALUE, or *=VALUE for the rest."
        )
    return pairs


def _assign(record: Record, pairs: list[tuple[Any, Any]]) -> list[Any]:
    """Each channel's entry. Where patterns overlap, the one that matches fewer channels wins."""
    matches = [(matching(name, record.channels, "--sigma"), name, value) for name, value in pairs]
    matches.sort(key=lambda match: (-len(match[0]), match[1] != "*"))
    entries = {index: value for found, _, value in matches for index in found}
    if missing := [name for index, name in enumerate(record.channels) if index not in entries]:
        raise InputError(
            f"sigma has no value for {listing(missing)}. Name them too, or add *=VALUE for the rest "
            "(*=difference estimates them)."
        )
    return [entries[index] for index in range(len(record.channels))]


def _estimated(record: Record, text: str) -> Noise:
    method, colon, rest = text.partition(":")
    if method == "steady" and (window := parse_window(rest, "The stretch in --sigma steady:START:END")):
        found = from_record.steady(record, window)
    elif method == "polynomial":
        order = (int(rest) if rest.strip().isdecimal() else rest) if colon else 9
        found = from_record.polynomial(
            record, check_whole("The order in --sigma polynomial:ORDER", order, 0, 30)
        )
    elif colon:
        raise InputError(f"--sigma difference takes no argument. Leave out ':{rest}'.")
    else:
        found = from_record.difference(record)
    return Noise(found.sigma, method, (found.note,), found.warnings)


def _number(text: str, whole: str) -> float:
    try:
        number = float(text)
    except ValueError:
        hint = suggest(whole.partition(":")[0], _ESTIMATORS)
        raise InputError(f"Unknown sigma {whole!r}. {hint if hint.startswith('Did') else _FORMS}") from None
    return float(_numbers(number))


def _datasheet(record: Record, index: int, text: str) -> tuple[float, str]:
    """One channel's sigma from a percentage of reading or a total vector error."""
    name, unit = record.channels[index], record.units[index]
    angle = kinds.angle_unit(unit)
    is_tve = text.startswith("tve")
    if not text.endswith("%"):
        raise InputError(f"A total vector error is a percentage. Write tve:1%, not {text!r}.")
    share = _number(text.removeprefix("tve:")[:-1], text) / 100
    reading = math.sqrt(np.mean(record.values[:, index] ** 2))
    if not is_tve:
        if angle or (not unit and kinds.names_angle(name)):
            remedy, value = ("a number or a total vector error", "tve:1%") if angle else ("a number", "0.01")
            raise InputError(
                f"{name!r} is an angle, for which a percent of reading means nothing. Give it {remedy}: "
                f"--sigma '*={text},{name}={value}'."
            )
        return share * reading, "percent"
    if kinds.names_frequency(name, unit) or kinds.names_rocof(name, unit):
        raise InputError(
            f"{name!r} is not part of a phasor, so total vector error does not apply. Give it a number: "
            f"--sigma '*={text},{name}=0.005'."
        )
    if not angle and not unit and kinds.names_angle(name):
        raise InputError(
            f"{name!r} is an angle of unknown unit. Give it a number: --sigma '*={text},{name}=0.01'."
        )
    return share / math.sqrt(2) * {"deg": 180 / math.pi, "rad": 1.0, "": reading}[angle], "tve"


def _only(record: Record, keep: list[int]) -> Record:
    if len(keep) == len(record.channels):
        return record
    names, units = (tuple(labels[i] for i in keep) for labels in (record.channels, record.units))
    return dataclasses.replace(record, values=record.values[:, keep], channels=names, units=units)


def _per_channel(record: Record, entries: list[Any]) -> Noise:
    sigma, shared = np.zeros((2, len(entries)))
    methods: set[str] = set()
    wanted: dict[str, list[int]] = {}
    for index, entry in enumerate(entries):
        text, method = entry.strip().lower() if isinstance(entry, str) else None, "given"
        if text is None:
            if np.ndim(value := _numbers(entry)):
                raise InputError(f"sigma for {record.channels[index]!r} must be one number, not {entry!r}.")
            sigma[index] = value
        elif (method := text.partition(":")[0]) in _ESTIMATORS:
            wanted.setdefault(text, []).append(index)
        elif text.endswith("%") or text.startswith("tve"):
            sigma[index], method = _datasheet(record, index, text)
            if record.reference and kinds.angle_unit(record.units[index]):
                shared[index] = sigma[index]
        else:
            sigma[index], method = _number(text, text), "given"
        methods.add(method)
    notes = [note for method, note in (("percent", _PERCENT_NOTE), ("tve", _TVE_NOTE)) if method in methods]
    if "tve" in methods:
        angles = [
            name for name, unit in zip(record.channels, record.units, strict=True) if kinds.angle_unit(unit)
        ]
        notes.append(f"The channels known to be angles are: {listing(angles, 3) or 'none'}.")
    warnings: list[str] = []
    for text, indices in wanted.items():
        found = _estimated(_only(record, indices), text)
        sigma[indices] = found.sigma
        notes += found.notes
        warnings += found.warnings
    if shared.any():
        notes.append(
            f"Each angle also carries the error of the reference {record.reference!r}, which they share."
        )
        sigma = _given(record, np.diag(sigma**2) + np.outer(shared, shared))
    return Noise(sigma, methods.pop() if len(methods) == 1 else "given", tuple(notes), tuple(warnings))
