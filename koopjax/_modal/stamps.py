"""Samples that were taken at their uneven time stamps, moved onto the even grid.

Stamps can be uneven because the sampling was, or only because the logging was. The values tell which: in the
first case they are far smoother against the stamps than against the grid.
"""

from dataclasses import replace
from itertools import pairwise

import numpy as np

from .._io.record import Record

_SPLINE_DEGREE = 5
_FEWEST_ROWS = 16  # in a segment; shorter ones are not fitted anyway
_PROBED_CHANNELS = 16  # are enough to tell, however wide the record is
# Interpolating white noise smooths it a little by itself, so some channel must get clearly smoother.
_CLEARLY_SMOOTHER = 0.9


def _interpolated(record: Record, values: np.ndarray) -> np.ndarray:
    """Return `values` at the record's even times, taking them to have been sampled at its stamps."""
    from scipy.interpolate import make_interp_spline

    assert record.jitter is not None
    moved = values.copy()
    for start, stop in pairwise([*record.starts, len(values)]):
        rows = slice(start, stop)
        stamps = record.time[rows] + record.jitter[rows]
        if len(stamps) >= _FEWEST_ROWS and (np.diff(stamps) > 0).all():
            moved[rows] = make_interp_spline(stamps, values[rows], k=_SPLINE_DEGREE)(record.time[rows])
    return moved


def _roughness(values: np.ndarray) -> np.ndarray:
    """Return each channel's mean absolute fourth difference, in which a smooth signal hardly shows."""
    return np.abs(np.diff(values, 4, axis=0)).mean(axis=0)


def on_even_grid(record: Record) -> Record:
    """Return the record at its even times, or the record itself if its values do not follow the stamps."""
    if record.jitter is None or len(record.jitter) != len(record.values) or len(record.values) < _FEWEST_ROWS:
        return record
    probe = record.values[:, :: -(-len(record.channels) // _PROBED_CHANNELS)]
    before = _roughness(probe)
    ratios = _roughness(_interpolated(record, probe))[before > 0] / before[before > 0]
    if not (ratios < _CLEARLY_SMOOTHER).any() or ratios.mean() > 1:
        return record
    return replace(record, values=_interpolated(record, record.values), jitter=None)
