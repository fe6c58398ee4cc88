"""Delay-embedded, rank-truncated, total-least-squares DMD, without forming the Hankel matrix."""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np
from scipy import fft

from .fit import centred

_MOST_COMPONENTS = 8
_OVERSAMPLING = 6


@dataclass(frozen=True, eq=False)
class Embedding:
    """The leading singular values of the delay matrix, and its singular vectors over time by segment."""

    values: np.ndarray
    vectors: list[np.ndarray]
    noise_edge: float

    def poles(self, rank: int) -> np.ndarray:
        """The logarithms of the eigenvalues of the DMD of that rank."""
        rank = min(rank, len(self.values))
        if not rank:
            return np.zeros(0, complex)
        # Centring each side absorbs the offsets, which would otherwise take an eigenvalue at 1.
        pairs = np.vstack([np.hstack([centred(v[:-1, :rank]), centred(v[1:, :rank])]) for v in self.vectors])
        signal = np.linalg.eigh(pairs.T @ pairs)[1][:, rank:]
        eigenvalues = np.linalg.eigvals(np.linalg.lstsq(signal[:rank].T, signal[rank:].T)[0]).astype(complex)
        # A negative real eigenvalue sits at the Nyquist frequency, where a phase cannot be seen.
        return np.log(
            eigenvalues[(eigenvalues.imag > 0) | ((eigenvalues.imag == 0) & (eigenvalues.real > 0))]
        )


def principal(segments: Sequence[np.ndarray]) -> list[np.ndarray]:
    """The segments in their few strongest directions. The noise stays white."""
    if segments[0].shape[1] <= _MOST_COMPONENTS:
        return list(segments)
    directions = np.linalg.eigh(sum(values.T @ values for values in segments))[1][:, -_MOST_COMPONENTS:]
    return [values @ directions for values in segments]


def _filled(values: np.ndarray) -> np.ndarray:
    """Straight lines over dropouts. The DMD only starts the fit, which leaves those rows out."""
    seen = np.flatnonzero(~np.isnan(values[:, 0]))
    if len(seen) == len(values):
        return values
    return np.column_stack([np.interp(np.arange(len(values)), seen, column) for column in values[seen].T])


class _Hankel:
    """Products with H[(channel, delay), t] = values[t + delay, channel], as correlations by FFT."""

    def __init__(self, values: np.ndarray, delays: int) -> None:
        self.delays, self.snapshots = delays, len(values) - delays + 1
        self.size = fft.next_fast_len(len(values), real=True)
        self.spectrum = fft.rfft(values.T, self.size)

    def forward(self, vectors: np.ndarray) -> np.ndarray:
        spectra = fft.rfft(vectors.T, self.size).conj()
        return np.vstack([fft.irfft(spectra * row, self.size)[:, : self.delays].T for row in self.spectrum])

    def backward(self, vectors: np.ndarray) -> np.ndarray:
        blocks = zip(np.split(vectors, len(self.spectrum)), self.spectrum, strict=True)
        total = sum(fft.rfft(block.T, self.size).conj() * row for block, row in blocks)
        return centred(fft.irfft(total, self.size)[:, : self.snapshots].T)


def embed(segments: Sequence[np.ndarray], delays: int, rank: int) -> Embedding:
    """Up to `rank` singular triplets, by a randomized SVD whose start is always the same."""
    segments = principal([_filled(values) for values in segments])
    blocks = [_Hankel(values, delays) for values in segments if len(values) > delays + 2]
    rows, columns = delays * len(blocks[0].spectrum), sum(block.snapshots for block in blocks)
    rank = min(rank, rows, columns - 2 * len(blocks))
    edges = np.cumsum([block.snapshots for block in blocks])[:-1]
    right = np.random.default_rng(0).standard_normal((columns, min(rank + _OVERSAMPLING, rows, columns)))
    for _ in range(2):
        parts = zip(blocks, np.split(right, edges), strict=True)
        left = np.linalg.qr(sum(block.forward(centred(part)) for block, part in parts))[0]
        right, values, _ = np.linalg.svd(np.vstack([b.backward(left) for b in blocks]), full_matrices=False)
    # Shifted copies of one noise are not independent, which lifts the Marchenko–Pastur edge a little.
    edge = 1.3 * (np.sqrt(rows) + np.sqrt(columns))
    return Embedding(values[:rank], np.split(right[:, :rank], edges), float(edge))
