"""Read the part of a second where it is counted apart: in milliseconds, in frames, or as a PMU's FRACSEC.

The *base* of such a count is the value that it would reach after one whole second.
"""

import re

import numpy as np

from .. import kinds
from ..patterns import PROBE_ROWS, count_interleaved, is_whole
from ..table import Column, Log, finite
from .steps import is_reporting_rate, typical_step

_FRACTION_NAME = re.compile(
    r"ms|msec|millis|(milli|micro|nano)seconds?|us|usec|ns|nsec"
    r"|(frac|fraction|fractional|sub)(of)?(sec|seconds?)?"
)
_USUAL_BASES = np.array([*(10.0 ** np.arange(10)), *(2.0 ** np.arange(4, 33))])
# IEEE C37.118 keeps the fraction in the low 24 bits of FRACSEC, and the time's quality above them.
_FRACSEC_RANGE = 2.0**24
# This many rows hold enough ends of seconds to show the base.
_BASE_PROBE_ROWS = 200_000
# Decimals that count frames stop well short of a second: at .59 for 60 frames. True ones pass this.
_MAX_FRAME_DECIMALS = 0.7
# The share of the steps that must be even before stamps are rewritten, or a column is taken for a fraction.
_MIN_EVEN_AFTER_MENDING = 0.98
_MIN_SAWTOOTH_SHARE = 0.9


def names_fraction(name: str) -> bool:
    """Return whether a column of this name counts the part of a second."""
    return bool(_FRACTION_NAME.fullmatch(kinds.letters(name)))


def find_base(whole_seconds: np.ndarray, counts: np.ndarray) -> float | None:
    """Return the base at which the time runs evenly into the next second, or None if no second ends."""
    rows = np.flatnonzero(np.isfinite(whole_seconds) & np.isfinite(counts))[:_BASE_PROBE_ROWS]
    rows = rows[np.lexsort((counts[rows], whole_seconds[rows]))]
    ends_second = np.diff(whole_seconds[rows]) > 0
    steps = np.diff(counts[rows])
    inner_steps = steps[~ends_second & (steps > 0)]
    if not len(inner_steps) or not ends_second.any():
        return None
    usual = np.quantile(inner_steps, 0.5, method="lower")
    step = inner_steps[np.abs(inner_steps - usual) <= 0.5 * usual].mean()
    # Into a new second, the count changes by step − base.
    base = float(np.median(step - steps[ends_second]))
    spread = np.ptp(counts[rows])
    if base <= spread:
        base = spread + step  # rows were lost where the seconds end
    nearest = _USUAL_BASES[np.argmin(np.abs(_USUAL_BASES - base))]
    # Rounded counts may miss the base by one, but counts of single frames are exact.
    tolerance = max(0.3 * step, 1.0 if step > 1.5 else 0.0)
    return float(nearest) if abs(nearest - base) <= tolerance else base


def mend_frame_decimals(seconds: np.ndarray, log: Log) -> np.ndarray:
    """Return the stamps, corrected if their decimals count frames: 12:00:00.29, and then 12:00:01.00."""
    head = finite(seconds[:PROBE_ROWS])
    step = typical_step(head)
    scale = next((scale for scale in (100, 1000) if abs(step * scale - 1) < 0.01), 0)
    if not scale or np.ptp(np.floor(head)) < 3 or (head % 1).max() > _MAX_FRAME_DECIMALS:
        return seconds
    whole_seconds = np.floor(seconds)
    counts = np.round((seconds - whole_seconds) * scale)
    base = find_base(whole_seconds, counts)
    if not base or not is_reporting_rate(1 / base) or np.fmax.reduce(counts) > base:
        return seconds
    log.warnings.append(
        f"The stamps' decimals stop at {base:.0f} in every second, and were taken to count frames. If they "
        f"are bursts at {scale} Hz, save the time as a number of seconds."
    )
    return whole_seconds + counts / base


def mend_missing_zeros(seconds: np.ndarray, log: Log) -> np.ndarray:
    """Return the stamps, corrected if their milliseconds lack leading zeros: 00.33, 00.67, 00.100."""
    head = seconds[:PROBE_ROWS]
    ends_second = np.diff(np.floor(head)) != 0
    inner_falls = ((np.diff(head) < 0) & ~ends_second).sum()
    # Such stamps fall at least once inside nearly every second.
    if not 2 <= ends_second.sum() <= 1.5 * inner_falls or not np.isfinite(seconds).all():
        return seconds
    whole_seconds = np.floor(seconds)
    opens_second = np.append(True, np.diff(whole_seconds) != 0)
    falls_so_far = np.cumsum(np.append(False, np.diff(seconds) < 0) & ~opens_second)
    last_rows = np.append(np.flatnonzero(opens_second)[1:], len(seconds)) - 1
    # The decimals fall each time the count gains a digit, so the falls still to come count the lost zeros.
    lost_zeros = falls_so_far[last_rows][np.cumsum(opens_second) - 1] - falls_so_far
    mended = whole_seconds + (seconds - whole_seconds) / 10.0 ** np.minimum(lost_zeros, 9)
    steps = np.diff(mended)
    usual = np.median(steps)
    if np.mean(np.abs(steps - usual) < 0.2 * usual) < _MIN_EVEN_AFTER_MENDING:
        return seconds
    log.notes.append("The stamps' milliseconds lack their leading zeros, so .33 was read as .033.")
    return mended


def _resets_each_second(whole_seconds: np.ndarray, counts: np.ndarray) -> bool:
    """Return whether a column rises evenly through each second, and falls back when the next begins."""
    ends_second = np.diff(whole_seconds[:PROBE_ROWS]) != 0
    steps = np.diff(counts[:PROBE_ROWS])
    if ends_second.sum() < 2 or ends_second.mean() > 0.5 or not is_whole(counts):
        return False
    inner_steps = steps[~ends_second]
    usual = np.median(inner_steps)
    tolerance = max(0.02 * usual, 1.0 if usual > 1.5 else 0.0)
    rises_evenly = usual > 0 and np.mean(np.abs(inner_steps - usual) <= tolerance) > _MIN_SAWTOOTH_SHARE
    return bool(rises_evenly and np.mean(steps[ends_second] < 0) > _MIN_SAWTOOTH_SHARE)


def _fraction_in_seconds(whole_seconds: np.ndarray, column: Column, log: Log) -> np.ndarray | None:
    """Return a column's counts in seconds, or None if its name's unit makes them a second or more."""
    counts = column.data
    largest = column.finite_values.max()
    if unit := kinds.SECONDS.get(kinds.letters(column.name)):
        return counts * unit if largest * unit < 1 else None
    if largest < 1:
        return counts
    if largest >= _FRACSEC_RANGE and (find_base(whole_seconds, counts) or np.inf) < 1.5 * _FRACSEC_RANGE:
        counts = counts % _FRACSEC_RANGE
    base = find_base(whole_seconds, counts)
    if base is None:
        base = next((base for base in (1e3, 1e6, _FRACSEC_RANGE, 1e9) if largest < base), largest + 1)
        log.warnings.append(
            f"Nothing shows how far {column.name!r} counts in a second, and {base:,.0f} was assumed. If that "
            "is wrong, give --dt."
        )
    else:
        log.notes.append(f"{column.name!r} counts {base:,.0f} to a second.")
    return counts / base


def find_fraction(seconds: np.ndarray, columns: list[Column], log: Log) -> tuple[Column, np.ndarray] | None:
    """Return the column that completes stamps of whole seconds, and its values in seconds, or None."""
    if not is_whole(seconds):
        return None
    numeric = [column for column in columns if column.is_numeric]

    def is_sawtooth(column: Column) -> bool:
        if not _resets_each_second(seconds, column.data) or kinds.names_point(column.name):
            return False
        # The numbers of a long table's points also start again each second.
        others = [other for other in numeric if other is not column]
        return not count_interleaved(others, np.arange(len(seconds)), seconds)

    named = [column for column in numeric if names_fraction(column.name) and column.finite_values.any()]
    for column in (*named, *filter(is_sawtooth, numeric)):
        if (fraction := _fraction_in_seconds(seconds, column, log)) is not None:
            return column, fraction
    return None
