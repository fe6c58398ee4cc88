"""The poles of a fitted predictor, with their covariance to first order.

An eigenvalue of A = F + LC with right and left vectors v and w moves by w'(δF + δL·C + L·δC)v. C follows the
other parameters, as a regression does, and has an error of its own that is independent of theirs. The sum
is Σ_t h[t]·ε[t] for a series h, the pole's influence, and its variance is Σ_t |h[t]|².
"""

from dataclasses import dataclass
from itertools import combinations

import numpy as np
from jaxtyping import Complex, Float

from .innovations import Predictor, solve
from .slopes import blocks

_DIRECTIONS = 2


@dataclass(frozen=True, eq=False)
class Poles:
    """Each pair once, and each real eigenvalue.

    Attributes:
        exponents: log λ, for each row of the series.
        covariance: Of their real and imaginary parts.
        coordinates: w'x, whose real part times a shape is the term in the outputs.
        duals: A signal's products with these are its shape.
        pushes: w'L in units of the whitened ε.
        evidence: The rise in deviance if the pole were left out.
    """

    fit: Predictor
    exponents: Complex[np.ndarray, " m"]
    covariance: Float[np.ndarray, "m 2 2"]
    coordinates: Complex[np.ndarray, "m time"]
    duals: Complex[np.ndarray, "m time"]
    pushes: Complex[np.ndarray, "m p"]
    evidence: Float[np.ndarray, " m"]

    @property
    def errors(self) -> Float[np.ndarray, " m"]:
        """The root mean square of the standard errors of the two parts."""
        return np.sqrt(np.trace(self.covariance, axis1=1, axis2=2) / 2)


def _excess(influence: Float[np.ndarray, "2 p time"], white: Float[np.ndarray, "p time"]) -> float:
    """How much larger the errors are where the influence lies, in time or in frequency, than on the whole.

    It is 1 for errors that are white and steady, and only what exceeds its own sampling error counts.
    """
    factor = 1.0
    # The influence is made of past errors, so a Fourier bin is paired with its neighbours, not with itself.
    for transform, shifts in ((np.asarray, [0]), (np.fft.rfft, [-2, -1, 1, 2])):
        h, e = transform(influence).conj(), transform(white)
        weights = np.sum(np.abs(h) ** 2, axis=(0, 1))
        total = weights.sum() + 1e-300
        met = np.mean([np.sum(np.abs(np.sum(h * np.roll(e, k, 1), axis=1)) ** 2) for k in shifts])
        ratio = met / total / np.mean(np.abs(e) ** 2)
        factor *= max(ratio - np.sqrt(2 * np.sum((weights / total) ** 2)), 1.0)
    return factor


def _evidence(
    fit: Predictor, left: Complex[np.ndarray, "m n"], right: Complex[np.ndarray, "m n"], paired: np.ndarray
) -> Float[np.ndarray, " m"]:
    """The least rise in deviance at which each pole can be cancelled against a zero.

    With W the pole's left vectors and E the zero's states, that adds C·E·(WE)⁻¹·Wx to the errors.
    """
    seen, rows = fit.whitener @ fit.outputs, fit.series.length
    seen, gram, terms = seen.T @ seen, fit.states @ fit.states.T / rows, blocks(fit.zeros)
    single = [own for own in terms if len(own) == 1]
    double = [own for own in terms if len(own) == 2] + [a + b for a, b in combinations(single, 2)]
    # Without a zero of its kind, all that can be done is to leave the pole's term out of the outputs.
    found = (
        rows
        * np.log1p(
            np.einsum("mi,ij,mj->m", right, seen, right.conj()).real
            * np.einsum("mi,ij,mj->m", left, gram, left.conj()).real
            * (1 + paired)
        )
        * (1 + paired)
    )
    for k, w in enumerate(left):
        both = np.array([w.real, w.imag][: 1 + int(paired[k])])
        if len(choices := np.array(double if paired[k] else single)):
            undo = np.linalg.pinv(both[:, choices].swapaxes(0, 1), 1e-300)
            added = (
                seen[choices[:, :, None], choices[:, None]]
                @ undo
                @ (both @ gram @ both.T)
                @ undo.swapaxes(1, 2)
            )
            found[k] = rows * np.linalg.slogdet(np.eye(len(both)) + added)[1].min()
    return found


def poles(fit: Predictor) -> Poles:
    values, right = np.linalg.eig(fit.transition)
    left, kept = np.linalg.pinv(right), values.imag >= 0
    values = values[kept].astype(complex)
    values[values == 0] = 1e-300
    right, left = right.T[kept].astype(complex), left[kept].astype(complex)
    slopes, drag = fit.slopes()
    white, pushes = fit.whitener @ fit.errors, left @ fit.feedback @ fit.root
    count, pairs = len(fit.zeros), np.flatnonzero(fit.zeros.imag)
    gradients = np.zeros((len(values), *slopes.shape), complex)
    gradients[:, :, : fit.series.width] = left[:, :, None] * (right @ fit.outputs.T)[:, None]
    along = left * right
    along[:, pairs] += along[:, count:]
    along[:, count:] = left[:, count:] * right[:, pairs] - left[:, pairs] * right[:, count:]
    gradients[:, :, -1] = along
    flat = gradients.reshape(len(values), -1)
    for row, v, push in zip(flat, right, pushes, strict=True):
        row -= slopes.gather(np.outer(drag @ v, push))
    flat /= values[:, None]
    flat = np.stack([flat.real, flat.imag], axis=1)
    steps = solve(fit.normal_equations(slopes)[0], flat.reshape(2 * len(values), -1).T).T.reshape(flat.shape)
    duals, coordinates = right @ fit.duals, left @ fit.states
    covariance, excess = steps @ flat.swapaxes(1, 2), np.ones(len(values))
    sample = slice(None, None, max(fit.series.length // 200, 1))
    sampled = slopes.signals[:, sample].copy()
    for k, value in enumerate(values):
        own = np.outer(pushes[k] / value, duals[k])
        own = np.array([own.real, own.imag])
        covariance[k] += own.reshape(2, -1) @ own.reshape(2, -1).T
        weights = np.array([slopes.weights(step) for step in steps[k]])
        # A pole leans on few directions of the errors, which a sample of its influence finds.
        rough = np.hstack(own[:, :, sample] + weights @ sampled)
        leading = np.linalg.eigh(rough @ rough.T)[1][:, -_DIRECTIONS:].T
        moved = (np.vstack(leading @ weights) @ slopes.signals).reshape(2, len(leading), -1)
        excess[k] = _excess(leading @ own + moved, leading @ white)
    covariance *= excess[:, None, None] * fit.series.length / fit.freedom
    evidence, doubled = _evidence(fit, left, right, values.imag != 0), (1 + (values.imag != 0))[:, None]
    return Poles(fit, np.log(values), covariance, coordinates, doubled * duals, pushes, evidence)
