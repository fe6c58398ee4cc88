"""Starts for the innovations model at every order, by canonical variate analysis of past against future.

It is the stochastic form of delay DMD: the states are those combinations of the past that predict the
future best, and all else is regression on them. Everything comes from one Gram matrix.
"""

import numpy as np
from jaxtyping import Float
from numpy.lib.stride_tricks import sliding_window_view
from scipy import linalg

from .innovations import Predictor, exponents_of, predictor, solve
from .series import Series

_BLOCK = 4096  # windows


def lag_gram(series: Series, lags: int) -> tuple[Float[np.ndarray, "size size"], int]:
    """The Gram matrix of centred windows of (y, u), oldest sample first, and the number of windows."""
    values = np.vstack([series.outputs, series.inputs]).T
    gram, count = np.zeros((lags * values.shape[1],) * 2), 0
    for span in series.spans:
        if (size := span.stop - span.start - lags + 1) < 2:
            continue
        windows = sliding_window_view(values[span], lags, axis=0).swapaxes(1, 2)
        trend, sums = np.linalg.qr(np.vander(np.linspace(-1, 1, size), 1 + (size > 20)))[0], 0.0
        for first in range(0, size, _BLOCK):
            block = windows[first : first + _BLOCK].reshape(-1, len(gram))
            gram += block.T @ block
            sums = sums + trend[first : first + _BLOCK].T @ block
        gram -= np.transpose(sums) @ sums
        count += size - trend.shape[1]
    return gram, count


def _inverse_root(gram: np.ndarray) -> np.ndarray:
    powers, vectors = np.linalg.eigh(gram)
    return vectors / np.sqrt(np.maximum(powers, 1e-13 * powers[-1] + 1e-300))


class Subspace:
    """The canonical variates of `past` rows against `future` rows."""

    def __init__(self, series: Series, past: int, future: int) -> None:
        self.series, self.past = series, past
        p, k = series.width, series.width + len(series.inputs)
        gram, self.count = lag_gram(series, past + future)
        before, after = np.arange(past * k), np.arange(past * k, len(gram))
        ahead, driven = after[after % k < p], after[after % k >= p]
        # What future inputs do is no part of the state.
        free = gram - gram[:, driven] @ solve(gram[np.ix_(driven, driven)], gram[driven], 1e-9)
        left, right = (_inverse_root(free[np.ix_(rows, rows)]) for rows in (before, ahead))
        vectors, self.correlations, _ = np.linalg.svd(left.T @ free[np.ix_(before, ahead)] @ right, False)
        self.most = most = min(len(self.correlations), (future - 1) * p)
        # The Gram matrix of all the states and the future, which starts with (y[t], u[t]).
        picks = linalg.block_diag(left @ vectors[:, :most], np.eye(len(after)))
        self.gram = picks.T @ gram @ picks
        self.ahead, self.driven = ahead - len(before) + most, driven - len(before) + most
        self.whitener = _inverse_root(free[np.ix_(ahead[:-p], ahead[:-p])]).T

    def _regress(self, targets: np.ndarray, *on: np.ndarray) -> np.ndarray:
        rows = np.concatenate(on)
        return solve(self.gram[np.ix_(rows, rows)], self.gram[np.ix_(rows, targets)]).T

    def matrices(self, order: int) -> tuple[np.ndarray, np.ndarray, np.ndarray, np.ndarray]:
        """F, the gains of (y, u), C and Σ.

        The next state is read from the future. Read from a shifted past, it would lack that past's oldest
        row, and A would be biased wherever the predictor forgets slowly, as it does for speeds.
        """
        now, p, q = np.arange(order), self.series.width, len(self.series.inputs)
        seen, later = self.ahead[:p], self.ahead[p:]
        view = self._regress(self.ahead, now, self.driven)[:, :order]
        coming = self.whitener @ self._regress(later, now, seen, self.driven)[:, : order + p + q]
        step = np.linalg.lstsq(self.whitener @ view[:-p], coming)[0]
        given = np.append(now, self.driven)
        covariance = (
            self.gram[np.ix_(seen, seen)] - self._regress(seen, given) @ self.gram[np.ix_(given, seen)]
        )
        return step[:, :order], step[:, order:], view[:p], covariance

    def exponents(self, order: int) -> np.ndarray:
        closed, gains, outputs, _ = self.matrices(order)
        return exponents_of(closed + gains[:, : len(outputs)] @ outputs)

    def start(self, order: int) -> Predictor:
        closed, gains, outputs, covariance = self.matrices(order)
        return predictor(self.series, closed, gains, outputs, _inverse_root(covariance).T)
