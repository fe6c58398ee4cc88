"""Windows of successive rows, side by side, and their Gram matrix.

A window of `length` rows that starts on row t is the row vector [z_t, z_{t+1}, …, z_{t+length−1}]. Each of
its `length` parts is called a block. No window spans two segments of a record.
"""

from collections.abc import Iterator, Sequence

import numpy as np

from ..._dmd.snapshots import pair_rows

# Windows are formed this many elements at a time (16 MB), so that memory does not grow with the record.
_BATCH_ELEMENTS = 2**21


def window_starts(rows: int, starts: Sequence[int], length: int) -> np.ndarray:
    """Return the rows on which a whole window of this length starts."""
    return np.flatnonzero(pair_rows(rows, starts, length - 1))


def segment_lengths(rows: int, starts: Sequence[int]) -> np.ndarray:
    """Return the number of rows in each segment."""
    return np.diff([*starts, rows])


def typical_segment_length(rows: int, starts: Sequence[int]) -> int:
    """Return the greatest length such that segments at least that long hold half of the rows."""
    lengths = np.sort(segment_lengths(rows, starts))[::-1]
    return int(lengths[np.searchsorted(np.cumsum(lengths), rows / 2)])


def window_batches(
    series: np.ndarray, first_rows: np.ndarray, length: int
) -> Iterator[tuple[np.ndarray, np.ndarray]]:
    """Yield some of `first_rows` at a time, with the windows that start on them as the rows of a matrix."""
    batch = max(_BATCH_ELEMENTS // (length * series.shape[1]), 256)
    for start in range(0, len(first_rows), batch):
        rows = first_rows[start : start + batch]
        yield rows, series[rows[:, None] + np.arange(length)].reshape(len(rows), -1)


def window_gram(
    series: np.ndarray, first_rows: np.ndarray, length: int, trend_basis: np.ndarray | None = None
) -> np.ndarray:
    """Return Z'Z, where the rows of Z are the windows that start on `first_rows`.

    If `trend_basis` is given, its orthonormal columns are regressed out of Z first.
    """
    size = length * series.shape[1]
    trend_basis = np.zeros((len(first_rows), 0)) if trend_basis is None else trend_basis
    gram = np.zeros((size, size))
    along_trend = np.zeros((trend_basis.shape[1], size))
    done = 0
    for rows, windows in window_batches(series, first_rows, length):
        gram += windows.T @ windows
        along_trend += trend_basis[done : done + len(rows)].T @ windows
        done += len(rows)
    return gram - along_trend.T @ along_trend


def filter_windows(series: np.ndarray, first_rows: np.ndarray, weights: np.ndarray) -> np.ndarray:
    """Return Z · weights, where the rows of Z are the windows that start on `first_rows`."""
    length = len(weights) // series.shape[1]
    return np.concatenate([windows @ weights for _, windows in window_batches(series, first_rows, length)])


def block_columns(blocks: range, columns: range, width: int) -> np.ndarray:
    """Return where these columns of these blocks stand in a window whose blocks are `width` wide."""
    return (np.array(blocks, int)[:, None] * width + np.array(columns, int)).ravel()


def inverse_root(gram: np.ndarray, smallest: float = 1e-12) -> np.ndarray:
    """Return W with W' · gram · W = I, by descending eigenvalue.

    Directions whose eigenvalue is below `smallest` times the largest are left out, so W may have fewer
    columns than rows. The default is ten thousand times the rounding error of a Gram matrix.
    """
    values, vectors = np.linalg.eigh(gram)
    kept = np.flatnonzero(values > smallest * values.max(initial=0))[::-1]
    return vectors[:, kept] / np.sqrt(values[kept])


def symmetric_root(matrix: np.ndarray) -> np.ndarray:
    """Return the Hermitian square root of each matrix, with negative eigenvalues set to zero."""
    values, vectors = np.linalg.eigh(matrix)
    return (vectors * np.sqrt(np.maximum(values, 0))[..., None, :]) @ vectors.conj().mT


def covariance_root(covariance: np.ndarray) -> np.ndarray:
    """Return R with R'R = covariance. It is taken of the correlations, so that units do not cost digits."""
    deviations = np.sqrt(np.diag(covariance))
    scale = np.where(deviations > 0, deviations, 1)
    return symmetric_root(covariance / np.outer(scale, scale)) * deviations
