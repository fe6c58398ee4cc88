"""When the noise's effect on a fit is formed in float32 without being asked for.

That effect is a small perturbation, made from normals that are float32 to begin with. Its largest terms are
products of the signal with the noise, and rounding them leaves an error of about

    6e-8 · (size of a row of the signal) / (size of the noise in its weakest direction)

standard deviations, in the directions of the fit that hold only noise, and less in the others. The mean Gram
matrix, the theory, the eigenvalues and the moments are always float64.

A rank that cuts between directions of equal strength is an exception. Rare realizations are then nearly
singular, and rounding can move such a one by a percent of its size. They leave the variance itself without
a finite limit, so its sampling error is far larger than that.
"""

import numpy as np

from .._dmd.model import Model
from .._dmd.snapshots import Snapshots
from .load import noise_correlations

# At this ratio the error above is under a thousandth of a standard deviation, and it enters a variance as
# its square. A test compares the two precisions realization by realization near this bound.
MAX_SIGNAL_TO_NOISE = 1e4
# The noise's own products are m σ² and vary by √m σ², so rounding them errs by 6e-8 · √m standard deviations.
_MAX_ROWS = 10**6
# Within this range, sums of the squares of the noise neither overflow nor underflow float32.
_SIGMA_RANGE = (1e-12, 1e12)
# Smaller fits spend their time on random numbers and eigenvalues, so float32 would gain them little.
_MIN_FEATURES = 16


def float32_suffices(model: Model, data: Snapshots, sigma: np.ndarray) -> bool:
    """Return whether float32 would be faster for this record and noise, and as accurate as is needed."""
    rows, channels = data.values.shape
    if model.dictionary != "identity" or channels * model.delays < _MIN_FEATURES or rows > _MAX_ROWS:
        return False
    if model.calibrated:  # A gain error moves the Gram matrix far more than the noise that it would swamp.
        return False
    deviations = sigma if sigma.ndim == 1 else np.sqrt(np.diag(sigma))
    if not (_SIGMA_RANGE[0] < deviations.min() and deviations.max() < _SIGMA_RANGE[1]):
        return False

    # Correlation between channels, and over time, leaves some directions with less than their share of noise.
    weakest = np.linalg.eigvalsh(noise_correlations(data, model.delays + 1)).min() if model.coloured else 1.0
    if sigma.ndim == 2:
        weakest *= max(np.linalg.eigvalsh(sigma / deviations / deviations[:, None])[0], 0)

    values = np.asarray(data.values)
    with np.errstate(over="ignore", invalid="ignore"):
        energy = np.einsum("tc,tc->c", values, values)
        # The subtraction is good only to the rounding of `energy`, so that much is kept.
        detrended_energy = energy * (1 + 1e-14) - np.sum((data.trend.T @ values) ** 2, axis=0)
        return bool(np.sum(detrended_energy / deviations**2) / rows <= MAX_SIGNAL_TO_NOISE**2 * weakest)
