"""The reported quantities and their standard errors, to first order about the maximum likelihood.

The poles have covariance (J'J)⁻¹. The amplitudes move by Φ⁺E − Φ⁺D·B_j·δθ_j for noise E, and the two
terms are independent, because the poles see only the part of E that Φ cannot fit.
"""

from typing import NamedTuple

import numpy as np

from .fit import Piece, inverse, owners
from .identify import Ringdown


class Estimate(NamedTuple):
    value: np.ndarray
    error: np.ndarray

    def interval(self, quantile: float, low: float = -np.inf, high: float = np.inf) -> np.ndarray:
        bounds = self.value[..., None] + quantile * self.error[..., None] * np.array([-1.0, 1.0])
        return bounds.clip(low, high)


class Shapes(NamedTuple):
    """Pairs × channels, in the segment where each pair is strongest."""

    segment: np.ndarray
    amplitude: Estimate
    magnitude: Estimate
    phase: Estimate


def frequency_and_damping(poles: np.ndarray, dt: float) -> tuple[np.ndarray, np.ndarray]:
    """Pairs × (f, ζ), and its Jacobian in θ: pairs × 2 × rank."""
    pairs = np.flatnonzero(poles.imag)
    s, each = poles[pairs], np.arange(len(pairs))
    jacobian = np.zeros((len(pairs), 2, len(poles) + len(pairs)))
    jacobian[each, 0, len(poles) + each] = 1 / (2 * np.pi * dt)
    jacobian[s.imag == np.pi, 0] = 0  # a negative eigenvalue has no frequency to estimate
    jacobian[each, 1, pairs] = -(s.imag**2) / np.abs(s) ** 3
    jacobian[each, 1, len(poles) + each] = s.real * s.imag / np.abs(s) ** 3
    return np.column_stack([s.imag / (2 * np.pi * dt), -s.real / np.abs(s)]), jacobian


def dominance(model: Ringdown, spread: np.ndarray) -> np.ndarray:
    """The height of each pair's peak in the record's power spectrum, with channels divided by `spread`."""
    poles, total = model.fit.poles, 0.0
    for piece in model.fit.pieces:
        area = np.exp(np.arange(len(piece.values))[:, None] * poles.real).sum(axis=0)
        total += area**2 * np.sum(np.abs(model.whitening.undo(piece.phasors) / spread) ** 2, axis=1)
    return np.asarray(total)[poles.imag != 0]


def variance_shares(model: Ringdown, spread: np.ndarray) -> np.ndarray:
    """Pairs × channels: each pair's share of each channel's variance."""
    fit, member = model.fit, owners(model.fit.poles) == np.flatnonzero(model.fit.poles.imag)[:, None]
    amplitudes = [model.whitening.undo(piece.amplitudes) / spread for piece in fit.pieces]
    energy = member @ sum(a * (piece.own_gram() @ a) for piece, a in zip(fit.pieces, amplitudes, strict=True))
    return energy / sum(piece.count for piece in fit.pieces)


def _drag(piece: Piece) -> np.ndarray:
    """How the whitened amplitudes follow θ: parameter × column × channel."""
    return -(piece.root @ (piece.q.T @ piece.slopes)) @ piece.turns


def energy_shares(model: Ringdown, spread: np.ndarray, counted: np.ndarray) -> Estimate:
    """Each pair's share of the energy of the `counted` pairs, with each channel divided by its `spread`."""
    fit, undo = model.fit, model.whitening.undo
    owner, pairs = owners(fit.poles), np.flatnonzero(fit.poles.imag)
    amplitudes = [undo(piece.amplitudes) / spread for piece in fit.pieces]
    member = (owner == pairs[:, None]) & counted[:, None]
    terms = zip(fit.pieces, amplitudes, strict=True)
    energy = member @ sum(np.sum(a * (piece.own_gram() @ a), axis=1) for piece, a in terms)
    total = max(energy.sum(), 1e-300)
    shares = energy / total
    # ∂ share / ∂ (the energy in a column's pole), pairs × columns
    lever = (member - shares[:, None] * member.any(axis=0)) / total
    scale = model.whitening.scale / spread
    noise = model.whitening.correlation * scale * scale[:, None]
    variance, slope = np.zeros(len(pairs)), np.zeros((len(pairs), fit.rank))
    for piece, a in zip(fit.pieces, amplitudes, strict=True):
        gradient = 2 * lever[:, :, None] * (piece.own_gram() @ a)
        projected = piece.root.T @ gradient
        variance += np.sum(projected * (projected @ noise), axis=(1, 2))
        direct = 2 * np.sum(a * (piece.own_gram(piece.slopes) @ (undo(piece.turns) / spread)), axis=2)
        slope += lever @ direct.T + np.tensordot(gradient, undo(_drag(piece)) / spread, ((1, 2), (1, 2)))
    variance += np.sum(slope * (slope @ inverse(fit.information())), axis=1)
    return Estimate(shares, np.sqrt(np.maximum(variance, 0)))


def shapes(model: Ringdown) -> Shapes:
    """Amplitudes in the channels' units, and shapes relative to the largest channel."""
    fit, undo, scale = model.fit, model.whitening.undo, model.whitening.scale
    pairs = np.flatnonzero(fit.poles.imag)
    strongest = fit.energies().argmax(axis=0)[pairs]
    covariance, correlation = inverse(fit.information()), model.whitening.correlation
    drags = {index: undo(_drag(fit.pieces[index])) for index in set(strongest)}
    found = np.zeros((6, len(pairs), fit.width))
    for row, (k, index) in enumerate(zip(pairs, strongest, strict=True)):
        piece, columns, to_phasor = fit.pieces[index], np.array([k, len(fit.poles) + row]), np.array([1, -1j])
        phasor = undo(piece.phasors[k])
        top = int(np.abs(phasor).argmax())
        reference = phasor[top] or 1.0
        shape = phasor / reference
        shape[top] = 1.0
        # A phasor's error is `own` · (that channel's unit noise in the basis Q) + `drag` · δθ.
        own = np.outer(scale, to_phasor @ piece.root[columns])
        drag = (to_phasor @ drags[index][:, columns]).T
        # Turned so that the real part of an error changes the size and the imaginary part the phase.
        turn = np.exp(-1j * np.angle(phasor))[:, None]
        size = _variance((turn * own).real, (turn * drag).real, covariance)
        turn = np.exp(-1j * np.angle(shape))[:, None] / reference
        mine, theirs = turn * own, turn * np.outer(shape, own[top])
        moved = turn * (drag - np.outer(shape, drag[top]))
        errors = []
        for part in (np.real, np.imag):
            variance = _variance(part(mine), part(moved), covariance) + np.sum(part(theirs) ** 2, axis=1)
            variance -= 2 * correlation[top] * np.sum(part(mine) * part(theirs), axis=1)
            variance[top] = 0
            errors.append(np.sqrt(np.maximum(variance, 0)))
        phase_error = errors[1] / np.maximum(np.abs(shape), 1e-100)
        found[:, row] = np.abs(phasor), np.sqrt(size), np.abs(shape), errors[0], np.angle(shape), phase_error
    return Shapes(strongest, Estimate(*found[:2]), Estimate(*found[2:4]), Estimate(*found[4:]))


def _variance(own: np.ndarray, drag: np.ndarray, covariance: np.ndarray) -> np.ndarray:
    return np.sum(own**2, axis=1) + np.maximum(np.sum(drag * (drag @ covariance), axis=1), 0)
