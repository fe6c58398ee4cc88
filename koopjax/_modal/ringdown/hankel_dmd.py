"""Delay-embedded, rank-truncated, total-least-squares DMD, which gives the fit its starting poles.

    H[(channel, delay), t] = values[t + delay, channel] ≈ U·S·V'

A damped wave stays one when it is shifted in time, so the rows of V obey V[t + 1] = V[t]·K, and the
eigenvalues of K are exp(pole). The Hankel matrix H is never formed: products with it are correlations.
"""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np
from scipy import fft

from .variable_projection import centred

MOST_COMPONENTS = 8
"""The principal components that enter the DMD. Delays supply further directions at less cost."""

_OVERSAMPLING = 6  # extra vectors of the randomized SVD, within the usual range of 5 to 10
_POWER_ITERATIONS = 2  # enough for a start, which the least-squares fit then refines
_EDGE_MARGIN = 1.3  # shifted copies of one noise are not independent, which lifts its largest singular value


@dataclass(frozen=True, eq=False)
class DelayEmbedding:
    """The leading part of the Hankel matrix's singular value decomposition.

    Attributes:
        singular_values: In descending order.
        time_courses: The right singular vectors V, as time × rank, for each segment.
        noise_edge: The largest singular value that unit white noise would give (the Marchenko–Pastur edge).
    """

    singular_values: np.ndarray
    time_courses: list[np.ndarray]
    noise_edge: float

    @property
    def rank_above_noise(self) -> int:
        return int(np.sum(self.singular_values > self.noise_edge))

    def poles(self, rank: int) -> np.ndarray:
        """Return the logarithms of the eigenvalues of the DMD of that rank, one for each conjugate pair."""
        rank = min(rank, len(self.singular_values))
        if not rank:
            return np.zeros(0, complex)
        # Centring each side absorbs the offsets, which would otherwise take an eigenvalue at 1.
        pairs = np.vstack(
            [np.hstack([centred(v[:-1, :rank]), centred(v[1:, :rank])]) for v in self.time_courses]
        )
        signal_subspace = np.linalg.eigh(pairs.T @ pairs)[1][:, rank:]
        operator = np.linalg.lstsq(signal_subspace[:rank].T, signal_subspace[rank:].T)[0]
        eigenvalues = np.linalg.eigvals(operator).astype(complex)
        # A negative real eigenvalue sits at the Nyquist frequency, where a phase cannot be seen.
        positive = (eigenvalues.imag == 0) & (eigenvalues.real > 0)
        return np.log(eigenvalues[(eigenvalues.imag > 0) | positive])


def principal_components(segments: Sequence[np.ndarray]) -> list[np.ndarray]:
    """Return the segments in their few strongest directions, in which white noise stays white."""
    if segments[0].shape[1] <= MOST_COMPONENTS:
        return list(segments)
    gram = sum(values.T @ values for values in segments)
    directions = np.linalg.eigh(gram)[1][:, -MOST_COMPONENTS:]
    return [values @ directions for values in segments]


def _interpolate_dropouts(values: np.ndarray) -> np.ndarray:
    """Draw straight lines over missing rows. The DMD only starts the fit, which leaves those rows out."""
    present = np.flatnonzero(~np.isnan(values[:, 0]))
    if len(present) == len(values):
        return values
    rows = np.arange(len(values))
    return np.column_stack([np.interp(rows, present, column) for column in values[present].T])


class _HankelMatrix:
    """Products with one segment's Hankel matrix, computed as correlations by the fast Fourier transform."""

    def __init__(self, values: np.ndarray, delays: int) -> None:
        self.delays = delays
        self.snapshots = len(values) - delays + 1
        self.size = fft.next_fast_len(len(values), real=True)
        self.spectrum = fft.rfft(values.T, self.size)

    def times(self, vectors: np.ndarray) -> np.ndarray:
        """Return H·vectors, with the rows of H centred."""
        spectra = fft.rfft(centred(vectors).T, self.size).conj()
        return np.vstack([fft.irfft(spectra * row, self.size)[:, : self.delays].T for row in self.spectrum])

    def transposed_times(self, vectors: np.ndarray) -> np.ndarray:
        """Return H'·vectors, with the rows of H centred."""
        by_channel = zip(np.split(vectors, len(self.spectrum)), self.spectrum, strict=True)
        total = sum(fft.rfft(block.T, self.size).conj() * row for block, row in by_channel)
        return centred(fft.irfft(total, self.size)[:, : self.snapshots].T)


def embed(segments: Sequence[np.ndarray], delays: int, rank: int) -> DelayEmbedding:
    """Return up to `rank` singular triplets, by a randomized SVD whose random start is always the same."""
    segments = principal_components([_interpolate_dropouts(values) for values in segments])
    blocks = [_HankelMatrix(values, delays) for values in segments if len(values) > delays + 2]
    rows = delays * segments[0].shape[1]
    columns = sum(block.snapshots for block in blocks)
    rank = min(rank, rows, columns - 2 * len(blocks))
    boundaries = np.cumsum([block.snapshots for block in blocks])[:-1]

    right = np.random.default_rng(0).standard_normal((columns, min(rank + _OVERSAMPLING, rows, columns)))
    for _ in range(_POWER_ITERATIONS):
        parts = zip(blocks, np.split(right, boundaries), strict=True)
        left = np.linalg.qr(sum(block.times(part) for block, part in parts))[0]
        projected = np.vstack([block.transposed_times(left) for block in blocks])
        right, singular_values, _ = np.linalg.svd(projected, full_matrices=False)
    noise_edge = _EDGE_MARGIN * (np.sqrt(rows) + np.sqrt(columns))
    return DelayEmbedding(singular_values[:rank], np.split(right[:, :rank], boundaries), float(noise_edge))
