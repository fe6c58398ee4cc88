"""How strongly a record supports each pole, against sensor noise and against the background near it."""

from collections.abc import Sequence
from functools import lru_cache

import numpy as np
from scipy import fft, special

from .fit import Fit, owners

_HALF_BAND = 10  # Fourier bins on each side of a mode

MISFIT = 4.0
"""Residual power above this multiple of the noise power is misfit."""


@lru_cache(maxsize=256)
def chi2(freedom: int, chance: float) -> float:
    """The value that a chi-square exceeds with that chance."""
    return float(special.chdtri(freedom, chance))


def threshold(fit: Fit, chance: float, directions: int | None = None) -> float:
    """The fall in RSS that noise gives, with that chance, to the best pair at any frequency and damping."""
    places = 4 * fit.longest
    return chi2(2 * len(fit.pieces) * (directions or fit.width), chance / places)


def gains(fit: Fit) -> np.ndarray:
    """The rise in RSS if each pole were dropped and the others stayed where they are."""
    owner, total = owners(fit.poles), np.zeros(len(fit.poles))
    for piece in fit.pieces:
        for k in range(len(total)):
            triangle = np.asarray(np.linalg.qr(piece.root[owner == k].T, mode="r"))
            total[k] += np.sum(np.linalg.solve(triangle.T, piece.amplitudes[owner == k]) ** 2)
    return total


def spectra(signals: Sequence[np.ndarray]) -> list[np.ndarray]:
    """Fourier transforms in which white noise of variance 1 has power 1."""
    return [fft.rfft(signal, axis=0) / np.sqrt(len(signal)) for signal in signals]


def background(fit: Fit, k: int, transforms: Sequence[np.ndarray]) -> tuple[float, float]:
    """The power near pole k in `transforms`: along its shape, and averaged over the channels.

    Medians over a band that is symmetric about the pole ignore both other peaks and a steady slope.
    """
    pole, along, across, weights = fit.poles[k], [], [], []
    for piece, transform in zip(fit.pieces, transforms, strict=True):
        bins = len(piece.values) / (2 * np.pi)
        centre = round(pole.imag * bins)
        half = max(min(max(_HALF_BAND, round(-2 * pole.real * bins)), centre - 1), 3)
        band = transform[max(centre - half, 1) : centre + half + 1]
        shape = piece.phasors[k] / max(np.linalg.norm(piece.phasors[k]), 1e-300)
        along.append(_median(np.abs(band @ shape.conj()) ** 2))
        across.append(_median(np.abs(band) ** 2).mean())
        weights.append(len(band))
    scale = np.array(weights) / (sum(weights) * np.log(2))
    return float(scale @ along), float(scale @ across)


def _median(power: np.ndarray) -> np.ndarray:
    return np.sort(power, axis=0)[(len(power) - 1) // 2]


def strength(fit: Fit, gain: float, levels: tuple[float, float], chance: float) -> float:
    """`gain` over what noise or the background would give with that chance. Above 1 is significant."""
    along, across = levels
    # A median of a few bins is rough, so only a clear excess counts as more than sensor noise.
    excess = across if across > 2 else 1.0
    return gain / max(
        threshold(fit, chance) * excess, threshold(fit, chance, 1) * (along if along > 2 else 1)
    )


def strengths(fit: Fit, chance: float) -> np.ndarray:
    """The strength of each pole against the residual."""
    transforms = spectra([piece.residual for piece in fit.pieces])
    return np.array(
        [strength(fit, g, background(fit, k, transforms), chance) for k, g in enumerate(gains(fit))]
    )


def overlap(fit: Fit) -> np.ndarray:
    """Poles × poles: the |cosine| between their complex exponentials over the longest segment."""
    exponentials = np.exp(np.arange(fit.longest)[:, None] * fit.poles)
    exponentials /= np.linalg.norm(exponentials, axis=0)
    return np.abs(exponentials.conj().T @ exponentials) - np.eye(len(fit.poles))


def likeness(fit: Fit) -> np.ndarray:
    """Poles × poles: the |cosine| between their shapes in the longest segment."""
    shapes = max(fit.pieces, key=lambda piece: len(piece.values)).phasors
    shapes = shapes / np.maximum(np.linalg.norm(shapes, axis=1, keepdims=True), 1e-300)
    return np.abs(shapes @ shapes.conj().T)


def split_chances(fit: Fit) -> np.ndarray:
    """For each pair, the p-value of the score test that it is one mode rather than two close ones.

    A close neighbour with another shape leaves t·exp(st) in the residual, and one with the same
    shape leaves t²·exp(st).
    """
    owner, chances = owners(fit.poles), np.ones(len(fit.poles))
    scores = np.zeros((2, len(chances)))
    for piece in fit.pieces:
        bends = piece.centred(np.arange(len(piece.values))[:, None] ** 2 * piece.waves)
        bends -= piece.q @ (piece.q.T @ bends)
        for k in np.flatnonzero(fit.poles.imag):
            q = np.linalg.qr(np.hstack([piece.free_slopes[:, owner == k], bends[:, owner == k]]))[0]
            seen = q.T @ piece.residual
            plane = np.linalg.svd(piece.amplitudes[owner == k], full_matrices=False)[2]
            scores[:, k] += np.sum(seen[:2] ** 2), np.sum((seen[2:] @ plane.T) ** 2)
    count = 2 * len(fit.pieces)
    tests = [special.chdtrc(count * min(fit.width, 2), scores[1])]
    if count * fit.width > 2:
        tests.append(special.chdtrc(count * fit.width - 2, scores[0]))
    return np.minimum(len(tests) * np.min(tests, axis=0), 1.0)


def misfits(fit: Fit) -> np.ndarray:
    """For each pole, the residual's power near it and along its shape, over that of the sensor noise."""
    transforms = spectra([piece.residual for piece in fit.pieces])
    return np.array([background(fit, k, transforms)[0] for k in range(len(fit.poles))])


def broad_misfits(fit: Fit) -> np.ndarray:
    """Like `misfits` but over a wide band, where a mild excess can be seen. It is 1 unless one is."""
    power, count = np.zeros((2, len(fit.poles)))
    for piece, transform in zip(fit.pieces, spectra([p.residual for p in fit.pieces]), strict=True):
        centres = fit.poles.imag * len(piece.values) / (2 * np.pi)
        band = np.abs(np.arange(1, len(transform))[:, None] - centres) <= 6 * _HALF_BAND
        shapes = piece.phasors / np.maximum(np.linalg.norm(piece.phasors, axis=1, keepdims=True), 1e-300)
        power += np.sum(band * np.abs(transform[1:] @ shapes.conj().T) ** 2, axis=0)
        count += band.sum(axis=0)
    return np.where(power > count + 4 * np.sqrt(count), power / count, 1.0)
