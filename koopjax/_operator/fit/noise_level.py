"""The level of the sensor noise, estimated so that process noise is not mistaken for it.

Differences of successive rows hold both kinds of noise. Lagged products tell them apart: white sensor noise
adds only to the product at lag 0, while those of the system's own motion, random or not, run smoothly through
all lags. So the signal's share of lag 0 is extrapolated from the others. With P the rows before row t and F
the rows after it,

    Σ = diag( C_tt − C_tF · C_PF⁺ · C_Pt )

where C_PF⁺ keeps the significant canonical correlations between past and future. Equivalently, Σ is the
covariance of two residuals of row t: its innovation given the past, and what is left of it when the state is
traced back from the future. Errors in either filter change that covariance only to second order. So with the
filters held fixed the estimate is linear in the Gram matrix, and each realization can repeat it cheaply.

Filtered noise adds to the other lags too, in a known pattern. It is subtracted, and the estimate iterated.

Where random forces far outweigh the sensor noise, that estimate is rough. But a variance is not negative, and
noise cannot exceed the record's quietest direction, so the estimate and its error are kept within that range.
"""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from .chance import chance_correlation
from .feature_noise import NoiseSources
from .trend import Trend
from .windows import (
    block_columns,
    filter_windows,
    inverse_root,
    typical_segment_length,
    window_gram,
    window_starts,
)

# The past starts with about this many values, which can hold a few modes. It is doubled while the states that
# are found fill more than _MOST_FILLED of it, up to _LARGEST_PAST values. These trade cost against the risk
# of missing weak states, which would be counted as noise.
_SMALLEST_PAST = 15
_LARGEST_PAST = 64
_MOST_FILLED = 0.6
# Real channels move together, so however many there are, they show few states without their recent past. On
# ISO New England's 22 voltages, one row of past put the strongest channels' noise variance at half its value,
# and three rows put it right. Past this many channels the cost allows only two.
_FEWEST_LAGS = 3
_MOST_CHANNELS_FOR_THOSE = 40
# Canonical correlations mean little with fewer rows than this for each value of the past.
_ROWS_FOR_EACH_VALUE = 8
# Under filtered noise, a wrong level looks like extra states. So the first passes admit only states whose
# canonical correlation exceeds these values, and the bar falls as the level settles.
_FIRST_THRESHOLDS = (0.6, 0.6, 0.4, 0.25, 0.0, 0.0)
# A variance that the lagged products leave open lies somewhere between zero and its ceiling, and the estimate
# may be at either end. So its error is taken as at most this share of the ceiling.
_ERROR_OF_RANGE = 0.5
# The eigenvalues of a Gram matrix are known to about the first of these, as a share of a channel's variance.
# Noise must be the second times larger to be told from none.
_RESOLUTION = 1e-14
_RESOLVED = 100


@dataclass(frozen=True)
class NoiseLevel:
    """An estimate of each noise source's variance, as a multiple of the variance that was given for it.

    Attributes:
        factors: The multiples.
        covariance: The covariance of their errors.
        range_covariance: The part of that which remains where only their range limits them.
        states: The number of states that the record's past and future have in common.
        length: The rows in a window: the past, the row itself and the future.
        windows: The number of windows.
        innovation: Window × channels: the filter that gives each channel's innovation.
        retrodiction: The same for what is left after tracing the state back from the future.
        solution: Sources × channels: takes the sums of the products of the two residuals to `factors`.
    """

    factors: np.ndarray
    covariance: np.ndarray
    range_covariance: np.ndarray
    states: int
    length: int
    windows: int
    innovation: np.ndarray
    retrodiction: np.ndarray
    solution: np.ndarray

    @property
    def errors(self) -> np.ndarray:
        """The standard error of each of `factors`."""
        return np.sqrt(np.diag(self.covariance))

    def scatter(self, series: np.ndarray, starts: Sequence[int]) -> np.ndarray:
        """Return the covariance that `factors` would have if this series held all the randomness."""
        first_rows = window_starts(len(series), starts, self.length)
        innovations = filter_windows(series, first_rows, self.innovation)
        retrodictions = filter_windows(series, first_rows, self.retrodiction)
        terms = (innovations * retrodictions) @ self.solution.T
        return _long_run_covariance(terms, self.length) + self.range_covariance


def estimate_noise_level(
    values: np.ndarray, starts: Sequence[int], trend: Trend, sources: NoiseSources, inputs: int
) -> NoiseLevel | None:
    """Estimate the variance of the sources that belong to the channels other than the last `inputs`.

    The given variances only set the scale of the answer. Returns None if the record is too short.
    """
    rows, channels = values.shape
    outputs = channels - inputs
    fewest = _FEWEST_LAGS if outputs <= _MOST_CHANNELS_FOR_THOSE else 2
    longest = min(
        max(_LARGEST_PAST // outputs, fewest),
        rows // (_ROWS_FOR_EACH_VALUE * channels),
        # A window is to take at most a third of a segment, unless it is the shortest possible.
        max(typical_segment_length(rows, starts) // 6, 1),
    )
    if longest < 1 or len(window_starts(rows, starts, 3)) < _ROWS_FOR_EACH_VALUE * channels:
        return None

    lags = min(max(_SMALLEST_PAST // outputs, fewest), longest)
    while True:
        level = _estimate(values, starts, trend, sources, inputs, lags)
        if level.states <= _MOST_FILLED * lags * outputs or lags == longest:
            return level
        lags = min(2 * lags, longest)


def _estimate(
    values: np.ndarray, starts: Sequence[int], trend: Trend, sources: NoiseSources, inputs: int, lags: int
) -> NoiseLevel:
    """Estimate the level from a past and a future of `lags` rows each."""
    rows, channels = values.shape
    outputs = channels - inputs
    length = 2 * lags + 1
    first_rows = window_starts(rows, starts, length)
    count = len(first_rows)

    # Channels are scaled to unit size, so that no cut-off depends on their units.
    size = np.sqrt(np.mean(values**2, axis=0))
    size = np.where(size > 0, size, 1)
    sources = sources.through(np.diag(1 / size))
    trend_basis = trend.basis(first_rows)
    gram = window_gram(values / size, first_rows, length, trend_basis) / count

    # From here on, each column is a combination of the window from which the inputs have been regressed out.
    selection = np.eye(len(gram))
    of_inputs = selection[:, block_columns(range(length), range(outputs, channels), channels)]
    of_inputs = of_inputs @ inverse_root(of_inputs.T @ gram @ of_inputs)
    selection = selection - of_inputs @ (of_inputs.T @ gram)
    # Those regressors take their share of the noise with them.
    gram = gram * count / (count - of_inputs.shape[1])
    past, present, future = (
        selection[:, block_columns(blocks, range(outputs), channels)]
        for blocks in (range(lags), range(lags, lags + 1), range(lags + 1, length))
    )
    past = past @ inverse_root(past.T @ gram @ past)
    future = future @ inverse_root(future.T @ gram @ future)

    chance = chance_correlation(past.shape[1], past.shape[1], count / sources.correlation_time)
    filtered = sources.memory > 0
    bounds = _upper_bounds(gram, sources, length)[:outputs]
    # Sampling error lowers the bounds by up to the lower Marchenko–Pastur edge.
    ceiling = bounds / max(1 - (len(gram) * sources.correlation_time / count) ** 0.5, 0.3) ** 2
    factors = np.ones(channels)
    factors[:outputs] = bounds if filtered else 0

    for threshold in _FIRST_THRESHOLDS if filtered else (0.0,):
        signal = gram - sources.scaled(factors).window_covariance(length, trend.terms / count)
        left, correlations, right = np.linalg.svd(past.T @ signal @ future, full_matrices=False)
        states = int(np.sum(correlations > max(threshold, chance)))
        predictors = past @ left[:, :states] / correlations[:states] ** 0.5
        successors = future @ right[:states].T / correlations[:states] ** 0.5
        innovation = present - predictors @ (successors.T @ signal @ present)
        retrodiction = present - successors @ (predictors.T @ signal @ present)

        response = _response(sources, innovation, retrodiction, length)
        products = np.sum(innovation * (gram @ retrodiction), axis=0)
        solution = _equilibrated_inverse(response[:, :outputs])
        estimate = solution @ (products - response[:, outputs:].sum(axis=1))
        factors[:outputs] = np.clip(estimate, 0, ceiling)

    in_units = np.tile(1 / size, length)[:, None]
    innovation = innovation * in_units
    retrodiction = retrodiction * in_units
    solution = solution / (count - of_inputs.shape[1])
    terms = filter_windows(values, first_rows, innovation) * filter_windows(values, first_rows, retrodiction)
    covariance = _long_run_covariance(terms @ solution.T, length + sources.memory)
    weights, range_covariance = _limit_by_range(covariance, ceiling)
    return NoiseLevel(
        factors=_nearest_in_range(estimate, covariance, ceiling),
        covariance=weights @ covariance @ weights.T + range_covariance,
        range_covariance=range_covariance,
        states=states,
        length=length,
        windows=count,
        innovation=innovation,
        retrodiction=retrodiction,
        solution=weights @ solution,
    )


def _limit_by_range(covariance: np.ndarray, ceiling: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Return the share of the estimate's error that is left within the range, and the covariance added to it.

    The range counts as a second, independent measurement. Where the estimate is precise, it changes nothing.
    """
    scale = np.where(ceiling > 0, _ERROR_OF_RANGE * ceiling, 1)
    relative = covariance / np.outer(scale, scale)
    values, vectors = np.linalg.eigh(relative)
    weights = (vectors / (1 + np.maximum(values, 0))) @ vectors.T
    rest = (np.eye(len(scale)) - weights) * (scale * (ceiling > 0))[:, None]
    return weights * (scale * (ceiling > 0))[:, None] / scale, rest @ rest.T


def _nearest_in_range(estimate: np.ndarray, covariance: np.ndarray, ceiling: np.ndarray) -> np.ndarray:
    """Return the factors within their range that are nearest to the estimate, in units of its covariance.

    Clipping each alone would not do. Of two channels that move together, the record may fix the sum of the
    variances but not the split, and raising a negative one to zero must then lower the other.
    """
    clipped = np.clip(estimate, 0, ceiling)
    errors = np.sqrt(np.diag(covariance))
    free = (errors > 0) & (ceiling > 0)
    if np.array_equal(clipped[free], estimate[free]):
        return clipped
    from scipy.optimize import lsq_linear

    scale = errors[free]
    metric = inverse_root(covariance[np.ix_(free, free)] / np.outer(scale, scale)).T
    found = lsq_linear(metric, metric @ (estimate[free] / scale), (0, ceiling[free] / scale), method="bvls")
    clipped[free] = np.clip(found.x * scale, 0, ceiling[free])
    return clipped


def _response(sources: NoiseSources, one: np.ndarray, other: np.ndarray, length: int) -> np.ndarray:
    """Return channels × sources: the covariance that each source gives to each pair of filters' outputs."""
    channels = sources.loadings.shape[1]
    through_one = sources.loadings @ one.reshape(length, channels, -1)
    through_other = sources.loadings @ other.reshape(length, channels, -1)
    correlated = sources.block_correlation(length) @ through_other.swapaxes(0, 1)
    return np.sum(through_one.swapaxes(0, 1) * correlated, axis=1).T


def _equilibrated_inverse(matrix: np.ndarray) -> np.ndarray:
    """Return the pseudo-inverse after scaling the diagonal to 1, as sources differ greatly in size."""
    diagonal = np.sqrt(np.abs(np.diag(matrix)))
    scale = np.divide(1, diagonal, out=np.zeros_like(diagonal), where=diagonal > 0)
    return scale[:, None] * np.linalg.pinv(scale[:, None] * matrix * scale, rcond=1e-8) * scale


def _upper_bounds(gram: np.ndarray, sources: NoiseSources, length: int) -> np.ndarray:
    """Return for each source the largest factor at which its noise alone fits inside the Gram matrix."""
    values, vectors = np.linalg.eigh(gram)
    whitening = vectors / np.sqrt(np.maximum(values, _RESOLUTION))
    by_block = whitening.reshape(length, sources.loadings.shape[1], -1)
    bounds = []
    for loading, correlation in zip(sources.loadings, sources.block_correlation(length), strict=True):
        whitened = loading @ by_block
        largest = np.linalg.eigvals(whitened @ whitened.T @ correlation).real.max()
        # A bound at the resolution says that the record has no noise at all.
        has_room = 0 < largest < np.sum(loading**2) / (_RESOLVED * _RESOLUTION)
        bounds.append(1 / largest if has_room else 0.0)
    return np.array(bounds)


def _long_run_covariance(terms: np.ndarray, reach: int) -> np.ndarray:
    """Return the covariance of the sum of rows that are correlated over `reach` lags (Newey and West).

    The Bartlett kernel is made twice as wide as the reach, so that it weighs those lags almost fully.
    """
    width = max(min(2 * reach, len(terms) // 8), 1)
    running = np.cumsum(np.pad(terms - terms.mean(axis=0), ((width, width), (0, 0))), axis=0)
    sums = running[width:] - running[:-width]
    return sums.T @ sums / width
