"""Assigning an option's entries to channels: one for all, one for each in a list, or by name and glob."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from ..._errors import InputError
from ..._io.options import matching
from ..._io.record import Record
from ..._text import listing
from ..channels import positions_by_name

Groups = list[tuple[np.ndarray, object]]
"""Positions of channels, with the entry that they share. A channel is in one group at most."""

_NO_ENTRY = -1


class NoiseOption(NamedTuple):
    """An option that says something about each channel of a record.

    Attributes:
        name: "sigma", "gain", "offset" or "noise_filter".
        record: The record that it describes.
        inputs: The number of control inputs. They are the last channels, and are exact unless named.
    """

    name: str
    record: Record
    inputs: int = 0

    @property
    def flag(self) -> str:
        """The option as it is written on the command line."""
        return "--" + self.name.replace("_", "-")

    @property
    def channel_count(self) -> int:
        """The number of channels, inputs included."""
        return len(self.record.channels)

    @property
    def state_count(self) -> int:
        """The number of channels that are not inputs."""
        return self.channel_count - self.inputs

    @property
    def default_channels(self) -> np.ndarray:
        """What one entry for all covers. A filter adds no noise by itself, so it covers the inputs too."""
        return np.arange(self.channel_count if self.name == "noise_filter" else self.state_count)

    def listed_channels(self, count: int) -> np.ndarray:
        """Return the channel that each of `count` listed values belongs to."""
        if count not in (self.state_count, self.channel_count):
            besides = f", or for each of the {self.state_count} that are not inputs" if self.inputs else ""
            raise InputError(
                f"{self.name} has {count} values, but there are {self.channel_count} channels "
                f"({listing(self.record.channels)}). Give one value, or one for each channel{besides}."
            )
        if count > self.state_count:
            # The inputs were moved to the end, but a list has them where the file or the array does.
            position = positions_by_name(self.record)
            file_order = np.array([position[name] for name in self.record.columns if name in position])
            states_in_order = (np.diff(file_order[file_order < self.state_count]) > 0).all()
            if len(file_order) == count and states_in_order:
                return file_order
        return np.arange(count)


def parse_pairs(option: NoiseOption, pieces: list[str]) -> list[tuple[str, str]]:
    """Return the names and values of NAME=VALUE text that was split at commas. A name may hold commas."""
    pairs = []
    pending = []
    for piece in pieces:
        pending.append(piece)
        if "=" in piece:
            name, _, value = ",".join(pending).rpartition("=")
            pairs.append((name.strip(), value))
            pending = []
    if "".join(pending).strip():
        raise InputError(
            f"{option.flag}: {','.join(pending)!r} has no name. Write NAME=VALUE, or *=VALUE for the rest."
        )
    return pairs


def _group_channels(entries: Sequence[object], entry_of_channel: np.ndarray) -> Groups:
    """Group the channels by their index in `entries`. Equal texts and equal numbers make one group."""
    first_index: dict[tuple[type, object], int] = {}
    first_equal = [
        first_index.setdefault((type(entry), entry), index) if isinstance(entry, str | float | int) else index
        for index, entry in enumerate(entries)
    ]
    merged = np.array([*first_equal, _NO_ENTRY])[entry_of_channel]  # the index −1 finds the last
    order = np.argsort(merged, kind="stable")
    groups = np.split(order, np.flatnonzero(np.diff(merged[order])) + 1)
    return [(group, entries[merged[group[0]]]) for group in groups if merged[group[0]] != _NO_ENTRY]


def group_by_name(option: NoiseOption, pairs: Sequence[tuple[str, object]]) -> Groups:
    """Assign entries by name or glob. Where patterns overlap, the one that matches fewer channels wins."""
    position = positions_by_name(option.record)
    entry_of_channel = np.full(option.channel_count, _NO_ENTRY)
    matches = []
    for index, (name, _) in enumerate(pairs):
        if name in position:
            matches.append((index, [position[name]]))
        elif name == "*":
            entry_of_channel[option.default_channels] = index
        else:
            matches.append((index, matching(name, option.record.channels, option.flag)))
    for index, channels in sorted(matches, key=lambda match: -len(match[1])):
        entry_of_channel[channels] = index
    return _group_channels([entry for _, entry in pairs], entry_of_channel)


def group_in_order(option: NoiseOption, entries: Sequence[object]) -> Groups:
    """Assign one entry to all channels, or a list of entries to the channels in their order."""
    if len(entries) == 1:
        return [(option.default_channels, entries[0])]
    entry_of_channel = np.full(option.channel_count, _NO_ENTRY)
    entry_of_channel[option.listed_channels(len(entries))] = np.arange(len(entries))
    return _group_channels(entries, entry_of_channel)
