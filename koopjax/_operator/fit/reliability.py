"""Which eigenvalues of a fit can be trusted, and by how much the others' intervals must be widened."""

from dataclasses import dataclass

import numpy as np

from ..._montecarlo.statistics.eigenvalues import Row
from ..._results.fit import Doubt
from .problem import FitProblem
from .simulation import Simulation

# An eigenvalue is crowded if more realizations than this could have matched it to a neighbour. That is as
# many as a 95% interval may miss.
_MOST_AMBIGUOUS = 0.05
# Its error is far from Gaussian if the Monte Carlo's mean square is this many times the first-order theory's,
# or that much smaller. The widths then differ by a third.
_MOST_NONLINEAR = 1.8
# A lag serves for the test of the model while the mode's correlation over it is at least this.
_LEAST_CORRELATION = 0.35
# A complex Gaussian exceeds this multiple of its variance once in 3,000 times, and a real one once in 200.
# About five lags are tried for each mode.
_SIGNIFICANT = 8.0


@dataclass(frozen=True)
class Reliability:
    """The judgement on each eigenvalue.

    Attributes:
        doubts: Why each is not reliable, or `Doubt.NONE`.
        misfit: Whether each fails the test of the model, even where that is no reason to doubt it.
        model_error: How far each may be off because the model is wrong. It is 0 where the model fits.
    """

    doubts: tuple[Doubt, ...]
    misfit: np.ndarray
    model_error: np.ndarray


def judge_modes(
    problem: FitProblem,
    simulation: Simulation,
    sigma_shift: np.ndarray,
    *,
    for_system: bool,
    lacks_delays: bool,
) -> Reliability:
    """Judge each eigenvalue by the first reason that applies, from the gravest.

    Args:
        problem: The fit of the record.
        simulation: The theory and the Monte Carlo.
        sigma_shift: How far each would move under the record's sigma, if a lower stated one was kept.
        for_system: Whether the intervals are for the system. Only then does a misfit make them wrong.
        lacks_delays: Whether the record has oscillations that the fit cannot hold.
    """
    regression = problem.regression
    vectors = regression.modes.right
    excess = regression.state_gram - regression.chance_gram
    above_noise = np.sum(vectors.conj() * (vectors @ excess), axis=1).real > 0

    variance = simulation.eigenvalues.mean_square[[Row.REAL, Row.IMAGINARY]].sum(axis=0)
    theory = simulation.mode_variances.total
    of_process = simulation.mode_process_variances.total
    # The floor is the rounding of an eigenvalue, which is all that moves where there is no noise.
    ratio = (variance + 1e-20) / (theory + 1e-20)
    discrepancy, misfit = _test_at_longer_lags(problem, theory, of_process)
    misfit |= lacks_delays

    reasons = {
        Doubt.INPUTS: np.full(len(vectors), regression.confounded),
        Doubt.NOISE: ~above_noise,
        Doubt.DELAYS: np.full(len(vectors), problem.biased_by_delays),
        Doubt.MISFIT: misfit & for_system,
        Doubt.CROWDED: simulation.eigenvalues.mean[Row.AMBIGUOUS] > _MOST_AMBIGUOUS,
        Doubt.UNSTEADY: ~((ratio < _MOST_NONLINEAR) & (ratio > 1 / _MOST_NONLINEAR)),
        Doubt.SIGMA: sigma_shift**2 > variance,
    }
    doubts = tuple(
        next((doubt for doubt, applies in reasons.items() if applies[index]), Doubt.NONE)
        for index in range(len(vectors))
    )
    return Reliability(doubts, misfit, np.where(misfit & for_system, discrepancy, 0))


def _test_at_longer_lags(
    problem: FitProblem, variance: np.ndarray, of_process: np.ndarray
) -> tuple[np.ndarray, np.ndarray]:
    """Return how far each eigenvalue moves when estimated from longer lags, and whether that is a misfit.

    If the model is right, a mode's residual ε is uncorrelated with its own past q. So for any lag L beyond
    the noise's memory, Σ conj(q[t − L]) · ε[t] ÷ Σ conj(q[t − L]) · q[t] is the difference of two estimates
    of the same eigenvalue (Hausman's test). With g the mode's correlation over L, the longer-lag estimate has
    about 1/g² times the variance. The two share the error from process noise, but not that from the sensors.
    """
    regression = problem.regression
    vectors = regression.modes.right.T
    modes = problem.regressors[:, regression.inputs :] @ vectors
    residuals = problem.residuals[:, : regression.order] @ vectors
    power = np.sum(np.abs(modes) ** 2, axis=0)
    first_rows = problem.first_rows
    segments = np.searchsorted(problem.signal.starts, first_rows, side="right")

    largest = np.zeros(regression.order)
    misfit = np.zeros(regression.order, bool)
    lag = regression.products.layout.length + regression.products.sources.memory
    correlated = np.ones(regression.order, bool)
    while correlated.any() and 4 * lag <= len(first_rows):
        earlier = modes[:-lag].conj() * (segments[lag:] == segments[:-lag])[:, None]
        overlap = np.sum(earlier * modes[lag:], axis=0)
        correlated &= np.abs(overlap) > _LEAST_CORRELATION * power
        overlap = np.where(correlated, overlap, power)
        difference = np.where(correlated, np.abs(np.sum(earlier * residuals[lag:], axis=0) / overlap), 0)

        inflation = np.abs(power / overlap) ** 2
        expected = of_process * (inflation - 1) + (variance - of_process) * (inflation + 1)
        # A difference within the interval does no harm, however significant. Nor does one at rounding level.
        misfit |= difference**2 > _SIGNIFICANT * expected + variance + 1e-16
        largest = np.maximum(largest, np.sqrt(np.maximum(difference**2 - expected, 0)))
        lag *= 2
    return largest, misfit
