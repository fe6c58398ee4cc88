"""Total least squares, which allows for noise on both X and Y."""

from dataclasses import dataclass

import jax.numpy as jnp
from jax import Array
from jax.scipy.linalg import block_diag, solve_triangular

from .base import Estimator, LeadingSubspace

# Added to the noise's metric, whose trace is 1, to keep it positive definite where features have no noise.
_METRIC_FLOOR = 1e-12


@dataclass(frozen=True)
class TotalLeastSquares(Estimator):
    """K = V_x⁻¹V_y, where the rows [V_x, V_y] span the directions of [X, Y] with most signal for their noise.

    With G the Gram matrix and N the noise's share of its two diagonal blocks, those directions are the
    leading solutions of G·v = λ(G + N)·v. Measuring against N makes the result independent of units.
    """

    keeps_shifts = True

    def estimate(self, gram: Array, noise_gram: Array, order: int, leading: LeadingSubspace) -> Array:
        regressors = len(gram) - order
        metric = block_diag(noise_gram[:regressors, :regressors], noise_gram[regressors:, regressors:])
        # Only the shape of the metric matters, not its size.
        size = jnp.trace(metric)
        metric = metric / jnp.where(size > 0, size, 1) + _METRIC_FLOOR * jnp.eye(len(gram))

        factor = jnp.linalg.cholesky(gram + metric)
        half_reduced = solve_triangular(factor, gram, lower=True)
        reduced = solve_triangular(factor, half_reduced.T, lower=True)
        signal = (factor @ leading(reduced, regressors)).T
        return jnp.linalg.solve(signal[:, :regressors], signal[:, regressors:])
