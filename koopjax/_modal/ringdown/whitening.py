"""The coordinates in which the sensor noise has unit covariance, and the least credible noise."""

from dataclasses import dataclass

import numpy as np

from ..._io.record import Record
from ..._noise.rounding import find_rounding

STAND_IN_SIGMA = 1e-5
"""The sigma, as a share of its range, of a channel in which no noise is found. A simulation has none, and
fitting it to its last digit would turn every slight nonlinearity into a mode."""

# As shares of a channel's range: the fit works with squares, which leave half of float64's 16 digits.
_RESOLUTION = 1e-8
_RESOLUTION_OF_VALUES = 1e-15  # as a share of its largest value, which matters under a large offset
_LEAST_EIGENVALUE = 1e-10  # of a correlation matrix, so that channels with one common noise stay invertible
_MANTISSA_BITS = {16: 10, 32: 23}


@dataclass(frozen=True, eq=False)
class Whitening:
    """The map under which the noise has unit covariance: divide by `scale`, then apply `root`⁻¹.

    Attributes:
        scale: Each channel's standard deviation.
        root: A matrix with root'·root equal to the correlation matrix, or None for independent channels.
    """

    scale: np.ndarray
    root: np.ndarray | None

    def apply(self, values: np.ndarray) -> np.ndarray:
        values = values / self.scale
        return values if self.root is None else np.linalg.solve(self.root.T, values.T).T

    def undo(self, values: np.ndarray) -> np.ndarray:
        return (values if self.root is None else values @ self.root) * self.scale

    @property
    def sigma(self) -> np.ndarray:
        """The standard deviations, or the covariance if channels are correlated."""
        return self.scale if self.root is None else self.correlation * self.scale * self.scale[:, None]

    @property
    def correlation(self) -> np.ndarray:
        return np.eye(len(self.scale)) if self.root is None else self.root.T @ self.root


def standard_deviations(sigma: np.ndarray) -> np.ndarray:
    """Return each channel's standard deviation, from a sigma that is either those or a covariance."""
    return sigma if sigma.ndim == 1 else np.sqrt(np.diag(sigma))


def whitening_for(values: np.ndarray, sigma: np.ndarray) -> Whitening:
    """Return the whitening for this noise. No channel counts as more exact than the arithmetic can fit."""
    resolution = np.maximum(
        _RESOLUTION * np.ptp(values, axis=0), _RESOLUTION_OF_VALUES * np.abs(values).max(axis=0)
    )
    scale = np.maximum(standard_deviations(sigma), resolution)
    scale[scale == 0] = 1.0
    if sigma.ndim == 1:
        return Whitening(scale, None)
    correlation = sigma / scale / scale[:, None]
    np.fill_diagonal(correlation, 1.0)
    eigenvalues, vectors = np.linalg.eigh(correlation)
    return Whitening(scale, (vectors * np.sqrt(np.maximum(eigenvalues, _LEAST_EIGENVALUE))).T)


def rounding_error(record: Record) -> np.ndarray:
    """Return the standard deviation of each channel's rounding, at its largest value.

    Rounding to significant digits shrinks as a wave dies, so the coarsest step is the one that counts.
    """
    step, digits, bits = find_rounding(record)
    largest = np.maximum(np.abs(record.values).max(axis=0), np.finfo(float).tiny)
    step = np.where(digits > 0, 10 ** (np.floor(np.log10(largest)) + 1 - digits), step)
    for width, mantissa in _MANTISSA_BITS.items():
        step = np.where(bits == width, largest * 2.0**-mantissa, step)
    return step / np.sqrt(12)


def credible_sigma(record: Record, estimate: np.ndarray, rounding: np.ndarray | None = None) -> np.ndarray:
    """Return the estimate, raised to the rounding error, and to the stand-in where it finds no noise."""
    span = np.ptp(record.values, axis=0)
    rounding = rounding_error(record) if rounding is None else rounding
    return np.maximum(np.where(estimate < _RESOLUTION * span, STAND_IN_SIGMA * span, estimate), rounding)
