"""Choosing the number of poles: drop those that the record does not support, add those it asks for."""

from collections.abc import Iterator

import numpy as np
from scipy import fft

from . import evidence
from .fit import Fit, polish, project
from .hankel import principal

KEEP = 0.05
"""A pole stays in the model if noise would give its like in fewer than this share of records."""

_SPLIT = 1e-3
_STEPS = 15


def _without(fit: Fit, k: int | np.ndarray) -> Fit:
    return project(np.delete(fit.poles, k), fit.segments)


def pruned(fit: Fit) -> Fit:
    """The fit without the poles that are not significant."""
    while len(fit.poles):
        strengths = evidence.strengths(fit, KEEP)
        if strengths.min() > 1:
            break
        fit = polish(_without(fit, int(strengths.argmin())), 4)
    return fit


def _thinned(fit: Fit) -> Fit:
    """Two poles can share one mode and each look needed, until the other is free to move."""
    while len(fit.poles) > 1:
        gains, overlap = evidence.gains(fit), evidence.overlap(fit)
        limit = evidence.threshold(fit, KEEP)
        suspects = [k for k in np.argsort(gains) if (overlap[k] * (gains >= gains[k])).max() > 0.7]
        trials = (polish(_without(fit, k), _STEPS) for k in suspects[:2])
        smaller = next((trial for trial in trials if trial.rss - fit.rss < limit), None)
        if smaller is None:
            break
        fit = smaller
    return fit


def _peak(fit: Fit) -> tuple[complex, float]:
    """The damped sinusoid that matches the residual best, and about what it would gain."""
    size = fft.next_fast_len(2 * fit.longest, real=True)
    rates = -np.append(0.0, np.geomspace(3, max(fit.longest / 8, 4), 4)) / fit.longest
    power = np.zeros((len(rates), size // 2 + 1))
    for residual in principal([piece.residual for piece in fit.pieces]):
        for row, rate in zip(power, rates, strict=True):
            window = np.exp(rate * np.arange(len(residual)))
            row += 2 * np.sum(np.abs(fft.rfft(residual.T * window, size)) ** 2, axis=0) / (window @ window)
    power[:, [0, -1]] /= 2
    rate, place = np.unravel_index(power.argmax(), power.shape)
    return rates[rate] + 2j * np.pi * place / size, float(power.max())


def _larger(fit: Fit) -> Iterator[np.ndarray]:
    """Starts with one pole more, where the residual hints at one."""
    pole, gain = _peak(fit)
    if gain > 0.8 * evidence.threshold(fit, KEEP, min(fit.width, 8)):
        if 0 < pole.imag < 2 * np.pi / fit.longest - pole.real:
            yield np.append(fit.poles, pole.real)
        yield np.append(fit.poles, pole)
    chances = evidence.split_chances(fit)
    if len(chances) and chances.min() < _SPLIT:
        pole = fit.poles[chances.argmin()]
        gap = 0.5j * min(abs(pole.real) + 2 / fit.longest, pole.imag)
        yield np.append(np.delete(fit.poles, chances.argmin()), [pole - gap, pole + gap])


def _grown(fit: Fit, most: int) -> Fit | None:
    for poles in _larger(fit):
        trial = project(poles, fit.segments)
        if trial.rank > most:
            continue
        trial = polish(trial, _STEPS)
        transforms = evidence.spectra([piece.residual for piece in trial.pieces])
        levels = evidence.background(trial, len(poles) - 1, transforms)
        if evidence.strength(trial, fit.rss - trial.rss, levels, KEEP) > 1:
            return trial
    return None


def _pinned(fit: Fit) -> Fit:
    """A pair beside the Nyquist frequency becomes one negative eigenvalue, unless that fits clearly worse."""
    for k in np.flatnonzero(np.pi - fit.poles.imag < 2 * np.pi / fit.longest + np.abs(fit.poles.real) / 2):
        poles = np.where(np.arange(len(fit.poles)) == k, fit.poles.real + 1j * np.pi, fit.poles)
        trial = polish(project(poles, fit.segments))
        if trial.rss - fit.rss < evidence.chi2(len(fit.pieces) * fit.width + 1, _SPLIT):
            fit = trial
    return fit


def search(start: Fit, most: int) -> Fit:
    """The best fit with at most `most` eigenvalues in which every pole is significant."""
    fit = start
    # Poles that fit noise converge slowly, so the plainly idle ones go before any polishing.
    while len(fit.poles) and (gains := evidence.gains(fit)).min() < evidence.threshold(fit, KEEP) / 2:
        fit = _without(fit, int(gains.argmin()))
    fit = pruned(polish(fit, _STEPS))
    for _ in range(most):
        if (larger := _grown(fit, most)) is None:
            break
        fit = larger
    return _pinned(polish(_thinned(pruned(fit))))
