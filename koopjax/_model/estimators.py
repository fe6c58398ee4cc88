"""Estimators of K from snapshots that are already in a well-conditioned basis.

All are differentiable, also where singular values repeat.
"""

import jax.numpy as jnp
from jax import Array, lax
from jax.scipy.linalg import block_diag, solve_triangular

from .basis import solve_positive

_POLAR_STEPS = 10  # scaled Newton iteration reaches rounding level in 9 for any condition number


def dominant(gram: Array, rank: int) -> Array:
    """A basis of the leading eigenvectors. Only its span is differentiated, which needs just one gap."""
    fixed = lax.stop_gradient(gram)
    values, vectors = jnp.linalg.eigh(fixed)
    rest, leading = vectors[:, :-rank], vectors[:, -rank:]
    gaps = values[-rank:] - values[:-rank, None]
    return leading + rest @ (rest.T @ ((gram - fixed) @ leading) / jnp.where(gaps > 0, gaps, jnp.inf))


def _total_least_squares(gram: Array, noise: Array) -> Array:
    p = len(gram) // 2
    metric = block_diag(noise[:p, :p], noise[p:, p:])
    # Only the shape of the metric matters. The floor keeps it definite for noise-free features.
    size = jnp.trace(metric)
    metric = metric / jnp.where(size > 0, size, 1) + 1e-12 * jnp.eye(2 * p)
    factor = jnp.linalg.cholesky(gram + metric)
    reduced = solve_triangular(factor, solve_triangular(factor, gram, lower=True).T, lower=True)
    signal = (factor @ dominant(reduced, p)).T
    return jnp.linalg.solve(signal[:, :p], signal[:, p:])


def _forward_backward(gram: Array) -> Array:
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


def estimate(estimator: str, joint: Array, noise_rows: Array, padding: Array) -> Array:
    """K from `joint` = [X, Y]. `noise_rows` has the Gram matrix that noise adds to it on average."""
    p = len(padding)
    # Features that carry nothing are fitted as constants, and cleared afterwards.
    gram = joint.T @ joint + jnp.tile(padding, (2, 2))
    noise = noise_rows.T @ noise_rows
    if estimator == "total-least-squares":
        fitted = _total_least_squares(gram, noise)
    elif estimator == "forward-backward":
        fitted = _forward_backward(gram)
    elif estimator == "noise-corrected":
        fitted = jnp.linalg.solve((gram - noise)[:p, :p], (gram - noise)[:p, p:])
    else:
        fitted = solve_positive(gram[:p, :p], gram[:p, p:])
    return fitted - padding
