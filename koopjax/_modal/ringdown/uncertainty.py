"""The standard errors of amplitudes, shapes and energies, to first order about the maximum likelihood.

    δθ = (J'J)⁻¹·J'E        δA = Φ⁺E − Φ⁺D·Σ_j B_j·δθ_j

E is the noise, and the other symbols are those of `variable_projection`. The two parts of δA are independent,
because the poles see only the part of E that Φ cannot fit.
"""

from typing import NamedTuple

import numpy as np

from .identify import RingdownModel
from .variable_projection import TINY, SegmentFit, pole_of_column


class ModeShape(NamedTuple):
    """One pair in the segment where it is strongest. Each array has an entry for each channel.

    Attributes:
        segment: The index of that segment.
        phasor: The complex amplitudes at its first row, in the channels' units.
        amplitude_error: The standard error of their moduli.
        shape_error: The same, once all are divided by the largest.
        phase_error: The standard error of their phases relative to the largest, in radians.
    """

    segment: int
    phasor: np.ndarray
    amplitude_error: np.ndarray
    shape_error: np.ndarray
    phase_error: np.ndarray


def _amplitude_response(segment: SegmentFit) -> np.ndarray:
    """Return −Φ⁺D·B_j, which is how the whitened amplitudes follow θ, as parameter × column × channel."""
    regression = segment.inverse_factor @ (segment.orthonormal.T @ segment.derivatives)
    return -regression @ segment.derivative_weights


def _columns_of_pairs(model: RingdownModel) -> np.ndarray:
    """Return whether each column of Φ belongs to each pair, as pairs × columns."""
    return pole_of_column(model.fit.poles) == np.flatnonzero(model.fit.is_pair)[:, None]


def mean_squares(model: RingdownModel) -> np.ndarray:
    """Return the mean square of each pair's term in each channel's own unit, as pairs × channels."""
    by_column = np.zeros((model.fit.rank, model.fit.channel_count))
    for segment in model.fit.segment_fits:
        amplitudes = model.whitening.undo(segment.amplitudes)
        by_column += amplitudes * (segment.gram_within_poles() @ amplitudes)
    return _columns_of_pairs(model) @ by_column / sum(part.row_count for part in model.fit.segment_fits)


def energy_share_errors(model: RingdownModel, spread: np.ndarray, counted: np.ndarray) -> np.ndarray:
    """Return the standard error of each pair's share of the energy of the `counted` pairs.

    Each channel is divided by its `spread` first.
    """
    fit = model.fit

    def scaled(whitened: np.ndarray) -> np.ndarray:
        return model.whitening.undo(whitened) / spread

    rows = sum(segment.row_count for segment in fit.segment_fits)
    energy = counted * rows * np.sum(mean_squares(model) / spread**2, axis=1)
    total = max(energy.sum(), TINY)
    member = _columns_of_pairs(model) & counted[:, None]
    # The derivative of each share in the energy of each column's pole, as pairs × columns.
    share_by_energy = (member - (energy / total)[:, None] * member.any(axis=0)) / total
    noise_scale = model.whitening.scale / spread
    noise_covariance = model.whitening.correlation * noise_scale * noise_scale[:, None]

    variance = np.zeros(len(energy))
    share_by_poles = np.zeros((len(energy), fit.rank))
    for segment in fit.segment_fits:
        amplitudes = scaled(segment.amplitudes)
        share_by_amplitudes = 2 * share_by_energy[:, :, None] * (segment.gram_within_poles() @ amplitudes)
        share_by_noise = segment.inverse_factor.T @ share_by_amplitudes
        variance += np.sum(share_by_noise * (share_by_noise @ noise_covariance), axis=(1, 2))

        # A pole moves the energy twice over: through its wave, and through the amplitudes that follow it.
        moved_waves = segment.gram_within_poles(segment.derivatives) @ scaled(segment.derivative_weights)
        share_by_poles += share_by_energy @ (2 * np.sum(amplitudes * moved_waves, axis=2)).T
        response = scaled(_amplitude_response(segment))
        share_by_poles += np.tensordot(share_by_amplitudes, response, ((1, 2), (1, 2)))
    variance += np.sum(share_by_poles * (share_by_poles @ fit.covariance()), axis=1)
    return np.sqrt(np.maximum(variance, 0))


def mode_shapes(model: RingdownModel) -> list[ModeShape]:
    """Return the amplitudes and shape of each pair, with their standard errors."""
    fit = model.fit
    pairs = np.flatnonzero(fit.is_pair)
    strongest = fit.energies().argmax(axis=0)[pairs].tolist()
    covariance = fit.covariance()
    correlation = model.whitening.correlation
    responses = {i: model.whitening.undo(_amplitude_response(fit.segment_fits[i])) for i in set(strongest)}
    to_phasor = np.array([1, -1j])

    shapes = []
    for pair, (k, index) in enumerate(zip(pairs, strongest, strict=True)):
        segment = fit.segment_fits[index]
        columns = np.array([k, len(fit.poles) + pair])
        phasor = model.whitening.undo(segment.phasors[k])
        by_noise = np.outer(model.whitening.scale, to_phasor @ segment.inverse_factor[columns])
        by_poles = (to_phasor @ responses[index][:, columns]).T
        shapes.append(ModeShape(index, phasor, *_errors(phasor, by_noise, by_poles, covariance, correlation)))
    return shapes


def _errors(
    phasor: np.ndarray,
    by_noise: np.ndarray,
    by_poles: np.ndarray,
    covariance: np.ndarray,
    correlation: np.ndarray,
) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """Return the standard errors of one pair's amplitudes, shape and phases.

    Channel c's phasor has the error by_noise[c]·(its unit noise in the basis Q) + by_poles[c]·δθ. Once an
    error is rotated back by the phasor's own phase, its real part is along the phasor and the rest across.
    """

    def variance(of_noise: np.ndarray, of_poles: np.ndarray) -> np.ndarray:
        return np.sum(of_noise**2, axis=1) + np.maximum(np.sum(of_poles * (of_poles @ covariance), axis=1), 0)

    rotation = np.exp(-1j * np.angle(phasor))[:, None]
    amplitude_error = np.sqrt(variance((rotation * by_noise).real, (rotation * by_poles).real))

    # The shape is phasor / reference, so it also carries the reference channel's error.
    largest = int(np.abs(phasor).argmax())
    reference = phasor[largest] or 1.0
    shape = phasor / reference
    shape[largest] = 1.0
    rotation = np.exp(-1j * np.angle(shape))[:, None] / reference
    own_noise = rotation * by_noise
    reference_noise = rotation * np.outer(shape, by_noise[largest])
    of_poles = rotation * (by_poles - np.outer(shape, by_poles[largest]))
    errors = []
    for part in (np.real, np.imag):
        total = variance(part(own_noise), part(of_poles)) + np.sum(part(reference_noise) ** 2, axis=1)
        total -= 2 * correlation[largest] * np.sum(part(own_noise) * part(reference_noise), axis=1)
        total[largest] = 0
        errors.append(np.sqrt(np.maximum(total, 0)))
    along, across = errors
    return amplitude_error, along, across / np.maximum(np.abs(shape), 1e-100)
