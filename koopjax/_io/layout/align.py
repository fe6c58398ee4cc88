"""Series that each have stamps of their own, put side by side. Nothing is interpolated."""

import dataclasses
from typing import NamedTuple

import numpy as np

from ..._text import listing, one_line
from ..table import Column, Log, check_size
from ..timing.links import typical_step


class Series(NamedTuple):
    seconds: np.ndarray
    columns: list[Column]


def _in_order(series: Series) -> Series:
    """Sorted, and without the rows that have no stamp or repeat the one before in full."""
    rows = np.flatnonzero(np.isfinite(series.seconds))
    rows = rows[::-1] if len(rows) and series.seconds[rows[0]] > series.seconds[rows[-1]] else rows
    rows = rows[np.argsort(series.seconds[rows], kind="stable")]
    is_copy = np.diff(series.seconds[rows]) == 0
    if 0 < is_copy.sum() < 0.1 * len(rows):
        for column in series.columns:
            is_copy &= column.data[rows[1:]] == column.data[rows[:-1]]
        rows = rows[np.append(True, ~is_copy)]
    return Series(series.seconds[rows], [dataclasses.replace(c, data=c.data[rows]) for c in series.columns])


def _filled_rows(series: Series) -> int:
    """A shorter series is padded with empty cells, which are no loss."""
    is_empty = np.isnan(series.seconds)
    for column in series.columns:
        if column.is_numeric:
            is_empty &= np.isnan(column.data)
    return int((~is_empty).sum())


def _step(seconds: np.ndarray) -> float:
    """The mean step outside gaps, which rounding of the stamps does not bias."""
    steps = np.diff(seconds)
    usual = typical_step(seconds)
    return float(steps[steps < 1.6 * usual].mean()) if usual else np.inf


def _at_one_rate(every: list[Series], log: Log) -> list[Series]:
    """Those at the rate that gives the most values."""
    steps = np.array([_step(series.seconds) for series in every])
    sizes = np.array([len(series.seconds) * len(series.columns) for series in every])
    best = max(np.unique(steps), key=lambda step: sizes[np.isclose(steps, step, rtol=0.1, atol=0)].sum())
    fits = np.isclose(steps, best, rtol=0.1, atol=0)
    if lost := [one_line(c.name) for i in np.flatnonzero(~fits) for c in every[i].columns]:
        log.dropped |= dict.fromkeys(lost, "sampled at another rate")
        log.warnings.append(
            f"Left out {listing(lost, 3)}, not sampled at the {1 / best:.4g} Hz of the rest. One record has "
            "one rate, so read those from a file of their own."
        )
    return [series for series, fit in zip(every, fits, strict=True) if fit]


def _lag(seconds: np.ndarray, base: np.ndarray, step: float) -> float:
    """How far stamps typically lie from the nearest of `base`."""
    after = seconds - base[np.maximum(np.searchsorted(base, seconds + 0.45 * step) - 1, 0)]
    near = after[np.abs(after) < 0.7 * step]
    return float(np.quantile(near, 0.5, method="lower")) if len(near) else 0.0


def _spread_out(column: Column, rows: np.ndarray, length: int) -> Column:
    if column.is_text:  # a status holds until its next row
        nearest = np.maximum(np.searchsorted(rows, np.arange(length), side="right") - 1, 0)
        return dataclasses.replace(column, data=column.data[nearest])
    data = np.full(length, None, column.data.dtype if column.data.dtype.kind in "Mm" else float)
    data[rows] = column.data
    return dataclasses.replace(column, data=data)


def side_by_side(every: list[Series], log: Log) -> Series:
    """One row for each instant, with NaN where a series has no sample."""
    given = sum(map(_filled_rows, every))
    every = [_in_order(series) for series in every]
    if lost := given - sum(len(series.seconds) for series in every):
        log.warnings.append(f"Left out {lost:,} of the rows, which repeat another or have no readable time.")
    every = _at_one_rate([series for series in every if len(series.seconds)], log)
    base = max((series.seconds for series in every), key=len)
    step = typical_step(base)
    lags = [_lag(series.seconds, base, step) for series in every]
    if late := [s.columns[0].name for s, lag in zip(every, lags, strict=True) if abs(lag) > 0.05 * step]:
        log.warnings.append(
            f"The stamps of {listing(late, 3)} lie up to {max(map(abs, lags)):.2g} s off the others'. The "
            "nearest samples were taken as simultaneous, which shifts the phases of mode shapes."
        )
    stamps = [series.seconds - lag for series, lag in zip(every, lags, strict=True)]
    ticks = np.unique(np.concatenate(stamps))
    instants = ticks[np.append(True, np.diff(ticks) > 0.3 * step)]
    places = [np.searchsorted(instants, own, side="right") - 1 for own in stamps]
    # Under coarse stamps an instant holds several samples of each series, in the file's order.
    depth = np.ones(len(instants), int)
    for place in places:
        depth = np.maximum(depth, np.bincount(place, minlength=len(instants)))
    first, length = np.cumsum(depth) - depth, int(depth.sum())
    check_size(8 * length * sum(len(series.columns) for series in every))
    columns = []
    for series, place in zip(every, places, strict=True):
        rows = first[place] + np.arange(len(place)) - np.searchsorted(place, place)
        columns += [_spread_out(column, rows, length) for column in series.columns]
    return Series(np.repeat(instants, depth), columns)
