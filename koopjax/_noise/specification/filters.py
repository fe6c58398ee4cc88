"""Every way of giving `noise_filter`, resolved to the taps of a finite impulse response (FIR) filter.

Taps have unit norm, so a filter changes the noise's spectrum and leaves its standard deviation at sigma.

To add a filter `NAME:ARGUMENT`, write one `FilterRule` function and enter it in `FILTER_RULES`. The samplers,
the theory and the estimators of sigma see only taps, so they need no change.
"""

from collections.abc import Callable, Mapping
from typing import Any, NamedTuple

import numpy as np

from ..._errors import InputError
from ..._io.record import Record
from .. import filter_design
from ..channels import channel_kinds, name_channels
from ..estimation import colour
from ..estimation.selection import FilterBank, Selection
from ..filter_design import WHITE
from .channel_map import Groups, NoiseOption, group_by_name, group_in_order, parse_pairs

MAX_TAPS = 4096
"""The longest filter. The cost of each realization, and of the theory, grows with the length."""

_USAGE = "Give ar:RHO, fir:TAP,TAP,..., pmu:P, pmu:M, estimate or white, or NAME=FILTER pairs."
_MOST_FILTERS_IN_NOTE = 6  # enough for both PMU classes on all three quantities

# A channel with no name or unit is taken as a grid's frequency if it stays this close to a nominal one, in
# its median and always. Hardly any other quantity does.
_NOMINAL_HERTZ = (50, 60)
_TYPICAL_DEVIATION_HERTZ = 0.1
_LARGEST_DEVIATION_HERTZ = 1


class ChannelFilter(NamedTuple):
    """One filter and the channels that have it.

    Attributes:
        channels: Their positions.
        label: The filter's name in the note that says what was used.
        taps: Its impulse response, of unit norm.
    """

    channels: np.ndarray
    label: str
    taps: np.ndarray


FilterRule = Callable[[Record, np.ndarray, str], list[ChannelFilter]]
"""A function of the record, the positions of some channels, and the lower-case text after `NAME:`."""


class ResolvedFilters(NamedTuple):
    """The filters of a record, or None if all its noise is white, and what the user is told about them."""

    filters: FilterBank | None
    notes: tuple[str, ...] = ()
    warnings: tuple[str, ...] = ()


def _as_number(text: str) -> float | None:
    try:
        return float(text)
    except ValueError:
        return None


def filter_of_taps(channels: np.ndarray, given: object) -> ChannelFilter:
    """Check a sequence of taps, and return their filter with unit norm and no zeros at either end."""
    try:
        taps = np.asarray(given)
    except ValueError:
        taps = np.asarray(None)
    if taps.dtype.kind not in "fiu" or taps.ndim > 1:
        raise InputError(f"noise_filter cannot be {given!r:.80}. {_USAGE}")
    if taps.ndim == 0:
        raise InputError(
            f"noise_filter {taps.item():g} is a bare number. For a correlation between successive samples, "
            f"write ar:{taps.item():g}."
        )
    if not np.isfinite(taps).all() or not taps.any():
        raise InputError("The taps of noise_filter must be finite, and not all zero. Check them.")
    taps = np.trim_zeros(taps.astype(float))
    if len(taps) > MAX_TAPS:
        raise InputError(f"noise_filter has {len(taps):,} taps, and {MAX_TAPS:,} are the most. Cut its tail.")
    taps = taps / np.abs(taps).max()  # so that the squares in the norm stay in range
    label = f"FIR of {len(taps)} taps" if len(taps) > 1 else "white"
    return ChannelFilter(channels, label, taps / np.linalg.norm(taps))


def _parse_taps(text: str, entry: str) -> list[float | None]:
    """Return the numbers of a list with commas, or refuse the whole `entry` of which it is part."""
    taps = [_as_number(piece) for piece in text.split(",")]
    if None in taps:
        raise InputError(f"Unknown noise_filter {entry!r:.80}. {_USAGE}")
    return taps


def _fir(record: Record, channels: np.ndarray, argument: str) -> list[ChannelFilter]:
    """Evaluate `fir:TAP,TAP,...`."""
    return [filter_of_taps(channels, _parse_taps(argument, f"fir:{argument}"))]


def _autoregressive(record: Record, channels: np.ndarray, argument: str) -> list[ChannelFilter]:
    """Evaluate `ar:RHO`, noise whose successive samples have the correlation RHO."""
    rho = _as_number(argument)
    if rho is None or not abs(rho) < 1:
        raise InputError(
            f"In noise_filter ar:RHO, the correlation of successive samples lies between -1 and 1, as in "
            f"ar:0.8, not {argument!r}."
        )
    if (length := filter_design.autoregressive_length(rho)) > MAX_TAPS:
        raise InputError(
            f"noise_filter ar:{argument} would need {length:,} taps, and {MAX_TAPS:,} are the most. Keep RHO "
            "within ±0.998. An error that changes more slowly than that is an offset (--offset)."
        )
    return [ChannelFilter(channels, f"ar:{argument}", filter_design.autoregressive_taps(rho))]


def _pmu_quantities(record: Record, channels: np.ndarray) -> dict[str, np.ndarray]:
    """Return, for each quantity that a PMU reports, the mask of the channels that measure it."""
    kinds = channel_kinds(record, channels)
    has_no_unit = np.array([not record.units[position] for position in channels.tolist()])
    unknown = np.flatnonzero(has_no_unit & ~kinds.is_angle)
    is_frequency = kinds.is_frequency.copy()
    for nominal in _NOMINAL_HERTZ:
        likely = unknown[np.abs(record.values[0, channels[unknown]] - nominal) < _LARGEST_DEVIATION_HERTZ]
        deviations = np.abs(record.values[:, channels[likely]] - nominal)
        typically_near = np.median(deviations, axis=0) < _TYPICAL_DEVIATION_HERTZ
        is_frequency[likely] |= typically_near & (deviations.max(axis=0) < _LARGEST_DEVIATION_HERTZ)
    return {
        "phasor": ~(is_frequency | kinds.is_rocof),
        "frequency": is_frequency & ~kinds.is_rocof,
        "rocof": kinds.is_rocof,
    }


def _reference_pmu(record: Record, channels: np.ndarray, argument: str) -> list[ChannelFilter]:
    """Evaluate `pmu:CLASS` or `pmu:CLASS:QUANTITY`, the noise of the standard's reference PMU."""
    letter, colon, stated_quantity = argument.partition(":")
    if letter not in ("p", "m") or (colon and stated_quantity not in filter_design.PMU_QUANTITIES):
        raise InputError(
            f"Unknown noise_filter 'pmu:{argument}'. Give pmu:P or pmu:M, and after it, if the channels' "
            "names do not say, :phasor, :frequency or :rocof."
        )
    pmu_class = letter.upper()
    rate = filter_design.require_pmu_rate(record.dt)
    masks = {stated_quantity: np.ones(len(channels), bool)} if colon else _pmu_quantities(record, channels)
    filters = []
    for quantity, mask in masks.items():
        if mask.any():
            taps = filter_design.pmu_taps(pmu_class, rate, quantity)
            remark = ", which is white" if len(taps) == 1 else ""
            label = f"pmu:{pmu_class}:{quantity} at {rate} frames a second{remark}"
            filters.append(ChannelFilter(channels[mask], label, taps))
    return filters


FILTER_RULES: dict[str, FilterRule] = {
    "ar": _autoregressive,
    "fir": _fir,
    "pmu": _reference_pmu,
}
"""The rules by the word before an entry's first colon."""


def _stated_filters(record: Record, channels: np.ndarray, entry: object) -> list[ChannelFilter]:
    """Evaluate one entry: nothing, the text of a rule, or taps as numbers or as text."""
    if entry is not None and not isinstance(entry, str):
        return [filter_of_taps(channels, entry)]
    text = "white" if entry is None else entry.strip().lower()
    if text in ("white", "none"):
        return [ChannelFilter(channels, "white", WHITE)]
    name, _, argument = text.partition(":")
    if name in FILTER_RULES:
        return FILTER_RULES[name](record, channels, argument)
    taps = _parse_taps(text, str(entry))
    return [filter_of_taps(channels, taps if len(taps) > 1 else taps[0])]


def _estimated_filters(selection: Selection, notes: list[str], warnings: list[str]) -> list[ChannelFilter]:
    """Fit a filter to each channel, adding to the notes and warnings."""
    fits = colour.fit_filters(selection)
    dt = selection.record.dt
    start = colour.band_start(dt)
    edge = f"{start / dt:.3g} Hz" if dt else f"{start:g} of the rate"
    notes.append(
        f"The noise filter was estimated from the band above {edge}. What lies below, where the dynamics "
        "are, is extrapolated, and so is that part of an estimated sigma."
    )
    if doubtful := [channels for channels, fit in fits if fit.is_doubtful]:
        warnings.append(
            f"The filter estimated for {name_channels(selection.record, np.concatenate(doubtful))} is "
            f"doubtful: the band above {edge} fits it poorly or shows little of it. The dynamics may reach "
            "that high, and the noise below is then far off. State the filter (--noise-filter pmu:M)."
        )
    return [ChannelFilter(channels, fit.label, fit.taps) for channels, fit in fits]


def _split_entries(text: str) -> list[str]:
    """Split text at its commas, except those before a number, which separate taps."""
    entries: list[str] = []
    for piece in text.split(","):
        if entries and _as_number(piece) is not None:
            entries[-1] += f",{piece}"
        else:
            entries.append(piece)
    return entries


def _group_entries(option: NoiseOption, given: Any) -> Groups:
    """Assign the entries of any form of `noise_filter` to channels. A flat list of numbers is one filter."""
    labels = list(given.keys()) if hasattr(given, "keys") else []
    if isinstance(given, Mapping) or any(isinstance(label, str) for label in labels):
        return group_by_name(option, list(given.items()))
    if isinstance(given, str):
        if "=" in given:
            return group_by_name(option, parse_pairs(option, _split_entries(given)))
        return group_in_order(option, _split_entries(given))
    rows = given if isinstance(given, list | tuple) else np.asarray(given)
    if np.iterable(rows) and any(row is None or np.iterable(row) for row in rows):
        return group_in_order(option, list(rows))
    return group_in_order(option, [given])


def _describe(option: NoiseOption, filters: list[ChannelFilter]) -> str:
    """Return the note that says which channels have which filter."""
    channels_by_label: dict[str, list[np.ndarray]] = {}
    for each in filters:
        channels_by_label.setdefault(each.label, []).append(each.channels)
    parts = [
        f"{label} for {name_channels(option.record, np.sort(np.concatenate(channels)))}"
        for label, channels in list(channels_by_label.items())[:_MOST_FILTERS_IN_NOTE]
    ]
    if len(channels_by_label) > _MOST_FILTERS_IN_NOTE:
        parts.append(f"{len(channels_by_label) - _MOST_FILTERS_IN_NOTE:,} other filters")
    if sum(len(each.channels) for each in filters) < option.state_count:
        parts.append("white for the rest")
    return f"The noise filter is {'; '.join(parts)}."


def _collect(filters: list[ChannelFilter], channel_count: int) -> FilterBank | None:
    """Return the distinct filters, with white noise as the first, or None if all noise is white."""
    distinct = [WHITE]
    index_of_taps: dict[bytes, int] = {}
    index_of_channel = np.zeros(channel_count, int)
    for channels, _, taps in filters:
        if len(taps) > 1:
            if taps.tobytes() not in index_of_taps:
                index_of_taps[taps.tobytes()] = len(distinct)
                distinct.append(taps)
            index_of_channel[channels] = index_of_taps[taps.tobytes()]
    return FilterBank(distinct, index_of_channel) if index_of_channel.any() else None


def resolve_filters(option: NoiseOption, given: object) -> ResolvedFilters:
    """Resolve any form of `noise_filter`. Channels that it does not name have white noise."""
    if given is None:
        return ResolvedFilters(None)
    notes: list[str] = []
    warnings: list[str] = []
    filters: list[ChannelFilter] = []
    to_estimate = []
    for channels, entry in _group_entries(option, given):
        if isinstance(entry, str) and entry.strip().lower() == "estimate":
            # An input's steps are no noise, so it is left out unless it was named by itself.
            states = channels[channels < option.state_count]
            to_estimate.append(states if len(states) else channels)
        else:
            filters += _stated_filters(option.record, channels, entry)
    if to_estimate:
        selection = Selection(option.record, np.sort(np.concatenate(to_estimate)))
        filters += _estimated_filters(selection, notes, warnings)
    bank = _collect(filters, option.channel_count)
    return ResolvedFilters(bank, (_describe(option, filters), *notes), tuple(warnings))


def taps_by_channel(filters: FilterBank | None, is_noisy: np.ndarray) -> np.ndarray | None:
    """Return the taps as channels × L, padded with zeros, or None if all noise is white.

    The filter of a channel without noise makes no difference. It is given that of the first noisy channel,
    so that the channels share one filter whenever they can.
    """
    if filters is None or not filters.index_of_channel[is_noisy].any():
        return None
    indices = np.where(is_noisy, filters.index_of_channel, filters.index_of_channel[is_noisy][0])
    used, row_of_channel = np.unique(indices, return_inverse=True)
    length = max(len(filters.taps[index]) for index in used)
    table = np.array([np.pad(filters.taps[index], (0, length - len(filters.taps[index]))) for index in used])
    return np.broadcast_to(table, (len(indices), length)) if len(used) == 1 else table[row_of_channel]
