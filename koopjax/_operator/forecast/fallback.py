"""A forecast that needs no operator, to blend with that of an operator which describes its record poorly.

It is the mean of two autoregressions of the readings: one of their levels, which returns to the record's
mean, and one of their changes, which follows a drift. Neither is right for every real record. On ISO New
England's ambient voltages their mean beat both, and on OG&E's it matched the better.
"""

from collections.abc import Iterator
from dataclasses import dataclass

import numpy as np

from ..fit.windows import covariance_root
from .autoregression import Autoregression, fit_autoregression
from .system import Series, System


def _run_on(weights: np.ndarray, history: np.ndarray) -> Iterator[np.ndarray]:
    """Yield the rows that follow each history, which holds the last rows side by side."""
    while True:
        expected = history @ weights
        history = np.hstack([history, expected])[:, expected.shape[1] :]
        yield expected


@dataclass(frozen=True)
class Fallback:
    """The two autoregressions, both written for the levels of the observations that make up the channels.

    Attributes:
        models: That of the levels, and that of the changes.
        to_channels: Takes those observations to the channels.
    """

    models: tuple[Autoregression, Autoregression]
    to_channels: np.ndarray

    @property
    def lags(self) -> int:
        """The number of readings that a forecast needs."""
        return max(model.lags for model in self.models)

    def roll(self, series: Series, origins: np.ndarray) -> Iterator[np.ndarray]:
        """Yield the observations for each step after these readings, without end."""
        earliest = origins - series.ages[origins]
        forecasts = []
        for model in self.models:
            rows = np.maximum(origins[:, None] - np.arange(model.lags)[::-1], earliest[:, None])
            history = series.observed[rows, : len(self.to_channels)].reshape(len(origins), -1)
            forecasts.append(_run_on(model.weights, history))
        return ((one + other) / 2 for one, other in zip(*forecasts, strict=True))

    def variance(self, steps: int) -> np.ndarray:
        """Return steps × channels: the variance of the error, if the two models' errors were in step."""
        deviation = np.zeros((steps, self.to_channels.shape[1]))
        for model in self.models:
            response = covariance_root(model.covariance)
            history = np.hstack([np.zeros((len(response), len(model.weights))), response])[:, len(response) :]
            later = _run_on(model.weights, history)
            summed = np.zeros(deviation.shape[1])
            for step in range(steps):
                summed += np.sum((response @ self.to_channels) ** 2, axis=0)
                deviation[step] += np.sqrt(summed) / 2
                response = next(later)
        return deviation**2


def fit_fallback(system: System, series: Series) -> Fallback:
    """Fit both autoregressions to a record."""
    size = int(system.from_outputs.any(axis=0).sum())
    levels = series.observed[:, :size]
    of_levels = fit_autoregression(levels, series.ages, 0)
    of_changes = fit_autoregression(levels - np.roll(levels, 1, axis=0), series.ages, 1)
    # A level is the one before it plus the change, and each earlier change is the difference of two levels.
    weights = np.vstack([-of_changes.weights, np.eye(size)])
    weights[size:] += of_changes.weights
    integrated = Autoregression(weights, of_changes.covariance, of_changes.lags + 1)
    return Fallback((of_levels, integrated), system.to_channels[:size])
