"""Least squares on sums of exponentials, by variable projection (also known as optimized DMD).

    Y = offsets + Φ(poles)·A + noise

Each segment Y of the record is rows × channels. For given poles the amplitudes A follow by linear least
squares, so only the poles are searched, by the Levenberg–Marquardt method.

The columns of Φ, the rows of A and the real parameters θ share one layout: first the real part of every pole,
then the imaginary part of every pair. A negative real eigenvalue is held as a pair whose imaginary part is
fixed at π, and whose second column is zero.
"""

import math
from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property

import numpy as np
from jaxtyping import Bool, Complex, Float, Int

TINY = 1e-300
"""Keeps a denominator away from zero, without moving any value that matters."""

INFORMATION_RIDGE = 1e-13
"""Added to an information matrix of unit diagonal. It is a few hundred times the rounding error."""

_BASIS_RIDGE = 1e-10  # on unit columns: it keeps coincident poles finite and is far below any noise
_MOST_GROWTH = 30.0  # e-foldings over a segment; more would leave the first rows no digits
_FASTEST_DECAY = -2.0  # e-foldings a row; anything faster fits one outlier
_EDGE = 1e-3  # radians over a segment by which a pair stays clear of 0 and π, where its sine would vanish
_CONVERGED = 1e-3  # a squared step in standard errors: the search stops within 0.03 of one

# The damping of Levenberg–Marquardt, on an information matrix of unit diagonal. It starts near Gauss–Newton,
# since the DMD's poles are close, and gives up once a step would be 10,000 times shorter than that one.
_FIRST_DAMPING = 1e-6
_DAMPING_AFTER_FAILURE = 1e-9
_MOST_DAMPING = 1e4
_DAMPING_RISE = 30
_DAMPING_FALL = 10


def pole_of_column(poles: np.ndarray) -> Int[np.ndarray, " columns"]:
    """Return the index of the pole to which each column of Φ belongs."""
    return np.concatenate([np.arange(len(poles)), np.flatnonzero(poles.imag)])


def damped_waves(poles: np.ndarray, rows: int) -> Float[np.ndarray, "rows columns"]:
    """Return Φ: the real and imaginary parts of exp(pole·t), before the columns are centred."""
    # exp(s·(a + b)) comes from two short tables, because a complex exponential costs twenty products.
    size = math.isqrt(rows) + 1
    steps = np.arange(size)[:, None] * poles
    exponentials = (np.exp(size * steps)[:, None] * np.exp(steps)).reshape(size**2, len(poles))[:rows]
    exponentials.imag[:, poles.imag == np.pi] = 0
    return np.hstack([exponentials.real, exponentials.imag[:, poles.imag != 0]])


def centred(matrix: np.ndarray) -> np.ndarray:
    """Return the matrix less the mean of each column."""
    return matrix - matrix.mean(axis=0)


def _fixed_columns(poles: np.ndarray) -> np.ndarray:
    """Return the positions of the imaginary parts that are fixed at π."""
    return len(poles) + np.flatnonzero(poles.imag[poles.imag != 0] == np.pi)


class SegmentFit:
    """The linear part of the fit on one centred segment. Missing rows are zero in all that is derived.

    Attributes:
        poles: The poles, which all segments share.
        values: The segment, with NaN in missing rows.
        missing: The indices of those rows.
        waves: Φ before centring.
        basis: Φ with centred columns, which takes care of the offsets.
        orthonormal: Q, an orthonormal basis of the same space.
        inverse_factor: R⁻¹, for which (Φ'Φ)⁻¹ = R⁻¹·R⁻¹'.
        amplitudes: A, columns × channels.
        residual: The segment less its fit.
    """

    def __init__(self, poles: np.ndarray, values: np.ndarray) -> None:
        self.poles = poles
        self.values = values
        self.missing = np.flatnonzero(np.isnan(values[:, 0]))
        self.waves = damped_waves(poles, len(values))
        self.basis = self.centred(self.waves)
        if len(self.missing):
            values = values.copy()
            values[self.missing] = 0

        norms = np.maximum(np.linalg.norm(self.basis, axis=0), 1e-100)
        norms[_fixed_columns(poles)] = 1e30  # these columns are zero, and their amplitudes must stay so
        q, r = np.linalg.qr(np.vstack([self.basis / norms, _BASIS_RIDGE * np.eye(len(norms))]))
        self.orthonormal = q[: len(values)]
        self.inverse_factor = np.linalg.inv(r) / norms[:, None]

        coordinates = self.orthonormal.T @ values
        self.amplitudes = self.inverse_factor @ coordinates
        fitted = self.orthonormal @ coordinates
        self.residual = np.subtract(values, fitted, out=fitted)

    @property
    def row_count(self) -> int:
        """The number of rows that are not missing."""
        return len(self.values) - len(self.missing)

    def centred(self, matrix: np.ndarray) -> np.ndarray:
        """Return the matrix less each column's mean over the rows present, and zero in the others."""
        if not len(self.missing):
            return centred(matrix)
        matrix = matrix - np.delete(matrix, self.missing, axis=0).mean(axis=0)
        matrix[self.missing] = 0
        return matrix

    def outside_basis(self, matrix: np.ndarray) -> np.ndarray:
        """Return the part of each column that no choice of amplitudes can imitate."""
        return matrix - self.orthonormal @ (self.orthonormal.T @ matrix)

    @cached_property
    def derivatives(self) -> np.ndarray:
        """D = t·Φ. The derivative of the fitted values in the parameter θ_j is D·B_j."""
        return self.centred(np.arange(len(self.values))[:, None] * self.waves)

    @cached_property
    def derivative_weights(self) -> np.ndarray:
        """B, parameter × column × channel: the amplitudes, arranged so that D·B_j is that derivative."""
        amplitudes = self.amplitudes
        pole = pole_of_column(self.poles)
        sines = np.arange(len(self.poles), len(pole))
        cosines = pole[sines]
        weights = np.zeros((len(pole), *amplitudes.shape))
        # A change of the real part scales a pole's own columns; one of the imaginary part swaps them.
        weights[pole, np.arange(len(pole))] = amplitudes
        weights[sines, cosines] = amplitudes[sines]
        weights[sines, sines] = -amplitudes[cosines]
        return weights

    @cached_property
    def projected_derivatives(self) -> np.ndarray:
        """The part of D outside the basis, from which Kaufman's Jacobian is built."""
        return self.outside_basis(self.derivatives)

    @cached_property
    def derivative_gram(self) -> np.ndarray:
        """The Gram matrix of `projected_derivatives`."""
        return self.projected_derivatives.T @ self.projected_derivatives

    @cached_property
    def phasors(self) -> np.ndarray:
        """Poles × channels: a pole's term is Re(phasor · exp(pole·t))."""
        count = len(self.poles)
        phasors = self.amplitudes[:count].astype(complex)
        phasors[self.poles.imag != 0] -= 1j * self.amplitudes[count:]
        return phasors

    def gram_within_poles(self, right: np.ndarray | None = None) -> np.ndarray:
        """Return Φ'Φ, or Φ'·right, with the products between different poles set to zero."""
        pole = pole_of_column(self.poles)
        return (self.basis.T @ (self.basis if right is None else right)) * (pole == pole[:, None])

    def sum_of_terms(self, chosen: Bool[np.ndarray, " poles"]) -> np.ndarray:
        """Return the part of the fitted values that comes from the chosen poles."""
        columns = chosen[pole_of_column(self.poles)]
        return self.basis[:, columns] @ self.amplitudes[columns]


@dataclass(frozen=True, eq=False)
class ExponentialFit:
    """Poles, and the best amplitudes for them on centred segments whose noise is white with variance 1.

    Attributes:
        poles: One exponent for each real eigenvalue and each conjugate pair, per row.
        segment_fits: The linear part of the fit on each segment.
        rss: The residual sum of squares over all segments and channels.
    """

    poles: np.ndarray
    segment_fits: tuple[SegmentFit, ...]
    rss: float

    @property
    def segments(self) -> list[np.ndarray]:
        return [segment.values for segment in self.segment_fits]

    @property
    def residuals(self) -> list[np.ndarray]:
        return [segment.residual for segment in self.segment_fits]

    @property
    def is_pair(self) -> np.ndarray:
        """Whether each pole stands for a conjugate pair."""
        return self.poles.imag != 0

    @property
    def rank(self) -> int:
        """The number of columns of Φ, which is also the number of parameters."""
        return len(self.poles) + int(np.count_nonzero(self.poles.imag))

    @property
    def cycles(self) -> np.ndarray:
        """Each pole's cycles over the longest segment, which is its frequency in Fourier bins."""
        return self.poles.imag * self.longest / (2 * np.pi)

    @property
    def longest(self) -> int:
        """The number of rows in the longest segment."""
        return max(len(segment.values) for segment in self.segment_fits)

    @property
    def channel_count(self) -> int:
        return self.segment_fits[0].values.shape[1]

    @property
    def degrees_of_freedom(self) -> float:
        """The residual's degrees of freedom on each channel."""
        rows = sum(max(segment.row_count - self.rank - 1, 0) for segment in self.segment_fits)
        return max(rows - self.rank / self.channel_count, 1.0)

    def information(self) -> np.ndarray:
        """Return the Fisher information J'J of θ, with the amplitudes and offsets eliminated."""
        total = np.zeros((self.rank, self.rank))
        for segment in self.segment_fits:
            weights = segment.derivative_weights
            total += np.tensordot(weights, segment.derivative_gram @ weights, axes=((1, 2), (1, 2)))
        fixed = _fixed_columns(self.poles)
        total[fixed, fixed] = 1e60  # a parameter that is fixed is known exactly
        return total

    def covariance(self) -> np.ndarray:
        """Return the covariance of θ, to first order."""
        return invert_information(self.information())

    def errors(self) -> np.ndarray:
        """Return each pole's standard error, as the root mean square over its real and imaginary parts."""
        return np.sqrt(np.bincount(pole_of_column(self.poles), np.diag(self.covariance())) / 2)

    def energies(self) -> np.ndarray:
        """Return the sum of squares of each pole's term, as segments × poles."""
        pole = pole_of_column(self.poles)
        by_column = (
            np.sum(segment.amplitudes * (segment.gram_within_poles() @ segment.amplitudes), axis=1)
            for segment in self.segment_fits
        )
        return np.array([np.bincount(pole, energy, len(self.poles)) for energy in by_column])


def _within_range(poles: np.ndarray, rows: int) -> Complex[np.ndarray, " poles"]:
    """Return the poles folded to frequencies from 0 to π, and limited to rates that these rows can show."""
    edge = _EDGE / rows
    folded = np.abs(np.angle(np.exp(1j * poles.imag))).clip(edge, np.pi - edge)
    angle = np.where(poles.imag != 0, folded, 0)
    angle[poles.imag == np.pi] = np.pi
    rate = poles.real.clip(_FASTEST_DECAY, _MOST_GROWTH / rows)
    # A real pole at 0 is the offset. Just beside 0 it is a ramp, which is what the search is after.
    ramp = edge / 100
    rate = np.where((angle == 0) & (np.abs(rate) < ramp), ramp, rate)
    return rate + 1j * angle


def fit_amplitudes(poles: np.ndarray, segments: Sequence[np.ndarray]) -> ExponentialFit:
    """Return the least-squares fit with these poles, once they are brought into range."""
    poles = _within_range(poles, max(map(len, segments)))
    segment_fits = tuple(SegmentFit(poles, values) for values in segments)
    rss = sum(float(np.vdot(segment.residual, segment.residual)) for segment in segment_fits)
    return ExponentialFit(poles, segment_fits, rss)


def invert_information(information: np.ndarray, damping: float = INFORMATION_RIDGE) -> np.ndarray:
    """Return the inverse of an information matrix. What it cannot determine gets a huge variance."""
    scale = np.sqrt(np.maximum(np.diag(information), TINY))
    values, vectors = np.linalg.eigh(information / scale / scale[:, None])
    vectors = vectors / scale[:, None]
    return (vectors / (np.maximum(values, 0) + damping)) @ vectors.T


def _moved(fit: ExponentialFit, step: np.ndarray) -> ExponentialFit | None:
    """Return the fit after a step in θ, or None unless the step is finite and lowers the sum of squares."""
    if not np.isfinite(step).all():
        return None
    count = len(fit.poles)
    poles = fit.poles + step[:count]
    poles[fit.is_pair] += 1j * step[count:]
    trial = fit_amplitudes(poles, fit.segments)
    return trial if trial.rss < fit.rss else None


def levenberg_marquardt(fit: ExponentialFit, steps: int = 40) -> ExponentialFit:
    """Return the fit after at most `steps` steps on the poles, each δθ = (J'J + damping·diag)⁻¹·J'r."""
    damping = _FIRST_DAMPING
    for _ in range(steps if len(fit.poles) else 0):
        information = fit.information()
        gradient = sum(
            np.tensordot(segment.derivative_weights, segment.projected_derivatives.T @ segment.residual)
            for segment in fit.segment_fits
        )
        predicted_gain = gradient @ invert_information(information) @ gradient
        noise_variance = fit.rss / (fit.degrees_of_freedom * fit.channel_count)
        if predicted_gain < _CONVERGED * noise_variance:
            break
        while (better := _moved(fit, invert_information(information, damping) @ gradient)) is None:
            damping = max(damping * _DAMPING_RISE, _DAMPING_AFTER_FAILURE)
            if damping > _MOST_DAMPING:
                return fit
        fit = better
        damping = max(damping / _DAMPING_FALL, INFORMATION_RIDGE)
    return fit
