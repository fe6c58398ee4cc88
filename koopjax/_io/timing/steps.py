"""Measures of the steps between time stamps."""

import numpy as np

# The frame rates in Hz at which phasor measurement units (PMUs) report, on 50 Hz and 60 Hz grids.
_REPORTING_RATES = np.array([10, 12, 15, 20, 25, 30, 50, 60, 100, 120, 200, 240])
# A step that is estimated from rounded stamps is within this share of the true one.
_RATE_TOLERANCE = 0.01
# A long array is thinned to about `_THINNED_BLOCKS` blocks of `_BLOCK_LENGTH` values before it is sorted.
_BLOCK_LENGTH = 1000
_THINNED_BLOCKS = 25
# The share of the spacings that must agree for marks to count as evenly spaced.
_MIN_EVEN_SHARE = 0.9
# To tell whether something happens throughout a record, the record is cut into this many parts, each of
# at least `_MIN_PART_LENGTH` steps, and it must happen in more than `_MIN_SHARE_OF_PARTS` of them.
_PARTS = 8
_MIN_PART_LENGTH = 6
_MIN_SHARE_OF_PARTS = 0.8
# The standard deviation of Gaussian values over their median absolute deviation.
_SIGMA_PER_MAD = 1.4826


def is_reporting_rate(step: float) -> bool:
    """Return whether a step in seconds is that of one of the rates at which PMUs report."""
    return bool((np.abs(_REPORTING_RATES * step - 1) < _RATE_TOLERANCE).any())


def thinned(values: np.ndarray) -> np.ndarray:
    """Return enough of the values for a median. Whole blocks are kept, so a pattern keeps its shares."""
    blocks = len(values) // _BLOCK_LENGTH
    if blocks < 2 * _THINNED_BLOCKS:
        return values
    in_blocks = values[: _BLOCK_LENGTH * blocks].reshape(blocks, _BLOCK_LENGTH)
    return in_blocks[:: blocks // _THINNED_BLOCKS].ravel()


def typical_step(time: np.ndarray) -> float:
    """Return the median size of the steps that are not 0, or 0 if the time never moves."""
    steps = np.abs(np.diff(time))
    moves = steps[steps > 0]
    return float(np.quantile(thinned(moves), 0.5, method="lower")) if len(moves) else 0.0


def robust_sigma(errors: np.ndarray) -> float:
    """Return the standard deviation of errors about 0, estimated so that outliers do not count."""
    return float(_SIGMA_PER_MAD * np.median(np.abs(thinned(errors))))


def centred_in_segments(values: np.ndarray, starts: np.ndarray) -> np.ndarray:
    """Return the values less the mean of their own segment. `starts` holds each segment's first row."""
    sizes = np.diff(starts, append=len(values))
    return values - np.repeat(np.add.reduceat(values, starts) / sizes, sizes)


def is_evenly_spaced(is_marked: np.ndarray) -> bool:
    """Return whether marks keep one spacing, give or take a place. Rounding does, and lost samples do not."""
    spacing = np.diff(np.flatnonzero(is_marked))
    return len(spacing) >= 3 and bool(np.mean(np.abs(spacing - np.median(spacing)) <= 1) >= _MIN_EVEN_SHARE)


def recurs_evenly(is_marked: np.ndarray) -> bool:
    """Return whether marks keep one spacing over more than half of the record."""
    return is_evenly_spaced(is_marked) and bool(np.ptp(np.flatnonzero(is_marked)) > len(is_marked) / 2)


def occurs_throughout(is_marked: np.ndarray) -> bool:
    """Return whether marks are found all along the record, and not only around an event."""
    parts = np.array_split(is_marked, min(_PARTS, len(is_marked) // _MIN_PART_LENGTH + 1))
    return bool(np.mean([part.any() for part in parts]) > _MIN_SHARE_OF_PARTS)
