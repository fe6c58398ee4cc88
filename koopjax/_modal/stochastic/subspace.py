"""Starting models of every order, by canonical variate analysis of the past against the future.

This is the stochastic form of delay DMD. The states are those combinations of the past that predict the
future best, and the model's matrices are regressions on them. Everything comes from one Gram matrix.
"""

from typing import NamedTuple

import numpy as np
from jaxtyping import Complex, Float, Int
from numpy.lib.stride_tricks import sliding_window_view
from scipy import linalg

from .innovations import Predictor, exponents_of, predictor_from_matrices, solve_regularized
from .series import Series

_WINDOWS_AT_ONCE = 4096  # Bounds the memory, as the windows overlap and must be copied to be multiplied.
_MIN_WINDOWS_FOR_RAMP = 21  # With fewer, a stretch is centred but keeps its ramp.


def lagged_gram(series: Series, lags: int) -> tuple[Float[np.ndarray, "size size"], int]:
    """Return the Gram matrix of windows of `lags` rows of (y, u), and its degrees of freedom.

    A window has its oldest row first. Each stretch's offset and ramp are taken out.
    """
    values = np.vstack([series.outputs, series.inputs]).T
    size = lags * series.signal_count
    gram = np.zeros((size, size))
    degrees_of_freedom = 0
    for span in series.spans:
        window_count = span.stop - span.start - lags + 1
        if window_count < 2:
            continue
        trend_count = 2 if window_count >= _MIN_WINDOWS_FOR_RAMP else 1
        # The windows' own trends go below. A steep one would cancel all the digits there, so most goes first.
        polynomials = np.vander(np.linspace(-1, 1, span.stop - span.start), trend_count)
        detrended = values[span] - polynomials @ np.linalg.lstsq(polynomials, values[span])[0]
        windows = sliding_window_view(detrended, lags, axis=0).swapaxes(1, 2)
        trends = np.linalg.qr(np.vander(np.linspace(-1, 1, window_count), trend_count))[0]
        along_trends = np.zeros((trend_count, size))
        for first in range(0, window_count, _WINDOWS_AT_ONCE):
            chunk = slice(first, first + _WINDOWS_AT_ONCE)
            block = windows[chunk].reshape(-1, size)
            gram += block.T @ block
            along_trends += trends[chunk].T @ block
        gram -= along_trends.T @ along_trends
        degrees_of_freedom += window_count - trend_count
    return gram, degrees_of_freedom


def _inverse_root(gram: Float[np.ndarray, "n n"]) -> Float[np.ndarray, "n n"]:
    """Return W with W'·gram·W = I, as far as rounding lets the gram's smallest eigenvalues be known."""
    eigenvalues, vectors = np.linalg.eigh(gram)
    return vectors / np.sqrt(np.maximum(eigenvalues, 1e-13 * abs(eigenvalues[-1]) + 1e-300))


class StateSpace(NamedTuple):
    """The predictor x[t+1] = closed_loop · x[t] + gains · (y[t], u[t]), with ŷ[t] = output_matrix · x[t].

    `covariance` is proportional to that of its errors.
    """

    closed_loop: Float[np.ndarray, "n n"]
    gains: Float[np.ndarray, "n signals"]
    output_matrix: Float[np.ndarray, "p n"]
    covariance: Float[np.ndarray, "p p"]


class Subspace:
    """The canonical variates of `past` rows of a series against the `future` rows that follow.

    Attributes:
        series: What was analysed.
        past: The number of past rows.
        degrees_of_freedom: The number of windows, less the trends.
        correlations: The canonical correlations, largest first.
        max_order: The highest order for which there is a model.
    """

    def __init__(self, series: Series, past: int, future: int) -> None:
        self.series = series
        self.past = past
        output_count = series.output_count
        gram, self.degrees_of_freedom = lagged_gram(series, past + future)
        past_columns = np.arange(past * series.signal_count)
        future_columns = np.arange(len(past_columns), len(gram))
        is_output = future_columns % series.signal_count < output_count
        future_outputs = future_columns[is_output]
        future_inputs = future_columns[~is_output]

        # What future inputs do is no part of the state, so they are regressed out.
        on_inputs = solve_regularized(gram[np.ix_(future_inputs, future_inputs)], gram[future_inputs], 1e-9)
        partial = gram - gram[:, future_inputs] @ on_inputs
        past_whitener = _inverse_root(partial[np.ix_(past_columns, past_columns)])
        future_whitener = _inverse_root(partial[np.ix_(future_outputs, future_outputs)])
        cross = past_whitener.T @ partial[np.ix_(past_columns, future_outputs)] @ future_whitener
        vectors, self.correlations, _ = np.linalg.svd(cross, full_matrices=False)
        self.max_order = min(len(self.correlations), (future - 1) * output_count)

        # From here on, columns count in the Gram matrix of all the states and then the future.
        to_states = linalg.block_diag(
            past_whitener @ vectors[:, : self.max_order], np.eye(len(future_columns))
        )
        self._gram = to_states.T @ gram @ to_states
        self._future_outputs = future_outputs - len(past_columns) + self.max_order
        self._future_inputs = future_inputs - len(past_columns) + self.max_order
        all_but_last = future_outputs[:-output_count]
        self._shift_whitener = _inverse_root(partial[np.ix_(all_but_last, all_but_last)]).T

    def _regress(
        self, targets: Int[np.ndarray, " targets"], *regressors: Int[np.ndarray, " _"]
    ) -> Float[np.ndarray, "targets regressors"]:
        columns = np.concatenate(regressors)
        return solve_regularized(self._gram[np.ix_(columns, columns)], self._gram[np.ix_(columns, targets)]).T

    def state_space(self, order: int) -> StateSpace:
        """Return the model with this many states.

        The next state is read from the future. Read from a shifted past, it would lack that past's oldest
        row, and A would be biased wherever the predictor forgets slowly, as it does for machine speeds.
        """
        output_count = self.series.output_count
        states = np.arange(order)
        present = self._future_outputs[:output_count]
        later = self._future_outputs[output_count:]
        observability = self._regress(self._future_outputs, states, self._future_inputs)[:, :order]
        later_on_present = self._regress(later, states, present, self._future_inputs)
        update = np.linalg.lstsq(
            self._shift_whitener @ observability[:-output_count],
            self._shift_whitener @ later_on_present[:, : order + self.series.signal_count],
        )[0]
        given = np.append(states, self._future_inputs)
        explained = self._regress(present, given) @ self._gram[np.ix_(given, present)]
        covariance = self._gram[np.ix_(present, present)] - explained
        return StateSpace(update[:, :order], update[:, order:], observability[:output_count], covariance)

    def exponents(self, order: int) -> Complex[np.ndarray, " m"]:
        """Return log λ for the poles of the model with this many states, with each pair once."""
        model = self.state_space(order)
        kalman_gain = model.gains[:, : self.series.output_count]
        return exponents_of(model.closed_loop + kalman_gain @ model.output_matrix)

    def predictor(self, order: int) -> Predictor:
        """Return the model with this many states, as the start of a maximum-likelihood fit."""
        model = self.state_space(order)
        whitener = _inverse_root(model.covariance).T
        return predictor_from_matrices(
            self.series, model.closed_loop, model.gains, model.output_matrix, whitener
        )
