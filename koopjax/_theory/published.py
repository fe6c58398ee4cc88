"""The measurement-uncertainty formulas of Algikar, Sharma, Netto and Mili. Exact at zero signal."""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array

from .._dmd.model import Model
from .._noise import covariance as noise


class Published(NamedTuple):
    mean: Array
    variance: Array
    pinv_mean: Array  # E[X⁺_it] for each feature i
    pinv_variance: Array  # E[(X⁺_it)²]


def _precision(sigma: Array) -> Array:
    """The diagonal of Σ⁻¹, infinite for a feature whose noise is nil or fixed by the others'."""
    if sigma.ndim == 1:
        return 1 / sigma**2
    variance = jnp.diag(sigma)
    scale = jnp.sqrt(jnp.where(variance > 0, variance, 1))
    values, vectors = jnp.linalg.eigh(sigma / scale / scale[:, None])
    regular = values > 1e-13
    finite = vectors**2 @ jnp.where(regular, 1 / jnp.where(regular, values, 1), 0) / scale**2
    return jnp.where(vectors**2 @ ~regular > 1e-13, jnp.inf, finite)


def published(model: Model, operator: Array, sigma: Array, pairs: int) -> Published:
    """E[K] = K_obs and Var[K_ij] = Σ_jj / (Σ_ii (m − p − 1)), which is infinite where Σ_ii = 0."""
    sigma = noise.feature_sigma(model.dictionary, sigma)
    inverse_gram = _precision(sigma)[:, None] / (pairs - len(operator) - 1)
    variance = jnp.where(jnp.isinf(inverse_gram), jnp.inf, inverse_gram * jnp.diag(noise.covariance(sigma)))
    return Published(operator, variance, jnp.zeros(len(operator)), inverse_gram[:, 0] / pairs)
