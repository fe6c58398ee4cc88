"""The innovations model, fitted by Gauss–Newton on its prediction errors.

    x[t+1] = A x[t] + L ε[t] + B u[t]        y[t] = C x[t] + ε[t] + trends + D u[t]

ε is white with covariance Σ, and each stretch starts from a free state. L = 0 is a ringdown under white
noise. The fit works on the predictor x[t+1] = F x[t] + L y[t] + …, with F = A − LC kept diagonal:

    z_i[t] = zeros_i · z_i[t−1] + gains_i · sources[t]        prediction = C · (Re z, Im z)

So every derivative of the prediction is a column of C times one filtered signal, and the information is an
elementwise product of two small Gram matrices. C is linear and is projected out. The cost is

    rows · log det Σ − Σ_states log(1 − |zero|²)

The second term is what integrating over the first state adds. Without it, short records put zeros on the
unit circle, which is to say that they deny any random force, and their intervals come out too narrow.
"""

from dataclasses import dataclass
from functools import cached_property

import numpy as np
from jaxtyping import Complex, Float
from scipy import linalg

from .series import Series, without
from .slopes import Slopes, blocks, complex_rows, filtered, real_rows, responses

_RIDGE = 1e-11  # on an information matrix with unit diagonal, whose null space is the states' scales
_EDGE = 1 - 1e-6


def exponents_of(transition: Float[np.ndarray, "n n"]) -> Complex[np.ndarray, " m"]:
    """log λ, with each pair once."""
    values = np.linalg.eigvals(transition).astype(complex)
    return np.log(values[values.imag >= 0] + 1e-300)


def solve(information: np.ndarray, right: np.ndarray, damping: float = _RIDGE) -> np.ndarray:
    """information⁻¹·right. What the information cannot determine comes out huge, never as an error."""
    diagonal = np.diag(information)
    scale = np.sqrt(np.maximum(diagonal, 1e-14 * diagonal.max(initial=0) + 1e-300))
    balanced = information / scale / scale[:, None]
    while True:
        np.fill_diagonal(balanced, 1 + damping)
        try:
            factor = linalg.cho_factor(balanced, check_finite=False)
        except linalg.LinAlgError:
            damping *= 100
        else:
            return (linalg.cho_solve(factor, (right.T / scale).T, check_finite=False).T / scale).T


@dataclass(frozen=True, eq=False)
class Predictor:
    """Zeros and gains, with the best C for them. A conjugate pair is kept as one of its members."""

    series: Series
    zeros: Complex[np.ndarray, " terms"]
    gains: Complex[np.ndarray, "terms k"]

    @property
    def order(self) -> int:
        return len(self.zeros) + int(np.count_nonzero(self.zeros.imag))

    @cached_property
    def terms(self) -> Complex[np.ndarray, "terms time"]:
        """z."""
        drives = complex_rows(self.zeros, real_rows(self.zeros, self.gains) @ self.series.sources)
        for drive, zero in zip(drives, self.zeros, strict=True):
            drive[:] = filtered(zero, drive)
        return drives

    @cached_property
    def states(self) -> Float[np.ndarray, "n time"]:
        """x, less its trends."""
        return without(real_rows(self.zeros, self.terms), self.series.known)

    @cached_property
    def duals(self) -> Float[np.ndarray, "n time"]:
        """(XX')⁻¹X: a signal's products with these are its coefficients on the states."""
        return solve(self.states @ self.states.T, np.eye(self.order), 1e-14) @ self.states

    @cached_property
    def outputs(self) -> Float[np.ndarray, "p n"]:
        """C."""
        return self.series.outputs @ self.duals.T

    @cached_property
    def errors(self) -> Float[np.ndarray, "p time"]:
        """ε."""
        return without(self.series.outputs, self.series.known) - self.outputs @ self.states

    @property
    def parameters(self) -> int:
        return self.order * (self.series.width + len(self.series.sources))

    @property
    def freedom(self) -> float:
        """The degrees of freedom of each output's errors."""
        series = self.series
        return max(series.length - len(series.known) - self.parameters / series.width, 1.0)

    @cached_property
    def root(self) -> Float[np.ndarray, "p p"]:
        """The Cholesky factor of Σ."""
        covariance = self.errors @ self.errors.T / self.series.length
        return np.linalg.cholesky(covariance + 1e-14 * np.trace(covariance) * np.eye(len(covariance)))

    @cached_property
    def whitener(self) -> Float[np.ndarray, "p p"]:
        return np.linalg.inv(self.root)

    @cached_property
    def deviance(self) -> float:
        return float(2 * self.series.length * np.log(np.diag(self.root)).sum())

    @property
    def cost(self) -> float:
        return self.deviance - float(self._barrier @ np.log1p(-(np.abs(self.zeros) ** 2)))

    @property
    def _barrier(self) -> Float[np.ndarray, " terms"]:
        return 1.0 + (self.zeros.imag != 0)

    @cached_property
    def transition(self) -> Float[np.ndarray, "n n"]:
        """A = F + LC."""
        own = real_rows(self.zeros, self.zeros[:, None] * complex_rows(self.zeros, np.eye(self.order)))
        return own + self.feedback @ self.outputs

    @property
    def feedback(self) -> Float[np.ndarray, "n p"]:
        """L."""
        return real_rows(self.zeros, self.gains[:, : self.series.width])

    def losses(self) -> Float[np.ndarray, " terms"]:
        """For each state of each term, the rise in deviance if the term were dropped and C followed."""
        seen, inverse = self.whitener @ self.outputs, self.duals @ self.duals.T
        found = []
        for own in blocks(self.zeros):
            lost = solve(inverse[np.ix_(own, own)], seen[:, own].T @ seen[:, own]) / self.series.length
            found.append(self.series.length * np.linalg.slogdet(np.eye(len(own)) + lost)[1] / len(own))
        return np.array(found)

    def without(self, term: int) -> "Predictor":
        return Predictor(self.series, np.delete(self.zeros, term), np.delete(self.gains, term, axis=0))

    def slopes(self) -> tuple[Slopes, Float[np.ndarray, "parameters n"]]:
        """J in the gains and the zeros once C has followed, and each signal's coefficients on the states."""
        signals = responses(self.zeros, self.series.sources, self.terms)
        flat, known = signals.reshape(-1, self.series.length), self.series.known
        drag = flat @ np.vstack([self.duals, known]).T
        flat -= drag @ np.vstack([self.states, known])
        return Slopes(self.zeros, self.whitener @ self.outputs, signals), drag[:, : self.order]

    def normal_equations(self, slopes: Slopes) -> tuple[np.ndarray, np.ndarray]:
        """Half the cost's Gauss–Newton Hessian, and minus half its gradient."""
        information = slopes.information()
        gradient = slopes.gather(slopes.signals @ (self.whitener @ self.errors).T)
        places = (np.arange(self.order) + 1) * slopes.shape[1] - 1
        room = 1 - np.abs(self.zeros) ** 2
        owner = np.concatenate([np.arange(len(room)), np.flatnonzero(self.zeros.imag)])
        outward, weight = real_rows(self.zeros, self.zeros / room), self._barrier[owner]
        gradient[places] -= weight * outward
        bend = np.diag(1 / room[owner]) + 2 * np.outer(outward, outward) * (owner == owner[:, None])
        information[np.ix_(places, places)] += weight * bend
        return information, gradient

    def moved(self, step: Float[np.ndarray, " parameters"]) -> "Predictor":
        change = complex_rows(self.zeros, step.reshape(self.order, -1))
        zeros = self.zeros + change[:, -1]
        # A zero may go nine tenths of its way to the unit circle.
        most = np.minimum(0.9 + 0.1 * np.abs(self.zeros), _EDGE)
        zeros *= np.minimum(1, most / np.maximum(np.abs(zeros), 1e-300))
        return Predictor(self.series, zeros, self.gains + change[:, :-1])


def predictor(
    series: Series,
    closed: Float[np.ndarray, "n n"],
    gains: Float[np.ndarray, "n seen"],
    outputs: Float[np.ndarray, "p n"],
    whitener: Float[np.ndarray, "p p"],
) -> Predictor:
    """The predictor with F = `closed`, and the first states that suit it best."""
    values, vectors = np.linalg.eig(closed)
    kept, count = values.imag >= 0, len(series.starts)
    zeros = values[kept].astype(complex)
    size = np.maximum(np.abs(zeros), 1e-300)
    zeros *= np.minimum(np.minimum(size, 1 / size), 1 - 1 / series.length) / size
    modal = (np.linalg.pinv(vectors) @ gains)[kept].astype(complex)
    modal[zeros.imag == 0] = modal[zeros.imag == 0].real
    seen = (whitener @ outputs @ vectors)[:, kept] * (1 + (zeros.imag != 0))
    seen = real_rows(zeros, seen.conj().T).T
    at_rest = Predictor(series, zeros, np.hstack([modal, np.zeros((len(zeros), count))]))
    errors = without(whitener @ series.outputs, series.known) - seen @ at_rest.states
    signals = responses(zeros, series.sources[-count:])
    slopes = Slopes(zeros, seen, without(signals, series.known))
    first = solve(slopes.information(), slopes.gather(slopes.signals @ errors.T))
    return Predictor(series, zeros, np.hstack([modal, complex_rows(zeros, first.reshape(-1, count))]))


def polish(fit: Predictor, steps: int) -> Predictor:
    """Levenberg–Marquardt, until a step gains a small part of what one parameter of noise would."""
    damping = 1e-5
    for _ in range(steps if fit.order else 0):
        information, gradient = fit.normal_equations(fit.slopes()[0])
        while (trial := fit.moved(solve(information, gradient, damping))).cost >= fit.cost:
            if (damping := damping * 10) > 10:
                return fit
        gain, fit, damping = fit.cost - trial.cost, trial, max(damping / 10, _RIDGE)
        if gain < 0.3 + 5e-3 * fit.parameters:
            break
    return fit
