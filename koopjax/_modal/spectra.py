"""The power spectrum that the report draws, by Welch's method over unbroken stretches."""

from collections.abc import Sequence

import numpy as np
from jaxtyping import Float
from scipy import fft

_MOST_ROWS = 8192
_WHOLE = 1024  # rows up to which a stretch is one block
_BLOCKS = 8


def block_rows(lengths: Sequence[int]) -> int:
    return min(max(lengths), max(min(sum(lengths) // _BLOCKS, _MOST_ROWS), _WHOLE))


def density(
    stretches: Sequence[Float[np.ndarray, "_ channels"]], size: int
) -> tuple[Float[np.ndarray, " bins"], Float[np.ndarray, " bins"]]:
    """Cycles a row, and the channels' mean power there. White noise of variance 1 has power 1."""
    total, weight = np.zeros(size // 2 + 1), 0.0
    for values in stretches:
        rows = min(size, len(values))
        place = np.linspace(-1, 1, rows)[:, None]
        # A short taper, or a ringdown at the start of a block would be lost.
        window = np.sin(np.pi / 2 * np.minimum((1 + 1 / rows - np.abs(place)) / 0.1, 1)) ** 2
        for first in range(0, len(values) - rows + 1, max(rows // 2, 1)):
            block = values[first : first + rows] - values[first : first + rows].mean(axis=0)
            block -= place * (place.T @ block) / (place.T @ place)
            total += np.mean(np.abs(fft.rfft(window * block, size, axis=0)) ** 2, axis=1)
            weight += float(np.sum(window**2))
    return fft.rfftfreq(size)[1:], total[1:] / weight
