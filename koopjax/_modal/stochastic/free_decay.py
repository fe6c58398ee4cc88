"""A ringdown that no random load drives, on a background that may be anything else.

The innovations model lets the loads drive every mode. Where they leave one alone, as when a mode is struck
that the ambient motion never shows, that freedom makes its intervals far wider than they need be. Here one
such mode is a free decay, and all the rest is a vector autoregression:

    y[t] = Σ_k A_k y[t−k] + Re(b · exp(s·t)) + other ringdowns + offset + ramp + ε[t]

The autoregression turns a damped wave into a damped wave with the same exponent s. So everything but s is
linear, and Gauss–Newton finds s.

If loads do drive the mode, this fit absorbs some of their motion and its interval is far too narrow. So it
is used only if it passes three tests of that, and its variance allows for whatever loads its errors still
suggest. The thresholds are tuned. Exponents count in decimated rows.
"""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
from jaxtyping import Complex, Float
from scipy import linalg

from .innovations import solve_regularized
from .series import project_out

# The autoregression takes at most a quarter of the rows. It may always have one lag.
_MAX_LAGS = 8
_ROWS_PER_REGRESSOR = 4
_MIN_DEGREES_OF_FREEDOM = 30

_STEPS = 4  # The innovations fit starts it within a few of its standard errors.
_MAX_GROWTH = 20  # E-foldings over the rows. A fit that runs away stops here, before it overflows.

# Test 1: the wave must lower log det Σ by this much. A mode under loads is predicted as well from its own
# past, and seldom gains more than 0.4.
_MIN_GAIN = 0.85

# Test 2: the autoregression's spectrum along the wave's shape must not peak at its frequency by more than
# this, against the levels at this share of the frequency to either side. That peak would be the mode itself.
_MAX_PROMINENCE = 1.3
_FLANK_DISTANCE = 0.4

# Test 3: the estimate must lie within this many standard errors of the innovations model's.
_MAX_DISAGREEMENT = 2.0

# Loads too weak for those tests can still double the error. That risk is taken only where the standard error
# falls to this share of the innovations model's. Under white sensor noise alone it falls to about a half.
_MAX_ERROR_RATIO = 0.35

# The loads are estimated from sums over blocks in which the wave changes by at most this many e-foldings.
# The cap on their number bounds the time.
_BLOCK_E_FOLDINGS = 0.3
_MAX_BLOCKS = 200

# A short autoregression only approximates a real background, so the standard errors are widened by this.
_MISFIT_ALLOWANCE = 1.35


class FreeDecay(NamedTuple):
    """An estimate of the exponent, and the covariance of its real and imaginary parts."""

    exponent: complex
    covariance: Float[np.ndarray, "2 2"]


class _Fit(NamedTuple):
    """The model of one number of lags.

    Attributes:
        estimate: The wave's exponent.
        lag_matrices: The matrices A_k.
        amplitude: b.
        errors: ε.
        precision: Σ⁻¹.
        gain: How much lower log det Σ is than without the wave.
        criterion: Akaike's criterion for each row, with the correction for small samples.
    """

    estimate: FreeDecay
    lag_matrices: Float[np.ndarray, "lags p p"]
    amplitude: Complex[np.ndarray, " p"]
    errors: Float[np.ndarray, "p time"]
    precision: Float[np.ndarray, "p p"]
    gain: float
    criterion: float


def _real_and_imaginary(values: Complex[np.ndarray, " n"]) -> Float[np.ndarray, "2 n"]:
    return np.array([values.real, values.imag])


def _fit(
    outputs: Float[np.ndarray, "p time"], exponent: complex, others: Sequence[complex], lags: int
) -> _Fit | None:
    """Return the fit with this many lags, or None if the rows are too few or the exponent runs away."""
    width, length = outputs.shape
    rows = length - lags
    time = np.arange(rows)
    lagged = [outputs[:, lags - lag : length - lag] for lag in range(1, lags + 1)]
    # Each other ringdown comes with its derivative, which allows for the error of its exponent.
    other_waves = [np.exp(other * time) * (time / rows) ** power for other in others for power in (0, 1)]
    parts = [part for wave in other_waves for part in _real_and_imaginary(wave) if part.any()]
    regressors = np.vstack([*lagged, np.ones(rows), time / rows, *parts])
    degrees_of_freedom = rows - len(regressors) - 2
    if degrees_of_freedom - width < _MIN_DEGREES_OF_FREEDOM:
        return None
    basis = np.linalg.qr(regressors.T)[0].T
    unpredicted = project_out(outputs[:, lags:], basis)

    for _ in range(_STEPS):
        wave = np.exp(exponent * time)
        waves = project_out(_real_and_imaginary(wave), basis)
        coefficients = solve_regularized(waves @ waves.T, waves @ unpredicted.T)
        errors = unpredicted - coefficients.T @ waves
        precision = solve_regularized(errors @ errors.T / degrees_of_freedom, np.eye(width))

        # The wave's derivative in s is t times the wave. Only what the linear terms cannot imitate counts.
        slopes = project_out(_real_and_imaginary(time * wave), basis)
        slopes -= solve_regularized(waves @ waves.T, waves @ slopes.T).T @ waves
        quarter_turned = np.array([coefficients[1], -coefficients[0]])
        jacobian = np.array([coefficients.T @ slopes, quarter_turned.T @ slopes])
        weighted = (precision @ jacobian).reshape(2, -1)
        covariance = solve_regularized(weighted @ jacobian.reshape(2, -1).T, np.eye(2))
        exponent += complex(*(covariance @ weighted @ errors.ravel()))
        if not -np.pi < exponent.real < _MAX_GROWTH / rows:
            return None

    # An estimated Σ overstates the information, and weights the outputs less well than the true one would.
    covariance *= (_MISFIT_ALLOWANCE * degrees_of_freedom / (degrees_of_freedom - width)) ** 2
    log_determinant = np.linalg.slogdet(errors @ errors.T / rows)[1]
    penalty = width * (2 * (len(regressors) + 2) + width + 1) / (degrees_of_freedom - width - 1)
    without_wave = outputs[:, lags:] - coefficients.T @ _real_and_imaginary(wave)
    on_regressors = np.linalg.lstsq(regressors.T, without_wave.T)[0]
    return _Fit(
        estimate=FreeDecay(exponent, covariance),
        lag_matrices=on_regressors[: lags * width].reshape(lags, width, width).swapaxes(1, 2),
        amplitude=coefficients[0] - 1j * coefficients[1],
        errors=errors,
        precision=precision,
        gain=np.linalg.slogdet(unpredicted @ unpredicted.T / rows)[1] - log_determinant,
        criterion=log_determinant + penalty,
    )


def _prominence(fit: _Fit) -> float:
    """Return the background's power along the wave's shape at its frequency, over that on its flanks."""
    lags = np.arange(1, len(fit.lag_matrices) + 1)

    def whitener(exponent: complex) -> Complex[np.ndarray, "p p"]:
        return np.eye(len(fit.amplitude)) - np.tensordot(np.exp(-exponent * lags), fit.lag_matrices, 1)

    exponent = fit.estimate.exponent
    shape = np.linalg.lstsq(whitener(exponent), fit.amplitude)[0]
    inverse_powers = []
    for factor in (1, 1 - _FLANK_DISTANCE, 1 + _FLANK_DISTANCE):
        whitened = whitener(1j * factor * exponent.imag) @ shape
        inverse_powers.append((whitened.conj() @ fit.precision @ whitened).real)
    return float(np.sqrt(inverse_powers[1] * inverse_powers[2]) / (inverse_powers[0] + 1e-300))


def _load_inflation(fit: _Fit) -> float:
    """Return the factor by which the likeliest strength of random loads on the wave raises its variance.

    Along the wave's shape, the errors have the covariance I + q·RR', where column j of R is the wave that a
    push at time j starts. The strength q is estimated by restricted maximum likelihood.
    """
    exponent = fit.estimate.exponent
    matched = fit.amplitude.conj() @ fit.precision
    along_shape = matched @ fit.errors / np.sqrt((matched @ fit.amplitude).real + 1e-300)
    demodulated = along_shape * np.exp(-1j * exponent.imag * np.arange(len(along_shape)))
    block = max(int(_BLOCK_E_FOLDINGS / max(abs(exponent.real), 10 / len(demodulated))), 1)
    count = min(len(demodulated) // block, _MAX_BLOCKS)
    sums = demodulated[: count * block].reshape(count, block).sum(axis=1) / np.sqrt(block)

    time = np.arange(count)
    wave = np.exp(exponent.real * block * time)
    responses = linalg.toeplitz(wave, np.zeros(count))
    # The first two columns span what the fit has taken. The second is the influence of the exponent.
    basis = np.linalg.qr(np.column_stack([wave, time * wave]), mode="complete")[0]
    directions, singular_values, _ = np.linalg.svd(basis[:, 2:].T @ responses, full_matrices=False)
    power = np.abs(sums @ basis[:, 2:] @ directions) ** 2
    inflations = np.append(1, 1 + np.geomspace(0.1, 1e4, 60))
    strengths = (inflations - 1) / np.sum((basis[:, 1] @ responses) ** 2)
    variances = 1 + np.outer(strengths, singular_values**2)
    return float(inflations[np.sum(np.log(variances) + power / variances, axis=1).argmin()])


def fit_free_decay(
    outputs: Float[np.ndarray, "p time"], start: FreeDecay, others: Sequence[complex]
) -> FreeDecay | None:
    """Return a sharper estimate of a mode that rings down over these rows, or None if loads may drive it.

    `start` is the estimate of the innovations model, and `others` are its other poles that ring down.
    """
    width, length = outputs.shape
    max_lags = int(np.clip(length // (_ROWS_PER_REGRESSOR * width), 1, _MAX_LAGS))
    fits = [fit for lags in range(1, max_lags + 1) if (fit := _fit(outputs, start.exponent, others, lags))]
    if not fits:
        return None
    best = min(fits, key=lambda fit: fit.criterion)
    start_variance = np.trace(start.covariance)
    is_undriven = (
        best.gain > _MIN_GAIN
        and _prominence(best) < _MAX_PROMINENCE
        and abs(best.estimate.exponent - start.exponent) ** 2 < _MAX_DISAGREEMENT**2 * start_variance / 2
    )
    if not is_undriven:
        return None
    covariance = best.estimate.covariance * _load_inflation(best)
    is_much_sharper = np.trace(covariance) < _MAX_ERROR_RATIO**2 * start_variance
    return FreeDecay(best.estimate.exponent, covariance) if is_much_sharper else None
