"""The poles of a fitted predictor, with their covariance to first order.

An eigenvalue λ of A = F + LC, with right and left eigenvectors v and w, moves by

    δλ = w'(δF + δL·C + L·δC)v

C follows the other parameters, as a regression does, and also has an error of its own that is independent
of theirs. The sum is Σ_t h[t]·ε[t] for a series h, the pole's influence function. With white innovations ε
of unit covariance, its variance is Σ_t |h[t]|².
"""

from dataclasses import dataclass
from itertools import combinations

import numpy as np
from jaxtyping import Bool, Complex, Float

from .innovations import Jacobian, Predictor, solve_regularized, states_by_zero

# A pole leans on few directions of the innovations, so the check of their whiteness looks at only this many.
# They are found from a sample of the rows, which saves forming the whole influence function.
_CHECKED_DIRECTIONS = 2
_SAMPLED_ROWS = 200


@dataclass(frozen=True, eq=False)
class Poles:
    """The poles of one predictor: each conjugate pair once, and each real eigenvalue.

    Attributes:
        predictor: The fit that they belong to.
        exponents: log λ, for one row of the series.
        covariance: Of their real and imaginary parts.
        coordinates: The modal coordinates w'x. The real part of one times its shape is the mode's motion.
        dual_coordinates: A signal's products with these rows are the modes' shapes in that signal.
        drives: w'L for whitened innovations, which is how they push each coordinate.
        evidence: The rise in deviance if the pole were left out.
    """

    predictor: Predictor
    exponents: Complex[np.ndarray, " m"]
    covariance: Float[np.ndarray, "m 2 2"]
    coordinates: Complex[np.ndarray, "m time"]
    dual_coordinates: Complex[np.ndarray, "m time"]
    drives: Complex[np.ndarray, "m p"]
    evidence: Float[np.ndarray, " m"]

    @property
    def errors(self) -> Float[np.ndarray, " m"]:
        return rms_errors(self.covariance)


def rms_errors(covariance: Float[np.ndarray, "*m 2 2"]) -> Float[np.ndarray, "*m"]:
    """Return the root mean square of the standard errors of an exponent's real and imaginary parts."""
    return np.sqrt(np.trace(covariance, axis1=-2, axis2=-1) / 2)


def _sandwich_factor(influence: Float[np.ndarray, "2 p time"], white: Float[np.ndarray, "p time"]) -> float:
    """Return how much larger the innovations are where the influence lies than on the whole.

    This is the ratio of a sandwich variance to Fisher's, taken once over time and once over frequency. It is
    1 for innovations that are white and steady, because only what exceeds its own sampling error counts.
    """

    def factor(h: np.ndarray, e: np.ndarray, shifts: tuple[int, ...]) -> float:
        weights = np.sum(np.abs(h) ** 2, axis=(0, 1))
        total = weights.sum() + 1e-300
        sandwiches = [np.sum(np.abs(np.sum(h * np.roll(e, shift, 1), axis=1)) ** 2) for shift in shifts]
        ratio = np.mean(sandwiches) / total / (np.mean(np.abs(e) ** 2) + 1e-300)
        sampling_error = np.sqrt(2 * np.sum((weights / total) ** 2))
        return max(ratio - sampling_error, 1.0)

    over_time = factor(influence, white, (0,))
    # The influence is made of past innovations, so a Fourier bin is paired with its neighbours, not itself.
    over_frequency = factor(np.fft.rfft(influence).conj(), np.fft.rfft(white), (-2, -1, 1, 2))
    return over_time * over_frequency


def _evidence(
    predictor: Predictor,
    left: Complex[np.ndarray, "m n"],
    right: Complex[np.ndarray, "m n"],
    is_pair: Bool[np.ndarray, " m"],
) -> Float[np.ndarray, " m"]:
    """Return the least rise in deviance at which each pole can be cancelled against a zero.

    With W the pole's left eigenvectors and E the zero's states, that adds C·E·(WE)⁻¹·Wx to the innovations.
    """
    rows = predictor.series.length
    whitened = predictor.whitener @ predictor.output_matrix
    output_gram = whitened.T @ whitened
    state_covariance = predictor.states @ predictor.states.T / rows
    by_zero = states_by_zero(predictor.zeros)
    single_states = [states for states in by_zero if len(states) == 1]
    state_pairs = [states for states in by_zero if len(states) == 2]
    state_pairs += [first + second for first, second in combinations(single_states, 2)]

    evidence = np.zeros(len(left))
    for k, (w, v) in enumerate(zip(left, right, strict=True)):
        candidates = np.array(state_pairs if is_pair[k] else single_states)
        size = 2 if is_pair[k] else 1
        if not len(candidates):
            # Without a zero of its kind, all that can be done is to leave the pole's term out of the outputs.
            power = (v @ output_gram @ v.conj()).real * (w @ state_covariance @ w.conj()).real
            evidence[k] = size * rows * np.log1p(size * power)
            continue
        real_left = np.array([w.real, w.imag][:size])
        inverses = np.linalg.pinv(real_left[:, candidates].swapaxes(0, 1), 1e-300)
        coordinate_covariance = real_left @ state_covariance @ real_left.T
        candidate_grams = output_gram[candidates[:, :, None], candidates[:, None]]
        added = candidate_grams @ inverses @ coordinate_covariance @ inverses.swapaxes(1, 2)
        evidence[k] = rows * np.linalg.slogdet(np.eye(size) + added)[1].min()
    return evidence


def _eigenvalue_gradients(
    predictor: Predictor,
    jacobian: Jacobian,
    state_coefficients: Float[np.ndarray, "parameters n"],
    left: Complex[np.ndarray, "m n"],
    right: Complex[np.ndarray, "m n"],
    drives: Complex[np.ndarray, "m p"],
) -> Complex[np.ndarray, "m parameters"]:
    """Return the derivatives of each eigenvalue in the gains and zeros, with C following them."""
    count = len(predictor.zeros)
    pairs = np.flatnonzero(predictor.zeros.imag)
    gradients = np.zeros((len(left), *jacobian.shape), complex)

    # w'·δL·C·v
    shapes = right @ predictor.output_matrix.T
    gradients[:, :, : predictor.series.output_count] = left[:, :, None] * shapes[:, None]

    # w'·δF·v, where a complex zero a + ib is the block [[a, −b], [b, a]] of F.
    by_zero = left * right
    by_zero[:, pairs] += by_zero[:, count:]
    by_zero[:, count:] = left[:, count:] * right[:, pairs] - left[:, pairs] * right[:, count:]
    gradients[:, :, -1] = by_zero

    # w'·L·δC·v
    gradients = gradients.reshape(len(left), -1)
    for gradient, v, drive in zip(gradients, right, drives, strict=True):
        gradient -= jacobian.transpose_times(np.outer(state_coefficients @ v, drive))
    return gradients


def poles_of(predictor: Predictor) -> Poles:
    """Return the poles of a predictor that is at or near the minimum of its cost."""
    rows = predictor.series.length
    eigenvalues, vectors = np.linalg.eig(predictor.transition)
    kept = eigenvalues.imag >= 0
    eigenvalues = eigenvalues[kept].astype(complex)
    eigenvalues[eigenvalues == 0] = 1e-300
    right = vectors.T[kept].astype(complex)
    left = np.linalg.pinv(vectors)[kept].astype(complex)
    drives = left @ predictor.kalman_gain @ predictor.innovation_root
    dual_coordinates = right @ predictor.dual_states

    jacobian, state_coefficients = predictor.jacobian()
    gradients = _eigenvalue_gradients(predictor, jacobian, state_coefficients, left, right, drives)
    gradients /= eigenvalues[:, None]  # δ log λ = δλ / λ
    real_gradients = np.stack([gradients.real, gradients.imag], axis=1)
    information = predictor.normal_equations(jacobian)[0]
    solved = solve_regularized(information, real_gradients.reshape(2 * len(eigenvalues), -1).T)
    solved = solved.T.reshape(real_gradients.shape)
    covariance = solved @ real_gradients.swapaxes(1, 2)

    sample = slice(None, None, max(rows // _SAMPLED_ROWS, 1))
    sampled_signals = jacobian.signals[:, sample].copy()
    for k, eigenvalue in enumerate(eigenvalues):
        # The influence function has a part through C's own error, and one through the gains and zeros.
        through_outputs = np.outer(drives[k] / eigenvalue, dual_coordinates[k])
        through_outputs = np.array([through_outputs.real, through_outputs.imag])
        covariance[k] += through_outputs.reshape(2, -1) @ through_outputs.reshape(2, -1).T

        weights = np.array([jacobian.signal_weights(step) for step in solved[k]])
        sampled = np.hstack(through_outputs[:, :, sample] + weights @ sampled_signals)
        directions = np.linalg.eigh(sampled @ sampled.T)[1][:, -_CHECKED_DIRECTIONS:].T
        through_gains = (np.vstack(directions @ weights) @ jacobian.signals).reshape(2, len(directions), -1)
        influence = directions @ through_outputs + through_gains
        covariance[k] *= _sandwich_factor(influence, directions @ predictor.white_innovations)
    covariance *= rows / predictor.degrees_of_freedom

    is_pair = eigenvalues.imag != 0
    return Poles(
        predictor=predictor,
        exponents=np.log(eigenvalues),
        covariance=covariance,
        coordinates=left @ predictor.states,
        dual_coordinates=(1 + is_pair)[:, None] * dual_coordinates,
        drives=drives,
        evidence=_evidence(predictor, left, right, is_pair),
    )
