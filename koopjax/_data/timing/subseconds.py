"""The part of a second, where it is counted apart: milliseconds, frames, or a PMU's FRACSEC."""

import re

import numpy as np

from .. import kinds
from ..table import PROBE, Column, Log, finite, is_whole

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
    sawtooth = (c for c in numeric if _resets_each_second(whole, c.data))
    for column in (*named, *sawtooth):
        if (seconds := _in_seconds(whole, column, log)) is not None:
            return column, seconds
    return None
