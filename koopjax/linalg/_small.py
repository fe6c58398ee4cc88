"""Products and Cholesky solves on many small matrices.

A matrix is either 2-D, under `vmap`, or 3-D with the batch last ("in lanes"). In the second form the
arithmetic is unrolled, so that a CPU runs one realization in each vector lane, and a GPU fuses it into few
kernels.
"""

import functools
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax
from jax.custom_batching import sequential_vmap
from jaxtyping import Float

from ._lanes import MAX_UNROLLED_ORDER, copy_barrier, fusion_barrier

_MAX_ORDER_IN_CPU_LANES = 10  # unrolled code grows as p³, and beyond this is not worth compiling


def in_lanes(platform: str, order: int) -> bool:
    """Return whether matrices of this order are laid out with the batch last."""
    return order <= (_MAX_ORDER_IN_CPU_LANES if platform == "cpu" else MAX_UNROLLED_ORDER)


class NormalEquations(NamedTuple):
    """The normal equations of a realization, whose solution is

        D = L'⁻¹ (L⁻¹ cross + extra)        where LL' = gram

    Attributes:
        gram: The positive definite p × p matrix. Only one of its triangles is read.
        cross: The p × q right-hand side.
        extra: A p × q term that is added between the two triangular solves, if there is one.
    """

    gram: Array
    cross: Array
    extra: Array | None = None


def transposed(matrix: Array) -> Array:
    """Transpose a matrix, whether or not it has a batch on its last axis."""
    return matrix.swapaxes(0, 1)


def product(
    a: Float[Array, "i k *#lanes"],
    b: Float[Array, "k j *#lanes"],
    plus: Float[Array, "i j *#lanes"] | None = None,
) -> Float[Array, "i j *#lanes"]:
    """Return a @ b + plus, for single matrices or for those with the batch last."""
    if a.ndim == 2:
        return a @ b if plus is None else copy_barrier(a @ b) + plus
    terms = [lax.slice_in_dim(a, k, k + 1, axis=1) * b[k : k + 1] for k in range(len(b))]
    return fusion_barrier(functools.reduce(jnp.add, terms if plus is None else [*terms, copy_barrier(plus)]))


def times(
    a: Float[Array, "*#batch i k"], b: Float[Array, "*#batch k j"], platform: str
) -> Float[Array, "*#batch i j"]:
    """Return a @ b with the batch first. A GPU unrolls a short product, to fuse it with its neighbours."""
    if platform != "cpu" and a.shape[-1] > MAX_UNROLLED_ORDER and b.ndim == 2:
        # Left to merge the batch with the rows itself, JAX 0.10's GPU compiler finds no tiling and fails.
        rows = lax.optimization_barrier(a.reshape(-1, len(b)))
        return lax.optimization_barrier(rows @ b).reshape(*a.shape[:-1], -1)
    if platform == "cpu" or a.shape[-1] > MAX_UNROLLED_ORDER:
        return a @ b
    return functools.reduce(jnp.add, (a[..., k, None] * b[..., k, None, :] for k in range(a.shape[-1])))


def upper_cholesky(gram: Float[Array, "p p"]) -> Float[Array, "p p"]:
    """Return the upper Cholesky factor, for use under `vmap`.

    On a CPU, LAPACK gets one matrix a call, for the reason given in `_eigen.lapack`.
    """

    def factor(matrix: Array) -> Array:
        return lax.linalg.cholesky(matrix, symmetrize_input=False).T

    return lax.platform_dependent(gram, cpu=sequential_vmap(factor), default=factor)


def _solve_one(equations: NormalEquations) -> Float[Array, "p q"]:
    factor = lax.linalg.cholesky(equations.gram, symmetrize_input=False)
    forward = lax.linalg.triangular_solve(factor, equations.cross, left_side=True, lower=True)
    forward = forward if equations.extra is None else forward + equations.extra
    return lax.linalg.triangular_solve(factor, forward, left_side=True, lower=True, transpose_a=True)


def solve_lanes(equations: NormalEquations) -> Float[Array, "batch p q"]:
    """Solve equations that have the batch last by unrolled Cholesky, and return the batch first."""
    p = len(equations.gram)
    augmented = jnp.concatenate([equations.gram, equations.cross], axis=1)
    rows: list[Array] = []  # elimination turns [gram, cross] into [L', L⁻¹ cross], a row at a time
    for k in range(p):
        remainder = functools.reduce(lax.sub, (row[k : k + 1] * row for row in rows), augmented[k])
        rows.append(fusion_barrier(remainder * lax.rsqrt(remainder[k : k + 1])))
    solved: dict[int, Array] = {}  # back substitution gives the rows of D, from the last
    for k in reversed(range(p)):
        remainder = rows[k][p:] if equations.extra is None else rows[k][p:] + equations.extra[k]
        remainder = functools.reduce(
            lax.sub, (rows[k][j : j + 1] * row for j, row in solved.items()), remainder
        )
        solved[k] = fusion_barrier(remainder / rows[k][k : k + 1])
    return jnp.stack([solved[k] for k in range(p)]).transpose(2, 0, 1)


def solve_batch(equations: NormalEquations, platform: str) -> Float[Array, "batch p q"]:
    """Solve equations that have the batch first.

    On a CPU, LAPACK gets one matrix a call, for the reason given in `_eigen.lapack`.
    """
    return lax.map(_solve_one, equations) if platform == "cpu" else jax.vmap(_solve_one)(equations)
