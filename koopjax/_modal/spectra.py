"""The power spectrum that the report draws, by Welch's method over unbroken stretches."""

from collections.abc import Callable, Sequence

import numpy as np
from jaxtyping import Float
from scipy import fft

from .._io.record import Record

# These only shape a figure: more blocks make it smoother, and longer ones make its peaks sharper.
_BLOCKS = 8
_FEWEST_ROWS = 1024  # in a block, unless the stretch is shorter
_MOST_ROWS = 8192
_TAPER = 0.1  # of each half of a block; a full window would lose a ringdown at the block's start


def block_rows(lengths: Sequence[int]) -> int:
    """Return the number of rows in each block, for stretches of these lengths."""
    return min(max(lengths), max(min(sum(lengths) // _BLOCKS, _MOST_ROWS), _FEWEST_ROWS))


def density(
    stretches: Sequence[Float[np.ndarray, "_ channels"]], size: int
) -> tuple[Float[np.ndarray, " bins"], Float[np.ndarray, " bins"]]:
    """Return frequencies in cycles a row, and the channels' mean power there, from blocks of `size` rows.

    Each block loses its offset and its ramp. White noise of variance 1 has power 1.
    """
    power = np.zeros(size // 2 + 1)
    weight = 0.0
    for values in stretches:
        rows = min(size, len(values))
        ramp = np.linspace(-1, 1, rows)[:, None]
        window = np.sin(np.pi / 2 * np.minimum((1 + 1 / rows - np.abs(ramp)) / _TAPER, 1)) ** 2
        for first in range(0, len(values) - rows + 1, max(rows // 2, 1)):
            block = values[first : first + rows] - values[first : first + rows].mean(axis=0)
            block -= ramp * (ramp.T @ block) / (ramp.T @ ramp)
            power += np.mean(np.abs(fft.rfft(window * block, size, axis=0)) ** 2, axis=1)
            weight += float(np.sum(window**2))
    return fft.rfftfreq(size)[1:], power[1:] / weight


def of_record_and_fit(
    record: Record,
    fitted: Float[np.ndarray, "time channels"],
    noise_power: Callable[[np.ndarray], np.ndarray],
) -> Float[np.ndarray, "bins 3"]:
    """Return rows of cycles a row, the record's power and the model's, with channels of unit variance.

    The model's power is that of the `fitted` values plus `noise_power`, which takes those frequencies.
    """
    spread = record.values.std(axis=0)
    spread[spread == 0] = np.inf
    measured = np.split(record.values / spread, record.starts[1:])
    modelled = np.split(fitted / spread, record.starts[1:])
    used = [k for k, values in enumerate(modelled) if len(values) > 2 and np.isfinite(values).all()]
    if not used:
        return np.zeros((0, 3))
    size = block_rows([len(measured[k]) for k in used])
    cycles, measured_power = density([measured[k] for k in used], size)
    _, fitted_power = density([modelled[k] for k in used], size)
    noise_floor = np.mean(noise_power(cycles) / spread**2, axis=-1)
    return np.column_stack([cycles, measured_power, fitted_power + noise_floor])
