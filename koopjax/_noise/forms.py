"""The ways of saying something about each channel: once for all, in a list or by name."""

from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np

from .._errors import InputError
from .._io.options import matching
from .._io.record import Record
from .._text import listing

FORMS = {
    "sigma": "Give a number, one for each channel, NAME=VALUE pairs, 0.1%, tve:1%, difference, "
    "polynomial[:ORDER] or steady:START:END.",
    **dict.fromkeys(
        ("gain", "offset"), "Give a number, one for each channel, NAME=VALUE pairs, 0.1% or tve:1%."
    ),
}
Groups = list[tuple[np.ndarray, Any]]
"""Positions of channels, with the entry that they share. A channel is in one group at most."""


class Subject(NamedTuple):
    """An option, and the channels that it speaks of."""

    name: str
    record: Record
    inputs: int = 0  # the last channels, which only their own names reach

    @property
    def flag(self) -> str:
        return "--" + self.name.replace("_", "-")

    @property
    def width(self) -> int:
        return len(self.record.channels)

    @property
    def states(self) -> int:
        return self.width - self.inputs

    @property
    def everything(self) -> np.ndarray:
        """What one entry for all covers. A filter adds no noise by itself, so it reaches the inputs too."""
        return np.arange(self.width if self.name == "noise_filter" else self.states)

    def places(self, count: int) -> np.ndarray:
        """The channel that each of `count` listed values belongs to."""
        if count not in (self.states, self.width):
            besides = f", or for each of the {self.states} that are not inputs" if self.inputs else ""
            raise InputError(
                f"{self.name} has {count} values, but there are {self.width} channels "
                f"({listing(self.record.channels)}). Give one value, or one for each channel{besides}."
            )
        if count > self.states:
            # The inputs were moved to the end, but a list has them where the file or the array does.
            position = positions(self.record)
            found = np.array([position[name] for name in self.record.columns if name in position])
            if len(found) == count and (np.diff(found[found < self.states]) > 0).all():
                return found
        return np.arange(count)


def positions(record: Record) -> dict[str, int]:
    return {name: index for index, name in enumerate(record.channels)}


def named(record: Record, channels: np.ndarray) -> str:
    """A few of the channels at these positions, and the number of the others."""
    rest = f" and {len(channels) - 3:,} more" if len(channels) > 3 else ""
    return listing(record.channels[index] for index in channels[:3]) + rest


def numbers(name: str, given: Any) -> np.ndarray:
    """Standard deviations or a covariance, as floats."""
    try:
        array = np.asarray(given)
    except (ValueError, TypeError):
        array = np.asarray(None)
    if array.dtype.kind not in "fiu" or np.ma.is_masked(given):
        raise InputError(f"{name} must hold real numbers, not {given!r:.80}. {FORMS[name]}")
    if not np.isfinite(array).all():
        raise InputError(
            f"{name} must be finite, not NaN or infinite. Give a standard deviation of 0 or more."
        )
    if array.ndim < 2 and (array < 0).any():
        raise InputError(
            f"{name} is a standard deviation and cannot be negative ({array.min():g}). Give 0 or more."
        )
    return array.astype(np.float64)


def pairs(subject: Subject, pieces: list[str]) -> list[tuple[Any, Any]]:
    """NAME=VALUE text that was split at its commas, some of which belong to names."""
    found, pending = [], []
    for piece in pieces:
        pending.append(piece)
        if "=" in piece:
            name, _, value = ",".join(pending).rpartition("=")
            found.append((name.strip(), value))
            pending = []
    if "".join(pending).strip():
        raise InputError(
            f"{subject.flag}: {','.join(pending)!r} has no name. Write NAME=VALUE, or *=VALUE for the rest."
        )
    return found


def _grouped(entries: Sequence[Any], chosen: np.ndarray) -> Groups:
    """`chosen` is each channel's place in `entries`, or -1. Equal texts and numbers make one group."""
    first: dict[Any, int] = {}
    same = [
        first.setdefault((type(entry), entry), k) if isinstance(entry, str | float | int) else k
        for k, entry in enumerate(entries)
    ]
    chosen = np.array([*same, -1])[chosen]
    order = np.argsort(chosen, kind="stable")
    groups = np.split(order, np.flatnonzero(np.diff(chosen[order])) + 1)
    return [(group, entries[chosen[group[0]]]) for group in groups if chosen[group[0]] >= 0]


def by_name(subject: Subject, given: Sequence[tuple[Any, Any]]) -> Groups:
    """Where patterns overlap, the one that matches fewer channels wins."""
    position, chosen = positions(subject.record), np.full(subject.width, -1)
    matches = []
    for k, (name, _) in enumerate(given):
        if name in position:
            matches.append((k, [position[name]]))
        elif name == "*":
            chosen[subject.everything] = k
        else:
            matches.append((k, matching(name, subject.record.channels, subject.flag)))
    for k, found in sorted(matches, key=lambda match: -len(match[1])):
        chosen[found] = k
    return _grouped([value for _, value in given], chosen)


def in_order(subject: Subject, entries: Sequence[Any]) -> Groups:
    """One entry for all, or one for each channel."""
    if len(entries) == 1:
        return [(subject.everything, entries[0])]
    chosen = np.full(subject.width, -1)
    chosen[subject.places(len(entries))] = np.arange(len(entries))
    return _grouped(entries, chosen)
