"""LAPACK through JAX. A matrix that is not finite, or does not converge, gives NaN throughout.

Each call takes one matrix. JAX 0.10 spreads a batch over XLA's thread pool and waits for it there,
which deadlocks once as many such calls are running as the pool has threads.
"""

import jax.numpy as jnp
from jax import Array, lax
from jaxtyping import Complex, Float

from .._lanes import COMPLEX_NAN


def eigenvalues(matrices: Float[Array, "*batch p p"]) -> Complex[Array, "*batch p"]:
    """Return the eigenvalues of one matrix, or of each in a batch."""
    clean, finite = _zero_if_not_finite(matrices)
    values = lax.map(jnp.linalg.eigvals, clean) if clean.ndim > 2 else jnp.linalg.eigvals(clean)
    return jnp.where(finite & jnp.isfinite(values).all(axis=-1, keepdims=True), values, COMPLEX_NAN)


def eigenpairs(
    matrices: Float[Array, "batch p p"],
) -> tuple[Complex[Array, "batch p"], Complex[Array, "batch p p"]]:
    """Return the eigenvalues and the right eigenvectors, in columns, of each matrix."""
    clean, finite = _zero_if_not_finite(matrices)
    values, vectors = lax.map(jnp.linalg.eig, clean)
    converged = finite & jnp.isfinite(values).all(axis=-1, keepdims=True)
    return jnp.where(converged, values, COMPLEX_NAN), jnp.where(converged[..., None], vectors, COMPLEX_NAN)


def _zero_if_not_finite(matrices: Array) -> tuple[Array, Array]:
    """Replace each matrix that is not finite by zeros, and also return which were finite.

    What LAPACK does with a NaN depends on its build.
    """
    finite = jnp.isfinite(matrices).all(axis=(-2, -1), keepdims=True)
    return jnp.where(finite, matrices, 0), finite[..., 0]
