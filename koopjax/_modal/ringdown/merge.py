"""Rejoining one oscillation that the fit has split into sidebands.

An oscillation whose amplitude or frequency wanders is fitted best by several poles side by side, all
with one shape. None of them is its frequency. Close modes of a linear system differ in shape or leave
no misfit, and are left alone.
"""

import numpy as np
from scipy.sparse.csgraph import connected_components

from . import evidence
from .fit import Fit, polish, project
from .search import pruned

_ALIKE = 0.95  # |cosine| between shapes
_NEAR = 1.5  # Fourier bins, where there is misfit
_TOUCHING = 0.25  # Fourier bins, for any poles that cannot be told apart
_BLUR = 0.05  # a pole's standard error over its distance from the other
_CLEAN = 1e7  # a mode's energy over the misfit's power, beyond which the misfit is no reason to merge


def _sidebands(fit: Fit) -> np.ndarray:
    """A label for each pole, shared by those that are one oscillation."""
    cycles = fit.cycles
    background, gap = evidence.misfits(fit), np.abs(cycles - cycles[:, None])
    misfit = background > evidence.MISFIT
    energy = fit.energies().sum(axis=0)
    rough = misfit & (energy < _CLEAN * background)
    blurred = misfit | (fit.errors() > _BLUR * np.abs(fit.poles - fit.poles[:, None]))
    close = ((gap < _NEAR) & rough) | ((gap < _TOUCHING) & blurred)
    linked = (close | close.T) & (evidence.likeness(fit) > _ALIKE) & (np.minimum(cycles, cycles[:, None]) > 2)
    # Each pole joins only its strongest neighbour, so a comb of background poles cannot bridge two peaks.
    itself = np.eye(len(energy), dtype=bool)
    strongest = np.where(linked | itself, energy, -1).argmax(axis=1)
    return connected_components(itself[strongest], directed=False)[1]


def _single(fit: Fit, members: np.ndarray) -> complex:
    """The one pole that best describes the sum of these."""
    parts = [np.where(np.isnan(piece.values), np.nan, piece.part(members)) for piece in fit.pieces]
    starts = [*fit.poles[members], fit.poles[members].mean()]
    return polish(min((project(np.array([s]), parts) for s in starts), key=lambda f: f.rss)).poles[0]


def merged(fit: Fit) -> tuple[Fit, np.ndarray]:
    """The fit with one pole for each oscillation, and which of its poles stand for several."""
    joined: list[complex] = []
    while len(fit.poles) > 1 and (labels := _sidebands(fit)).max() + 1 < len(labels):
        sizes = np.bincount(labels)
        singles = [_single(fit, labels == label) for label in np.flatnonzero(sizes > 1)]
        joined += singles
        poles = np.append(fit.poles[sizes[labels] == 1], singles)
        fit = polish(pruned(polish(project(poles, fit.segments))))
    distance = np.abs(fit.poles.imag[:, None] - np.imag(joined))
    return fit, (distance < np.pi / fit.longest).any(axis=1)
