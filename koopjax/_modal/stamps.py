"""Samples that were taken at their uneven stamps, moved onto the even grid.

Stamps can be uneven because the sampling was, or only because the logging was. The values tell which: in the
first case they are far smoother against the stamps than against the grid.
"""

from dataclasses import replace
from itertools import pairwise

import numpy as np

from .._io.record import Record

_SMOOTHER = 0.9  # the share of the fourth differences that must be left at most
_PROBED = 16  # channels
_FEWEST_ROWS = 16


def _moved(record: Record, values: np.ndarray) -> np.ndarray:
    from scipy.interpolate import make_interp_spline

    assert record.jitter is not None
    moved = values.copy()
    for a, b in pairwise([*record.starts, len(values)]):
        stamps = record.time[a:b] + record.jitter[a:b]
        if b - a >= _FEWEST_ROWS and (np.diff(stamps) > 0).all():
            moved[a:b] = make_interp_spline(stamps, values[a:b], k=5)(record.time[a:b])
    return moved


def evened(record: Record) -> Record:
    """The record at its even times, or the record itself where the stamps' scatter is not in the values."""
    if record.jitter is None or len(record.jitter) != len(record.values) or len(record.values) < _FEWEST_ROWS:
        return record
    probe = record.values[:, :: -(-len(record.channels) // _PROBED)]
    before, after = (np.abs(np.diff(v, 4, axis=0)).mean(axis=0) for v in (probe, _moved(record, probe)))
    if not (after < _SMOOTHER * before).any() or after @ (1 / (before + 1e-300)) > np.count_nonzero(before):
        return record
    return replace(record, values=_moved(record, record.values), jitter=None)
