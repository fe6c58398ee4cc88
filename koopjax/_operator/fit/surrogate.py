"""A surrogate of the noise-free record, on which the Monte Carlo adds fresh noise.

Adding noise to the record itself would count the noise twice, and give intervals up to twice too wide. The
surrogate has the record's spectrum less the noise's. It comes from multichannel singular spectrum analysis:
windows of the record are whitened by the noise, each principal direction of power s is scaled to the power
that its signal has, and the overlapping windows are averaged back into a series.
"""

from collections.abc import Sequence

import numpy as np

from .feature_noise import NoiseSources
from .windows import symmetric_root, typical_segment_length, window_batches, window_gram, window_starts

# Windows of 40 rows resolve the modes of a grid sampled at 30 Hz. The cost grows as the cube of the values in
# a window, so records with more channels get shorter ones, in which the channels tell the modes apart.
_LONGEST_WINDOW = 40
_MOST_VALUES = 96
# With fewer rows than this for each value of a window, the noise's own principal directions stand out.
_ROWS_FOR_EACH_VALUE = 4
# Whitening needs some noise in every direction. An exact channel is given this share of its size, which is
# far below any motion that matters and keeps the whitened Gram matrix within float64's range.
_LEAST_NOISE = 1e-6
# A low-pass filter leaves almost no noise at some frequencies. This share of white noise is assumed there.
_LEAST_WHITE_SHARE = 1e-4


def make_surrogate(
    values: np.ndarray, starts: Sequence[int], sources: NoiseSources, delays: int
) -> np.ndarray:
    """Return a series like `values` that has the lagged products which it would have without this noise."""
    rows, channels = values.shape
    size = np.sqrt(np.mean(values**2, axis=0))
    noisy = sources.deviations > _LEAST_NOISE * size
    if not noisy.any():
        return values

    length = max(min(_LONGEST_WINDOW, _MOST_VALUES // channels), delays + 1, 4)
    length = min(length, rows // (_ROWS_FOR_EACH_VALUE * channels), typical_segment_length(rows, starts) // 2)
    length = max(length, 1)
    first_rows = window_starts(rows, starts, length)

    scale = np.maximum(sources.deviations, _LEAST_NOISE * size)
    scale = np.where(scale > 0, scale, 1)
    scaled = values / scale
    covariance = sources.through(np.diag(1 / scale)).window_covariance(length)
    covariance += np.diag(np.tile(np.where(noisy, _LEAST_WHITE_SHARE, 1), length))
    colouring = symmetric_root(covariance) if _is_coloured(covariance) else np.eye(len(covariance))
    whitening = np.linalg.inv(colouring)

    gram = whitening @ window_gram(scaled, first_rows, length) @ whitening / len(first_rows)
    powers, directions = np.linalg.eigh(gram)
    gains = _gains(powers, len(gram) / len(first_rows))
    smoother = whitening @ (directions * gains) @ directions.T @ colouring

    total = np.zeros_like(scaled)
    copies = np.zeros(rows)
    for batch_rows, windows in window_batches(scaled, first_rows, length):
        smoothed = (windows @ smoother).reshape(len(batch_rows), length, channels)
        for block in range(length):
            total[batch_rows + block] += smoothed[:, block]
            copies[batch_rows + block] += 1

    # Segments shorter than a window keep their noise, which errs towards wider intervals.
    covered = (copies > 0)[:, None] & noisy
    return np.where(covered, total / np.maximum(copies, 1)[:, None] * scale, values)


def _is_coloured(covariance: np.ndarray) -> bool:
    return bool(np.count_nonzero(covariance) > len(covariance))


def _gains(powers: np.ndarray, aspect: float) -> np.ndarray:
    """Return the factor for each principal direction, whose power is in units of the noise's.

    Noise alone spreads the powers up to the Marchenko–Pastur edge (1 + √aspect)². Above it, a direction keeps
    its power less 1. Below it no single direction is known to hold signal: dropping them all loses the weak,
    broad spectrum that random loads cause, and keeping each excess over 1 keeps noise. So they share the sum
    of their excesses and deficits, which is an unbiased estimate of the signal among them.
    """
    signal = np.maximum(powers - 1, 0)
    in_bulk = powers < (1 + aspect**0.5) ** 2
    if signal[in_bulk].any():
        signal[in_bulk] *= max(np.sum(powers[in_bulk] - 1), 0) / signal[in_bulk].sum()
    return np.sqrt(signal / np.maximum(powers, 1))
