"""A record laid on one even grid, and the same at a lower rate."""

from dataclasses import dataclass, replace

import numpy as np
from jaxtyping import Bool, Float, Int

from ..._io.record import Record
from ..stretches import steps

_STRIDE = 4  # rows, over which noise changes as much as over one, and a random walk 4 times as much


def runs(mask: Bool[np.ndarray, " time"]) -> Int[np.ndarray, "runs 2"]:
    """The first row of each run of True, and the row after its last."""
    return np.flatnonzero(np.diff(mask, prepend=False, append=False)).reshape(-1, 2)


@dataclass(frozen=True, eq=False)
class Timeline:
    """Values, and for each row the trajectory that it lies on. A missing row's label is −1."""

    values: Float[np.ndarray, "time channels"]
    labels: Int[np.ndarray, " time"]

    @property
    def seen(self) -> Bool[np.ndarray, " time"]:
        return self.labels >= 0

    def linked(self, lag: int = 1) -> Bool[np.ndarray, " pairs"]:
        """Whether each row lies on one trajectory with the row `lag` later."""
        return (self.labels[lag:] == self.labels[:-lag]) & self.seen[lag:]

    def changes(self, lag: int = 1) -> Float[np.ndarray, "pairs channels"]:
        """Centred differences, which know no drift or step. They are 0 where rows are not linked."""
        changes, linked = self.values[lag:] - self.values[:-lag], self.linked(lag)[:, None]
        changes *= linked
        changes -= changes.sum(axis=0) / max(linked.sum(), 1)
        return changes * linked

    @property
    def spans(self) -> list[slice]:
        """The unbroken stretches of two rows or more."""
        return [slice(a, b + 1) for a, b in runs(self.linked()).tolist()]

    def mixed(self, weights: Float[np.ndarray, "channels k"]) -> "Timeline":
        return replace(self, values=self.values @ weights)

    def bridged(self, longest: int) -> "Timeline":
        """With straight lines over the gaps of up to `longest` rows within a trajectory."""
        values, labels = self.values.copy(), self.labels.copy()
        for a, b in runs(~self.seen).tolist():
            if a > 0 and b < len(labels) and b - a <= longest and labels[a - 1] == labels[b]:
                values[a:b], labels[a:b] = np.linspace(values[a - 1], values[b], b - a + 2)[1:-1], labels[b]
        return Timeline(values, labels)

    def directions(self, most: int, lags: tuple[int, ...]) -> Float[np.ndarray, "channels k"]:
        """Weights that give the principal components of the changes over several lags, whatever the units."""
        covariance = np.zeros((self.values.shape[1],) * 2)
        scale = self.changes(lags[0]).std(axis=0)
        scale[scale == 0] = np.inf
        for lag in (lag for lag in lags if lag == lags[0] or 4 * lag < len(self.labels)):
            changes = self.changes(lag)
            changes /= scale
            gram = changes.T @ changes
            covariance += gram / (np.trace(gram) or 1.0)
        powers, vectors = np.linalg.eigh(covariance)
        count = np.clip(np.sum(powers > 1e-7 * powers[-1]), 1, most)
        return vectors[:, : -count - 1 : -1] / scale[:, None]

    def moving(self, most: int) -> int:
        """How many of the leading components move far more over a few rows than their noise would."""
        line = self.mixed(self.directions(most, (_STRIDE,)))
        return int(np.sum(line.changes(_STRIDE).var(axis=0) > 6 * line.changes().var(axis=0)))


def laid_out(record: Record) -> tuple[Timeline, Int[np.ndarray, " rows"]]:
    """The timeline, and the place of each of the record's rows on it."""
    apart = steps(record)
    # A long gap keeps its length, up to a point, so that a steady oscillation keeps its phase.
    gaps = np.diff(record.time, prepend=record.time[0]) / record.dt
    gaps = np.clip(np.round(gaps), 1, max(len(apart) // len(record.starts), 1)).astype(int)
    places = np.cumsum(np.where(apart > 0, apart, gaps)) - 1
    values, labels = np.zeros((places[-1] + 1, record.values.shape[1])), np.full(places[-1] + 1, -1)
    values[places], labels[places] = record.values - record.values.mean(axis=0), np.cumsum(apart == 0)
    return Timeline(values, labels), places


@dataclass(frozen=True, eq=False)
class Decimation:
    """Weighted means of blocks of rows. Any such filter leaves the poles as they are.

    Attributes:
        firsts: The first row that goes into each new one.
    """

    step: int
    taps: Float[np.ndarray, " taps"]
    firsts: Int[np.ndarray, " rows"]

    @property
    def centres(self) -> Float[np.ndarray, " rows"]:
        return self.firsts + (len(self.taps) - 1) / 2

    def apply(self, values: Float[np.ndarray, "time channels"]) -> Float[np.ndarray, "rows channels"]:
        total = np.zeros((len(self.firsts), values.shape[1]))
        for lag, tap in enumerate(self.taps):
            total += tap * values[self.firsts + lag]
        return total

    def gain(self, exponents: np.ndarray) -> np.ndarray:
        """What it multiplies exp(s·t) by, with t in the old rows."""
        return (
            np.exp(exponents[..., None] * (np.arange(len(self.taps)) - (len(self.taps) - 1) / 2)) @ self.taps
        )


def decimated(line: Timeline, step: int, blocks: int) -> tuple[Decimation, Timeline]:
    """Every `step`-th mean. Over several `blocks` the filter is a low pass that stops aliases."""
    size = step * blocks
    offsets = np.arange(size) - (size - 1) / 2
    taps = np.sinc(1.1 * offsets / step) * np.kaiser(size, 6) if blocks > 1 else np.ones(size)
    firsts = [np.arange(span.start, span.stop - size + 1, step) for span in line.spans]
    decimation = Decimation(step, taps / taps.sum(), np.concatenate(firsts))
    labels = np.repeat(np.arange(len(firsts)), [len(rows) for rows in firsts])
    return decimation, Timeline(decimation.apply(line.values), labels)
