"""A budget's target under the stochastic model, where sensors make only a part of the interval."""

import jax.numpy as jnp
import numpy as np
from jax import Array
from scipy.optimize import brentq

from .._modal.assembly.bootstrap import nearest, point, refits
from .._modal.assembly.shared import Found
from .lone_mode import LoneMode, stretched
from .targets import QUANTITIES, Check, holding

_REACH = 60.0  # e-foldings between the sensors' noise and the background


class DrivenTarget:
    """The frequency or damping of mode k. `x` is log(sigma / present sigma).

    The bound of the mode alone falls short of today's variance, because of the other modes and the order.
    That may be a background that sensors do not touch, or a factor on the whole. The less hopeful counts.
    """

    count = 1

    def __init__(self, found: Found, k: int, quantity: str) -> None:
        self.found, self.k, self.column = found, k, QUANTITIES.index(quantity)
        result, term = found.result, found.parts[k]
        self.present, self.today = result.sigma, result.covariance[k, self.column, self.column]
        self.rows, self.dt = int(np.isfinite(result.fitted[:, 0]).sum()), result.settings["dt"]
        steady = term.source is None  # a tone, or a wave that no force drives
        turning = quantity == "frequency"
        self.mode = LoneMode(
            abs(term.exponent.real), term.drive_variance, float(term.rings_down or steady), turning
        )
        self.strengths = np.abs(result.amplitude[k] / self.present) ** 2 / 4
        self.noise, own = 1 / self.strengths.sum(), term.covariance[int(turning), int(turning)]

        def excess(log_ratio: float) -> float:
            return float(np.log(self.mode.variance(self.noise * (1 + np.exp(log_ratio)), self.rows) / own))

        self.background = 0.0
        if not (steady and term.rings_down) and excess(-_REACH) < 0 < excess(_REACH):
            self.background = self.noise * np.exp(brentq(excess, -_REACH, _REACH))

    def _variance(self, noise: Array | float, rows: float) -> Array:
        ratios = (
            self.mode.variance(noise + rest, rows) / self.mode.variance(self.noise + rest, self.rows)
            for rest in (0.0, self.background)
        )
        return self.today * jnp.maximum(*ratios)

    def variances(self, x: Array) -> Array:
        return self._variance(1 / (self.strengths @ jnp.exp(-2 * x)), self.rows)[None]

    @property
    def floor(self) -> float:
        """The variance with perfect sensors."""
        return float(self._variance(1e-18 * self.noise, self.rows))

    def duration(self, share: float) -> float:
        """The seconds of record that leave this share of today's variance."""
        noise = self.noise + self.background
        return stretched(lambda rows: self.mode.variance(noise, rows), self.rows, share) * self.dt

    def simulate(self, x: np.ndarray, level: float, samples: int, seed: int) -> Check:
        trial = next((trial for trial in self.found.trials if self.k in trial.truths), None)
        if not samples or trial is None:
            return Check(np.nan, np.nan)
        truth, errors = trial.truths[self.k], np.full(samples, np.inf)
        for index, refit in enumerate(refits(self.found.result, trial, samples, seed, np.exp(x))):
            if refit is not None and (j := nearest(refit, truth)) is not None:
                errors[index] = abs(
                    (refit.frequency, refit.damping)[self.column][j] - point(truth)[self.column]
                )
        return holding(errors, level)
