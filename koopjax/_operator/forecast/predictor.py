"""The forecast of one model from given rows, and the variance that is left if that model is right.

Past the last reading the filter runs on, with each innovation replaced by its prediction. The model is
linear, so the variance of the noise to come is exact: it is the running sum of the squared responses to one
shock. The same responses, summed before they are squared, give the effect of an error in the equilibrium.
"""

from collections.abc import Iterator
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from ..._results.fit import Fit
from ..fit.windows import covariance_root, symmetric_root, typical_segment_length
from .autoregression import Autoregression, fit_autoregression
from .kalman import Filtered, KalmanFilter, design_filter, estimate_noise
from .system import Series, System

# The filter counts as settled after this share of a typical segment, if its gain is not steady before.
_SETTLING_SHARE = 1 / 8


class NoiseVariance(NamedTuple):
    """Variances of the readings to come, as steps × channels.

    Attributes:
        noise: From random forces and the sensors.
        equilibrium: From the error of the equilibrium, had that been fitted to one row.
    """

    noise: np.ndarray
    equilibrium: np.ndarray


@dataclass(frozen=True)
class Predictor:
    """A system with its filter and the model of its innovations.

    Attributes:
        system: The fit as a state-space model.
        kalman: Its filter.
        innovations: What is predictable of the filter's errors.
        is_forced: Whether anything but sensor noise moves the readings at random. If not, the filter's Q only
            stands for the operator's error, which the realizations carry, and it is left out of the variance.
        settled: The age from which a segment's innovations count as typical.
    """

    system: System
    kalman: KalmanFilter
    innovations: Autoregression
    is_forced: bool
    settled: int

    def _advance(self, states: np.ndarray, history: np.ndarray) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        """Return the observations, the next states and the next history of innovations, without any drive."""
        observed = states @ self.system.observation
        states = states @ self.system.dynamics
        if not self.innovations.lags:
            return observed, states, history
        expected = history @ self.innovations.weights
        history = np.hstack([history[:, expected.shape[1] :], expected])
        return observed + expected, states + expected @ self.kalman.gains[-1], history

    def roll(
        self, series: Series, filtered: Filtered, origins: np.ndarray, steps: int
    ) -> Iterator[tuple[np.ndarray, np.ndarray]]:
        """Yield the states and the observations for each step after these readings, a row for each."""
        back = np.arange(self.innovations.lags)[::-1]
        # Innovations from before the filter had seen a whole window mean nothing, and count as zero.
        known = series.ages[origins, None] - back >= self.system.delays
        history = filtered.innovations[np.maximum(origins[:, None] - back, 0)] * known[:, :, None]
        history = history.reshape(len(origins), -1)
        states = filtered.next_states[origins]
        count = self.system.states
        for step in range(1, steps + 1):
            drive = series.drive[np.minimum(origins + step, len(series.drive) - 1)]
            observed, later, history = self._advance(states, history)
            yield states, observed + drive[:, count:]
            states = later + drive[:, :count]

    def noise_variance(self, steps: int) -> NoiseVariance:
        """Return the variances that do not depend on where the forecast starts."""
        system = self.system
        size = system.observation.shape[1]
        if self.is_forced:
            observed = covariance_root(self.innovations.covariance)
            states = observed @ self.kalman.gains[-1]
            history = np.hstack([np.zeros((size, len(self.innovations.weights))), observed])[:, size:]
        else:
            of_colour = np.diag(np.sqrt(np.diag(system.colour)))[np.diag(system.colour) > 0]
            observed = np.vstack([covariance_root(self.kalman.sensor), np.zeros((len(of_colour), size))])
            states = np.vstack([np.zeros((size, system.states)), of_colour])
            history = np.zeros((len(states), 0))

        squares = np.empty((steps, system.to_channels.shape[1]))
        equilibrium = np.empty_like(squares)
        summed = np.zeros((len(observed), squares.shape[1]))
        for step in range(steps):
            response = observed @ system.to_channels
            summed += response
            squares[step] = np.sum(response**2, axis=0)
            equilibrium[step] = np.sum(summed**2, axis=0)
            observed, states, history = self._advance(states, history)
        noise = np.cumsum(squares, axis=0, out=squares)
        return NoiseVariance(noise + system.unobserved_variance, equilibrium + system.unobserved_variance)

    def start_variance(self, readings: int, steps: int, channels: np.ndarray | slice) -> np.ndarray:
        """Return steps × channels: what the state's error after so many readings adds to `noise_variance`.

        Under random forces, the steady part of that error is in the innovations already.
        """
        covariances = self.kalman.excess if self.is_forced else self.kalman.unforced
        errors = symmetric_root(covariances[min(readings, len(covariances)) - 1])
        to_channels = self.system.observation @ self.system.to_channels[:, channels]
        variance = np.empty((steps, to_channels.shape[1]))
        for step in range(steps):
            variance[step] = np.sum((errors @ to_channels) ** 2, axis=0)
            errors = errors @ self.system.dynamics
        return variance


def build_predictor(fit: Fit, system: System, series: Series) -> tuple[Predictor, Filtered]:
    """Estimate the noise of a fit's record, and return the predictor with the filtered record."""
    kalman = design_filter(system, *estimate_noise(system, series))
    filtered = kalman.run(series)
    typical = typical_segment_length(len(series.observed), series.starts.tolist())
    settled = max(min(len(kalman.gains), int(_SETTLING_SHARE * typical)), system.delays)
    innovations = fit_autoregression(filtered.innovations, series.ages, settled)
    # The fit's own test of Q against zero is made only when process noise is asked for.
    shown_unforced = fit.settings["process_noise"] and not fit.state_space.has_process_noise
    is_forced = bool(innovations.lags) or not shown_unforced
    return Predictor(system, kalman, innovations, is_forced, settled), filtered
