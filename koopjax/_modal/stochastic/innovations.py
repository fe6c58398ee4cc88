"""The innovations model, fitted by Levenberg–Marquardt on its prediction errors.

    x[t+1] = A x[t] + L ε[t] + B u[t]        y[t] = C x[t] + ε[t] + trends + D u[t]

The innovations ε are white with covariance Σ, and each stretch starts from a free state. L = 0 is a ringdown
under white noise. The fit works on the predictor x[t+1] = F x[t] + L y[t] + …, with F = A − LC kept diagonal.
The eigenvalues of F are the zeros of the model, and each has one complex state:

    z_i[t] = zeros_i · z_i[t−1] + gains_i · sources[t]        prediction = C · (Re z, Im z)

So every derivative of the prediction is a column of C times one filtered signal, and the Fisher information
is an elementwise product of two small Gram matrices. C enters linearly and is eliminated (variable
projection). The cost is

    rows · log det Σ − Σ_states log(1 − |zero|²)

The second term is what integrating over the initial state adds. Without it, short records put zeros on the
unit circle, which denies any random force, and their intervals come out too narrow.

A conjugate pair is kept as one of its members. Real arrays over the states have the real part of every z_i
first, and then the imaginary part of every z_i whose zero is complex.
"""

from dataclasses import dataclass
from functools import cached_property

import numpy as np
from jaxtyping import Complex, Float, Inexact
from scipy.linalg import lapack

from .series import Series, project_out

# Added to a matrix with unit diagonal. The information needs it, as the scales of the states are free.
_RIDGE = 1e-11
_MAX_RIDGE_RAISES = 12  # Each is by a factor of 100, so the last ridge dwarfs any matrix with unit diagonal.

_MAX_ZERO_RADIUS = 1 - 1e-6  # The predictor must stay stable.
_MAX_APPROACH = 0.9  # In one step a zero may go this share of its way to the unit circle.

# The Levenberg–Marquardt parameter starts small because the subspace start is close. At the upper value a
# step is a short one along the gradient, and if that fails too the fit is at its minimum.
_INITIAL_RIDGE = 1e-5
_MAX_STEP_RIDGE = 10.0

# The search stops once a step lowers the cost by less than this. One parameter fitted to noise lowers it by
# 1 on average, so what is left to gain moves no estimate by much of its standard error.
_MIN_GAIN = 0.3
_MIN_GAIN_PER_PARAMETER = 5e-3


def exponents_of(transition: Float[np.ndarray, "n n"]) -> Complex[np.ndarray, " m"]:
    """Return log λ for the eigenvalues λ of a matrix, with each conjugate pair once."""
    eigenvalues = np.linalg.eigvals(transition).astype(complex)
    return np.log(eigenvalues[eigenvalues.imag >= 0] + 1e-300)


def solve_regularized(
    gram: Float[np.ndarray, "n n"], right: Float[np.ndarray, "n *k"], ridge: float = _RIDGE
) -> Float[np.ndarray, "n *k"]:
    """Return gram⁻¹·right, with `ridge` added once the matrix is scaled to a unit diagonal.

    What the matrix cannot determine comes out huge, never as an error. A matrix that is not finite gives NaN.
    """
    if not right.size:
        return np.zeros(right.shape)
    diagonal = np.diag(gram)
    scale = np.sqrt(np.maximum(diagonal, 1e-14 * diagonal.max(initial=0) + 1e-300))
    balanced = gram / scale / scale[:, None]
    scaled_right = right.reshape(len(gram), -1) / scale[:, None]
    for _ in range(_MAX_RIDGE_RAISES):
        np.fill_diagonal(balanced, 1 + ridge)
        # LAPACK is called directly, as SciPy's wrappers cost more than these small systems do.
        _, solution, status = lapack.dposv(balanced, scaled_right)
        if status == 0:
            return (solution / scale[:, None]).reshape(right.shape)
        ridge *= 100
    return np.full(right.shape, np.nan)


def to_real_rows(
    zeros: Complex[np.ndarray, " terms"], rows: Inexact[np.ndarray, "terms *k"]
) -> Float[np.ndarray, "n *k"]:
    """Return complex rows, one for each zero, in the real layout of the states."""
    return np.concatenate([rows.real, rows.imag[zeros.imag != 0]])


def to_complex_rows(
    zeros: Complex[np.ndarray, " terms"], rows: Float[np.ndarray, "n *k"]
) -> Complex[np.ndarray, "terms *k"]:
    """Undo `to_real_rows`."""
    joined = rows[: len(zeros)].astype(complex)
    joined[zeros.imag != 0] += 1j * rows[len(zeros) :]
    return joined


def states_by_zero(zeros: Complex[np.ndarray, " terms"]) -> list[list[int]]:
    """Return the indices of the one or two real states that belong to each zero."""
    imaginary_parts = len(zeros) - 1 + np.cumsum(zeros.imag != 0)
    return [[i, int(imaginary_parts[i])] if zero.imag else [i] for i, zero in enumerate(zeros)]


def _all_pole_filter(
    denominator: list[complex], drive: Inexact[np.ndarray, "*k time"]
) -> Inexact[np.ndarray, "*k time"]:
    # This import is slow, and a ringdown's review needs this module without ever filtering.
    from scipy import signal

    return signal.lfilter([1.0], denominator, drive)


def _first_order_filter(
    zero: complex, drive: Inexact[np.ndarray, "*k time"]
) -> Inexact[np.ndarray, "*k time"]:
    """Return z with z[t] = zero · z[t−1] + drive[t], in real arithmetic if the zero is real."""
    if zero.imag:
        return _all_pole_filter([1.0, -zero], drive)
    return _all_pole_filter([1.0, -zero.real], drive.real)


def _filter_real_rows(zero: complex, drive: Float[np.ndarray, "k time"]) -> list[Float[np.ndarray, "k time"]]:
    """Return the real part of `_first_order_filter` and, for a complex zero, its imaginary part.

    Real arithmetic is quicker, and with q the delay, 1/(1 − zq) = (1 − z̄q) / ((1 − zq)(1 − z̄q)).
    """
    if not zero.imag:
        return [_all_pole_filter([1.0, -zero.real], drive)]
    real = _all_pole_filter([1.0, -2 * zero.real, abs(zero) ** 2], drive)
    imaginary = np.zeros_like(real)
    np.multiply(real[:, :-1], zero.imag, out=imaginary[:, 1:])
    real[:, 1:] -= zero.real * real[:, :-1]
    return [real, imaginary]


def _sensitivities(
    zeros: Complex[np.ndarray, " terms"],
    sources: Float[np.ndarray, "k time"],
    complex_states: Complex[np.ndarray, "terms time"] | None = None,
) -> Float[np.ndarray, "n columns time"]:
    """Return the derivatives of each state in its gains and, if its values are given, last in its zero."""
    source_count, length = sources.shape
    columns = source_count + (complex_states is not None)
    derivatives = np.empty((len(zeros) + np.count_nonzero(zeros.imag), columns, length))
    for i, states in enumerate(states_by_zero(zeros)):
        responses = _filter_real_rows(zeros[i], sources)
        for state, response in zip(states, responses, strict=True):
            derivatives[state, :source_count] = response
        if complex_states is not None:
            own = _first_order_filter(zeros[i], np.append(0, complex_states[i, :-1]))
            derivatives[states, source_count] = [own.real, own.imag][: len(states)]
    return derivatives


class Jacobian:
    """The Jacobian J of the whitened prediction, which is never formed.

    The parameters are the real and imaginary parts of complex coefficients, laid out as states × columns.
    The column of J for parameter (i, k) is

        direct[:, i] · signals[i, k] + crossed[:, i] · signals[partner[i], k]

    Attributes:
        signals: The filtered signals, one row for each parameter.
        shape: The number of states, and of parameters for each.
        partner: The other state of each state's pair. A real zero's state is its own partner.
        direct: The whitened outputs' weights on a parameter's own signal.
        crossed: Their weights on its partner's signal.
    """

    def __init__(
        self,
        zeros: Complex[np.ndarray, " terms"],
        whitened_output_matrix: Float[np.ndarray, "p n"],
        signals: Float[np.ndarray, "n k time"],
    ) -> None:
        pairs = np.flatnonzero(zeros.imag)
        count = len(zeros)
        self.signals = signals.reshape(-1, signals.shape[2])
        self.shape = signals.shape[:2]
        self.partner = np.concatenate([np.arange(count), pairs])
        self.partner[pairs] = count + np.arange(len(pairs))
        self.direct = whitened_output_matrix.copy()
        self.direct[:, count:] = -whitened_output_matrix[:, pairs]
        self.crossed = np.zeros_like(whitened_output_matrix)
        self.crossed[:, pairs] = whitened_output_matrix[:, count:]
        self.crossed[:, count:] = whitened_output_matrix[:, count:]

    def information(self) -> Float[np.ndarray, "parameters parameters"]:
        """Return J'J."""
        size = len(self.signals)

        def weighted(left: np.ndarray, right: np.ndarray, products: np.ndarray) -> np.ndarray:
            return ((left.T @ right)[:, None, :, None] * products).reshape(size, size)

        own_by_own = (self.signals @ self.signals.T).reshape(*self.shape, *self.shape)
        own_by_partner = own_by_own[:, :, self.partner]
        partner_by_partner = own_by_partner[self.partner]
        unmixed = weighted(self.direct, self.direct, own_by_own)
        unmixed += weighted(self.crossed, self.crossed, partner_by_partner)
        mixed = weighted(self.direct, self.crossed, own_by_partner)
        return unmixed + mixed + mixed.T

    def transpose_times(
        self, products: Inexact[np.ndarray, "parameters p"]
    ) -> Inexact[np.ndarray, " parameters"]:
        """Return J'e, given the products of the signals with e."""
        by_state = products.reshape(*self.shape, -1)
        direct = by_state @ self.direct.T[:, :, None]
        crossed = by_state[self.partner] @ self.crossed.T[:, :, None]
        return (direct + crossed).ravel()

    def signal_weights(self, step: Float[np.ndarray, " parameters"]) -> Float[np.ndarray, "p parameters"]:
        """Return the weights whose product with the signals is J·step."""
        by_state = step.reshape(self.shape)
        direct = self.direct[:, :, None] * by_state
        crossed = (self.crossed[:, :, None] * by_state)[:, self.partner]
        return (direct + crossed).reshape(len(direct), -1)


@dataclass(frozen=True, eq=False)
class Predictor:
    """A one-step predictor of a series, with the best output matrix C for its zeros and gains.

    Attributes:
        series: What is predicted.
        zeros: The eigenvalues of F, with each conjugate pair once.
        gains: For each zero, the weights of `series.sources`.
    """

    series: Series
    zeros: Complex[np.ndarray, " terms"]
    gains: Complex[np.ndarray, "terms k"]

    @property
    def order(self) -> int:
        """The number of real states."""
        return len(self.zeros) + int(np.count_nonzero(self.zeros.imag))

    @property
    def parameter_count(self) -> int:
        return self.order * self.series.parameters_per_state

    @property
    def degrees_of_freedom(self) -> float:
        """The degrees of freedom of each output's errors."""
        series = self.series
        return max(series.length - len(series.direct_terms) - self.parameter_count / series.output_count, 1.0)

    @cached_property
    def complex_states(self) -> Complex[np.ndarray, "terms time"]:
        """z, one row for each zero."""
        rows = to_complex_rows(self.zeros, to_real_rows(self.zeros, self.gains) @ self.series.sources)
        for row, zero in zip(rows, self.zeros, strict=True):
            row[:] = _first_order_filter(zero, row)
        return rows

    @cached_property
    def states(self) -> Float[np.ndarray, "n time"]:
        """x, less the direct terms."""
        return project_out(to_real_rows(self.zeros, self.complex_states), self.series.direct_terms)

    @cached_property
    def dual_states(self) -> Float[np.ndarray, "n time"]:
        """(XX')⁻¹X. A signal's products with these rows are its regression coefficients on the states."""
        return solve_regularized(self.states @ self.states.T, np.eye(self.order), 1e-14) @ self.states

    @cached_property
    def output_matrix(self) -> Float[np.ndarray, "p n"]:
        """C."""
        return self.series.outputs @ self.dual_states.T

    @property
    def kalman_gain(self) -> Float[np.ndarray, "n p"]:
        """L."""
        return to_real_rows(self.zeros, self.gains[:, : self.series.output_count])

    @cached_property
    def transition(self) -> Float[np.ndarray, "n n"]:
        """A = F + LC."""
        identity = to_complex_rows(self.zeros, np.eye(self.order))
        closed_loop = to_real_rows(self.zeros, self.zeros[:, None] * identity)
        return closed_loop + self.kalman_gain @ self.output_matrix

    @cached_property
    def innovations(self) -> Float[np.ndarray, "p time"]:
        """ε, the errors of the prediction."""
        return self.series.detrended_outputs - self.output_matrix @ self.states

    @cached_property
    def innovation_root(self) -> Float[np.ndarray, "p p"]:
        """The lower Cholesky factor of Σ, or NaN if the errors are not finite."""
        covariance = self.innovations @ self.innovations.T / self.series.length
        if not np.isfinite(covariance).all():
            return np.full(covariance.shape, np.nan)
        floor = 1e-14 * np.trace(covariance) + 1e-300
        return np.linalg.cholesky(covariance + floor * np.eye(len(covariance)))

    @cached_property
    def whitener(self) -> Float[np.ndarray, "p p"]:
        """The matrix that gives the innovations unit covariance."""
        return np.linalg.inv(self.innovation_root)

    @cached_property
    def white_innovations(self) -> Float[np.ndarray, "p time"]:
        return self.whitener @ self.innovations

    @cached_property
    def cost(self) -> float:
        """The cost of the module's docstring. It is infinite for a predictor that has broken down."""
        deviance = 2 * self.series.length * np.log(np.diag(self.innovation_root)).sum()
        cost = float(deviance - self._states_per_zero @ np.log1p(-(np.abs(self.zeros) ** 2)))
        return cost if np.isfinite(cost) else np.inf

    @property
    def _states_per_zero(self) -> Float[np.ndarray, " terms"]:
        return 1.0 + (self.zeros.imag != 0)

    def removal_costs(self) -> Float[np.ndarray, " terms"]:
        """Return the rise in deviance, for each of its states, if a zero were dropped and C fitted again."""
        rows = self.series.length
        whitened = self.whitener @ self.output_matrix
        inverse_gram = self.dual_states @ self.dual_states.T
        costs = []
        for states in states_by_zero(self.zeros):
            columns = whitened[:, states]
            lost = solve_regularized(inverse_gram[np.ix_(states, states)], columns.T @ columns) / rows
            costs.append(rows * np.linalg.slogdet(np.eye(len(states)) + lost)[1] / len(states))
        return np.array(costs)

    def without_zero(self, index: int) -> "Predictor":
        return Predictor(self.series, np.delete(self.zeros, index), np.delete(self.gains, index, axis=0))

    def jacobian(self) -> tuple[Jacobian, Float[np.ndarray, "parameters n"]]:
        """Return the Jacobian in the gains and zeros, less what a change of C and the trends can imitate.

        The second result holds the regression coefficients of each of its signals on the states.
        """
        direct_terms = self.series.direct_terms
        signals = _sensitivities(self.zeros, self.series.sources, self.complex_states)
        flat_view = signals.reshape(-1, self.series.length)
        coefficients = flat_view @ np.vstack([self.dual_states, direct_terms]).T
        flat_view -= coefficients @ np.vstack([self.states, direct_terms])
        jacobian = Jacobian(self.zeros, self.whitener @ self.output_matrix, signals)
        return jacobian, coefficients[:, : self.order]

    def normal_equations(
        self, jacobian: Jacobian
    ) -> tuple[Float[np.ndarray, "parameters parameters"], Float[np.ndarray, " parameters"]]:
        """Return half the Gauss–Newton Hessian of the cost, and minus half its gradient."""
        information = jacobian.information()
        descent = jacobian.transpose_times(jacobian.signals @ self.white_innovations.T)

        # The term −log(1 − |zero|²) acts on the zeros alone, which are each state's last parameter.
        zero_parameters = (np.arange(self.order) + 1) * jacobian.shape[1] - 1
        zero_of_state = np.concatenate([np.arange(len(self.zeros)), np.flatnonzero(self.zeros.imag)])
        weight = self._states_per_zero[zero_of_state]
        margin = 1 - np.abs(self.zeros) ** 2
        slope = to_real_rows(self.zeros, self.zeros / margin)
        same_zero = zero_of_state == zero_of_state[:, None]
        curvature = np.diag(1 / margin[zero_of_state]) + 2 * np.outer(slope, slope) * same_zero
        descent[zero_parameters] -= weight * slope
        information[np.ix_(zero_parameters, zero_parameters)] += weight * curvature
        return information, descent

    def stepped(self, step: Float[np.ndarray, " parameters"]) -> "Predictor":
        """Return the predictor after a step in its parameters, with the zeros kept inside the unit circle."""
        change = to_complex_rows(self.zeros, step.reshape(self.order, -1))
        zeros = self.zeros + change[:, -1]
        max_radius = np.minimum(_MAX_APPROACH + (1 - _MAX_APPROACH) * np.abs(self.zeros), _MAX_ZERO_RADIUS)
        zeros *= np.minimum(1, max_radius / np.maximum(np.abs(zeros), 1e-300))
        return Predictor(self.series, zeros, self.gains + change[:, :-1])


def predictor_from_matrices(
    series: Series,
    closed_loop: Float[np.ndarray, "n n"],
    gains: Float[np.ndarray, "n signals"],
    output_matrix: Float[np.ndarray, "p n"],
    whitener: Float[np.ndarray, "p p"],
) -> Predictor:
    """Return the predictor with F = `closed_loop`, and with the initial states that suit it best."""
    eigenvalues, vectors = np.linalg.eig(closed_loop)
    kept = eigenvalues.imag >= 0
    zeros = eigenvalues[kept].astype(complex)
    # An unstable zero is reflected in the unit circle, which keeps the shape of the spectrum.
    radius = np.maximum(np.abs(zeros), 1e-300)
    zeros *= np.minimum(np.minimum(radius, 1 / radius), 1 - 1 / series.length) / radius

    modal_gains = (np.linalg.pinv(vectors) @ gains)[kept].astype(complex)
    modal_gains[zeros.imag == 0] = modal_gains[zeros.imag == 0].real
    modal_outputs = (whitener @ output_matrix @ vectors)[:, kept] * (1 + (zeros.imag != 0))
    modal_outputs = to_real_rows(zeros, modal_outputs.conj().T).T

    # The initial states enter linearly, so one least-squares step from rest finds them.
    stretch_count = len(series.starts)
    from_rest = Predictor(series, zeros, np.hstack([modal_gains, np.zeros((len(zeros), stretch_count))]))
    errors = project_out(whitener @ series.outputs, series.direct_terms) - modal_outputs @ from_rest.states
    impulse_responses = _sensitivities(zeros, series.sources[-stretch_count:])
    jacobian = Jacobian(zeros, modal_outputs, project_out(impulse_responses, series.direct_terms))
    initial = solve_regularized(jacobian.information(), jacobian.transpose_times(jacobian.signals @ errors.T))
    initial_states = to_complex_rows(zeros, initial.reshape(-1, stretch_count))
    return Predictor(series, zeros, np.hstack([modal_gains, initial_states]))


def levenberg_marquardt(predictor: Predictor, max_steps: int) -> Predictor:
    """Return the predictor after up to `max_steps` steps, each of which lowers the cost."""
    if not predictor.order or not np.isfinite(predictor.cost):
        return predictor
    ridge = _INITIAL_RIDGE
    for _ in range(max_steps):
        information, descent = predictor.normal_equations(predictor.jacobian()[0])
        while ridge <= _MAX_STEP_RIDGE:
            step = solve_regularized(information, descent, ridge)
            if np.isfinite(step).all() and (trial := predictor.stepped(step)).cost < predictor.cost:
                break
            ridge *= 10
        else:
            break
        gain = predictor.cost - trial.cost
        predictor = trial
        ridge = max(ridge / 10, _RIDGE)
        if gain < _MIN_GAIN + _MIN_GAIN_PER_PARAMETER * predictor.parameter_count:
            break
    return predictor
