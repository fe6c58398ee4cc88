"""How strongly a record supports each pole, against the sensor noise and against the background near it.

The record is whitened, so a fall in the residual sum of squares (RSS) is a likelihood-ratio statistic, and
sensor noise has a power of 1 in every Fourier bin.
"""

from collections.abc import Sequence
from functools import lru_cache
from typing import NamedTuple

import numpy as np
from scipy import fft, special

from .variable_projection import TINY, ExponentialFit, pole_of_column

MISFIT_POWER = 4.0
"""Residual power above this multiple of the noise's counts as misfit: twice the standard deviation."""

# Fourier bins on each side of a pole. Fewer make the median rough; more reach into other modes.
_HALF_BAND = 10
_LEAST_HALF_BAND = 3
_WIDE_HALF_BAND = 60  # enough bins for a mean to show an excess of a third
_WIDE_EXCESS = 4  # standard errors of that mean, which noise reaches at fewer than 1 pole in 1,000
_CLEAR_EXCESS = 2.0  # a median of a few bins is rough, so only this much power counts as more than noise
_TRIALS_PER_ROW = 4  # a cautious count of the distinct frequencies and dampings that a search can try


class Background(NamedTuple):
    """The residual's power near a pole, in units of the sensor noise's.

    Attributes:
        along_shape: In the combination of channels in which the pole shows.
        per_channel: Averaged over the channels.
    """

    along_shape: float
    per_channel: float


@lru_cache(maxsize=256)
def chi_square_limit(degrees_of_freedom: int, chance: float) -> float:
    """Return the value that a chi-square variable exceeds with that chance."""
    return float(special.chdtri(degrees_of_freedom, chance))


def detection_threshold(fit: ExponentialFit, chance: float, directions: int | None = None) -> float:
    """Return the fall in RSS that noise gives, with that chance, to the best pair anywhere.

    `directions` is the number of combinations of channels that the pair may use; by default all.
    """
    amplitudes = 2 * len(fit.segment_fits) * (directions or fit.channel_count)
    return chi_square_limit(amplitudes, chance / (_TRIALS_PER_ROW * fit.longest))


def rss_gains(fit: ExponentialFit) -> np.ndarray:
    """Return the rise in RSS if each pole were dropped while the others stayed where they are."""
    pole = pole_of_column(fit.poles)
    gains = np.zeros(len(fit.poles))
    for segment in fit.segment_fits:
        for k in range(len(gains)):
            triangle = np.asarray(np.linalg.qr(segment.inverse_factor[pole == k].T, mode="r"))
            gains[k] += np.sum(np.linalg.solve(triangle.T, segment.amplitudes[pole == k]) ** 2)
    return gains


def fourier_transforms(signals: Sequence[np.ndarray]) -> list[np.ndarray]:
    """Return transforms over time, scaled so that white noise of variance 1 has power 1."""
    return [fft.rfft(signal, axis=0) / np.sqrt(len(signal)) for signal in signals]


def unit_rows(phasors: np.ndarray) -> np.ndarray:
    """Return the mode shapes scaled to length 1."""
    return phasors / np.maximum(np.linalg.norm(phasors, axis=-1, keepdims=True), TINY)


def _lower_median(power: np.ndarray) -> np.ndarray:
    return np.sort(power, axis=0)[(len(power) - 1) // 2]


def background(fit: ExponentialFit, k: int, transforms: Sequence[np.ndarray]) -> Background:
    """Return the power near pole k in `transforms`, which hold one Fourier transform for each segment.

    A median over a band that is symmetric about the pole ignores both other peaks and a steady slope.
    """
    pole = fit.poles[k]
    along_shape = []
    per_channel = []
    bin_counts = []
    for segment, transform in zip(fit.segment_fits, transforms, strict=True):
        bins_per_radian = len(segment.values) / (2 * np.pi)
        centre = round(pole.imag * bins_per_radian)
        line_width = round(-2 * pole.real * bins_per_radian)
        half_band = max(min(max(_HALF_BAND, line_width), centre - 1), _LEAST_HALF_BAND)
        band = transform[max(centre - half_band, 1) : centre + half_band + 1]
        along_shape.append(_lower_median(np.abs(band @ unit_rows(segment.phasors[k]).conj()) ** 2))
        per_channel.append(_lower_median(np.abs(band) ** 2).mean())
        bin_counts.append(len(band))
    # The power in a bin is exponentially distributed, so its median is log 2 times its mean.
    weights = np.array(bin_counts) / (sum(bin_counts) * np.log(2))
    return Background(float(weights @ along_shape), float(weights @ per_channel))


def strength(fit: ExponentialFit, gain: float, around: Background, chance: float) -> float:
    """Return `gain` over what the noise or the background would give with that chance.

    A value above 1 is significant.
    """
    along_shape, per_channel = (power if power > _CLEAR_EXCESS else 1.0 for power in around)
    in_any_shape = detection_threshold(fit, chance) * per_channel
    in_its_shape = detection_threshold(fit, chance, directions=1) * along_shape
    return gain / max(in_any_shape, in_its_shape)


def strengths(fit: ExponentialFit, chance: float) -> np.ndarray:
    """Return the `strength` of each pole against the fit's residual."""
    transforms = fourier_transforms(fit.residuals)
    gains = enumerate(rss_gains(fit))
    return np.array([strength(fit, gain, background(fit, k, transforms), chance) for k, gain in gains])


def overlap_in_time(fit: ExponentialFit) -> np.ndarray:
    """Return the |cosine| between the poles' complex exponentials, with zeros on the diagonal."""
    exponentials = np.exp(np.arange(fit.longest)[:, None] * fit.poles)
    exponentials /= np.linalg.norm(exponentials, axis=0)
    return np.abs(exponentials.conj().T @ exponentials) - np.eye(len(fit.poles))


def shape_similarity(fit: ExponentialFit) -> np.ndarray:
    """Return the |cosine| between the poles' shapes in the longest segment."""
    shapes = unit_rows(max(fit.segment_fits, key=lambda segment: len(segment.values)).phasors)
    return np.abs(shapes @ shapes.conj().T)


def single_mode_p_values(fit: ExponentialFit) -> np.ndarray:
    """Return, for each pole, the p-value of the score test that it is one mode and not two close ones.

    A close neighbour with another shape leaves t·exp(st) in the residual, and one with the same shape leaves
    t²·exp(st). The two tests are combined by Bonferroni's rule.
    """
    pole = pole_of_column(fit.poles)
    other_shape = np.zeros(len(fit.poles))
    same_shape = np.zeros(len(fit.poles))
    for segment in fit.segment_fits:
        time = np.arange(len(segment.values))[:, None]
        second_derivatives = segment.outside_basis(segment.centred(time**2 * segment.waves))
        for k in np.flatnonzero(fit.is_pair):
            own = pole == k
            directions = np.hstack([segment.projected_derivatives[:, own], second_derivatives[:, own]])
            scores = np.linalg.qr(directions)[0].T @ segment.residual
            plane_of_shape = np.linalg.svd(segment.amplitudes[own], full_matrices=False)[2]
            other_shape[k] += np.sum(scores[:2] ** 2)
            same_shape[k] += np.sum((scores[2:] @ plane_of_shape.T) ** 2)

    columns = 2 * len(fit.segment_fits)
    p_values = [special.chdtrc(columns * min(fit.channel_count, 2), same_shape)]
    # Two of these scores are zero at the optimum, since they are the gradient in the pole itself.
    if (free_scores := columns * fit.channel_count - 2) > 0:
        p_values.append(special.chdtrc(free_scores, other_shape))
    return np.minimum(len(p_values) * np.min(p_values, axis=0), 1.0)


def local_misfit(fit: ExponentialFit) -> np.ndarray:
    """Return the residual's power near each pole and along its shape, over that of the sensor noise."""
    transforms = fourier_transforms(fit.residuals)
    return np.array([background(fit, k, transforms).along_shape for k in range(len(fit.poles))])


def power_in_bands(
    fit: ExponentialFit, half_bands: Sequence[int], scale: np.ndarray | float = 1.0
) -> tuple[np.ndarray, np.ndarray]:
    """Return the residual's summed power along each pole's shape, and the number of Fourier bins summed.

    Both are bands × poles, for bands that reach `half_bands` bins to each side of the pole. Each channel is
    divided by `scale` first.
    """
    power = np.zeros((len(half_bands), len(fit.poles)))
    bin_counts = np.zeros_like(power)
    transforms = fourier_transforms([residual / scale for residual in fit.residuals])
    for segment, transform in zip(fit.segment_fits, transforms, strict=True):
        centres = fit.poles.imag * len(segment.values) / (2 * np.pi)
        distance = np.abs(np.arange(1, len(transform))[:, None] - centres)
        inside = distance <= np.reshape(half_bands, (-1, 1, 1))
        along_shapes = transform[1:] @ unit_rows(segment.phasors / scale).conj().T
        power += np.sum(inside * np.abs(along_shapes) ** 2, axis=1)
        bin_counts += inside.sum(axis=1)
    return power, bin_counts


def broad_misfit(fit: ExponentialFit) -> np.ndarray:
    """Return the like of `local_misfit` over a wide band, where a mild excess shows; 1 where none does."""
    (power,), (bin_counts,) = power_in_bands(fit, [_WIDE_HALF_BAND])
    return np.where(power > bin_counts + _WIDE_EXCESS * np.sqrt(bin_counts), power / bin_counts, 1.0)
