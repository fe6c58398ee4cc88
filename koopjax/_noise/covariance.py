"""Noise on channels and on features.

`sigma` is a vector of standard deviations, or a covariance matrix. A *root* S has S'S equal to the
covariance; it stays a vector for uncorrelated noise.
"""

from typing import TYPE_CHECKING

import jax.numpy as jnp
import numpy as np
from jax import Array

if TYPE_CHECKING:
    from .._dmd.dictionary import Dictionary


def covariance(sigma: Array) -> Array:
    return jnp.diag(sigma**2) if sigma.ndim == 1 else sigma


def root(sigma: Array) -> Array:
    if sigma.ndim == 1:
        return sigma
    # Through the correlations, so that a channel in small units keeps its digits.
    deviation = jnp.sqrt(jnp.diag(sigma))
    scale = jnp.where(deviation > 0, deviation, 1)
    values, vectors = jnp.linalg.eigh(sigma / scale / scale[:, None])
    values = jnp.where(values > len(values) * jnp.finfo(values.dtype).eps, values, 0)
    return (vectors * jnp.sqrt(values)) @ vectors.T * deviation


def smooth_root(covariance: Array) -> Array:
    """A root that has a derivative, which `root` lacks where eigenvalues repeat."""
    variance = jnp.diag(covariance)
    scale = jnp.sqrt(jnp.where(variance > 0, variance, 1))
    factor = jnp.linalg.cholesky(covariance / scale / scale[:, None] + 1e-12 * jnp.eye(len(scale)))
    return factor.T * scale * (variance > 0)


def symmetric_root(matrix: Array) -> Array:
    """Of the nearest matrix that has one."""
    values, vectors = jnp.linalg.eigh(matrix)
    return (vectors * jnp.sqrt(jnp.maximum(values, 0))) @ vectors.T


def as_matrix(root: Array) -> Array:
    return jnp.diag(root) if root.ndim == 1 else root


def colour(normals: Array, root: Array) -> Array:
    """Rows of standard normals turned into noise."""
    return normals * root if root.ndim == 1 else normals @ root


def feature_sigma(dictionary: "Dictionary", sigma: Array, inputs: int = 0) -> Array:
    """The paper's noise on the features: Σ for the channels and 3Σ² (elementwise) for their squares."""
    if dictionary != "quadratic":
        return sigma
    n = len(sigma)
    order = np.r_[: n - inputs, n : 2 * n - inputs, n - inputs : n]
    if sigma.ndim == 1:
        return jnp.concatenate([sigma, 3**0.5 * sigma**2])[order]
    zero = jnp.zeros_like(sigma)
    return jnp.block([[sigma, zero], [zero, 3 * sigma**2]])[order][:, order]


def squared_noise_terms(offsets: Array, sigma: Array) -> tuple[Array, Array]:
    """The covariance of [e, 2de + e²] on each row d of `offsets`, as Σ_l weights[t, l] · parts[l].

    The weights are 1, each d_a, and each d_a·d_b whose channels can be correlated.
    """
    n, cov = offsets.shape[1], covariance(sigma)
    channel = jnp.arange(n)
    a, b = (channel, channel) if sigma.ndim == 1 else jnp.triu_indices(n)
    weights = jnp.concatenate([jnp.ones((len(offsets), 1)), offsets, offsets[:, a] * offsets[:, b]], axis=1)
    half = jnp.zeros((weights.shape[1], 2 * n, 2 * n))
    half = half.at[0, :n, :n].set(cov / 2).at[0, n:, n:].set(cov**2)
    half = half.at[1 + channel, :n, n + channel].set(2 * cov)
    half = half.at[1 + n + jnp.arange(len(a)), n + a, n + b].set(jnp.where(a == b, 2, 4) * cov[a, b])
    return weights, half + half.mT
