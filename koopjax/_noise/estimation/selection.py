"""What every estimator of sigma takes and returns, and the test of Gaussian tails that they share."""

import math
from collections.abc import Callable, Iterator
from typing import NamedTuple

import numpy as np

from ..._io.record import Record
from ..._progress import stage
from ..channels import name_channels
from ..filter_design import WHITE

_BLOCK_VALUES = 1 << 16  # values at a time, so that the work stays in the cache
_SECONDS_PER_VALUE = 5e-8  # a rough cost, used only to announce a long wait

# A residual is far from Gaussian if its excess kurtosis is both large enough to matter, as that of uniform
# (−1.2) or Laplace (3) noise is, and this many standard errors from 0. The margin is wide because the
# statistic has a long tail, and because differences are correlated.
_LEAST_EXCESS_KURTOSIS = 1.0
_KURTOSIS_STANDARD_ERRORS = 8
# Among thousands of short channels a few fail any test by chance, so up to one in this many is passed over.
_CHANNELS_PER_CHANCE_FAILURE = 200


class Estimate(NamedTuple):
    """An estimator's result.

    Attributes:
        sigma: A standard deviation for each selected channel.
        notes: How it was found, a sentence each.
        warnings: Why it may mislead, a sentence each.
        is_pooled: Whether some channels were given one common estimate.
        polynomial_order: The order of the trend that was removed, if the estimator fits a polynomial.
    """

    sigma: np.ndarray
    notes: tuple[str, ...]
    warnings: tuple[str, ...]
    is_pooled: bool = False
    polynomial_order: int | None = None


class FilterBank(NamedTuple):
    """The noise filters of a record.

    Attributes:
        taps: The distinct filters, each of unit norm.
        index_of_channel: For each channel of the record, the index of its filter in `taps`.
    """

    taps: list[np.ndarray]
    index_of_channel: np.ndarray


Source = Callable[[int], np.ndarray]
"""A function of n that returns n independent draws of unit variance, the same ones at every call."""


class Block(NamedTuple):
    """A few selected channels that share a filter.

    Attributes:
        indices: Their indices in the selection, and so in an estimate's `sigma`.
        values: A copy of their values, as channel × time.
        taps: Their filter. Blocks with the same filter hold the same array, so its `id` can key a table.
    """

    indices: np.ndarray
    values: np.ndarray
    taps: np.ndarray


class Selection(NamedTuple):
    """Some channels of a record, and what the user says of the record's noise.

    Attributes:
        record: The whole record.
        channels: The positions of the selected channels.
        filters: The noise's colour, or None if it is white.
        source: The noise's distribution, or None if it is Gaussian.
        can_state_distribution: Whether the command has a `distribution` option, which a warning may suggest.
    """

    record: Record
    channels: np.ndarray
    filters: FilterBank | None = None
    source: Source | None = None
    can_state_distribution: bool = False

    @property
    def segment_of_row(self) -> np.ndarray:
        """For each row, the index of its unbroken segment."""
        starts = self.record.starts
        return np.repeat(np.arange(len(starts)), np.diff([*starts, len(self.record.values)]))

    @property
    def is_wide(self) -> bool:
        """Whether there are more selected channels than rows."""
        return len(self.channels) > len(self.record.values)

    @property
    def expected_colour(self) -> str:
        """What the noise's spectrum should be, in the words of a warning."""
        return "white" if self.filters is None else "the stated filter's"

    def names(self, mask: np.ndarray) -> str:
        """Return, for a message, the names of the selected channels that `mask` marks."""
        return name_channels(self.record, self.channels[mask])

    def simulate_unit_noise(self, taps: np.ndarray, channels: int, rows: int) -> np.ndarray:
        """Return noise of sigma 1 as channel × time, the same at every call, to calibrate an estimator on."""
        length = rows + len(taps) - 1
        draw = self.source or np.random.default_rng(0).standard_normal
        white = np.asarray(draw(channels * length), float).reshape(channels, length)
        return np.fft.irfft(np.fft.rfft(white) * np.fft.rfft(taps, length), length)[:, :rows]

    def subsample(self, max_channels: int) -> "Selection":
        """Return at most `max_channels`, chosen at random, since a stride could follow an image's rows."""
        if len(self.channels) <= max_channels:
            return self
        chosen = np.random.default_rng(0).choice(self.channels, max_channels, replace=False)
        return self._replace(channels=np.sort(chosen))

    def filter_groups(self) -> Iterator[tuple[np.ndarray, np.ndarray]]:
        """Yield the indices of the selected channels that share a filter, and its taps."""
        bank = self.filters or FilterBank([WHITE], np.zeros(len(self.record.channels), int))
        filter_indices = bank.index_of_channel[self.channels]
        for index in np.unique(filter_indices):
            yield np.flatnonzero(filter_indices == index), bank.taps[index]

    def blocks(self) -> Iterator[Block]:
        """Yield all the selected channels in blocks that fit the cache, and report the progress."""
        values = self.record.values
        block_size = max(1, _BLOCK_VALUES // len(values))
        seconds = _SECONDS_PER_VALUE * len(values) * len(self.channels)
        done = 0
        with stage("Estimating the noise", len(self.channels), seconds=seconds, remedy="--sigma") as advance:
            for group, taps in self.filter_groups():
                for start in range(0, len(group), block_size):
                    indices = group[start : start + block_size]
                    yield Block(indices, np.ascontiguousarray(values[:, self.channels[indices]].T), taps)
                    done += len(indices)
                    advance(done)


def is_far_from_gaussian(residuals: np.ndarray) -> np.ndarray:
    """Judge each row by its excess kurtosis, n Σx⁴ / (Σx²)² − 3, whose standard error is √(24/n)."""
    count = residuals.shape[1]
    peak = np.abs(residuals).max(axis=1, keepdims=True)
    squares = (residuals / np.where(peak > 0, peak, 1.0)) ** 2
    second_powers = squares.sum(axis=1)  # at least 1, unless the row is zero
    fourth_powers = np.einsum("ct,ct->c", squares, squares)
    excess = count * fourth_powers / np.maximum(second_powers, 1.0) ** 2 - 3
    limit = max(_LEAST_EXCESS_KURTOSIS, _KURTOSIS_STANDARD_ERRORS * math.sqrt(24 / count))
    return (second_powers > 0) & (np.abs(excess) > limit)


def distribution_warnings(selection: Selection, is_non_gaussian: np.ndarray) -> list[str]:
    """Return the warning about the marked channels, unless the user has stated another distribution."""
    by_chance = len(is_non_gaussian) // _CHANNELS_PER_CHANCE_FAILURE if selection.is_wide else 0
    if selection.source or is_non_gaussian.sum() <= by_chance:
        return []
    warning = (
        f"The noise residual of {selection.names(is_non_gaussian)} is far from Gaussian (spikes, steps or "
        "coarse rounding), but it is taken as Gaussian."
    )
    if selection.can_state_distribution:
        warning += " If the sensors' tails are heavy, say so (--distribution)."
    return [warning]
