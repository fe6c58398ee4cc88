"""The part of a second, where it is counted apart: milliseconds, frames, or a PMU's FRACSEC."""

import re

import numpy as np

from .. import kinds
from ..table import PROBE, Column, Log, finite, is_whole, signals_take_turns
from .links import is_reporting_rate, typical_step

_NAME = re.compile(
    r"ms|msec|millis|(milli|micro|nano)seconds?|us|usec|ns|nsec|(frac|fraction|fractional|sub)(of)?(sec|seconds?)?"
)
_BASES = np.array([*(10.0 ** np.arange(10)), *(2.0 ** np.arange(4, 33))])
_FRACSEC_BITS = 2.0**24  # above them, C37.118 keeps the time's quality


def names_fraction(name: str) -> bool:
    return bool(_NAME.fullmatch("".join(kinds.words(name))))


def counts_a_second(whole: np.ndarray, counts: np.ndarray) -> float | None:
    """The count at which the time runs evenly on into the next second, or None if no second ends."""
    known = np.flatnonzero(np.isfinite(whole) & np.isfinite(counts))[:200_000]
    known = known[np.lexsort((counts[known], whole[known]))]
    turns, steps = np.diff(whole[known]), np.diff(counts[known])
    within = steps[(turns == 0) & (steps > 0)]
    if not len(within) or not turns.any():
        return None
    usual, spread = np.quantile(within, 0.5, method="lower"), np.ptp(counts[known])
    step = within[np.abs(within - usual) <= 0.5 * usual].mean()
    base = float(np.median(step - steps[turns > 0]))
    base = base if base > spread else spread + step  # rows were lost where the seconds end
    nearest = _BASES[np.argmin(np.abs(_BASES - base))]
    return float(nearest) if abs(nearest - base) <= max(0.3 * step, step > 1.5) else base


def with_frames(seconds: np.ndarray, log: Log) -> np.ndarray:
    """The stamps, mended where their decimals count frames: 12:00:00.29, and then 12:00:01.00."""
    head = finite(seconds[:PROBE])
    tick = typical_step(head)
    scale = next((scale for scale in (100, 1000) if abs(tick * scale - 1) < 0.01), 0)
    if not scale or np.ptp(np.floor(head)) < 3 or (head % 1).max() > 0.7:
        return seconds
    whole = np.floor(seconds)
    counts = np.round((seconds - whole) * scale)
    base = counts_a_second(whole, counts)
    if not base or not is_reporting_rate(1 / base) or np.fmax.reduce(counts) > base:
        return seconds
    log.warnings.append(
        f"The stamps' decimals stop at {base:.0f} in every second, and were taken to count frames. If they "
        f"are bursts at {scale} Hz, save the time as a number of seconds."
    )
    return whole + counts / base


def with_leading_zeros(seconds: np.ndarray, log: Log) -> np.ndarray:
    """The stamps, mended where milliseconds are written as a bare number: 00.33, 00.67, 00.100."""
    head = seconds[:PROBE]
    turns = np.diff(np.floor(head)) != 0
    if not 2 <= turns.sum() <= 1.5 * ((np.diff(head) < 0) & ~turns).sum() or not np.isfinite(seconds).all():
        return seconds
    whole = np.floor(seconds)
    opens = np.append(True, np.diff(whole) != 0)
    falls = np.cumsum(np.append(False, np.diff(seconds) < 0) & ~opens)
    last = np.append(np.flatnonzero(opens)[1:], len(seconds)) - 1
    # The decimals fall each time the count gains a digit, so the falls still to come count the lost zeros.
    mended = whole + (seconds - whole) / 10.0 ** np.minimum(falls[last][np.cumsum(opens) - 1] - falls, 9)
    steps = np.diff(mended)
    if np.mean(np.abs(steps - np.median(steps)) < 0.2 * np.median(steps)) < 0.98:
        return seconds
    log.notes.append("The stamps' milliseconds lack their leading zeros, so .33 was read as .033.")
    return mended


def _resets_each_second(whole: np.ndarray, counts: np.ndarray) -> bool:
    turns, steps = np.diff(whole[:PROBE]) != 0, np.diff(counts[:PROBE])
    if turns.sum() < 2 or turns.mean() > 0.5 or not is_whole(counts):
        return False
    usual = np.median(steps[~turns])
    is_even = usual > 0 and np.mean(np.abs(steps[~turns] - usual) <= max(0.02 * usual, usual > 1.5)) > 0.9
    return bool(is_even and np.mean(steps[turns] < 0) > 0.9)


def _in_seconds(whole: np.ndarray, column: Column, log: Log) -> np.ndarray | None:
    counts, top = column.data, column.known.max()
    if unit := kinds.SECONDS.get("".join(kinds.words(column.name))):
        return counts * unit if top * unit < 1 else None
    if top < 1:
        return counts
    if top >= _FRACSEC_BITS and (counts_a_second(whole, counts) or np.inf) < 1.5 * _FRACSEC_BITS:
        counts = counts % _FRACSEC_BITS
    if (base := counts_a_second(whole, counts)) is None:
        base = next((base for base in (1e3, 1e6, _FRACSEC_BITS, 1e9) if top < base), top + 1)
        log.warnings.append(
            f"Nothing shows how far {column.name!r} counts in a second, and {base:,.0f} was assumed. If that "
            "is wrong, give --dt."
        )
    else:
        log.notes.append(f"{column.name!r} counts {base:,.0f} to a second.")
    return counts / base


def find_fraction(whole: np.ndarray, columns: list[Column], log: Log) -> tuple[Column, np.ndarray] | None:
    """The column that completes stamps of whole seconds, and its values in seconds."""
    if not is_whole(whole):
        return None
    numeric = [column for column in columns if column.is_numeric]
    named = (c for c in numeric if names_fraction(c.name) and finite(c.data).any())
    # The numbers of a long table's points start again each second too.
    sawtooth = (
        c
        for c in numeric
        if _resets_each_second(whole, c.data)
        and not kinds.names_point(c.name)
        and not signals_take_turns([s for s in numeric if s is not c], np.arange(len(whole)), whole)
    )
    for column in (*named, *sawtooth):
        if (seconds := _in_seconds(whole, column, log)) is not None:
            return column, seconds
    return None
