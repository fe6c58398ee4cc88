"""A record laid on one even grid of rows, and its decimation to a lower rate."""

from dataclasses import dataclass, replace

import numpy as np
from jaxtyping import Bool, Complex, Float, Int

from ..._io.record import Record
from ..stretches import steps

MISSING = -1
"""The label of a row that holds no data."""

# A component with less than this share of the leading one's variance is rounding, as of a repeated channel.
_NEGLIGIBLE_VARIANCE = 1e-7

# Differences that vary by less than this share of a channel's largest value are rounding: the channel is a
# constant or a straight line between its disturbances.
_ROUNDING = 1e-12

# Over 4 rows, the variance of a change is that over 1 row for white noise, 4 times it for a random walk, and
# up to 16 times it for smooth motion. A ratio of 6 therefore leaves out both kinds of noise.
_SMOOTHNESS_LAG = 4
_SMOOTH_VARIANCE_RATIO = 6

# The low pass against aliases is a sinc under a Kaiser window. Its cut-off lies a little above the new
# Nyquist frequency, which keeps the usable band flat at the price of aliases just below that frequency.
_CUTOFF_OVER_NYQUIST = 1.1
_KAISER_BETA = 6


def true_runs(mask: Bool[np.ndarray, " time"]) -> Int[np.ndarray, "runs 2"]:
    """Return the first row of each run of True, and the row after its last."""
    return np.flatnonzero(np.diff(mask, prepend=False, append=False)).reshape(-1, 2)


@dataclass(frozen=True, eq=False)
class Timeline:
    """Evenly spaced rows, some of which may be missing.

    Attributes:
        values: One row for each time step. The values of a missing row mean nothing.
        labels: The trajectory that each row lies on, or `MISSING`. The system's state runs on within a
            trajectory, even through missing rows, and may jump between two.
    """

    values: Float[np.ndarray, "time channels"]
    labels: Int[np.ndarray, " time"]

    @property
    def length(self) -> int:
        return len(self.labels)

    @property
    def present(self) -> Bool[np.ndarray, " time"]:
        return self.labels != MISSING

    def linked(self, lag: int = 1) -> Bool[np.ndarray, " pairs"]:
        """Return whether each row lies on one trajectory with the row `lag` later."""
        return (self.labels[lag:] == self.labels[:-lag]) & self.present[lag:]

    def differences(self, lag: int = 1) -> Float[np.ndarray, "pairs channels"]:
        """Return the differences over `lag` rows less their mean, and 0 where the rows are not linked.

        They are blind to offsets, to ramps and to jumps between trajectories.
        """
        linked = self.linked(lag)[:, None]
        differences = self.values[lag:] - self.values[:-lag]
        differences *= linked
        differences -= differences.sum(axis=0) / max(linked.sum(), 1)
        differences *= linked
        return differences

    def motion(self, lag: int = 1) -> Float[np.ndarray, " channels"]:
        """Return the standard deviation of each channel's differences, or 0 where that is only rounding."""
        deviations = self.differences(lag).std(axis=0)
        return np.where(deviations > _ROUNDING * np.abs(self.values).max(axis=0), deviations, 0.0)

    @property
    def spans(self) -> list[slice]:
        """The unbroken stretches of two rows or more."""
        return [slice(first, last + 1) for first, last in true_runs(self.linked()).tolist()]

    def combined(self, weights: Float[np.ndarray, "channels k"]) -> "Timeline":
        """Return the timeline of these linear combinations of the channels."""
        return replace(self, values=self.values @ weights)

    def bridged(self, longest_gap: int) -> "Timeline":
        """Return the timeline with straight lines across each gap of up to `longest_gap` rows.

        Only gaps within one trajectory are bridged.
        """
        values = self.values.copy()
        labels = self.labels.copy()
        for first, stop in true_runs(~self.present).tolist():
            is_inside = first > 0 and stop < len(labels)
            if is_inside and stop - first <= longest_gap and labels[first - 1] == labels[stop]:
                values[first:stop] = np.linspace(values[first - 1], values[stop], stop - first + 2)[1:-1]
                labels[first:stop] = labels[stop]
        return Timeline(values, labels)

    def principal_weights(self, max_count: int, lags: tuple[int, ...]) -> Float[np.ndarray, "channels k"]:
        """Return the weights that give the principal components of the differences, strongest first.

        Each channel is scaled by the size of its own differences, so units do not matter. Every lag counts
        equally, so that slow and fast motion both find a place among the components.
        """
        scale = self.motion(lags[0])
        scale[scale == 0] = np.inf
        usable_lags = [lag for lag in lags if lag == lags[0] or 4 * lag < self.length]
        covariance = np.zeros((len(scale), len(scale)))
        for lag in usable_lags:
            differences = self.differences(lag)
            differences /= scale
            gram = differences.T @ differences
            covariance += gram / (np.trace(gram) or 1.0)
        variances, vectors = np.linalg.eigh(covariance)
        count = np.clip(np.sum(variances > _NEGLIGIBLE_VARIANCE * variances[-1]), 1, max_count)
        return vectors[:, ::-1][:, :count] / scale[:, None]

    def count_smooth_components(self, max_count: int) -> int:
        """Return how many of the leading components hold smooth motion, and not just noise."""
        components = self.combined(self.principal_weights(max_count, (_SMOOTHNESS_LAG,)))
        over_several_rows = components.differences(_SMOOTHNESS_LAG).var(axis=0)
        over_one_row = components.differences().var(axis=0)
        return int(np.sum(over_several_rows > _SMOOTH_VARIANCE_RATIO * over_one_row))


def lay_out(record: Record) -> tuple[Timeline, Int[np.ndarray, " rows"]]:
    """Return the centred record as a timeline, and the position on it of each of the record's rows."""
    row_steps = steps(record)
    starts_trajectory = row_steps == 0
    # A gap between trajectories keeps its length, so that a steady oscillation keeps its phase across it.
    # The cap keeps the timeline within about twice the length of the record.
    longest_gap = max(len(row_steps) // len(record.starts), 1)
    clock_steps = np.round(np.diff(record.time, prepend=record.time[0]) / record.dt)
    clock_steps = np.clip(clock_steps, 1, longest_gap).astype(int)
    positions = np.cumsum(np.where(starts_trajectory, clock_steps, row_steps)) - 1

    values = np.zeros((positions[-1] + 1, record.values.shape[1]))
    values[positions] = record.values - record.values.mean(axis=0)
    labels = np.full(len(values), MISSING)
    labels[positions] = np.cumsum(starts_trajectory)
    return Timeline(values, labels), positions


@dataclass(frozen=True, eq=False)
class Decimation:
    """Weighted means of blocks of rows. Like any finite filter, it leaves the poles as they are.

    Attributes:
        step: The number of old rows from one new row to the next.
        taps: The weights of the mean.
        first_rows: The first old row that goes into each new one.
    """

    step: int
    taps: Float[np.ndarray, " taps"]
    first_rows: Int[np.ndarray, " rows"]

    @property
    def delay(self) -> float:
        """The number of old rows from the start of a block to its centre."""
        return (len(self.taps) - 1) / 2

    @property
    def centres(self) -> Float[np.ndarray, " rows"]:
        return self.first_rows + self.delay

    def apply(self, values: Float[np.ndarray, "time channels"]) -> Float[np.ndarray, "rows channels"]:
        total = np.zeros((len(self.first_rows), values.shape[1]))
        for lag, tap in enumerate(self.taps):
            total += tap * values[self.first_rows + lag]
        return total

    def gain(self, exponents: Complex[np.ndarray, "*m"]) -> Complex[np.ndarray, "*m"]:
        """Return the factor by which the filter multiplies exp(s·t), with t in old rows."""
        offsets = np.arange(len(self.taps)) - self.delay
        return np.exp(exponents[..., None] * offsets) @ self.taps


def decimate(timeline: Timeline, step: int, blocks: int) -> tuple[Decimation, Timeline]:
    """Return a mean for every `step`-th row of each unbroken stretch, with the stretches end to end.

    With one block it is the plain mean of `step` rows. Over several `blocks` of that length, the filter is
    a low pass that stops aliases.
    """
    size = step * blocks
    if blocks > 1:
        offsets = np.arange(size) - (size - 1) / 2
        taps = np.sinc(_CUTOFF_OVER_NYQUIST * offsets / step) * np.kaiser(size, _KAISER_BETA)
    else:
        taps = np.ones(size)
    first_rows = [np.arange(span.start, span.stop - size + 1, step) for span in timeline.spans]
    decimation = Decimation(step, taps / taps.sum(), np.concatenate([np.zeros(0, int), *first_rows]))
    labels = np.repeat(np.arange(len(first_rows)), [len(rows) for rows in first_rows])
    return decimation, Timeline(decimation.apply(timeline.values), labels)
