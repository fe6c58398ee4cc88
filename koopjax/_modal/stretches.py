"""Which rows of a record lie on one trajectory, and so share their amplitudes.

A reader splits a record at every dropout. Fitted apart, the pieces would lose the resolution in
frequency that the whole has, so short dropouts are stepped over. Their rows hold NaN and are not fitted.
"""

from itertools import pairwise
from typing import NamedTuple

import numpy as np

from .._errors import InputError
from .._io.record import Record

FEWEST_ROWS = 16
_ALWAYS_ENOUGH = 160  # rows
_MOST_MISSING = 0.25  # one dropout over the longest segment, and all of them over the record


class TooShortError(InputError):
    """The record is too short for the stochastic model, though not for the ringdown."""


class Stretch(NamedTuple):
    """Rows of the record, and the number of steps from the first of them to each."""

    rows: slice
    places: np.ndarray

    @property
    def length(self) -> int:
        return int(self.places[-1]) + 1

    @property
    def dropouts(self) -> int:
        return int(np.count_nonzero(np.diff(self.places) > 1))

    def laid_out(self, values: np.ndarray) -> np.ndarray:
        """These rows of `values`, centred and on the even grid."""
        grid = np.full((self.length, values.shape[1]), np.nan)
        grid[self.places] = values[self.rows] - values[self.rows].mean(axis=0)
        return grid


def steps(record: Record) -> np.ndarray:
    """The steps from each row's predecessor to it, or 0 where a new trajectory may start."""
    values, starts = record.values, np.array(record.starts)
    sizes, later = np.diff(starts, append=len(values)), starts[1:]
    steps = np.ones(len(values), int)
    steps[starts] = 0
    # Separate records are laid one step apart. Runs of one file are laid like a dropout.
    if any("time restarts" in text or "runs apart" in text for text in (*record.notes, *record.warnings)):
        return steps
    exact = (record.time[later] - record.time[later - 1]) / record.dt
    whole = np.round(exact)
    short = (np.abs(exact - whole) < 0.05) & (whole > 1) & (whole - 1 <= _MOST_MISSING * sizes.max())
    if np.sum(whole[short] - 1) > _MOST_MISSING * len(values):
        return steps
    segment = np.repeat(np.arange(len(starts)), sizes)
    for lag in np.unique(whole[short]).astype(int):
        # A jump that is seen nowhere else is an event, or an angle that lost a turn.
        usual = np.abs(values[lag:] - values[:-lag])[segment[lag:] == segment[:-lag]].max(axis=0)
        rows = later[short & (whole == lag)]
        steps[rows[(np.abs(values[rows] - values[rows - 1]) <= 2 * usual).all(axis=1)]] = lag
    return steps


def stretches(record: Record) -> list[Stretch]:
    """The stretches that are long enough to pay for amplitudes of their own."""
    apart = steps(record)
    edges = [*np.flatnonzero(apart == 0).tolist(), len(apart)]
    longest = int(np.diff(edges).max())
    if longest < FEWEST_ROWS:
        raise InputError(
            f"Modes need at least {FEWEST_ROWS} unbroken rows, and the longest stretch has {longest} (of "
            f"{len(record.channels)} channels). Widen the window, or transpose the array if its channels "
            "are in rows."
        )
    fewest = max(FEWEST_ROWS, min(longest // 10, _ALWAYS_ENOUGH))
    return [Stretch(slice(a, b), np.cumsum(apart[a:b])) for a, b in pairwise(edges) if b - a >= fewest]
