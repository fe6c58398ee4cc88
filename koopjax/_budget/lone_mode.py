"""The Cramér–Rao bound of one mode alone, which says how an interval follows the sensors and the length.

The mode's complex envelope obeys u[t+1] = exp(−rate)·u[t] + a random force of variance `force`, starts from
`start`, and is seen under white noise of variance `noise`. At a distance ω from its frequency,

    power(ω) = force / (rate² + ω²) + noise        mean(ω) = start / (rate + iω)

and Whittle's information is the integral over ω of rows · (∂ log power)² + 2·|∂ mean|² / power.
"""

from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array
from scipy.optimize import brentq

_POINTS = 300
_LONGEST = 1e6  # times today's record


class LoneMode(NamedTuple):
    """Time counts rows. With `turning` the bound is that of the frequency, and otherwise that of the rate."""

    rate: float
    force: float
    start: float
    turning: bool

    def variance(self, noise: Any, rows: float) -> Array:
        # The end of the record cuts a wave short, much as more damping would.
        rate = np.hypot(self.rate, 1.5 / rows)
        edges = rate * np.sinh(np.linspace(0, np.arcsinh(np.pi / rate), _POINTS + 1))
        away, weights = (edges[1:] + edges[:-1]) / 2, np.diff(edges) / np.pi
        line = 1 / (rate**2 + away**2)
        power = self.force * line + noise
        random, ringing = (
            rows * weights * (self.force * line / power) ** 2,
            2 * weights * self.start**2 * line / power,
        )
        # The start's size and phase are unknown too, and so is the force.
        rung = ringing @ line - (ringing @ (rate * line)) ** 2 / (ringing.sum() + 1e-150)
        if self.turning:
            return 1 / (rung + random @ (2 * away * line) ** 2)
        return 1 / (
            rung
            + random @ (2 * rate * line) ** 2
            - (random @ (2 * rate * line)) ** 2 / (jnp.sum(random) + 1e-150)
        )


def stretched(variance: Any, rows: float, share: float) -> float:
    """The rows at which `variance(rows)` is this share of today's. Infinite if it never is."""

    def excess(log_rows: float) -> float:
        return float(np.log(variance(np.exp(log_rows)) / (share * variance(rows))))

    low, high = np.log(4.0), np.log(_LONGEST * rows)
    if excess(high) > 0:
        return np.inf
    return 4.0 if excess(low) < 0 else float(np.exp(brentq(excess, low, high, xtol=1e-4)))


def rows_needed(exponent: float, rows: int, share: float) -> float:
    """The same for one wave exp(exponent·t) under white noise, exactly. A growing one counts as level."""

    def variance(length: float) -> float:
        time = np.linspace(0, min(length, 20 / max(-exponent, 1e-300)), 2000)
        weights = np.exp(2 * min(exponent, 0) * time) * time[1]
        return float(1 / (weights @ (time - np.average(time, weights=weights)) ** 2))

    return stretched(variance, rows, share)
