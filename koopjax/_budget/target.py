"""What a budget can aim at: the interface that each kind of target implements."""

import abc
from typing import NamedTuple

import numpy as np
from jax import Array
from scipy import special

from .._errors import InputError


class SimulatedWidth(NamedTuple):
    """What a Monte Carlo of the planned sensors found.

    Attributes:
        half_width: The half-width that holds the wanted share of the results. NaN if none was run.
        relative_error: The standard error of that half-width, as a share of it.
        bias: The largest shift of a mean, which a variance does not show.
    """

    half_width: float = np.nan
    relative_error: float = np.nan
    bias: float = 0.0


class Target(abc.ABC):
    """A quantity whose interval is to be narrowed. Correlations between channels' noise stay as they are.

    Attributes:
        subject: The quantity in words, such as "the damping of the 0.548 Hz mode".
        present_sigma: Today's standard deviation on each channel.
        model: The model that `modes` fitted, or empty for K.
        default_samples: The size of the Monte Carlo unless the user gives one.
        variance_count: How many variances must all meet the target.
        present_variance: Today's variance, where `variances` describes a simpler model than today's fit.
        notes: What was chosen on the way, a sentence each.
        warnings: What may make the plan misleading, a sentence each.
    """

    subject: str
    present_sigma: np.ndarray
    model: str
    default_samples: int
    variance_count: int = 1
    present_variance: float | None = None
    notes: tuple[str, ...] = ()
    warnings: tuple[str, ...] = ()

    @abc.abstractmethod
    def variances(self, log_factors: Array) -> Array:
        """Return the variances under these sensors, as a function that JAX can trace and differentiate."""

    @abc.abstractmethod
    def simulate(self, log_factors: np.ndarray, level: float, samples: int, seed: int) -> SimulatedWidth:
        """Check the theory on `samples` noisy records under these sensors. `samples` may be 0."""

    @property
    def has_floor(self) -> bool:
        """Whether some of the variance would remain with perfect sensors."""
        return False

    def duration(self, share: float) -> float:
        """Return the seconds of record that leave this share of today's variance, or NaN if not known."""
        return np.nan

    def is_lost_in_noise(self, log_factors: np.ndarray) -> bool:
        """Return whether these sensors would hide the quantity altogether, which no variance shows."""
        return False


def require_noise(sigma: np.ndarray) -> None:
    """Refuse a channel without noise, against which no other sensor can be priced."""
    if not sigma.all():
        raise InputError(
            "A budget prices sensors against today's, so it needs a sigma above 0 on every channel."
        )


def width_that_holds(absolute_errors: np.ndarray, level: float) -> SimulatedWidth:
    """Return the half-width that holds `level` of these errors.

    A sample quantile has the standard error √(p(1 − p)/n) / density, here with the density of |N(0, 1)|.
    """
    quantile = special.ndtri((1 + level) / 2)
    density = np.sqrt(2 / np.pi) * np.exp(-(quantile**2) / 2)
    error = np.sqrt(level * (1 - level) / len(absolute_errors)) / density
    half_width = np.quantile(absolute_errors, level, method="inverted_cdf")
    return SimulatedWidth(float(half_width), float(error / quantile))
