"""A record of very many channels, reduced to the few principal components that stand above the noise.

After whitening by sigma, an m × n record is a few strong components plus noise of unit variance. A component
of signal power θ then appears with the power λ = (θ + m)(θ + n) ÷ θ, and its observed directions in time and
across the channels have the squared cosines

    c_time² = (θ² − mn) ÷ (θ (θ + m))        c_channels² = (θ² − mn) ÷ (θ (θ + n))

with the true ones (the spiked covariance model). So each observed series is a multiple of the true one plus
noise of a known size. Those series are an ordinary narrow record, and its fit has the same eigenvalues.
"""

import numbers
from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from ..._dmd.rank import Rank
from ..._errors import InputError
from ..._noise.estimation.pooling import pool_deviations
from .feature_noise import NoiseSources
from .windows import symmetric_root

# Up to this many channels the lagged products are cheap, and their estimate of the noise is better.
_FEW_CHANNELS = 32
# From this many on the record is reduced however long it is, as the cost grows with their cube.
_MANY_CHANNELS = 100
_ROWS_FOR_EACH_CHANNEL = 10
# The decomposition takes about half a minute at this size.
_LARGEST_SIDE = 4096
_MOST_COMPONENTS = 64
# A component must exceed the largest of noise alone by these margins: for the error of sigma, and for the
# scatter of that largest.
_SIGMA_MARGIN = 1.05
_SCATTER_MARGIN = 1.25
# Sigma and the components depend on each other. The estimate settles in two passes, even from a poor start.
_PASSES = 3
# Whitening gives an exact channel noise of this share of its size, which keeps the products within float64.
_LEAST_NOISE = 1e-6


@dataclass(frozen=True)
class Components:
    """The reduced record, in orthonormal coordinates of the channels' space.

    Attributes:
        values: Rows × components. Their signal is that of the channels, times `basis`.
        basis: Channels × components, orthonormal.
        patterns: Channels × components: the signal of `values`, times this transposed, is the channels'.
        projection: Channels × components: takes the channels to `values`.
        loadings: Sources × components: the noise on `values`.
        sigma: The noise of each channel, from what the components leave of it.
        pattern_error: Components × sources: a mode of `values`, times this, gives independent errors that
            it has on every channel, in units of that channel's sigma.
        unweighted_noise: A root of the covariance that noise has along `basis`, beyond that of `values`. It
            is zero if all channels have the same sigma.
        left_out: The number of significant components that were too many to keep.
    """

    values: np.ndarray
    basis: np.ndarray
    patterns: np.ndarray
    projection: np.ndarray
    loadings: np.ndarray
    sigma: np.ndarray
    pattern_error: np.ndarray
    unweighted_noise: np.ndarray
    left_out: int

    def basis_errors(self, count: int) -> np.ndarray:
        """Return draws of M, where the true signal along `basis` is that of `values` times I + M.

        The components weigh each channel by its noise, and `basis` does not. So the noise that was mistaken
        for signal along `basis` is more than `values` show.
        """
        normals = np.random.default_rng(0).standard_normal((count, *self.unweighted_noise.shape))
        return self.pattern_error @ normals @ self.unweighted_noise


def is_wide(rows: int, channels: int) -> bool:
    """Return whether a record of this size is reduced to components."""
    return channels > _FEW_CHANNELS and (
        channels > _MANY_CHANNELS or rows < _ROWS_FOR_EACH_CHANNEL * channels
    )


def reduce_to_components(
    values: np.ndarray,
    starts: Sequence[int],
    first_sigma: np.ndarray,
    correlation: np.ndarray,
    rank: Rank,
    trend_terms: int,
) -> Components:
    """Return the components of detrended values, whose noise has one autocorrelation for all channels."""
    rows, channels = values.shape
    if min(rows, channels) > _LARGEST_SIDE:
        raise InputError(
            f"The record has {rows:,} rows and {channels:,} channels, and fit needs one of the two to be at "
            f"most {_LARGEST_SIDE:,}. Choose a shorter window or fewer channels."
        )
    one_source = NoiseSources(np.ones((1, 1)), correlation[None])
    # The largest power of noise alone is (√rows + √channels)², if it is white.
    spread = 2 * (rows * channels * one_source.correlation_time) ** 0.5
    edge = _SIGMA_MARGIN * (rows + channels * one_source.spectrum(1024).max()) + _SCATTER_MARGIN * spread
    most = max(min(_MOST_COMPONENTS, rows // 4, channels // 2), 1)
    least = min(rank, rows // 2, channels) if isinstance(rank, numbers.Integral) else 1

    size = np.sqrt(np.mean(values**2, axis=0))
    sigma = first_sigma
    for _ in range(_PASSES):
        scale = np.maximum(sigma, _LEAST_NOISE * size)
        scale = np.where(scale > 0, scale, 1)
        whitened = values / scale
        powers, directions = _principal_directions(whitened, starts, correlation, max(most + 1, least))
        significant = int(np.sum(powers > edge))
        count = max(min(significant, most), least, 1)
        directions = directions[:, :count]
        series = whitened @ directions
        sigma = _residual_sigma(whitened, series, directions, trend_terms) * scale

    observed = np.maximum(np.sum(series**2, axis=0), 1.01 * (rows**0.5 + channels**0.5) ** 2)
    half = (observed - rows - channels) / 2
    signal = half + np.sqrt(half**2 - rows * channels)
    # These are 1 − c², written so that they keep their digits when the noise is tiny.
    noise_in_time = rows * (signal + channels) / (signal * (signal + rows))
    noise_in_channels = channels * (signal + rows) / (signal * (signal + channels))
    gain = np.sqrt(signal / (observed * (1 - noise_in_time) * (1 - noise_in_channels)))

    # The signal of the channels is series · pattern. Each row of the pattern has an error on every channel.
    pattern = (scale[:, None] * directions * gain).T
    pattern_error = gain * np.sqrt(noise_in_channels / channels)
    basis, triangle = np.linalg.qr(pattern.T)
    # That error lengthens the pattern, but no signal lies along it. This map gives signal · basis.
    spurious = np.diag(pattern_error**2 * np.sum(sigma**2))
    to_values = triangle.T - spurious @ np.linalg.pinv(triangle, rcond=0)
    to_series = np.linalg.pinv(to_values, rcond=0)
    return Components(
        values=series @ to_values,
        basis=basis,
        patterns=(to_series @ pattern).T,
        projection=directions / scale[:, None] @ to_values,
        loadings=np.sqrt(observed * noise_in_time / rows)[:, None] * to_values,
        sigma=sigma,
        pattern_error=to_series * pattern_error,
        unweighted_noise=symmetric_root((basis.T * sigma**2) @ basis - to_values.T @ to_values),
        left_out=max(int(np.sum(powers > edge)) - count, 0),
    )


def _principal_directions(
    whitened: np.ndarray, starts: Sequence[int], correlation: np.ndarray, count: int
) -> tuple[np.ndarray, np.ndarray]:
    """Return all the powers, descending, and the first `count` directions across the channels."""
    rows, channels = whitened.shape
    if rows >= channels:
        powers, directions = np.linalg.eigh(whitened.T @ whitened)
        return powers[::-1], directions[:, ::-1][:, :count]

    # Filtered noise would pull the components towards its own frequencies, so its mean is taken out first.
    steps = np.arange(rows)
    segments = np.searchsorted(starts, steps, side="right")
    between_rows = np.pad(correlation, (0, rows))[np.abs(steps - steps[:, None])]
    between_rows *= segments == segments[:, None]
    powers, series = np.linalg.eigh(whitened @ whitened.T - channels * (between_rows - np.eye(rows)))
    directions = whitened.T @ series[:, ::-1][:, :count]
    lengths = np.linalg.norm(directions, axis=0)
    return powers[::-1], directions / np.where(lengths > 0, lengths, 1)


def _residual_sigma(
    whitened: np.ndarray, series: np.ndarray, directions: np.ndarray, trend_terms: int
) -> np.ndarray:
    """Return each channel's noise in its present units, pooled with the others' where rows are few."""
    freedom = max(len(whitened) - series.shape[1] - trend_terms, 1)
    squares = np.sum((whitened - series @ directions.T) ** 2, axis=0)
    # A channel that weighs much in a component has lent it part of its noise.
    own_share = np.maximum(1 - np.sum(directions**2, axis=1), 0.1)
    return pool_deviations(np.sqrt(squares / (freedom * own_share)), freedom)
