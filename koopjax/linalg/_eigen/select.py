"""The solvers by name, for use inside a traced graph.

- "jax": the QR algorithm in plain JAX. It stays on any device.
- "lapack": one call of LAPACK for each matrix.
- "aberth": for float64 matrices that resemble each other (`similar`). Here it is the CPU's form, which
  calls LAPACK for a few of them, for eigenvectors and in float32. The GPU's form is `eigenvalues_near`.

A `platform` of None means the one that the graph is lowered for.
"""

import functools
from typing import Any, NamedTuple, NoReturn

import jax
import jax.numpy as jnp
from jax import Array
from jaxtyping import Complex, Float

from ..._errors import check_choice
from . import lapack, similar
from .qr import decompose

SOLVERS = ("jax", "lapack", "aberth")

# The orders at which each solver beats LAPACK on a CPU, as timed by bench/eigen.py.
_ABERTH_ORDERS = range(2, 97)
_QR_ORDERS_WITH_VECTORS = range(1, 7)


class Eigenpairs(NamedTuple):
    """The eigenvalues and eigenvectors of a batch, as NumPy or JAX arrays.

    Attributes:
        values: The eigenvalues, in shape (..., p).
        vectors: The right eigenvectors: `vectors[..., :, j]` belongs to `values[..., j]`.
        converged: For each matrix, whether it was solved. If not, its values and vectors are NaN.
    """

    values: Any
    vectors: Any
    converged: Any


def faster_solver(p: int, platform: str, vectors: bool = False) -> str:
    """Return the solver that is fastest on large batches of order p, once it is compiled."""
    if platform != "cpu":
        return "aberth" if p in _ABERTH_ORDERS and not vectors else "jax"
    if vectors:
        return "jax" if p in _QR_ORDERS_WITH_VECTORS else "lapack"
    return "aberth" if p in _ABERTH_ORDERS else "lapack"


def eigenvalues(
    matrices: Float[Array, "batch p p"], solver: str, platform: str | None = None
) -> Complex[Array, "batch p"]:
    """Return the eigenvalues in no fixed order. A matrix that failed gives a row of NaN."""
    return _eigenvalues(matrices, check_choice("solver", solver, SOLVERS), platform)


def eigenpairs(matrices: Float[Array, "batch p p"], solver: str, platform: str | None = None) -> Eigenpairs:
    """Return the eigenvalues and the right eigenvectors, which have unit length."""
    values, vectors = _eigenpairs(matrices, check_choice("solver", solver, SOLVERS), platform)
    return Eigenpairs(values, vectors, ~jnp.isnan(values[:, 0]))


@functools.partial(jax.custom_jvp, nondiff_argnums=(1, 2))
def _eigenvalues(
    matrices: Float[Array, "batch p p"], solver: str, platform: str | None
) -> Complex[Array, "batch p"]:
    if solver == "jax":
        return decompose(matrices, vectors=False, platform=platform)[0]
    if solver == "aberth" and matrices.dtype == jnp.float64 and min(matrices.shape) > 1:
        return similar.on_cpu(matrices)
    return lapack.eigenvalues(matrices)


@functools.partial(jax.custom_jvp, nondiff_argnums=(1, 2))
def _eigenpairs(
    matrices: Float[Array, "batch p p"], solver: str, platform: str | None
) -> tuple[Complex[Array, "batch p"], Complex[Array, "batch p p"]]:
    if solver == "jax":
        return decompose(matrices, vectors=True, platform=platform)
    return lapack.eigenpairs(matrices)


# Left to itself, JAX would differentiate the iterations, and that is not the derivative of their limit.


@_eigenvalues.defjvp
def _eigenvalues_jvp(
    solver: str, platform: str | None, primals: tuple[Array], tangents: tuple[Array]
) -> tuple[Array, Array]:
    """Differentiate by first-order perturbation: dλ is the diagonal of V⁻¹ dA V."""
    values, vectors = _eigenpairs(primals[0], solver, platform)
    change = tangents[0].astype(vectors.dtype)
    return values, jnp.einsum(
        "bij,bjk,bki->bi", jnp.linalg.inv(vectors), change, vectors, precision="highest"
    )


@_eigenpairs.defjvp
def _eigenpairs_jvp(
    solver: str, platform: str | None, primals: tuple[Array], tangents: tuple[Array]
) -> NoReturn:
    raise NotImplementedError(
        "Eigenvectors have no derivative here. Use eigvals, which has a first derivative."
    )
