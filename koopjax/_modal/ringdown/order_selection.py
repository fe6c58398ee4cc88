"""Choosing the number of poles: drop those that the record does not support, and add those it asks for."""

from collections.abc import Iterator

import numpy as np
from scipy import fft

from . import significance
from .hankel_dmd import MOST_COMPONENTS, principal_components
from .variable_projection import ExponentialFit, fit_amplitudes, levenberg_marquardt

# A pole stays if noise would give its like in fewer than this share of records. That is lenient, because
# leaving out a true pole biases the others; the flag "noise" applies a stricter test.
_KEEP_CHANCE = 0.05
_SPLIT_CHANCE = 1e-3  # the p-value below which one pole becomes two, or a pair is more than one eigenvalue

# The rest trade time against thoroughness. Each candidate must still pass the test above.
_TRIAL_STEPS = 15  # of Levenberg–Marquardt, for a candidate model
_SETTLING_STEPS = 4  # after dropping an insignificant pole, which moves the others little
_SHARED_OVERLAP = 0.7  # the |cosine| in time above which two poles may be sharing one mode
_MOST_SUSPECTS = 2  # such poles that are tried in each round
_PROMISING = 0.8  # of the threshold; a peak's gain is underestimated, as its damping comes from a coarse grid


def _without(fit: ExponentialFit, k: int) -> ExponentialFit:
    return fit_amplitudes(np.delete(fit.poles, k), fit.segments)


def drop_insignificant(fit: ExponentialFit) -> ExponentialFit:
    """Return the fit without the poles that are not significant, dropping the weakest first."""
    while len(fit.poles):
        strengths = significance.strengths(fit, _KEEP_CHANCE)
        if strengths.min() > 1:
            break
        fit = levenberg_marquardt(_without(fit, int(strengths.argmin())), _SETTLING_STEPS)
    return fit


def _drop_idle(fit: ExponentialFit) -> ExponentialFit:
    """Drop the poles that gain under half the threshold, before any refining: they converge slowly."""
    while len(fit.poles):
        gains = significance.rss_gains(fit)
        if gains.min() >= significance.detection_threshold(fit, _KEEP_CHANCE) / 2:
            break
        fit = _without(fit, int(gains.argmin()))
    return fit


def _drop_duplicates(fit: ExponentialFit) -> ExponentialFit:
    """Drop a pole that shares one mode with another. Each looks needed until the other is free to move."""
    while len(fit.poles) > 1:
        gains = significance.rss_gains(fit)
        overlap = significance.overlap_in_time(fit)
        threshold = significance.detection_threshold(fit, _KEEP_CHANCE)
        suspects = [k for k in np.argsort(gains) if overlap[k, gains >= gains[k]].max() > _SHARED_OVERLAP]
        trials = (levenberg_marquardt(_without(fit, k), _TRIAL_STEPS) for k in suspects[:_MOST_SUSPECTS])
        smaller = next((trial for trial in trials if trial.rss - fit.rss < threshold), None)
        if smaller is None:
            break
        fit = smaller
    return fit


def _best_wave_in_residual(fit: ExponentialFit) -> tuple[complex, float]:
    """Return the damped wave that matches the residual best, and about how much it would lower the RSS."""
    size = fft.next_fast_len(2 * fit.longest, real=True)
    # No decay, and four rates from three e-foldings over the record to one in eight rows.
    rates = -np.append(0.0, np.geomspace(3, max(fit.longest / 8, 4), 4)) / fit.longest
    gains = np.zeros((len(rates), size // 2 + 1))
    for residual in principal_components(fit.residuals):
        for gain, rate in zip(gains, rates, strict=True):
            envelope = np.exp(rate * np.arange(len(residual)))
            power = np.sum(np.abs(fft.rfft(residual.T * envelope, size)) ** 2, axis=0)
            gain += 2 * power / (envelope @ envelope)
    gains[:, [0, -1]] /= 2  # at these two frequencies a wave has no sine
    best_rate, best_bin = np.unravel_index(gains.argmax(), gains.shape)
    return rates[best_rate] + 2j * np.pi * best_bin / size, float(gains.max())


def _candidates(fit: ExponentialFit) -> Iterator[np.ndarray]:
    """Yield sets of poles with one pole more, placed where the residual hints at one."""
    pole, gain = _best_wave_in_residual(fit)
    directions = min(fit.channel_count, MOST_COMPONENTS)
    if gain > _PROMISING * significance.detection_threshold(fit, _KEEP_CHANCE, directions):
        # Within a line width of 0 Hz, a plain decay may do as well as a pair.
        if 0 < pole.imag < 2 * np.pi / fit.longest - pole.real:
            yield np.append(fit.poles, pole.real)
        yield np.append(fit.poles, pole)
    p_values = significance.single_mode_p_values(fit)
    if len(p_values) and p_values.min() < _SPLIT_CHANCE:
        k = p_values.argmin()
        pole = fit.poles[k]
        offset = 0.5j * min(abs(pole.real) + 2 / fit.longest, pole.imag)
        yield np.append(np.delete(fit.poles, k), [pole - offset, pole + offset])


def _add_pole(fit: ExponentialFit, most_rank: int) -> ExponentialFit | None:
    """Return the first fit with one pole more that is significantly better, or None."""
    for poles in _candidates(fit):
        trial = fit_amplitudes(poles, fit.segments)
        if trial.rank > most_rank:
            continue
        trial = levenberg_marquardt(trial, _TRIAL_STEPS)
        transforms = significance.fourier_transforms(trial.residuals)
        around = significance.background(trial, len(poles) - 1, transforms)
        if significance.strength(trial, fit.rss - trial.rss, around, _KEEP_CHANCE) > 1:
            return trial
    return None


def _fix_at_nyquist(fit: ExponentialFit) -> ExponentialFit:
    """Turn a pair beside the Nyquist frequency into one negative eigenvalue, unless that fits worse."""
    line_widths = 2 * np.pi / fit.longest + np.abs(fit.poles.real) / 2
    parameters_saved = len(fit.segment_fits) * fit.channel_count + 1
    for k in np.flatnonzero(np.pi - fit.poles.imag < line_widths):
        poles = fit.poles.copy()
        poles[k] = complex(poles[k].real, np.pi)
        trial = levenberg_marquardt(fit_amplitudes(poles, fit.segments))
        if trial.rss - fit.rss < significance.chi_square_limit(parameters_saved, _SPLIT_CHANCE):
            fit = trial
    return fit


def select_order(start: ExponentialFit, most_rank: int) -> ExponentialFit:
    """Return the best fit with at most `most_rank` eigenvalues in which every pole is significant."""
    fit = drop_insignificant(levenberg_marquardt(_drop_idle(start), _TRIAL_STEPS))
    for _ in range(most_rank):
        larger = _add_pole(fit, most_rank)
        if larger is None:
            break
        fit = larger
    fit = _drop_duplicates(drop_insignificant(fit))
    return _fix_at_nyquist(levenberg_marquardt(fit))
