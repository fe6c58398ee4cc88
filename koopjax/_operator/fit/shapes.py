"""The pattern of each mode across the channels, with its error."""

from typing import NamedTuple

import numpy as np

from .problem import FitProblem
from .simulation import Simulation

# A standard deviation from this many realizations is known to about 2%.
_MOST_DRAWS = 1000


class Shapes(NamedTuple):
    """The modes' shapes, as eigenvalues × channels.

    Attributes:
        values: Complex, with 1 on the channel where each mode is largest beside that channel's own motion.
        errors: The root-mean-square errors of the real and of the imaginary parts, as one complex number.
    """

    values: np.ndarray
    errors: np.ndarray


def _channel_weights(problem: FitProblem) -> np.ndarray:
    """Return the weight of each output's square: one over its own power, so that units do not matter.

    A wide record's components share their units, and keep their sizes.
    """
    power = np.sum(problem.signal.values[:, : problem.regression.outputs] ** 2, axis=0)
    if problem.signal.components is not None:
        return np.ones_like(power)
    return np.divide(1, power, out=np.zeros_like(power), where=power > 0)


def energy_shares(problem: FitProblem) -> np.ndarray:
    """Return the share of the channels' motion that each eigenvalue would give on its own.

    Nearly parallel modes cancel each other, so the shares need not sum to 1. None is given as more than that.
    """
    regression = problem.regression
    _, right, left = regression.modes
    weights = _channel_weights(problem)
    power = np.abs(np.sum(right.conj() * (right @ regression.state_gram), axis=1))
    energy = power * (np.abs(left @ regression.output_loadings) ** 2 @ weights)
    total = np.sum(problem.signal.surrogate[:, : regression.outputs] ** 2 @ weights)
    return np.minimum(energy / (total or 1), 1)


def mode_shapes(problem: FitProblem, simulation: Simulation, gain: np.ndarray | None) -> Shapes:
    """Return the shapes. `gain` holds each channel's gain error, which only a wide record's still lack.

    A shape is w · C, where w is a left eigenvector and C regresses the channels on the state. In a
    realization, w_j gains the multiple (w_j · δA · v_k) ÷ (λ_j − λ_k) of each other w_k, to first order.
    """
    regression = problem.regression
    components = problem.signal.components
    order = regression.order
    values, right, left = regression.modes
    draws = simulation.draws[:_MOST_DRAWS, regression.inputs :]
    centre = left @ regression.output_loadings

    gaps = values[:, None] - values
    inverse_gaps = np.divide(1, gaps, out=np.zeros_like(gaps), where=gaps != 0)
    # The realizations stand side by side, so that each step is one large product.
    modal = np.tensordot(left, draws, (1, 1))
    mixing = np.tensordot(modal[:, :, :order], right, (2, 1)) * inverse_gaps[:, None]
    changes = modal[:, :, order:] + np.tensordot(mixing, centre, 1)

    # A shape has no size or phase of its own, so what only rescales it is no error.
    weights = _channel_weights(problem)
    along = centre.conj() * weights
    along /= np.sum(along * centre, axis=1, keepdims=True).real + np.finfo(float).tiny
    changes -= (changes @ along[:, :, None]) * centre[:, None]

    on_channels = centre if components is None else centre @ components.patterns.T
    prominence = np.abs(on_channels) ** 2 * (weights if components is None else 1)
    reference = np.take_along_axis(on_channels, prominence.argmax(axis=1, keepdims=True), axis=1)
    reference = np.where(reference == 0, 1, reference)
    changes /= reference[:, None]
    on_channels = on_channels / reference

    def mean_square(part: str) -> np.ndarray:
        """Return the mean square error of the "real" or the "imag" part."""
        errors = getattr(changes, part)
        if components is None:
            return np.mean(errors**2, axis=1)
        patterns = components.patterns
        within = np.zeros(on_channels.shape)
        for index, of_mode in enumerate(errors):
            within[index] = np.sum(patterns * (patterns @ (of_mode.T @ of_mode)), axis=1) / len(draws)
        of_patterns = np.sum(getattr(centre / reference @ components.pattern_error, part) ** 2, axis=1)
        total = within + of_patterns[:, None] * components.sigma**2
        return total if gain is None else total + (getattr(on_channels, part) * gain) ** 2

    return Shapes(on_channels, np.sqrt(mean_square("real")) + 1j * np.sqrt(mean_square("imag")))
