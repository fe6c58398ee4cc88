"""Put series that each have their own stamps side by side, by nearest sample. Nothing is interpolated."""

import dataclasses
from typing import NamedTuple

import numpy as np

from ..._text import listing, one_line
from ..limits import check_size
from ..table import Column, Log
from ..timing.steps import typical_step

# If fewer than this share of a series' stamps repeat, they are copies. More are coarse stamps.
_MAX_COPY_SHARE = 0.1
# A step above this many typical ones is a gap. Rounding makes steps of up to 1.5.
_GAP_STEPS = 1.6
# Series whose steps are within this share of each other have one rate.
_RATE_TOLERANCE = 0.1
# A series' offset is measured to the stamp of the base that is at most this many steps later, and only on
# stamps within `_MAX_OFFSET` steps of one. So an offset of half a step goes the same way every time.
_MAX_LEAD = 0.45
_MAX_OFFSET = 0.7
# An offset above this share of a step is worth a warning.
_NOTABLE_OFFSET = 0.05
# With offsets removed, stamps within this share of a step are one instant.
_SAME_INSTANT = 0.3


class Series(NamedTuple):
    """Columns that share one set of stamps, and those stamps in seconds."""

    seconds: np.ndarray
    columns: list[Column]


def _sorted(series: Series) -> Series:
    """Return a series in time order, without the rows that have no stamp or repeat the one before in full."""
    rows = np.flatnonzero(np.isfinite(series.seconds))
    if len(rows) and series.seconds[rows[0]] > series.seconds[rows[-1]]:
        rows = rows[::-1]
    rows = rows[np.argsort(series.seconds[rows], kind="stable")]
    is_copy = np.diff(series.seconds[rows]) == 0
    if 0 < is_copy.sum() < _MAX_COPY_SHARE * len(rows):
        for column in series.columns:
            is_copy &= column.data[rows[1:]] == column.data[rows[:-1]]
        rows = rows[np.append(True, ~is_copy)]
    columns = [dataclasses.replace(column, data=column.data[rows]) for column in series.columns]
    return Series(series.seconds[rows], columns)


def _count_filled_rows(series: Series) -> int:
    """Return the number of rows that hold anything. A shorter series is padded with empty ones."""
    is_empty = np.isnan(series.seconds)
    for column in series.columns:
        if column.is_numeric:
            is_empty &= np.isnan(column.data)
    return int((~is_empty).sum())


def _mean_step(seconds: np.ndarray) -> float:
    """Return the mean step outside gaps, which rounding of the stamps does not bias."""
    steps = np.diff(seconds)
    typical = typical_step(seconds)
    return float(steps[steps < _GAP_STEPS * typical].mean()) if typical else np.inf


def _at_one_rate(all_series: list[Series], log: Log) -> list[Series]:
    """Return the series at the rate that gives the most values, and log the others as dropped."""
    steps = np.array([_mean_step(series.seconds) for series in all_series])
    sizes = np.array([len(series.seconds) * len(series.columns) for series in all_series])

    def has_step(step: float) -> np.ndarray:
        return np.isclose(steps, step, rtol=_RATE_TOLERANCE, atol=0)

    best = max(np.unique(steps), key=lambda step: sizes[has_step(step)].sum())
    others = [all_series[index] for index in np.flatnonzero(~has_step(best))]
    if dropped := [one_line(column.name) for series in others for column in series.columns]:
        log.dropped |= dict.fromkeys(dropped, "sampled at another rate")
        log.warnings.append(
            f"Left out {listing(dropped, 3)}, not sampled at the {1 / best:.4g} Hz of the rest. One record "
            "has one rate, so read those from a file of their own."
        )
    return [all_series[index] for index in np.flatnonzero(has_step(best))]


def _offset(seconds: np.ndarray, base: np.ndarray, step: float) -> float:
    """Return how far stamps typically lie after the nearest stamp of `base`."""
    nearest = np.maximum(np.searchsorted(base, seconds + _MAX_LEAD * step) - 1, 0)
    offsets = seconds - base[nearest]
    offsets = offsets[np.abs(offsets) < _MAX_OFFSET * step]
    return float(np.quantile(offsets, 0.5, method="lower")) if len(offsets) else 0.0


def _placed(column: Column, rows: np.ndarray, length: int) -> Column:
    """Return a column of `length` rows with this one's values at `rows`. Elsewhere they are missing."""
    if column.is_text:
        # A status holds until its next row.
        latest = np.maximum(np.searchsorted(rows, np.arange(length), side="right") - 1, 0)
        return dataclasses.replace(column, data=column.data[latest])
    data = np.full(length, None, column.data.dtype if column.data.dtype.kind in "Mm" else float)
    data[rows] = column.data
    return dataclasses.replace(column, data=data)


def side_by_side(all_series: list[Series], log: Log) -> Series:
    """Return the series as one, with a row for each instant and NaN where a series has no sample."""
    given_rows = sum(map(_count_filled_rows, all_series))
    all_series = [_sorted(series) for series in all_series]
    if lost := given_rows - sum(len(series.seconds) for series in all_series):
        log.warnings.append(f"Left out {lost:,} of the rows, which repeat another or have no readable time.")
    all_series = _at_one_rate([series for series in all_series if len(series.seconds)], log)

    base = max((series.seconds for series in all_series), key=len)
    step = typical_step(base)
    offsets = np.array([_offset(series.seconds, base, step) for series in all_series])
    if len(shifted := np.flatnonzero(np.abs(offsets) > _NOTABLE_OFFSET * step)):
        names = listing((all_series[index].columns[0].name for index in shifted), 3)
        log.warnings.append(
            f"The stamps of {names} lie up to {np.abs(offsets).max():.2g} s off the others'. The nearest "
            "samples were taken as simultaneous, which shifts the phases of mode shapes."
        )
    stamps = [series.seconds - offset for series, offset in zip(all_series, offsets, strict=True)]
    distinct = np.unique(np.concatenate(stamps))
    instants = distinct[np.append(True, np.diff(distinct) > _SAME_INSTANT * step)]
    instant_numbers = [np.searchsorted(instants, own, side="right") - 1 for own in stamps]

    # Under coarse stamps an instant holds several samples of each series, which keep the file's order.
    rows_per_instant = np.ones(len(instants), int)
    for numbers in instant_numbers:
        rows_per_instant = np.maximum(rows_per_instant, np.bincount(numbers, minlength=len(instants)))
    first_rows = np.cumsum(rows_per_instant) - rows_per_instant
    length = int(rows_per_instant.sum())
    check_size(8 * length * sum(len(series.columns) for series in all_series))
    columns = []
    for series, numbers in zip(all_series, instant_numbers, strict=True):
        place_in_instant = np.arange(len(numbers)) - np.searchsorted(numbers, numbers)
        rows = first_rows[numbers] + place_in_instant
        columns += [_placed(column, rows, length) for column in series.columns]
    return Series(np.repeat(instants, rows_per_instant), columns)
