"""What every estimator takes and gives."""

import math
from collections.abc import Callable, Iterator
from typing import NamedTuple

import numpy as np

from ..._io.record import Record
from ..._progress import stage
from ..forms import named

WHITE = np.ones(1)
_BLOCK = 1 << 16  # values at a time, so that the work stays in the cache


class Estimate(NamedTuple):
    sigma: np.ndarray
    notes: tuple[str, ...]
    warnings: tuple[str, ...]


class Filters(NamedTuple):
    """The distinct filters of a record, as taps of unit norm, and which of them each channel has."""

    bank: list[np.ndarray]
    which: np.ndarray


Source = Callable[[int], np.ndarray]
"""Gives so many independent draws of unit variance, the same ones at every call."""


class Selection(NamedTuple):
    """Some channels of a record, by position, and what the user says of the record's noise."""

    record: Record
    channels: np.ndarray
    filters: Filters | None = None
    source: Source | None = None  # the noise's law, if it is not Gaussian

    @property
    def segment(self) -> np.ndarray:
        """The segment of each row."""
        starts = self.record.starts
        return np.repeat(np.arange(len(starts)), np.diff([*starts, len(self.record.values)]))

    @property
    def is_wide(self) -> bool:
        return len(self.channels) > len(self.record.values)

    def named(self, mask: np.ndarray) -> str:
        return named(self.record, self.channels[mask])

    def unit_noise(self, taps: np.ndarray, channels: int, rows: int) -> np.ndarray:
        """Channel × time: made-up noise of sigma 1, by which to calibrate an estimator."""
        length = rows + len(taps) - 1
        white = (self.source or np.random.default_rng(0).standard_normal)(channels * length)
        spectrum = np.fft.rfft(np.asarray(white, float).reshape(channels, length)) * np.fft.rfft(taps, length)
        return np.fft.irfft(spectrum, length)[:, :rows]

    def thinned(self, most: int) -> "Selection":
        """At most so many of the channels, chosen at random, since a stride could follow a picture's rows."""
        if len(self.channels) <= most:
            return self
        chosen = np.random.default_rng(0).choice(self.channels, most, replace=False)
        return self._replace(channels=np.sort(chosen))

    def groups(self) -> Iterator[tuple[np.ndarray, np.ndarray]]:
        """The places in `channels` that share a filter, and its taps."""
        bank, which = self.filters or ([WHITE], np.zeros(len(self.record.channels), int))
        which = which[self.channels]
        for index in np.unique(which):
            yield np.flatnonzero(which == index), bank[index]

    def blocks(self) -> Iterator[tuple[np.ndarray, np.ndarray, np.ndarray]]:
        """The same in small blocks, with their values as channel × time."""
        values, done = self.record.values, 0
        size, seconds = max(1, _BLOCK // len(values)), 5e-8 * len(values) * len(self.channels)
        with stage("Estimating the noise", len(self.channels), seconds=seconds, remedy="--sigma") as advance:
            for group, taps in self.groups():
                for start in range(0, len(group), size):
                    at = group[start : start + size]
                    yield at, np.ascontiguousarray(values[:, self.channels[at]].T), taps
                    advance(done := done + len(at))


def far_from_gaussian(residual: np.ndarray) -> np.ndarray:
    """For each row, by its excess kurtosis."""
    peak = np.abs(residual).max(axis=1, keepdims=True)
    square = (residual / np.where(peak > 0, peak, 1.0)) ** 2
    count, second, fourth = residual.shape[1], square.sum(axis=1), np.einsum("ct,ct->c", square, square)
    excess = count * fourth / np.maximum(second, 1.0) ** 2 - 3
    return (second > 0) & (np.abs(excess) > max(1.0, 8 * math.sqrt(24 / count)))


def shape_warnings(selection: Selection, odd: np.ndarray) -> list[str]:
    # Among thousands of short channels, a few fail any test by chance.
    if selection.source or odd.sum() <= (len(odd) // 200 if selection.is_wide else 0):
        return []
    return [
        f"The noise residual of {selection.named(odd)} is far from Gaussian (spikes, steps or coarse "
        "rounding), but it is taken as Gaussian. If the sensors' tails are heavy, say so (--distribution)."
    ]


def colour(selection: Selection) -> str:
    """What a spectrum was expected to be."""
    return "white" if selection.filters is None else "the stated filter's"
