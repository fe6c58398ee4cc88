"""The choice between LAPACK and the batched solver, for use inside a traced graph."""

from typing import NamedTuple

import jax
import jax.numpy as jnp


class Eigenpairs(NamedTuple):
    values: jax.Array
    vectors: jax.Array
    converged: jax.Array


def _finite(matrices: jax.Array) -> tuple[jax.Array, jax.Array]:
    finite = jnp.isfinite(matrices).all(axis=(-2, -1))
    return jnp.where(finite[..., None, None], matrices, 0), finite


def eigenvalues(matrices: jax.Array, solver: str, near: jax.Array | None = None) -> jax.Array:
    clean, finite = _finite(matrices)
    return jnp.where(finite[..., None], jnp.linalg.eigvals(clean), complex("nan+nanj"))


def eigenpairs(matrices: jax.Array, solver: str) -> Eigenpairs:
    clean, finite = _finite(matrices)
    values, vectors = jnp.linalg.eig(clean)
    nan = complex("nan+nanj")
    ok = finite & jnp.isfinite(values).all(axis=-1)
    return Eigenpairs(jnp.where(ok[..., None], values, nan), jnp.where(ok[..., None, None], vectors, nan), ok)


def faster_solver(p: int, platform: str, vectors: bool = False) -> str:
    return "lapack" if platform == "cpu" else "jax"
