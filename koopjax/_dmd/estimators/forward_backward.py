"""Forward-backward DMD, in which the biases of the fits forwards and backwards in time cancel."""

from dataclasses import dataclass

import jax.numpy as jnp
from jax import Array, lax
from jax.scipy.linalg import solve_triangular
from jaxtyping import Float

from ..whitening import solve_positive
from .base import Estimator, LeadingSubspace

# Scaled Newton iteration reaches rounding level in 9 steps, for any condition number that float64 can hold.
_POLAR_STEPS = 10


def _polar_factor(matrix: Float[Array, "p p"]) -> Float[Array, "p p"]:
    """Return the nearest orthogonal matrix. Unlike an SVD, it is differentiable at equal singular values."""

    def newton_step(current: Array, _: None) -> tuple[Array, None]:
        inverse = jnp.linalg.inv(current).T
        scale = lax.stop_gradient(jnp.sqrt(jnp.linalg.norm(inverse) / jnp.linalg.norm(current)))
        return (scale * current + inverse / scale) / 2, None

    return lax.scan(newton_step, matrix, length=_POLAR_STEPS)[0]


def _without_inputs(gram: Float[Array, "joint joint"]) -> Float[Array, "p p"]:
    """Return K from the Gram matrix of [X, Y], by way of the polar factor of the whitened X'Y."""
    order = len(gram) // 2
    x_factor = jnp.linalg.cholesky(gram[:order, :order])
    y_factor = jnp.linalg.cholesky(gram[order:, order:])
    half_whitened = solve_triangular(y_factor, gram[order:, :order], lower=True)
    whitened_cross = solve_triangular(x_factor, half_whitened.T, lower=True)
    return solve_triangular(x_factor.T, _polar_factor(whitened_cross) @ y_factor.T)


@dataclass(frozen=True)
class ForwardBackward(Estimator):
    """K = K_f (K_b K_f)^(−½), where K_f = X⁺Y and K_b = Y⁺X.

    This root is always real and has no branch to choose, unlike the root of K_f K_b⁻¹.
    """

    uses_noise_gram = False

    def estimate(self, gram: Array, noise_gram: Array, order: int, leading: LeadingSubspace) -> Array:
        inputs = len(gram) - 2 * order
        if not inputs:
            return _without_inputs(gram)
        # The inputs have no backward model, so they are regressed out of both X and Y first.
        explained = solve_positive(gram[:inputs, :inputs], gram[:inputs, inputs:])
        operator = _without_inputs(gram[inputs:, inputs:] - gram[inputs:, :inputs] @ explained)
        x_from_inputs, y_from_inputs = jnp.split(explained, 2, axis=1)
        return jnp.concatenate([y_from_inputs - x_from_inputs @ operator, operator])
