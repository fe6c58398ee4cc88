"""Whether a record is damped waves under white noise.

The residual alone cannot tell, as enough poles side by side fit any random motion and leave it white. So
the poles are looked at too: those that stand in for random motion crowd together and do not die away.
"""

from collections.abc import Sequence

import numpy as np
from scipy import special

from ..._io.record import Record
from . import evidence
from .fit import Fit
from .hankel import embed
from .identify import MOST_RANK, Ringdown, whitening

CHANCE = 3e-4
"""That each test of the residual rejects a record for which the model holds."""

_GLANCE = 1200  # rows
_LAGS = 12
_HALF_BANDS = (3, 10, 30, 10**9)  # Fourier bins
_EXACT = 0.6  # a residual this far below sigma is rounding, and no interval rests on it
_LASTING = 2.5  # e-foldings over the record
_NEAR = 2.5  # Fourier bins


def crowded(record: Record, sigma: np.ndarray) -> bool:
    """Whether more components stand above the noise than a fit may have poles, which saves trying one."""
    values, weights = max(record.segments, key=len), whitening(record.values, sigma)
    for rows in sorted({min(len(values), _GLANCE), len(values)}) if len(values) > 2 * MOST_RANK else ():
        embedding = embed([weights.apply(values[:rows] - values[:rows].mean(axis=0))], rows // 3, MOST_RANK)
        if np.sum(embedding.values > embedding.noise_edge) >= MOST_RANK:
            return True
    return False


def _correlated(residuals: Sequence[np.ndarray]) -> float:
    """The p-value of a portmanteau test in time, which holds for noise whose level changes too."""
    lags = range(1, min(_LAGS, max(map(len, residuals)) // 5) + 1)
    scores = np.array(
        [
            sum(np.sum(r[lag:] * r[:-lag], axis=0) for r in residuals)
            / np.sqrt(sum(np.sum((r[lag:] * r[:-lag]) ** 2, axis=0) for r in residuals) + 1e-300)
            for lag in lags
        ]
    )
    # The first lag has the most to say of coloured noise, and is tested alone as well.
    return 2 * min(float(special.chdtrc(part.size, np.sum(part**2))) for part in (scores, scores[0]))


def _excess(fit: Fit, residuals: Sequence[np.ndarray], scale: np.ndarray) -> float:
    """The p-value of the residual's power along each pole's shape, in bands around the pole."""
    power, count = np.zeros((2, len(_HALF_BANDS), len(fit.poles)))
    for piece, transform in zip(fit.pieces, evidence.spectra(residuals), strict=True):
        shapes = piece.phasors / scale
        shapes /= np.maximum(np.linalg.norm(shapes, axis=1, keepdims=True), 1e-300)
        away = np.abs(
            np.arange(1, len(transform))[:, None] - fit.poles.imag * len(piece.values) / (2 * np.pi)
        )
        inside = away <= np.reshape(_HALF_BANDS, (-1, 1, 1))
        power += np.sum(inside * np.abs(transform[1:] @ shapes.conj().T) ** 2, axis=1)
        count += inside.sum(axis=1)
    return float(special.gammaincc(count, power).min(initial=1) * max(count.size, 1))


def whiteness(fit: Fit) -> float:
    """The p-value that the residual is white, and independent between channels where the poles show."""
    scale = np.sqrt(sum(np.sum(piece.residual**2, axis=0) for piece in fit.pieces) / fit.freedom) + 1e-300
    residuals = [piece.residual / scale for piece in fit.pieces]
    # A fit takes some of the noise with it, and what is left is slightly correlated.
    wide_enough = fit.freedom > 3 * fit.rank * np.sqrt(fit.width)
    in_time = _correlated([r[:, :: -(-fit.width // 16)] for r in residuals]) if wide_enough else 1.0
    return min(in_time, _excess(fit, residuals, scale))


def objection(model: Ringdown, marks: dict[str, np.ndarray], rank_given: bool) -> str:
    """Why the model does not hold, or nothing. `marks` are the flags of its pairs."""
    fit, pairs = model.fit, model.fit.poles.imag != 0
    if (model.residual_deviation > _EXACT * model.whitening.scale).any() and whiteness(fit) < CHANCE:
        return "damped waves leave a residual that is not white noise"
    if rank_given or not pairs.any():
        return ""
    cycles, decay = fit.cycles[pairs], -fit.poles.real[pairs] * fit.longest
    weak = marks["noise"] | marks["fragile"]
    near = np.abs(cycles - cycles[:, None]) < _NEAR + np.abs(decay) / np.pi
    np.fill_diagonal(near, False)
    alike = (evidence.likeness(fit)[np.ix_(pairs, pairs)] > 0.95) & (fit.width > 1)
    beside = (near & (alike | (weak | marks["unresolved"])[:, None])).any(axis=1)
    lasting = decay < _LASTING
    full = fit.rank >= model.most_rank - 1 > 10
    if full or marks["modulated"].any() or (lasting & beside).any() or np.sum(lasting & weak) > 1:
        return "damped waves fit it only by crowding together, as they do under random forces"
    return ""
