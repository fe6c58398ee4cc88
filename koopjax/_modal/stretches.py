"""Which rows of a record lie on one trajectory, and so share their amplitudes.

A reader splits a record at every dropout. Fitted apart, the pieces would lose the resolution in frequency
that the whole has, so short dropouts are stepped over. Their rows hold NaN and are not fitted.
"""

from itertools import pairwise
from typing import NamedTuple

import numpy as np

from .._errors import InputError
from .._io.record import Record

FEWEST_ROWS = 16
"""The shortest stretch that is fitted: room for two modes, and for as many rows again of noise."""

# A stretch costs amplitudes of its own, which a fragment beside a much longer one does not repay.
_SHARE_OF_LONGEST = 10  # a stretch needs one part in this many of the longest one's rows
_ALWAYS_ENOUGH = 160  # or else this many rows

# The share of rows that may be missing: in one dropout, of the longest segment; in all, of the record.
# The starting DMD sees straight lines there, and more of them would mislead it.
_MOST_MISSING = 0.25
_OFF_GRID = 0.05  # of a step; after a dropout that ends further from the grid, the phase is not known
_JUMP = 2  # times the largest change that the record shows elsewhere over as many steps


class TooShortError(InputError):
    """The record has too little motion for the stochastic model, though the ringdown model can take it."""


class Stretch(NamedTuple):
    """Rows that lie on one trajectory.

    Attributes:
        rows: Their place in the record.
        positions: The number of time steps from the first of them to each.
    """

    rows: slice
    positions: np.ndarray

    @property
    def dropouts(self) -> int:
        return int(np.count_nonzero(np.diff(self.positions) > 1))

    def laid_out(self, values: np.ndarray) -> np.ndarray:
        """Return these rows of `values`, centred and on the even grid, with NaN in the dropouts."""
        grid = np.full((int(self.positions[-1]) + 1, values.shape[1]), np.nan)
        grid[self.positions] = values[self.rows] - values[self.rows].mean(axis=0)
        return grid


def steps(record: Record) -> np.ndarray:
    """Return the time steps from each row's predecessor to it, or 0 where a new trajectory may start."""
    values = record.values
    starts = np.array(record.starts)
    row_steps = np.ones(len(values), int)
    row_steps[starts] = 0
    if record.has_runs:
        return row_steps

    segment_sizes = np.diff(starts, append=len(values))
    resumptions = starts[1:]
    gaps = (record.time[resumptions] - record.time[resumptions - 1]) / record.dt
    whole_gaps = np.round(gaps)
    missing = whole_gaps - 1
    on_grid = np.abs(gaps - whole_gaps) < _OFF_GRID
    short = on_grid & (missing > 0) & (missing <= _MOST_MISSING * segment_sizes.max())
    if np.sum(missing[short]) > _MOST_MISSING * len(values):
        return row_steps

    segment = np.repeat(np.arange(len(starts)), segment_sizes)
    for lag in np.unique(whole_gaps[short]).astype(int):
        # A jump that is seen nowhere else is an event, or an angle that lost a turn.
        largest_change = np.abs(values[lag:] - values[:-lag])[segment[lag:] == segment[:-lag]].max(axis=0)
        rows = resumptions[short & (whole_gaps == lag)]
        continues = (np.abs(values[rows] - values[rows - 1]) <= _JUMP * largest_change).all(axis=1)
        row_steps[rows[continues]] = lag
    return row_steps


def stretches(record: Record) -> list[Stretch]:
    """Return the stretches that are long enough to fit, or refuse the record if none is."""
    row_steps = steps(record)
    edges = [*np.flatnonzero(row_steps == 0).tolist(), len(row_steps)]
    longest = int(np.diff(edges).max())
    if longest < FEWEST_ROWS:
        raise InputError(
            f"Modes need at least {FEWEST_ROWS} unbroken rows, and the longest stretch has {longest} (of "
            f"{len(record.channels)} channels). Widen the window, or transpose the array if its channels "
            "are in rows."
        )
    fewest = max(FEWEST_ROWS, min(longest // _SHARE_OF_LONGEST, _ALWAYS_ENOUGH))
    return [
        Stretch(slice(start, stop), np.cumsum(row_steps[start:stop]))
        for start, stop in pairwise(edges)
        if stop - start >= fewest
    ]
