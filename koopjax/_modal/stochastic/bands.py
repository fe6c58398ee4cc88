"""The frequency bands of a record, and the rate at which each is fitted. Frequencies are in cycles a row.

A fit spends its states on all of its band alike, and sees a mode best at some 3 to 30 samples a cycle. So
the peaks of the spectrum are gathered into bands of up to a decade, and each band is fitted at its own rate.
"""

from typing import NamedTuple

import numpy as np
from jaxtyping import Bool, Float
from scipy import fft

from .timeline import Timeline

# The half-widths of the peaks that are sought, over their frequencies. They are about damping ratios.
_PEAK_WIDTHS = (0.004, 0.015, 0.05, 0.15)

# A short record can merge its modes into one broad hump. It sets the rate if no peak is clear and it has
# this many times the power of the likeliest one (tuned).
_HUMP_WIDTHS = (0.25, 0.4)
_HUMP_DOMINANCE = 30.0

# A peak counts if it stands this far above its higher flank.
_MIN_PEAK_OVER_FLANK = 1.5

# Significances, in standard errors. A clear peak earns a band, so noise must not reach that level in the
# thousands of places that are tried. A likely one only sets the rate of the band that is fitted anyway.
_CLEAR = 5.0
_LIKELY = 1.5

_MAX_BAND_RATIO = 10.0  # The highest peak of a band over its lowest.
_MAX_BANDS = 3  # Each band costs a whole fit.

# Samples a cycle that a band's lowest peak gets if it can, and that its highest gets at least.
_SAMPLES_FOR_LOWEST = 8
_SAMPLES_FOR_HIGHEST = 3.3

_MAX_CYCLES_PER_SAMPLE = 0.42  # Nearer to the Nyquist frequency, a pole may be an alias.

# Decimation must leave this many rows in all, and this many in a typical stretch.
_MIN_ROWS = 90
_MIN_ROWS_PER_STRETCH = 15

# The low pass against aliases spans this many new rows. Each stretch loses as many, so short ones go without.
_LOW_PASS_BLOCKS = 6
_MIN_ROWS_FOR_LOW_PASS = 60


class Band(NamedTuple):
    """A range of frequencies that one fit answers for.

    Attributes:
        low: Its lowest frequency.
        high: Its highest frequency.
        step: The factor by which the record is decimated for it.
        blocks: The length of the decimation's filter, in steps.
    """

    low: float
    high: float
    step: int
    blocks: int


class Peaks(NamedTuple):
    """Peaks of a spectrum, strongest first. One peak may be listed at several widths.

    Attributes:
        frequency: Where each lies.
        excess: Its power above its flanks.
        significance: Its height over its flanks in standard errors, in the component that shows it best.
    """

    frequency: Float[np.ndarray, " peaks"]
    excess: Float[np.ndarray, " peaks"]
    significance: Float[np.ndarray, " peaks"]

    def within(self, low: float, high: float) -> Bool[np.ndarray, " peaks"]:
        return (self.frequency >= low) & (self.frequency <= high)

    def strongest(self, low: float, high: float) -> tuple[float, float]:
        """Return the frequency and excess of a range's strongest likely peak, or else its middle and 0."""
        likely = np.flatnonzero(self.within(low, high) & (self.significance > _LIKELY))
        if not len(likely):
            return min(high, 0.5) / 2, 0.0
        return self.frequency[likely[0]], self.excess[likely[0]]


def find_peaks(timeline: Timeline, widths: tuple[float, ...] = _PEAK_WIDTHS) -> Peaks:
    """Return all that stands above both its flanks in the periodogram of some component."""
    differences = timeline.differences()
    frequency = fft.rfftfreq(len(differences))
    # This is the power of the values times frequency, which favours neither white noise nor drift.
    power = np.abs(fft.rfft(differences, axis=0)) ** 2 / np.sin(np.pi * frequency.clip(1e-9))[:, None]
    power[0] = 0
    bins = len(power)
    cumulative = np.vstack([np.zeros(power.shape[1]), power.cumsum(axis=0)])

    tables = [np.zeros((0, 3))]
    for width in widths if bins > 8 else ():
        centres = np.unique(np.geomspace(3, bins - 3, int(np.log(bins) / width) + 1).astype(int))
        half_widths = np.maximum(np.round(width * centres), 1).astype(int)
        # The peak is within one half-width of the centre, and its flanks are two to four away.
        firsts = np.clip(centres + [[-4], [-1], [2]] * half_widths, 1, bins - 1)
        stops = np.clip(centres + [[-2], [1], [4]] * half_widths + 1, firsts + 1, bins)
        counts = (stops - firsts)[:, :, None]
        left, middle, right = np.maximum((cumulative[stops] - cumulative[firsts]) / counts, 1e-300)
        flank = np.maximum(left, right)
        log_ratio_error = np.sqrt(1 / counts[1] + 1 / counts[[0, 2]].min(axis=0))
        significance = ((np.log(middle) - np.log(flank)) / log_ratio_error).max(axis=1)
        stands_out = middle > _MIN_PEAK_OVER_FLANK * flank
        excess = np.sum(stands_out * (middle - flank) * counts[1], axis=1)
        tables.append(np.column_stack([frequency[centres], excess, significance])[stands_out.any(axis=1)])
    table = np.vstack(tables)
    return Peaks(*table[np.argsort(-table[:, 1])].T)


def _group(frequencies: list[float]) -> list[tuple[float, float]]:
    """Gather peaks, strongest first, into ranges. A peak that fits none once all are in use is left out."""
    ranges: list[tuple[float, float]] = []
    for frequency in frequencies:
        for k, (lowest, highest) in enumerate(ranges):
            widened = (min(lowest, frequency), max(highest, frequency))
            if widened[1] <= _MAX_BAND_RATIO * widened[0]:
                ranges[k] = widened
                break
        else:
            if len(ranges) < _MAX_BANDS:
                ranges.append((frequency, frequency))
    return ranges


def plan_bands(timeline: Timeline, low: float, high: float, rows_wanted: int) -> list[Band]:
    """Return bands that share out the range from `low` to `high`, the one with the strongest peak first.

    Each keeps at least `rows_wanted` rows after decimation, if the record has them.
    """
    peaks = find_peaks(timeline)
    is_clear = peaks.significance > _CLEAR
    clear_in_range = peaks.frequency[is_clear & peaks.within(low, high)]
    leading, leading_excess = peaks.strongest(low, high)
    if not len(clear_in_range):
        hump, hump_excess = find_peaks(timeline, _HUMP_WIDTHS).strongest(low, high)
        if hump_excess > _HUMP_DOMINANCE * leading_excess:
            leading = hump
    ranges = _group([leading, *clear_in_range])

    lengths = [span.stop - span.start for span in timeline.spans]
    typical_length = int(np.median(np.repeat(lengths, lengths)))
    max_step = max(
        min(sum(lengths) // max(_MIN_ROWS, rows_wanted), typical_length // _MIN_ROWS_PER_STRETCH), 1
    )

    by_step: dict[int, Band] = {}
    for lowest, highest in sorted(ranges):
        rate = max(_SAMPLES_FOR_LOWEST * lowest, _SAMPLES_FOR_HIGHEST * highest)
        step = int(np.clip(1 / rate, 1, max_step))
        if highest == max(ranges)[1] and high < 0.5:
            # The top band must reach the upper end that the user asked for.
            step = int(np.clip(_MAX_CYCLES_PER_SAMPLE / high, 1, step))
        next_lowest = min((first for first, _ in ranges if first > highest), default=None)
        boundary = high if next_lowest is None else np.sqrt(highest * next_lowest)
        top = min(boundary, _MAX_CYCLES_PER_SAMPLE / step if step > 1 else 0.5)
        would_alias = step > 1 and (peaks.frequency[is_clear] > 0.5 / step).any()
        use_low_pass = would_alias and typical_length // step >= _MIN_ROWS_FOR_LOW_PASS
        bottom = by_step[step].low if step in by_step else low
        by_step[step] = Band(bottom, top, step, _LOW_PASS_BLOCKS if use_low_pass else 1)
        low = top
    return sorted(by_step.values(), key=lambda band: not band.low <= ranges[0][0] <= band.high)
