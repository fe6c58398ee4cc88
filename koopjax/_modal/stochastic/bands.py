"""The rates at which a record is fitted. Frequencies are in cycles a row.

A fit spends its states on all of its band alike, and sees a mode best at some 3 to 30 samples a cycle. So
the peaks of the spectrum are gathered into bands of up to a decade, and each band is fitted at its own rate.
"""

from typing import NamedTuple

import numpy as np
from jaxtyping import Float
from scipy import fft

from .timeline import Timeline

_WIDTHS = (0.004, 0.015, 0.05, 0.15)  # half a peak, over its frequency
_HUMPS = (0.25, 0.4)  # a short record can merge its modes into one of these
_DWARFS = 30.0
_CLEAR = 5.0  # standard errors
_SPAN = 10.0
_MOST_BANDS = 3
_FEWEST_ROWS = 90
_USABLE = 0.42  # of the rate


class Band(NamedTuple):
    """Modes from `low` to `high` are taken from a fit to every `step`-th mean over `blocks` blocks."""

    low: float
    high: float
    step: int
    blocks: int


def peaks(line: Timeline, widths: tuple[float, ...] = _WIDTHS) -> Float[np.ndarray, "peaks 3"]:
    """Frequency, excess power and significance of all that stands above both its flanks, strongest first."""
    changes = line.changes()
    frequency = fft.rfftfreq(len(changes))
    # Power times frequency, which is halfway between white noise and drift.
    power = np.abs(fft.rfft(changes, axis=0)) ** 2 / np.sin(np.pi * frequency.clip(1e-9))[:, None]
    power[0] = 0
    sums, found = np.vstack([0 * power[0], power.cumsum(axis=0)]), [np.zeros((0, 3))]
    for width in widths if len(power) > 8 else ():
        centres = np.unique(np.geomspace(3, len(power) - 3, int(np.log(len(power)) / width) + 1).astype(int))
        half = np.maximum(np.round(width * centres), 1).astype(int)
        firsts = np.clip(centres + [[-4], [-1], [2]] * half, 1, len(power) - 1)
        stops = np.clip(centres + [[-2], [1], [4]] * half + 1, firsts + 1, len(power))
        counts = (stops - firsts)[:, :, None]
        left, middle, right = np.maximum((sums[stops] - sums[firsts]) / counts, 1e-300)
        flank = np.maximum(left, right)
        score = np.log(middle / flank) / np.sqrt(1 / counts[1] + 1 / counts[[0, 2]].min(axis=0))
        above = middle > 1.5 * flank
        excess = np.sum(above * (middle - flank) * counts[1], axis=1)
        found.append(np.column_stack([frequency[centres], excess, score.max(axis=1)])[above.any(axis=1)])
    table = np.vstack(found)
    return table[np.argsort(-table[:, 1])]


def _strongest(found: Float[np.ndarray, "peaks 3"], low: float, high: float) -> tuple[float, float]:
    """The frequency and the power of the first likely peak in the range. Without one, its middle."""
    likely = found[(found[:, 0] >= low) & (found[:, 0] <= high) & (found[:, 2] > 1.5)]
    return (likely[0, 0], likely[0, 1]) if len(likely) else (min(high, 0.5) / 2, 0.0)


def plan(line: Timeline, low: float, high: float, rows: int) -> list[Band]:
    """Bands that share out the range from `low` to `high`, the one with the strongest peak first.

    Each keeps at least `rows`, if the record has them.
    """
    found = peaks(line)
    clear, inside = found[:, 2] > _CLEAR, (found[:, 0] >= low) & (found[:, 0] <= high)
    (likely, power), (hump, bulk) = (_strongest(each, low, high) for each in (found, peaks(line, _HUMPS)))
    if bulk > _DWARFS * power and not (inside & clear).any():
        likely = hump
    groups: list[list[float]] = []
    for peak in [likely, *found[inside & clear, 0]]:
        home = next((ends for ends in groups if max(*ends, peak) <= _SPAN * min(*ends, peak)), None)
        if home is not None:
            home[:] = min(*home, peak), max(*home, peak)
        elif len(groups) < _MOST_BANDS:
            groups.append([peak, peak])
    lengths = [span.stop - span.start for span in line.spans]
    typical = int(np.median(np.repeat(lengths, lengths)))
    coarsest = max(min(sum(lengths) // max(_FEWEST_ROWS, rows), typical // 15), 1)
    bands: dict[int, Band] = {}
    for first, last in sorted(groups):
        step = int(np.clip(1 / max(8 * first, 3.3 * last), 1, coarsest))
        if last == max(groups)[1] and high < 0.5:
            step = int(np.clip(_USABLE / high, 1, step))
        above = [ends[0] for ends in groups if ends[0] > last]
        top = min(np.sqrt(last * min(above)) if above else high, _USABLE / step if step > 1 else 0.5)
        folding = step > 1 and (found[clear, 0] > 0.5 / step).any() and typical // step >= 60
        bands[step] = Band(bands[step].low if step in bands else low, top, step, 6 if folding else 1)
        low = top
    return sorted(bands.values(), key=lambda band: not band.low <= groups[0][0] <= band.high)
