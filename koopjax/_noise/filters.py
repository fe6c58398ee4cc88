"""Every way of giving `noise_filter`, resolved to FIR taps of unit norm."""

from collections.abc import Iterator, Mapping
from typing import Any, NamedTuple

import numpy as np

from .._errors import InputError
from .._io.record import Record
from . import forms, pmu
from .datasheet import kinds_of
from .forms import Groups, Subject, named
from .measured import colour
from .measured.selection import WHITE, Filters, Selection

LONGEST = 4096
_FORMS = "Give ar:RHO, fir:TAP,TAP,..., pmu:P, pmu:M, estimate or white, or NAME=FILTER pairs."


class _Choice(NamedTuple):
    channels: np.ndarray
    label: str
    taps: np.ndarray


class Colouring(NamedTuple):
    filters: Filters | None  # None if all is white
    notes: tuple[str, ...] = ()
    warnings: tuple[str, ...] = ()


def _as_number(text: str) -> float | None:
    try:
        return float(text)
    except ValueError:
        return None


def _pieces(text: str) -> list[str]:
    """Split at commas, except those between taps."""
    pieces: list[str] = []
    for piece in text.split(","):
        if pieces and _as_number(piece) is not None:
            pieces[-1] += f",{piece}"
        else:
            pieces.append(piece)
    return pieces


def _groups(subject: Subject, given: Any) -> Groups:
    labels = list(given.keys()) if hasattr(given, "keys") else []
    if isinstance(given, Mapping) or any(isinstance(label, str) for label in labels):
        return forms.by_name(subject, list(given.items()))
    if isinstance(given, str):
        if "=" in given:
            return forms.by_name(subject, forms.pairs(subject, _pieces(given)))
        return forms.in_order(subject, _pieces(given))
    rows = given if isinstance(given, list | tuple) else np.asarray(given)
    if np.iterable(rows) and any(row is None or np.iterable(row) for row in rows):
        return forms.in_order(subject, list(rows))
    return forms.in_order(subject, [given])


def _fir(given: Any) -> np.ndarray:
    try:
        taps = np.asarray(given)
    except ValueError:
        taps = np.asarray(None)
    if taps.dtype.kind not in "fiu" or taps.ndim > 1:
        raise InputError(f"noise_filter cannot be {given!r:.80}. {_FORMS}")
    if taps.ndim == 0:
        raise InputError(
            f"noise_filter {taps.item():g} is a bare number. For a correlation between successive samples, "
            f"write ar:{taps.item():g}."
        )
    if not np.isfinite(taps).all() or not taps.any():
        raise InputError("The taps of noise_filter must be finite, and not all zero. Check them.")
    taps = np.trim_zeros(taps.astype(float))
    if len(taps) > LONGEST:
        raise InputError(f"noise_filter has {len(taps):,} taps, and {LONGEST:,} are the most. Cut its tail.")
    taps = taps / np.abs(taps).max()
    return taps / np.linalg.norm(taps)


def _autoregressive(text: str) -> np.ndarray:
    rho = _as_number(text)
    if rho is None or not abs(rho) < 1:
        raise InputError(
            f"In noise_filter ar:RHO, the correlation of successive samples lies between -1 and 1, as in "
            f"ar:0.8, not {text!r}."
        )
    if (length := colour.autoregressive_length(rho)) > LONGEST:
        raise InputError(
            f"noise_filter ar:{text} would need {length:,} taps, and {LONGEST:,} are the most. Keep RHO "
            "within ±0.998. An error that changes more slowly than that is an offset (--offset)."
        )
    return colour.autoregressive(rho)


def _quantities(record: Record, channels: np.ndarray) -> dict[str, np.ndarray]:
    kind = kinds_of(record, channels)
    # A bare array has no names, but nothing else stays this close to 50 or 60.
    bare = np.flatnonzero(np.array([not record.units[index] for index in channels.tolist()]) & ~kind.angle)
    frequency = kind.frequency.copy()
    for nominal in (50, 60):
        near = bare[np.abs(record.values[0, channels[bare]] - nominal) < 1]
        away = np.abs(record.values[:, channels[near]] - nominal)
        frequency[near] |= (np.median(away, axis=0) < 0.1) & (away.max(axis=0) < 1)
    return {"phasor": ~(frequency | kind.rocof), "frequency": frequency & ~kind.rocof, "rocof": kind.rocof}


def _reference(record: Record, channels: np.ndarray, text: str) -> Iterator[_Choice]:
    grade, colon, stated = text.partition(":")
    if grade not in ("p", "m") or (colon and stated not in pmu.QUANTITIES):
        raise InputError(
            f"Unknown noise_filter 'pmu:{text}'. Give pmu:P or pmu:M, and after it, if the channels' names "
            "do not say, :phasor, :frequency or :rocof."
        )
    grade, rate = grade.upper(), pmu.frame_rate(record.dt)
    masks = {stated: np.ones(len(channels), bool)} if stated else _quantities(record, channels)
    for quantity, mask in masks.items():
        if mask.any():
            taps = pmu.reference_taps(grade, rate, quantity)
            white = ", which is white" if len(taps) == 1 else ""
            yield _Choice(channels[mask], f"pmu:{grade}:{quantity} at {rate} frames a second{white}", taps)


def _stated(record: Record, channels: np.ndarray, entry: Any) -> Iterator[_Choice]:
    text = entry.strip().lower() if isinstance(entry, str) else "none" if entry is None else None
    kind, _, rest = (text or "").partition(":")
    if text in ("white", "none"):
        yield _Choice(channels, "white", WHITE)
    elif kind == "pmu":
        yield from _reference(record, channels, rest)
    elif kind == "ar":
        yield _Choice(channels, f"ar:{rest}", _autoregressive(rest))
    else:
        if text is not None:
            values = [_as_number(piece) for piece in text.removeprefix("fir:").split(",")]
            if None in values:
                raise InputError(f"Unknown noise_filter {entry!r:.80}. {_FORMS}")
            entry = values if kind == "fir" or len(values) > 1 else values[0]
        taps = _fir(entry)
        yield _Choice(channels, f"FIR of {len(taps)} taps" if len(taps) > 1 else "white", taps)


def _estimated(selection: Selection, notes: list[str], warnings: list[str]) -> list[_Choice]:
    found, dt = colour.fit_colours(selection), selection.record.dt
    lowest = colour.lowest_frequency(dt)
    edge = f"{lowest / dt:.3g} Hz" if dt else f"{lowest:g} of the rate"
    notes.append(
        f"The noise filter was estimated from the band above {edge}. What lies below, where the dynamics "
        "are, is extrapolated, and so is that part of an estimated sigma."
    )
    if doubtful := [channels for channels, fit in found if fit.doubtful]:
        warnings.append(
            f"The filter estimated for {named(selection.record, np.concatenate(doubtful))} is doubtful: the "
            f"band above {edge} fits it poorly or shows little of it. The dynamics may reach that high, and "
            "the noise below is then far off. State the filter (--noise-filter pmu:M)."
        )
    return [_Choice(channels, fit.label, fit.taps) for channels, fit in found]


def _summary(subject: Subject, choices: list[_Choice], rest: bool) -> str:
    sharing: dict[str, list[np.ndarray]] = {}
    for choice in choices:
        sharing.setdefault(choice.label, []).append(choice.channels)
    parts = [
        f"{label} for {named(subject.record, np.sort(np.concatenate(at)))}"
        for label, at in list(sharing.items())[:6]
    ]
    if len(sharing) > 6:
        parts.append(f"{len(sharing) - 6:,} other filters")
    return f"The noise filter is {'; '.join(parts + ['white for the rest'] * rest)}."


def resolve_filters(subject: Subject, given: Any) -> Colouring:
    """Channels that `given` does not name have white noise."""
    if given is None:
        return Colouring(None)
    record, notes, warnings = subject.record, list[str](), list[str]()
    choices, wanted = list[_Choice](), []
    for channels, entry in _groups(subject, given):
        if isinstance(entry, str) and entry.strip().lower() == "estimate":
            # An input's steps are no noise, so it is left out unless it was named by itself.
            wanted.append(states if len(states := channels[channels < subject.states]) else channels)
        else:
            choices += _stated(record, channels, entry)
    if wanted:
        choices += _estimated(Selection(record, np.sort(np.concatenate(wanted))), notes, warnings)
    bank, which, place = [WHITE], np.zeros(subject.width, int), {WHITE.tobytes(): 0}
    for choice in choices:
        if len(choice.taps) > 1:
            which[choice.channels] = place.setdefault(choice.taps.tobytes(), len(bank))
            bank += [choice.taps] * (len(place) - len(bank))
    rest = sum(len(choice.channels) for choice in choices) < subject.states
    summary = _summary(subject, choices, rest)
    return Colouring(Filters(bank, which) if which.any() else None, (summary, *notes), tuple(warnings))


def taps_of(filters: Filters | None, heard: np.ndarray) -> np.ndarray | None:
    """Channels × L, or None for white. The filters of channels that are not `heard` make no difference."""
    if filters is None or not filters.which[heard].any():
        return None
    used, which = np.unique(np.where(heard, filters.which, filters.which[heard][0]), return_inverse=True)
    length = max(len(filters.bank[index]) for index in used)
    table = np.array([np.pad(filters.bank[index], (0, length - len(filters.bank[index]))) for index in used])
    return np.broadcast_to(table, (len(which), length)) if len(used) == 1 else table[which]
