"""The columns of a long table that say which point each row holds."""

import numpy as np

from .. import kinds
from ..formats.text.cells import holds_stamps
from ..table import Column, finite, is_whole, numbered

UNIT_COLUMNS = (("unit",), ("units",), ("uom",), ("eng", "units"), ("engineering", "units"))
_VALUE_WORDS = frozenset({"value", "values", "val", "reading", "wert", "valeur", "valor"})


def holds_values(column: Column) -> bool:
    return not _VALUE_WORDS.isdisjoint(kinds.words(column.name))


def levels_differ(columns: list[Column], points: np.ndarray) -> bool:
    """Whether some point's values lie far from another's, as volts do from hertz, and unlike runs."""
    order = np.argsort(points, kind="stable")
    first = np.flatnonzero(np.diff(points[order], prepend=-1))
    for column in columns:
        if column.is_numeric and not is_whole(column.data):
            low, high = (pick.reduceat(column.data[order], first) for pick in (np.fmin, np.fmax))
            if np.fmax.reduce(low) - np.fmin.reduce(high) > 2 * np.median(finite(high - low)) > 0:
                return True
    return False


def _candidates(columns: list[Column], is_shared: bool) -> list[Column]:
    """The columns that could name the points, those that read best as names first."""
    found = []
    for column in columns:
        if holds_values(column) or kinds.names_bookkeeping(column.label) == kinds.STATUS:
            continue
        is_label = column.is_numeric and (is_shared or kinds.names_point(column.name))
        if (column.is_text and not holds_stamps(column.data)) or (is_label and is_whole(column.data)):
            found.append(column)
    return sorted(
        found,
        key=lambda c: (not kinds.names_point(c.name), kinds.words(c.name) in UNIT_COLUMNS, c.is_numeric),
    )


def _run_together(points: np.ndarray, seconds: np.ndarray) -> bool:
    """Whether the points are sampled over the same time, unlike the states of one device."""
    order = np.lexsort((seconds, points))
    first = np.flatnonzero(np.diff(points[order], prepend=-1))
    spans = np.fmax.reduceat(seconds[order], first) - seconds[order][first]
    in_turn = np.diff(points[np.argsort(seconds, kind="stable")]) != 0
    return bool(np.nansum(spans) > 1.2 * np.ptp(finite(seconds)) and in_turn.mean() > 0.25) or bool(
        np.nansum(spans) > 1.8 * np.ptp(finite(seconds)) and (np.diff(seconds) < 0).sum() >= len(first) - 1
    )


def find_keys(columns: list[Column], seconds: np.ndarray) -> tuple[list[Column], np.ndarray]:
    """The fewest columns under which no point has two rows at one time, and each row's point."""
    keys: list[Column] = []
    points, instants = np.zeros(len(seconds), int), None
    has_values = any(map(holds_values, columns))
    for column in _candidates(columns, has_values or not (np.diff(seconds) > 0).all()):
        if (column.data == column.data[0]).all():
            continue
        instants = numbered(seconds) if instants is None else instants
        finer = numbered(points * len(points) + numbered(column.data))
        if not points.max() < finer.max() < len(points) / 3 or not _run_together(finer, seconds):
            continue
        before, after = (len(np.unique(p * len(p) + instants)) / len(p) for p in (points, finer))
        # A column that is not named for it must account for the rows that share a stamp.
        sizes = np.bincount(finer)
        if column.is_text:
            is_key = after > 0.98 or np.ptp(sizes) <= 1 or levels_differ(columns, finer)
        else:  # it may be a coarsely rounded signal
            is_key = after > 0.98 and (
                has_values or (np.ptp(sizes) < sizes.min() and levels_differ(columns, finer))
            )
        if (is_key and after > 1.2 * before) or (
            kinds.names_point(column.name) and (not keys or after > before)
        ):
            keys, points = [*keys, column], finer
            if after > 0.98:
                break
    return sorted(keys, key=columns.index), points
