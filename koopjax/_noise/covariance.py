"""Covariance matrices of noise, and their square roots.

Throughout the package, `sigma` is either a vector of standard deviations or a covariance matrix. A *root*
of a covariance is a matrix S with S'S equal to it. For uncorrelated noise the root is kept as a vector.
"""

import jax.numpy as jnp
from jax import Array
from jaxtyping import Float

# Added to the diagonal of a correlation matrix so that a singular one still has a Cholesky factor. It is
# well above the rounding of float64, and changes a variance by far less than any result can resolve.
_CHOLESKY_JITTER = 1e-12


def covariance_matrix(sigma: Array) -> Float[Array, "n n"]:
    """Return the covariance matrix that either form of sigma stands for."""
    return jnp.diag(sigma**2) if sigma.ndim == 1 else sigma


def covariance_root(sigma: Array) -> Array:
    """Return a root of the covariance, which may be singular. Standard deviations are their own root.

    The correlation matrix is factored, not the covariance, so that a channel in small units keeps its digits.
    """
    if sigma.ndim == 1:
        return sigma
    deviations = jnp.sqrt(jnp.diag(sigma))
    scale = jnp.where(deviations > 0, deviations, 1)
    eigenvalues, eigenvectors = jnp.linalg.eigh(sigma / scale / scale[:, None])
    rounding = len(eigenvalues) * jnp.finfo(eigenvalues.dtype).eps
    eigenvalues = jnp.where(eigenvalues > rounding, eigenvalues, 0)
    return (eigenvectors * jnp.sqrt(eigenvalues)) @ eigenvectors.T * deviations


def differentiable_root(covariance: Float[Array, "n n"]) -> Float[Array, "n n"]:
    """Return a Cholesky root. Unlike `covariance_root`, it has a derivative where eigenvalues repeat."""
    variances = jnp.diag(covariance)
    scale = jnp.sqrt(jnp.where(variances > 0, variances, 1))
    correlation = covariance / scale / scale[:, None]
    factor = jnp.linalg.cholesky(correlation + _CHOLESKY_JITTER * jnp.eye(len(scale)))
    return factor.T * scale * (variances > 0)


def symmetric_root(matrix: Float[Array, "n n"]) -> Float[Array, "n n"]:
    """Return the symmetric square root, with negative eigenvalues set to zero."""
    eigenvalues, eigenvectors = jnp.linalg.eigh(matrix)
    return (eigenvectors * jnp.sqrt(jnp.maximum(eigenvalues, 0))) @ eigenvectors.T


def root_matrix(root: Array) -> Float[Array, "n n"]:
    """Return either form of a root as a matrix."""
    return jnp.diag(root) if root.ndim == 1 else root


def apply_root(variates: Array, root: Array) -> Array:
    """Turn rows of independent unit variates into rows of noise with the covariance that `root` is of."""
    return variates * root if root.ndim == 1 else variates @ root


def squared_noise_covariance(
    centred: Float[Array, "rows n"], sigma: Array
) -> tuple[Float[Array, "rows terms"], Float[Array, "terms 2*n 2*n"]]:
    """Return the covariance of [e, 2de + e²] on each row d of `centred`, for Gaussian noise e.

        Cov(e_a, e_b) = Σ_ab
        Cov(e_a, 2 d_b e_b + e_b²) = 2 d_b Σ_ab
        Cov(2 d_a e_a + e_a², 2 d_b e_b + e_b²) = 4 d_a d_b Σ_ab + 2 Σ_ab²

    One matrix for each row would be too large to hold. So the result is a pair (weights, terms), and row t
    has the covariance Σ_l weights[t, l] · terms[l]. The weights are 1, then each d_a, then each d_a·d_b
    whose channels can be correlated.
    """
    rows, n = centred.shape
    covariance = covariance_matrix(sigma)
    channel = jnp.arange(n)
    a, b = (channel, channel) if sigma.ndim == 1 else jnp.triu_indices(n)
    weights = jnp.concatenate([jnp.ones((rows, 1)), centred, centred[:, a] * centred[:, b]], axis=1)

    # Each term is built as a matrix that is then added to its transpose.
    half = jnp.zeros((weights.shape[1], 2 * n, 2 * n))
    half = half.at[0, :n, :n].set(covariance / 2)
    half = half.at[0, n:, n:].set(covariance**2)
    half = half.at[1 + channel, :n, n + channel].set(2 * covariance)
    half = half.at[1 + n + jnp.arange(len(a)), n + a, n + b].set(jnp.where(a == b, 2, 4) * covariance[a, b])
    return weights, half + half.mT
