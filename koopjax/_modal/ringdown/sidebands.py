"""Rejoining one oscillation that the fit has split into sidebands.

An oscillation whose amplitude or frequency wanders is fitted best by several poles side by side, all with one
shape, and none of them is its frequency. Close modes of a linear system differ in shape or leave no misfit,
and are left alone. The thresholds are judgements: looser ones would merge true neighbours, and stricter ones
would report sidebands as modes.
"""

import numpy as np
from scipy.sparse.csgraph import connected_components

from . import significance
from .order_selection import drop_insignificant
from .variable_projection import ExponentialFit, fit_amplitudes, levenberg_marquardt

SAME_SHAPE = 0.95
"""The |cosine| above which two shapes count as one. It allows about 18° between them."""

_NEAR_BINS = 1.5  # under misfit; a slow modulation puts its first sidebands about one Fourier bin away
_TOUCHING_BINS = 0.25  # for any poles that cannot be told apart
_BLURRED = 0.05  # a pole's standard error, over its distance from the other, beyond which they cannot be
_FAR_ABOVE_MISFIT = 1e7  # a mode's energy over the misfit's power, beyond which that is no reason to merge
_FEWEST_CYCLES = 2  # slower poles fit drift, and have no sidebands


def _group_labels(fit: ExponentialFit) -> np.ndarray:
    """Return a label for each pole, shared by those that are one oscillation."""
    cycles = fit.cycles
    bins_apart = np.abs(cycles - cycles[:, None])
    energy = fit.energies().sum(axis=0)
    residual_power = significance.local_misfit(fit)
    has_misfit = residual_power > significance.MISFIT_POWER

    misfit_matters = has_misfit & (energy < _FAR_ABOVE_MISFIT * residual_power)
    blurred = has_misfit | (fit.errors() > _BLURRED * np.abs(fit.poles - fit.poles[:, None]))
    close = ((bins_apart < _NEAR_BINS) & misfit_matters) | ((bins_apart < _TOUCHING_BINS) & blurred)
    both_oscillate = np.minimum(cycles, cycles[:, None]) > _FEWEST_CYCLES
    linked = (close | close.T) & (significance.shape_similarity(fit) > SAME_SHAPE) & both_oscillate

    # Each pole joins only its strongest neighbour, so a comb of background poles cannot bridge two peaks.
    itself = np.eye(len(energy), dtype=bool)
    strongest = np.where(linked | itself, energy, -1).argmax(axis=1)
    return connected_components(itself[strongest], directed=False)[1]


def _single_pole(fit: ExponentialFit, members: np.ndarray) -> complex:
    """Return the one pole that best describes the sum of the members' terms."""
    sums = [
        np.where(np.isnan(segment.values), np.nan, segment.sum_of_terms(members))
        for segment in fit.segment_fits
    ]
    starts = [*fit.poles[members], fit.poles[members].mean()]
    best = min((fit_amplitudes(np.array([start]), sums) for start in starts), key=lambda trial: trial.rss)
    return levenberg_marquardt(best).poles[0]


def merge_sidebands(fit: ExponentialFit) -> tuple[ExponentialFit, np.ndarray]:
    """Return the fit with one pole for each oscillation, and which of its poles stand for several."""
    merged: list[complex] = []
    # Every round lowers the number of poles, so the loop ends.
    while len(fit.poles) > 1:
        labels = _group_labels(fit)
        sizes = np.bincount(labels)
        if sizes.max() == 1:
            break
        singles = [_single_pole(fit, labels == label) for label in np.flatnonzero(sizes > 1)]
        merged += singles
        poles = np.append(fit.poles[sizes[labels] == 1], singles)
        fit = levenberg_marquardt(fit_amplitudes(poles, fit.segments))
        fit = levenberg_marquardt(drop_insignificant(fit))
    half_a_bin = np.pi / fit.longest
    return fit, (np.abs(fit.poles.imag[:, None] - np.imag(merged)) < half_a_bin).any(axis=1)
