"""Detect a record whose rows repeat exactly, as when a test set plays one recording in a loop.

A loop has a line spectrum, so each of its harmonics looks like an undamped oscillation.
"""

import dataclasses

import numpy as np

from .record import Record

# Rows that must match in succession. A few rounded values can match by chance, but not so many.
_MATCH_ROWS = 16
# Where the search starts, as shares of the record. Several places allow for a lead-in or a dropout.
_SEARCH_FROM = (0.0, 0.25, 0.5)
# The share of the rows that must be copies. Less than this hardly shapes the spectrum.
_MIN_REPEATED_SHARE = 0.25
# A noise-free sum of sinusoids repeats too, and truly is undamped. It is recognised by having all but
# `_NEGLIGIBLE_POWER` of its variance in `_FEW_HARMONICS` lines, which a loop of noisy data never has.
_FEW_HARMONICS = 8
_NEGLIGIBLE_POWER = 1e-5
# Channels that are compared. Spread across a wide record, so many rule out a chance match.
_MAX_CHANNELS = 32


def _next_copy(values: np.ndarray, start: int) -> int:
    """Return how many rows later the rows from `start` occur again, or 0 if they never do."""
    pattern = values[start : start + _MATCH_ROWS]
    moves = np.count_nonzero(np.diff(pattern, axis=0), axis=0)
    if not moves.any():
        return 0
    channel = moves.argmax()
    later = values[start + _MATCH_ROWS : len(values) - _MATCH_ROWS + 1, channel]
    matches = start + _MATCH_ROWS + np.flatnonzero(later == pattern[0, channel])
    for offset, row in enumerate(pattern):
        matches = matches[(values[matches + offset] == row).all(axis=1)]
    return int(matches[0] - start) if len(matches) else 0


def _is_sum_of_sinusoids(loop: np.ndarray) -> bool:
    """Return whether a few harmonics hold nearly all of every channel's variance over one loop."""
    deviations = loop - loop.mean(axis=0)
    peaks = np.abs(deviations).max(axis=0)
    scaled = deviations[:, peaks > 0] / peaks[peaks > 0]
    power = np.sort(np.abs(np.fft.rfft(scaled, axis=0)) ** 2, axis=0)
    return bool((power[:-_FEW_HARMONICS].sum(axis=0) <= _NEGLIGIBLE_POWER * power.sum(axis=0)).all())


def loop_length(values: np.ndarray) -> int:
    """Return the number of rows after which `values` (time × channel) repeat exactly, or 0."""
    if len(values) < 2 * _MATCH_ROWS:
        return 0
    values = values[:, :: values.shape[1] // _MAX_CHANNELS + 1]
    for share in _SEARCH_FROM:
        start = int(share * len(values))
        if not (lag := _next_copy(values, start)):
            continue
        is_copy = (values[lag:] == values[:-lag]).all(axis=1)
        # A signal at rest equals itself at every lag, so only rows that move are evidence.
        moves = (values[lag:] != values[lag - 1 : -1]).any(axis=1)
        is_repeated = is_copy.sum() >= _MIN_REPEATED_SHARE * len(values)
        if is_repeated and is_copy[moves].mean() > 0.5:
            return 0 if _is_sum_of_sinusoids(values[start : start + lag]) else lag
    return 0


def with_replay_marked(record: Record) -> Record:
    """Return the record with `repeats_every` set, and a warning, if its rows repeat exactly."""
    rows = loop_length(record.values[:, : record.values.shape[1] - record.inputs])
    if not rows:
        return record
    duration = f" ({rows * record.dt:.6g} s)" if record.dt else ""
    warning = (
        f"The rows repeat exactly every {rows:,} rows{duration}, as when a recording is replayed in a loop. "
        "The repeats add no information, and make every oscillation look undamped. Choose one pass with "
        "--window."
    )
    return dataclasses.replace(record, repeats_every=rows, warnings=(*record.warnings, warning))
