"""Estimators of K from the Gram matrix of [U, X, Y] in a well-conditioned basis. U holds the inputs.

All are differentiable, also where singular values repeat.
"""

from collections.abc import Callable

import jax.numpy as jnp
from jax import Array, lax
from jax.scipy.linalg import block_diag, solve_triangular
from jaxtyping import Float

from ..basis import solve_positive
from . import subspace

_POLAR_STEPS = 10  # scaled Newton iteration reaches rounding level in 9 for any condition number

Leading = Callable[[Array, int], Array]
"""(symmetric matrix, count) → a basis of its leading eigenvectors."""


def eigen_basis(matrix: Float[Array, "n n"]) -> tuple[Float[Array, " n"], Float[Array, "n n"]]:
    """By descending value. It has no derivative."""
    values, vectors = jnp.linalg.eigh(lax.stop_gradient(matrix))
    return values[::-1], vectors[:, ::-1]


def dominant(matrix: Float[Array, "n n"], count: int) -> Float[Array, "n count"]:
    """Only the span is differentiated, which needs just one gap."""
    values, vectors = eigen_basis(matrix)
    change = matrix - lax.stop_gradient(matrix)
    return vectors @ subspace.smooth(values, lambda span: vectors.T @ (change @ (vectors @ span)), count)[0]


def against_noise(
    gram: Float[Array, "n n"], noise: Float[Array, "n n"], regressors: int
) -> tuple[Array, Array]:
    """A factor L, and L⁻¹·gram·L'⁻¹, whose leading eigenvectors hold the most signal for their noise."""
    metric = block_diag(noise[:regressors, :regressors], noise[regressors:, regressors:])
    # Only the shape of the metric matters. The floor keeps it definite for noise-free features.
    size = jnp.trace(metric)
    metric = metric / jnp.where(size > 0, size, 1) + 1e-12 * jnp.eye(len(gram))
    factor = jnp.linalg.cholesky(gram + metric)
    return factor, solve_triangular(factor, solve_triangular(factor, gram, lower=True).T, lower=True)


def _total_least_squares(gram: Array, noise: Array, regressors: int, leading: Leading) -> Array:
    factor, reduced = against_noise(gram, noise, regressors)
    signal = (factor @ leading(reduced, regressors)).T
    return jnp.linalg.solve(signal[:, :regressors], signal[:, regressors:])


def _forward_backward(gram: Array, inputs: int) -> Array:
    if inputs:
        # The inputs have no backward model, so they are taken out of both sides first.
        explained = solve_positive(gram[:inputs, :inputs], gram[:inputs, inputs:])
        state = _forward_backward(gram[inputs:, inputs:] - gram[inputs:, :inputs] @ explained, 0)
        of_x, of_y = jnp.split(explained, 2, axis=1)
        return jnp.concatenate([of_y - of_x @ state, state])
    # K_f (K_b K_f)^(-1/2). The root is always real and has no branch to choose, unlike that of
    # K_f K_b⁻¹, and it is the polar factor of the whitened cross product.
    p = len(gram) // 2
    of_x, of_y = jnp.linalg.cholesky(gram[:p, :p]), jnp.linalg.cholesky(gram[p:, p:])
    cross = solve_triangular(of_x, solve_triangular(of_y, gram[p:, :p], lower=True).T, lower=True)

    def step(current: Array, _: None) -> tuple[Array, None]:
        inverse = jnp.linalg.inv(current).T
        balance = lax.stop_gradient(jnp.sqrt(jnp.linalg.norm(inverse) / jnp.linalg.norm(current)))
        return (balance * current + inverse / balance) / 2, None

    polar, _ = lax.scan(step, cross, length=_POLAR_STEPS)
    return solve_triangular(of_x.T, polar @ of_y.T)


def estimate(
    estimator: str,
    gram: Float[Array, "n n"],
    noise: Float[Array, "n n"],
    order: int,
    leading: Leading = dominant,
) -> Float[Array, "regressors order"]:
    """The inputs' rows, and then K. `noise` is what noise is taken to add to `gram`."""
    k = len(gram) - order
    if estimator == "total-least-squares":
        return _total_least_squares(gram, noise, k, leading)
    if estimator == "forward-backward":
        return _forward_backward(gram, k - order)
    if estimator == "noise-corrected":
        return jnp.linalg.solve((gram - noise)[:k, :k], (gram - noise)[:k, k:])
    return solve_positive(gram[:k, :k], gram[:k, k:])
