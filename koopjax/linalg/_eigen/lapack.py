"""LAPACK through JAX. A matrix that is not finite, or does not converge, gives NaN throughout.

Each call takes one matrix. JAX 0.10 spreads a batch over XLA's thread pool and waits for it there,
which deadlocks once as many such calls are running as the pool has threads.
"""

import jax.numpy as jnp
from jax import Array, lax
from jaxtyping import Complex, Float

from .._lanes import NAN


def eigenvalues(matrices: Float[Array, "*batch p p"]) -> Complex[Array, "*batch p"]:
    clean, finite = _screened(matrices)
    values = lax.map(jnp.linalg.eigvals, clean) if clean.ndim > 2 else jnp.linalg.eigvals(clean)
    return jnp.where(finite & jnp.isfinite(values).all(axis=-1, keepdims=True), values, NAN)


def eigenpairs(
    matrices: Float[Array, "batch p p"],
) -> tuple[Complex[Array, "batch p"], Complex[Array, "batch p p"]]:
    clean, finite = _screened(matrices)
    values, vectors = lax.map(jnp.linalg.eig, clean)
    good = finite & jnp.isfinite(values).all(axis=-1, keepdims=True)
    return jnp.where(good, values, NAN), jnp.where(good[..., None], vectors, NAN)


def _screened(matrices: Array) -> tuple[Array, Array]:
    """What LAPACK does with a NaN depends on its build, so it is given zeros instead."""
    finite = jnp.isfinite(matrices).all(axis=(-2, -1), keepdims=True)
    return jnp.where(finite, matrices, 0), finite[..., 0]
