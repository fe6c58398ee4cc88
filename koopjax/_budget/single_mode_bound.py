"""The Cramér–Rao bound of one mode alone, which says how an interval follows the sensors and the length.

The mode's complex envelope obeys u[t+1] = exp(−rate)·u[t] + a random force of variance `force`, starts from
`start`, and is seen under white noise of variance `noise`. At a distance ω from its frequency,

    power(ω) = force / (rate² + ω²) + noise        mean(ω) = start / (rate + iω)

and Whittle's information is the integral over ω of rows · (∂ log power)² + 2·|∂ mean|² / power.
"""

from collections.abc import Callable
from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.typing import ArrayLike
from scipy.optimize import brentq

_QUADRATURE_POINTS = 300  # spaced by a hyperbolic sine, so that they crowd within the line however narrow
_END_OF_RECORD = 1.5  # e-foldings: the end of the record cuts a wave short much as this decay would
_TINY = 1e-150  # its square, which a derivative needs, is still above 0

_FEWEST_ROWS = 4.0
_LONGEST = 1e6  # times today's record; a target that needs more is out of reach
_DIED_AWAY = 20  # e-foldings, after which a wave adds no information


class SingleMode(NamedTuple):
    """One mode, with time in rows.

    Attributes:
        rate: Its decay in one row.
        force: The variance that random forces add to its envelope in one row.
        start: The size of its envelope at the first row.
        of_frequency: Whether the bound is that of the frequency, and not that of the rate.
    """

    rate: float
    force: float
    start: float
    of_frequency: bool

    def variance(self, noise: ArrayLike, rows: float) -> Array:
        """Return the bound for a record of this length, under white noise of this variance."""
        rate = np.hypot(self.rate, _END_OF_RECORD / rows)
        edges = rate * np.sinh(np.linspace(0, np.arcsinh(np.pi / rate), _QUADRATURE_POINTS + 1))
        distance = (edges[1:] + edges[:-1]) / 2
        weights = np.diff(edges) / np.pi
        line = 1 / (rate**2 + distance**2)
        power = self.force * line + noise

        # The size and phase of the start are unknown, and so is the force. Each takes away a Schur
        # complement.
        ringing = 2 * weights * self.start**2 * line / power
        from_ringing = ringing @ line - (ringing @ (rate * line)) ** 2 / (ringing.sum() + _TINY)
        random = rows * weights * (self.force * line / power) ** 2
        if self.of_frequency:
            return 1 / (from_ringing + random @ (2 * distance * line) ** 2)
        by_rate = 2 * rate * line
        from_random = random @ by_rate**2 - (random @ by_rate) ** 2 / (jnp.sum(random) + _TINY)
        return 1 / (from_ringing + from_random)


def rows_for_share(variance: Callable[[float], ArrayLike], rows: float, share: float) -> float:
    """Return the length at which `variance(length)` is this share of today's, or infinity if it never is."""
    wanted = share * float(np.asarray(variance(rows)))

    def excess(log_rows: float) -> float:
        return float(np.log(np.asarray(variance(np.exp(log_rows))) / wanted))

    shortest = np.log(_FEWEST_ROWS)
    longest = np.log(_LONGEST * rows)
    if not excess(longest) <= 0:
        return np.inf
    if not excess(shortest) > 0:
        return _FEWEST_ROWS
    return float(np.exp(brentq(excess, shortest, longest, xtol=1e-4)))


def free_wave_variance(growth_rate: float, rows: float) -> float:
    """Return the bound for one undriven wave under white noise, up to a factor. Growth counts as level.

    The information is Σ_t w(t)·(t − t̄)², where w = exp(2·growth_rate·t) and t̄ is the mean time under w.
    """
    decay = max(-growth_rate, 0.0)
    time = np.linspace(0, min(rows, _DIED_AWAY / max(decay, _TINY)), 2000)
    weights = np.exp(-2 * decay * time) * time[1]
    return float(1 / (weights @ (time - np.average(time, weights=weights)) ** 2))
