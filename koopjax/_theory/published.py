"""The measurement-uncertainty formulas of Algikar, Sharma, Netto and Mili, which are exact at zero signal.

E[K] = K_obs        Var[K_ij] = Σ_jj · (Σ⁻¹)_ii / (m − p − 1)
"""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array
from jaxtyping import Float

from .._dmd.dictionary import paper_feature_sigma
from .._dmd.model import Model
from .._noise.covariance import covariance_matrix

# An eigenvalue of a correlation matrix below this, or a squared entry of its eigenvector, is rounding error.
_ROUNDING = 1e-13


class Published(NamedTuple):
    """The paper's predictions.

    Attributes:
        mean: E[K].
        variance: The variance of each element of K, which is infinite where a feature has no noise.
        pinv_mean: E[X⁺_it] for each feature i.
        pinv_variance: E[(X⁺_it)²] for each feature i.
    """

    mean: Float[Array, "p p"]
    variance: Float[Array, "p p"]
    pinv_mean: Float[Array, " p"]
    pinv_variance: Float[Array, " p"]


def _precision(sigma: Array) -> Float[Array, " p"]:
    """Return the diagonal of Σ⁻¹. It is infinite where a feature's noise is zero or fixed by the others'."""
    if sigma.ndim == 1:
        return 1 / sigma**2
    variances = jnp.diag(sigma)
    scale = jnp.sqrt(jnp.where(variances > 0, variances, 1))
    eigenvalues, eigenvectors = jnp.linalg.eigh(sigma / scale / scale[:, None])
    regular = eigenvalues > _ROUNDING
    finite_part = eigenvectors**2 @ jnp.where(regular, 1 / jnp.where(regular, eigenvalues, 1), 0) / scale**2
    in_null_space = eigenvectors**2 @ ~regular > _ROUNDING
    return jnp.where(in_null_space, jnp.inf, finite_part)


def published(model: Model, operator: Array, sigma: Array, pairs: int | Array) -> Published:
    """Return the paper's predictions for a plain fit whose operator on the record is `operator`."""
    feature_sigma = paper_feature_sigma(model.dictionary, sigma)
    order = len(operator)
    inverse_gram = _precision(feature_sigma)[:, None] / (pairs - order - 1)
    variance = inverse_gram * jnp.diag(covariance_matrix(feature_sigma))
    variance = jnp.where(jnp.isinf(inverse_gram), jnp.inf, variance)
    return Published(operator, variance, jnp.zeros(order), inverse_gram[:, 0] / pairs)
