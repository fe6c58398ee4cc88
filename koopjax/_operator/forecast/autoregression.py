"""A vector autoregression for the filter's innovations: e[t] = e[t − 1] Φ₁ + … + e[t − p] Φₚ + shock.

If the fit describes the record, the innovations are white and there is nothing to predict. A real record also
holds modes that the rank left out, drifts, and colour that nobody stated. Those show as correlation between
innovations, and predicting them improves the forecast and makes its variance right.

The coefficients are found by ridge regression, with a penalty that grows as the square of the lag. Its weight
is chosen by generalized cross-validation, which also estimates the shocks' covariance on unseen rows.
"""

from typing import NamedTuple

import numpy as np

from ..fit.windows import inverse_root, window_gram

# These bound the order: by itself, through the regressors in all, which set the cost, and through the rows.
_MOST_LAGS = 30
_MOST_REGRESSORS = 256
_ROWS_FOR_EACH_REGRESSOR = 4
# The penalties that are tried, for each row. They run from almost none to one that leaves almost nothing.
_PENALTIES = np.logspace(-6, 1, 15)
# The autoregression is used only if it lowers the variance by this share, on average over the observations,
# and by more than chance: twice the gain in log-likelihood, which cross-validation centres on zero or below
# for white innovations, must exceed the second number.
_LEAST_GAIN = 0.01
_CHANCE_GAIN = 20.0
# An autoregression that would grow is damped until its slowest root has this modulus.
_LARGEST_ROOT = 0.999


class Autoregression(NamedTuple):
    """The model of the innovations.

    Attributes:
        weights: (Lags × observations) × observations, with the oldest lag first. It is empty for white ones.
        covariance: That of the shocks.
        lags: p.
    """

    weights: np.ndarray
    covariance: np.ndarray
    lags: int


def fit_autoregression(innovations: np.ndarray, ages: np.ndarray, settled: int) -> Autoregression:
    """Return the model of those innovations whose age in their segment is at least `settled`."""
    size = innovations.shape[1]
    usable = innovations[ages >= settled]
    covariance = usable.T @ usable / len(usable)
    white = Autoregression(np.zeros((0, size)), covariance, 0)
    whitening = inverse_root(covariance)
    width = whitening.shape[1]
    if not width:
        return white
    lags = min(_MOST_LAGS, max(_MOST_REGRESSORS // width, 1))
    while lags and np.sum(ages >= settled + lags) < _ROWS_FOR_EACH_REGRESSOR * lags * width:
        lags -= 1
    if not lags:
        return white

    first_rows = np.flatnonzero(ages >= settled + lags) - lags
    count = len(first_rows)
    gram = window_gram(innovations @ whitening, first_rows, lags + 1) / count
    prior_size = np.repeat(1 / np.arange(lags, 0, -1), width)
    powers, directions = np.linalg.eigh(gram[:-width, :-width] * np.outer(prior_size, prior_size))
    powers = np.maximum(powers, 0)
    products = directions.T @ (prior_size[:, None] * gram[:-width, -width:])
    total = gram[-width:, -width:]

    def unseen_covariance(penalty: float) -> np.ndarray:
        explained = products.T * ((powers + 2 * penalty) / (powers + penalty) ** 2) @ products
        freedom = np.sum(powers / (powers + penalty))
        return (total - explained) / (1 - freedom / count) ** 2

    costs = [np.linalg.slogdet(unseen_covariance(penalty))[1] for penalty in _PENALTIES]
    gain = np.linalg.slogdet(total)[1] - min(costs)
    if not gain > max(_LEAST_GAIN * width, _CHANCE_GAIN / count):
        return white

    penalty = _PENALTIES[np.argmin(costs)]
    weights = prior_size[:, None] * (directions @ (products / (powers + penalty)[:, None]))
    by_lag = _damped(weights).reshape(lags, width, width)
    colouring = whitening.T @ covariance
    return Autoregression(
        (whitening @ by_lag @ colouring).reshape(lags * size, size),
        colouring.T @ unseen_covariance(penalty) @ colouring,
        lags,
    )


def _damped(weights: np.ndarray) -> np.ndarray:
    """Return the weights with all roots shrunk by one factor, if the largest is too large."""
    size, width = weights.shape
    companion = np.hstack([np.eye(size)[:, width:], weights])
    factor = _LARGEST_ROOT / max(np.abs(np.linalg.eigvals(companion)).max(), _LARGEST_ROOT)
    return weights * np.repeat(factor ** np.arange(size // width, 0, -1), width)[:, None]
