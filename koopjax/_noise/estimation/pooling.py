"""Pooling the noise estimates of many channels, each of which rests on few rows.

An estimate from 20 rows is uncertain by about 16%. Among a thousand channels some are then far too low, and
a fit that is weighted by them follows those channels' noise. Where the channels have the same noise, one
estimate from all of them is far better than each channel's own.
"""

import math

import numpy as np

# Pooling is right only if the channels are of one kind, so nearly all must agree. The rest, such as a hot
# pixel, keep their own estimates.
_LEAST_SHARE_ALIKE = 0.99
# Sigmas that truly differ by 3%, which is 2% in the cube root of the variance, are still better pooled than
# estimated one by one.
_TOLERATED_ROOT_SPREAD = 0.02
# Standard deviations allowed beyond the expected largest of n Gaussian values, √(2 log n).
_OUTLIER_MARGIN = 2
# Standard errors by which the estimates' variance may exceed that of sampling alone.
_VARIANCE_MARGIN = 4
# With fewer channels, the spread among them is too poorly known to say whether they are alike.
_FEWEST_CHANNELS = 16


def variance_roots(sigma: np.ndarray) -> np.ndarray:
    """Return the cube roots of the relative variances, which are nearly Gaussian (Wilson and Hilferty)."""
    return (sigma / np.median(sigma[sigma > 0])) ** (2 / 3)


def find_alike(sigma: np.ndarray, spread: float, spread_samples: float = math.inf) -> np.ndarray:
    """Mark the estimates that differ by sampling error alone, or none unless nearly all nonzero ones do.

    Args:
        sigma: One estimate for each channel.
        spread: The standard deviation that sampling error gives their `variance_roots`.
        spread_samples: The number of simulated estimates behind `spread`, if it is not exact.
    """
    roots = variance_roots(sigma)
    largest_expected = math.sqrt(2 * math.log(len(sigma)))
    alike = (sigma > 0) & (np.abs(roots - 1) < spread * (largest_expected + _OUTLIER_MARGIN))
    if alike.sum() < _LEAST_SHARE_ALIKE * np.count_nonzero(sigma):
        return np.zeros_like(alike)
    relative_error = math.sqrt(2 / alike.sum() + 2 / spread_samples)
    allowed_variance = spread**2 * (1 + _VARIANCE_MARGIN * relative_error) + _TOLERATED_ROOT_SPREAD**2
    return alike & (roots[alike].var() <= allowed_variance)


def root_mean_square(sigma: np.ndarray) -> float:
    """Return the root mean square of positive values, without overflow or underflow in the squares."""
    peak = sigma.max()
    return float(peak * math.sqrt(np.mean((sigma / peak) ** 2)))


def pool_deviations(deviations: np.ndarray, degrees_of_freedom: float) -> np.ndarray:
    """Improve the channels' residual standard deviations by what they have in common.

    Deviations that differ only by the sampling error of so many degrees of freedom are replaced by their
    root mean square. Otherwise the logarithms are shrunk towards their mean, by the share of their variance
    that sampling explains (James and Stein):

        log sᵢ ← log sᵢ − min(1, v / var(log s)) (log sᵢ − mean(log s))        v ≈ 1 / (2 (ν − 1))

    That leaves long records, and channels in different units, nearly as they are. Zeros stay zero.
    """
    noisy = deviations > 0
    if noisy.sum() < _FEWEST_CHANNELS or degrees_of_freedom <= 1:
        return deviations
    pooled = deviations.copy()
    alike = find_alike(deviations, spread=math.sqrt(2 / (9 * degrees_of_freedom)))
    if alike.any():
        pooled[alike] = root_mean_square(deviations[alike])
        return pooled
    logarithms = np.log(deviations[noisy])
    sampling_variance = 1 / (2 * (degrees_of_freedom - 1))
    shrinkage = sampling_variance / max(logarithms.var(ddof=1), sampling_variance)
    # The logarithm of an estimate is low, on average, by about as much as its variance.
    pooled[noisy] = np.exp(logarithms - shrinkage * (logarithms - logarithms.mean()) + sampling_variance)
    return pooled
