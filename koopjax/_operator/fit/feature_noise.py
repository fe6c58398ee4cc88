"""How sensor noise enters the features, and what it adds to their Gram matrix on average.

The noise is a sum of independent sources of unit variance. Source s adds its value times `loadings[s]` to
a row, and has the autocorrelation ρ_s. So over m windows it adds to block (a, b) of the Gram matrix

    B[a, b] = m Σ_s ρ_s(b − a) · loadings[s]' loadings[s]

Through a nonlinear dictionary the loadings differ from row to row, and the noise shifts the features' mean.
Both depend on the noise-free record, for which the surrogate stands in.
"""

from collections.abc import Callable
from dataclasses import dataclass, replace

import numpy as np

from ..._errors import InputError
from ..._noise.sigma import Noise
from .windows import covariance_root, window_gram

# A filter's autocorrelation counts as over where it stays below this.
_NEGLIGIBLE_CORRELATION = 0.005


@dataclass(frozen=True)
class NoiseSources:
    """Stationary noise on the columns of a series, as independent sources.

    Attributes:
        loadings: Sources × columns: what a value of 1 of each source adds to a row.
        correlation: Sources × lags: each source's autocorrelation at lags 0, 1, …. Later lags are zero.
    """

    loadings: np.ndarray
    correlation: np.ndarray

    @property
    def deviations(self) -> np.ndarray:
        """The standard deviation of the noise on each column."""
        return np.linalg.norm(self.loadings, axis=0)

    @property
    def correlation_time(self) -> float:
        """Σ ρ(k)² over all lags, for the slowest source: the rows that count as one in a sum of products."""
        return float(np.max(2 * np.sum(self.correlation**2, axis=1) - 1, initial=1))

    @property
    def memory(self) -> int:
        """The last lag at which any source is noticeably correlated."""
        lags = np.flatnonzero((np.abs(self.correlation) > _NEGLIGIBLE_CORRELATION).any(axis=0))
        return int(lags.max(initial=0))

    def scaled(self, variance_factors: np.ndarray) -> "NoiseSources":
        """Return the same sources with each one's variance multiplied by a factor that is not negative."""
        return replace(self, loadings=self.loadings * np.sqrt(variance_factors)[:, None])

    def through(self, matrix: np.ndarray) -> "NoiseSources":
        """Return the noise on `series @ matrix`."""
        return replace(self, loadings=self.loadings @ matrix)

    def block_correlation(self, length: int) -> np.ndarray:
        """Return sources × length × length: each source's correlation between the rows of a window."""
        padded = np.pad(self.correlation, ((0, 0), (0, length)))
        blocks = np.arange(length)
        return padded[:, np.abs(blocks - blocks[:, None])]

    def window_covariance(self, length: int, removed_share: float = 0.0) -> np.ndarray:
        """Return the covariance of the noise in one window.

        `removed_share` is the number of trend terms that were fitted, over the number of windows. Each term
        takes the noise's power at frequency zero out of every product.
        """
        power_at_zero = 2 * self.correlation.sum(axis=1) - 1
        correlation = self.block_correlation(length) - removed_share * power_at_zero[:, None, None]
        # Blocks depend on their lag alone, so one product a lag is enough.
        by_lag = (self.loadings.T * correlation[:, 0].T[:, None, :]) @ self.loadings
        blocks = np.arange(length)
        size = length * self.loadings.shape[1]
        return by_lag[np.abs(blocks - blocks[:, None])].swapaxes(1, 2).reshape(size, size)

    def spectrum(self, size: int) -> np.ndarray:
        """Return sources × size: each source's power at the frequencies of a transform of `size` points."""
        lags = np.arange(self.correlation.shape[1])
        wrapped = np.zeros((size, len(self.correlation)))
        np.add.at(wrapped, lags % size, self.correlation.T)
        return np.maximum(2 * np.fft.fft(wrapped, axis=0).real.T - 1, 0)


def channel_sources(noise: Noise) -> NoiseSources:
    """Return the noise on the channels, with one source for each channel."""
    loadings = np.diag(noise.sigma) if noise.sigma.ndim == 1 else covariance_root(noise.sigma)
    return NoiseSources(loadings, autocorrelation(noise.taps, len(loadings)))


def autocorrelation(taps: np.ndarray | None, channels: int) -> np.ndarray:
    """Return channels × lags: the autocorrelation of white noise after each channel's filter."""
    if taps is None:
        return np.ones((channels, 1))
    length = taps.shape[1]
    return np.fft.irfft(np.abs(np.fft.rfft(taps, 2 * length)) ** 2)[:, :length]


@dataclass(frozen=True)
class LiftedNoise:
    """The noise of the channels after a nonlinear dictionary.

    Attributes:
        sources: Stationary noise with the same lagged covariances, averaged over the rows.
        gram: What the noise adds to the Gram matrix of the windows, on average.
        gram_by_source: Channels × size × size: the derivative of `gram` in each source's relative variance.
    """

    sources: NoiseSources
    gram: np.ndarray
    gram_by_source: np.ndarray


def lift_noise(
    features_of: Callable[[np.ndarray], np.ndarray],
    surrogate: np.ndarray,
    sources: NoiseSources,
    kurtosis: float,
    first_rows: np.ndarray,
    length: int,
) -> LiftedNoise:
    """Return the noise on `features_of(surrogate)`, to second order in each source z:

        ψ(x + z · loading) ≈ ψ(x) + curvature + z · slope + (z² − 1) · curvature

    Slope and curvature are differences over ±√3, the nodes of the three-point Gauss–Hermite rule. That is
    exact for the quadratic dictionary, and includes the mean effect of cubic and quartic terms in others.
    """
    clean = features_of(surrogate)
    width = clean.shape[1]
    clean_gram = window_gram(clean, first_rows, length)
    total_shift = np.zeros_like(clean)
    fluctuation = np.zeros_like(clean_gram)
    derivatives = []
    loadings = []
    correlations = []
    for loading, correlation, between_blocks in zip(
        sources.loadings, sources.correlation, sources.block_correlation(length), strict=True
    ):
        above = features_of(surrogate + 3**0.5 * loading)
        below = features_of(surrogate - 3**0.5 * loading)
        if not (np.isfinite(above).all() and np.isfinite(below).all()):
            raise InputError(
                "The dictionary gives NaN or infinite features within reach of the noise, so its effect "
                "cannot be corrected. Use a dictionary that is defined and smooth around the record's values."
            )
        slope = (above - below) / (2 * 3**0.5)
        curvature = (above + below - 2 * clean) / 6
        square_term = (kurtosis - 1) ** 0.5 * curvature

        weights = np.kron(between_blocks, np.ones((width, width)))
        linear = weights * window_gram(slope, first_rows, length)
        quadratic = weights**2 * window_gram(square_term, first_rows, length)
        shifted = window_gram(clean + curvature, first_rows, length) - clean_gram
        total_shift += curvature
        fluctuation += linear + quadratic
        derivatives.append(linear + 2 * quadratic + shifted)

        for term, term_correlation in ((slope, correlation), (square_term, correlation**2)):
            factor = _significant_rows(term) / len(term) ** 0.5
            loadings.append(factor)
            correlations.append(np.broadcast_to(term_correlation, (len(factor), len(correlation))))

    gram = window_gram(clean + total_shift, first_rows, length) - clean_gram + fluctuation
    averaged = NoiseSources(np.concatenate(loadings), np.concatenate(correlations))
    return LiftedNoise(averaged, gram, np.stack(derivatives))


def _significant_rows(matrix: np.ndarray) -> np.ndarray:
    """Return as few rows as have the Gram matrix of `matrix`, to one part in 10¹²."""
    values, vectors = np.linalg.eigh(matrix.T @ matrix)
    kept = values > 1e-12 * values[-1]
    return (vectors[:, kept] * np.sqrt(values[kept])).T
