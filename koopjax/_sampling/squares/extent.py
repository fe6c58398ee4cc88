"""How many rows the sampler draws one by one, and where it may be used.

`bench/squares.py` compares it with the direct sampler from these bounds on. None depends on sigma: the rows
that are drawn keep the error small at any noise level, and on a shorter record they would save no time.
"""

from typing import NamedTuple

import numpy as np

from ..._dmd.model import Model
from ..._dmd.snapshots import Snapshots

_FEWEST_STRATA = 32
_PAIRS_A_DRAWN_ROW = 3
# Fourth cumulants err by features · (scale − 1) / pairs. At 0.017, an eigenvalue's 1% tail held 2.6%.
_MOST_EXCESS = 0.005
_PAIRS_A_FEATURE = 90  # with fewer, that takes more than a third of the rows
_MOST_SEGMENTS_ENDED = 16
_PAIRS_A_TREND_TERM = (
    200  # detrending is exact in the terms of first degree, and errs by 2/this in the others
)
_MOST_GAIN = 0.03  # it also scales the noise's own square, which errs by up to 6 · gain² in a variance
_MOST_ROOT_WORK = 1.5e10  # the sum of the cubed sides of the covariances: a few seconds


class Extent(NamedTuple):
    strata: int
    width: int  # of a window, in rows

    @property
    def rows(self) -> int:
        return self.strata * self.width


def extent(channels: int, delays: int, ends: int, pairs: int = 0) -> Extent:
    """`ends` counts the runs of `delays` rows that must be drawn in every realization."""
    width, scale = 4 * delays + 4, 1 + _MOST_EXCESS * pairs / (2 * channels * delays)
    strata = max(_FEWEST_STRATA, 2 * channels, round(pairs / scale**3 / width))
    return Extent(strata + ends * min(delays, 2), width)


def ended_segments(plain: bool, data: Snapshots) -> int:
    """Those whose ends are always drawn. A plain fit can do without, but few ends may decide a slow mode."""
    return 0 if plain and len(data.spans) > _MOST_SEGMENTS_ENDED else len(data.spans)


def elements(model: Model, channels: int, rows: int) -> int:
    """About those that one realization in flight holds, on a record of few segments."""
    return extent(channels, model.delays, 4, rows).rows * 2 * channels * (3 * model.delays + 5)


def obstacle(model: Model, data: Snapshots, correlated: bool) -> str:
    """Why the sampler is not used for this quadratic fit under sensor noise, or an empty string if it is."""
    if not model.distribution.gaussian:
        return "it draws Gaussian noise only"
    if model.coloured:
        return "under the quadratic dictionary it draws white noise only"
    gain = data.sensors.gain
    if gain is not None and np.max(np.diag(gain) if np.ndim(gain) == 2 else np.square(gain)) > _MOST_GAIN**2:
        return f"under the quadratic dictionary it takes gain errors of at most {_MOST_GAIN:.0%}"
    channels, pairs, terms, delays = data.values.shape[1], len(data.first), data.trend.shape[1], model.delays
    groups, size = (1, 2 * channels) if correlated else (channels, 2)
    side = size * (2 * channels * (2 * delays + 1) + terms + size)
    if groups * side**3 > _MOST_ROOT_WORK:
        kind = "correlated channels" if correlated else "channels"
        return f"squared noise on {channels} {kind} has too large a covariance for this fit"
    needed = max(
        _PAIRS_A_DRAWN_ROW * extent(channels, delays, 2 * ended_segments(model.closed_form, data)).rows,
        _PAIRS_A_FEATURE * 2 * channels * delays,
        _PAIRS_A_TREND_TERM * terms,
        groups * side**2 // (4 * channels**2 * (delays + 1)),  # or its Gaussian costs more than the rows
    )
    return f"it needs {needed} snapshot pairs here, and there are {pairs}" if pairs < needed else ""
