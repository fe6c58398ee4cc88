"""The record's regression, rearranged into the arguments of the graph."""

# The graph's structures are annotated with JAX's arrays. Here they are filled with NumPy's, which JAX takes
# as arguments and copies to the device in one step.
# mypy: disable-error-code="arg-type"

import numpy as np
from scipy import linalg

from ..._dmd.whitening import WhiteningTransform
from ..._theory.spectral import Eigendecomposition
from . import graph
from .problem import FitProblem
from .windows import covariance_root


def pose_graph(problem: FitProblem, stack_length: int, stack_windows: int) -> graph.Posed:
    """Return the regression in the form that the graph takes."""
    regression = problem.regression
    products = regression.products
    order = regression.order
    coefficients = regression.coefficients
    directions = None
    if regression.truncation is not None:
        to_x, to_y, powers = regression.truncation
        scale = 1 / np.sqrt(np.abs(powers[:order]))
        directions = graph.Directions(to_x, to_y, powers, scale, regression.left[-order:, -order:])
        coefficients = coefficients[:, :-order]

    fit = graph.CorrectedFit(
        signal=products.gram - products.noise_gram,
        change_scale=np.sqrt(np.array(products.count / stack_windows)),
        instruments=regression.instruments,
        to_inputs=regression.to_inputs,
        to_state=regression.to_state,
        to_targets=regression.to_targets,
        directions=directions,
        level=_level_refit(problem, stack_length, stack_windows),
        process=None if problem.process_noise is None else graph.ProcessError(*problem.process_noise),
        centre=coefficients,
    )
    transform = WhiteningTransform(
        mean=regression.left @ coefficients[:, :order] @ regression.right,
        left=regression.left,
        right=regression.right,
        whitened_mean=regression.dynamics,
        output_whitening=np.eye(order),
        left_inverse=regression.right,
    )
    return graph.Posed(fit, *products.whitening, transform, Eigendecomposition(*regression.modes))


def _level_refit(problem: FitProblem, stack_length: int, stack_windows: int) -> graph.LevelRefit | None:
    """Return the estimate of sigma as a function of Δ, or None if a stated sigma is in use."""
    signal = problem.signal
    level = signal.sensors.estimate_in_use
    if level is None:
        return None
    products = problem.regression.products
    features = products.layout.features
    to_row = linalg.block_diag(products.to_channels, products.whitening.backward[features:, features:])

    def on_stack(weights: np.ndarray) -> np.ndarray:
        by_block = to_row @ weights.reshape(level.length, to_row.shape[1], -1)
        padded = np.pad(by_block, ((0, stack_length - level.length), (0, 0), (0, 0)))
        return padded.reshape(-1, weights.shape[1])

    if products.holds_channels:
        # Δ brings all of the estimate's error that involves the sensors, and the surrogate shows the rest.
        solution = level.solution * np.sqrt(level.windows / stack_windows)
        scatter = level.scatter(signal.surrogate, signal.starts)
    else:
        solution = np.zeros_like(level.solution)
        scatter = level.covariance

    loadings = None
    correlation = None
    if problem.gram_by_source is None:
        estimated = slice(len(level.factors))
        loadings = signal.sensors.given.loadings[estimated] @ products.whitening.forward
        correlation = products.count * signal.sensors.given.correlation[estimated, : products.layout.length]
    return graph.LevelRefit(
        on_stack(level.innovation),
        on_stack(level.retrodiction),
        solution,
        covariance_root(scatter).T,
        loadings,
        correlation,
        problem.gram_by_source,
    )
