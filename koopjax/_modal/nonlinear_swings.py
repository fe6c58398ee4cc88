"""Rejoining a decaying swing whose frequency or damping depends on its amplitude.

A linear model can follow such a swing only with several poles side by side, none of which is its frequency or
its damping, and it takes the swing's harmonics for further modes. One weakly nonlinear oscillator is instead

    x(t) = Re(A · exp(s·t + c₁·a + c₂·a² + …))        a = exp(Re s · t)

where a is the relative amplitude. A cluster of poles with one shape is fitted both ways. Unless the separate
poles fit significantly better, the cluster becomes one oscillation, flagged "modulated". Its exponent is the
mean over the swing, and its interval also covers the values that the swing passes through.
"""

from collections.abc import Callable, Sequence
from dataclasses import replace
from typing import NamedTuple

import numpy as np
from scipy import fft
from scipy.sparse.csgraph import connected_components

from .._io.record import Record
from .._results.mode_flags import NOT_COUNTED, Flag
from .model_fit import ModelFit, Oscillation
from .ringdown.significance import chi_square_limit, unit_rows
from .ringdown.variable_projection import damped_waves
from .stretches import FEWEST_ROWS, steps

# Which poles form a cluster. These only pick candidates, which the comparison of the two fits then decides.
_SAME_SHAPE = 0.98  # the |cosine| between shapes
_NEAR_BINS = 2.0  # Fourier bins between two poles, beyond the half-widths of both lines
_MOST_POWERS = 6  # of the amplitude in the exponent; each pole of the cluster beyond the first allows three

# What a swing is. A forced or randomly driven oscillation fails these, and is left to the tests for change.
_FEWEST_CYCLES = 4  # fewer cannot show that the frequency varies
_LEAST_DECAY = 0.1  # e-foldings over the stretch, which can be seen by eye
_MOST_UNEXPLAINED = 0.05  # of the swing's energy

_CHANCE = 1e-3  # that noise makes one of the two fits look significantly better
_NOISE_BINS = 15  # Fourier bins on each side of the swing, whose median residual power is its noise
_COVERED = 0.95  # the share of the swing whose momentary values a 95% interval is widened to hold
_NORMAL_QUANTILE = 1.96
_HIGHEST_HARMONIC = 7
_HARMONIC_POWER = 0.1  # of the swing's; a weak nonlinearity gives less
_MOST_EVALUATIONS = 40  # of the optimizer, which starts close and needs about ten


class _Swing(NamedTuple):
    """The fit of one nonlinear oscillator.

    Attributes:
        exponent: The mean exponent, weighted by energy.
        errors: The standard errors of its real and imaginary parts, including their variation.
        start: The complex amplitude at the first row, in the combination of channels that was fitted.
        mean_square: The mean of |amplitude|²/2 over the stretch, divided by |start|².
        is_certain: Whether it fits significantly better than the separate poles.
    """

    exponent: complex
    errors: np.ndarray
    start: complex
    mean_square: float
    is_certain: bool


def _clusters(oscillations: Sequence[Oscillation], spread: np.ndarray, rows: int) -> list[list[Oscillation]]:
    """Return the groups of two or more overlapping lines with one shape, each with its strongest first."""
    exponents = np.array([each.exponent for each in oscillations])
    shapes = unit_rows(np.array([each.phasor / spread for each in oscillations]))
    half_widths = np.abs(exponents.real)
    reach = half_widths + half_widths[:, None] + _NEAR_BINS * 2 * np.pi / rows
    near = np.abs(exponents.imag - exponents.imag[:, None]) < reach
    labels = connected_components(near & (np.abs(shapes @ shapes.conj().T) > _SAME_SHAPE), directed=False)[1]
    strongest_first = sorted(zip(oscillations, labels, strict=True), key=lambda pair: -pair[0].power(spread))
    groups = ([each for each, own in strongest_first if own == label] for label in np.unique(labels))
    return [group for group in groups if len(group) > 1]


def _undisturbed_rows(record: Record, fit: ModelFit, onset: int) -> tuple[slice, np.ndarray]:
    """Return the rows from `onset` up to the next break or disturbance, and their times in steps."""
    row_steps = steps(record)
    breaks = [*np.flatnonzero(row_steps == 0).tolist(), *fit.disturbances, len(row_steps)]
    stop = min(row for row in breaks if row > onset)
    return slice(onset, stop), np.append(0, np.cumsum(row_steps[onset + 1 : stop]))


def _least_squares(
    signal: np.ndarray, nuisance: np.ndarray, waves_of: Callable[[np.ndarray], np.ndarray], start: np.ndarray
) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """Fit Re(waves·amplitudes) by variable projection, outside the orthonormal columns of `nuisance`.

    `waves_of` maps complex parameters to complex columns. Return the parameters, amplitudes and residual.
    """
    from scipy.optimize import least_squares

    def linear_fit(parts: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        waves = waves_of(parts.view(complex))
        basis = np.hstack([waves.real, -waves.imag])
        basis -= nuisance @ (nuisance.T @ basis)
        coefficients = np.linalg.lstsq(basis, signal)[0]
        real, imaginary = np.split(coefficients, 2)
        return real + 1j * imaginary, signal - basis @ coefficients

    best = least_squares(lambda parts: linear_fit(parts)[1], start.view(float), max_nfev=_MOST_EVALUATIONS).x
    return best.view(complex), *linear_fit(best)


def _bounded_exp(exponents: np.ndarray) -> np.ndarray:
    """Return exp, capped so that a wild step of the optimizer cannot overflow."""
    return np.exp(np.minimum(exponents.real, 50) + 1j * exponents.imag)


def _noise_near(residual: np.ndarray, frequency: float) -> float:
    """Return the variance of the white noise that has the residual's power near this frequency."""
    power = np.abs(fft.rfft(residual)) ** 2 / len(residual)
    centre = round(frequency * len(residual) / (2 * np.pi))
    return float(np.median(power[max(centre - _NOISE_BINS, 1) : centre + _NOISE_BINS + 1]) / np.log(2))


def _fit_swing(
    signal: np.ndarray, time: np.ndarray, nuisance: np.ndarray, poles: np.ndarray
) -> _Swing | None:
    """Return the nonlinear fit, or None if the signal is no decaying swing or the `poles` fit it better."""
    length = time[-1]
    scaled_poles, amplitudes, linear_residual = _least_squares(
        signal, nuisance, lambda scaled: _bounded_exp(np.outer(time / length, scaled)), poles * length
    )
    # The sum of the linear terms gives the complex envelope, whose logarithm starts the nonlinear fit.
    envelope = _bounded_exp(np.outer(time / length, scaled_poles)) @ amplitudes
    size = np.abs(envelope) / np.abs(envelope).max()
    if not size.all():
        return None
    logarithm = np.log(size) + 1j * np.unwrap(np.angle(envelope * np.exp(-poles[0].imag * 1j * time)))
    logarithm += 1j * poles[0].imag * time
    rate = np.polyfit(time, logarithm.real, 1, w=size)[0]
    if -rate * length < _LEAST_DECAY:
        return None

    powers = np.arange(1, min(3 * (len(poles) - 1), _MOST_POWERS) + 1)
    terms = np.column_stack([np.ones(len(time)), time / length, np.exp(rate * np.outer(time, powers))])
    # The terms are nearly parallel, so they are made orthonormal under the swing's own weight.
    weights = size / np.linalg.norm(size)
    orthonormal, triangle = np.linalg.qr(terms * weights[:, None])
    terms = (terms @ np.linalg.pinv(triangle))[:, 1:]
    start = orthonormal[:, 1:].T @ (weights * logarithm)
    coefficients, (amplitude,), residual = _least_squares(
        signal, nuisance, lambda values: _bounded_exp(terms @ values)[:, None], start
    )

    logarithm = terms @ coefficients
    swing = amplitude * _bounded_exp(logarithm)
    energy = np.abs(swing) ** 2 / 2
    noise = _noise_near(residual, poles[0].imag)
    advantage = (linear_residual @ linear_residual - residual @ residual) / max(noise, np.finfo(float).tiny)
    significant = chi_square_limit(2 * len(powers), _CHANCE)
    if advantage < -significant or not residual @ residual < _MOST_UNEXPLAINED * energy.sum():
        return None

    from_centre = time - np.average(time, weights=energy)
    information = energy @ from_centre**2
    exponent = (energy * from_centre) @ logarithm / information
    # Where the swing has sunk into the noise, its momentary exponent is only an extrapolation.
    visible = np.sqrt(energy) * (energy > min(noise, energy.max() / 2))
    deviations = np.gradient(logarithm, time) - exponent
    variation = [
        np.quantile(np.abs(part), _COVERED, weights=visible, method="inverted_cdf") / _NORMAL_QUANTILE
        for part in (deviations.real, deviations.imag)
    ]
    errors = np.hypot(variation, np.sqrt(noise / information))
    mean_square = float(energy.mean() / abs(swing[0]) ** 2)
    return _Swing(complex(exponent), errors, complex(swing[0]), mean_square, bool(advantage > significant))


def _joined(record: Record, fit: ModelFit, cluster: list[Oscillation]) -> Oscillation | None:
    """Return the cluster as one oscillation, or None if it is not one decaying swing."""
    leading = cluster[0]
    rows, time = _undisturbed_rows(record, fit, leading.onset)
    if len(time) < 2 * FEWEST_ROWS or leading.exponent.imag * time[-1] < 2 * np.pi * _FEWEST_CYCLES:
        return None
    scaled_shape = leading.phasor / fit.spread
    direction = np.linalg.svd([scaled_shape.real, scaled_shape.imag], full_matrices=False)[2][0]
    signal = record.values[rows] @ (direction / fit.spread)

    others = [each.exponent for each in fit.oscillations if each not in cluster]
    exponents = np.array([*others, *(decay.rate for decay in fit.decays)], complex)
    exponents.real = np.minimum(exponents.real, 1 / time[-1])
    trend = np.vander(time / time[-1], 2)
    nuisance = np.linalg.qr(np.hstack([trend, damped_waves(exponents, time[-1] + 1)[time]]))[0]
    if 2 * nuisance.shape[1] > len(time):
        return None
    signal -= nuisance @ (nuisance.T @ signal)
    swing = _fit_swing(signal, time, nuisance, np.array([each.exponent for each in cluster]))
    if swing is None or not 0 < swing.exponent.imag < np.pi:
        return None

    factor = swing.start / (direction @ scaled_shape)
    phasor = factor * leading.phasor
    # Doubts that came from the neighbours go with them, if the record clearly favours the single swing.
    settled = {Flag.SUSTAINED, Flag.MODULATED}
    if swing.is_certain or Flag.SUSTAINED in leading.flags:
        settled |= {Flag.UNRESOLVED, Flag.FRAGILE}
    return replace(
        leading,
        exponent=swing.exponent,
        covariance=np.diag(swing.errors**2),
        phasor=phasor,
        amplitude_error=abs(factor) * leading.amplitude_error,
        mean_square=swing.mean_square * len(time) / len(record.values) * np.abs(phasor) ** 2,
        energy_error=None,
        flags=(*(flag for flag in leading.flags if flag not in settled), Flag.MODULATED),
        rings_down=True,
        simulation=None,
    )


def _marked_if_harmonic(oscillation: Oscillation, swing: Oscillation, spread: np.ndarray) -> Oscillation:
    """Flag a much weaker oscillation whose frequency is a multiple of the swing's, within their intervals."""
    multiple = round(oscillation.exponent.imag / swing.exponent.imag)
    distance = abs(oscillation.exponent.imag - multiple * swing.exponent.imag)
    error = np.sqrt(oscillation.covariance[1, 1]) + multiple * np.sqrt(swing.covariance[1, 1])
    is_multiple = 2 <= multiple <= _HIGHEST_HARMONIC and distance < _NORMAL_QUANTILE * error
    if not is_multiple or oscillation.power(spread) > _HARMONIC_POWER * swing.power(spread):
        return oscillation
    kept = (flag for flag in oscillation.flags if flag not in (Flag.SUSTAINED, Flag.HARMONIC))
    return replace(oscillation, flags=(*kept, Flag.HARMONIC))


def join_nonlinear_swings(record: Record, fit: ModelFit) -> ModelFit:
    """Return the fit with one oscillation for each nonlinear swing, and with its harmonics flagged."""
    candidates = [each for each in fit.oscillations if NOT_COUNTED.isdisjoint(each.flags)]
    if len(candidates) < 2 or record.inputs:
        return fit
    clusters = _clusters(candidates, fit.spread, len(record.values))
    oscillations = list(fit.oscillations)
    for cluster in sorted(clusters, key=lambda cluster: -cluster[0].power(fit.spread)):
        is_free = any(each.rings_down or Flag.SUSTAINED in each.flags for each in cluster)
        # A cluster is gone from the list if it was flagged as a stronger swing's harmonic.
        if is_free and cluster[0] in oscillations and (swing := _joined(record, fit, cluster)):
            rest = (each for each in oscillations if each not in cluster)
            oscillations = [swing, *(_marked_if_harmonic(each, swing, fit.spread) for each in rest)]
    return replace(fit, oscillations=tuple(oscillations))
