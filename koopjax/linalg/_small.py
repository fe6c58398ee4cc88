"""Products and solves on many small matrices.

A matrix is either 2-D, under `vmap`, or 3-D with the batch last. In the second form the arithmetic is
written out, so that a CPU runs one realization in each vector lane, and a GPU fuses it into few kernels.
"""

import functools
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax
from jax.custom_batching import sequential_vmap
from jaxtyping import Float

from ._eigen import SHORT, copy_barrier, fusion_barrier

_MOST_IN_LANES = 10  # the largest p at which written-out arithmetic is worth compiling


def in_lanes(platform: str, order: int) -> bool:
    """Whether matrices of this order are laid out with the batch last."""
    return order <= (_MOST_IN_LANES if platform == "cpu" else SHORT)


class Equations(NamedTuple):
    """The normal equations of a realization. With LL' = gram, D = L'⁻¹(L⁻¹·cross + extra)."""

    gram: Array
    cross: Array
    extra: Array | None = None


def transposed(matrix: Array) -> Array:
    return matrix.swapaxes(0, 1)


def product(
    a: Float[Array, "i k *#lanes"],
    b: Float[Array, "k j *#lanes"],
    plus: Float[Array, "i j *#lanes"] | None = None,
) -> Float[Array, "i j *#lanes"]:
    if a.ndim == 2:
        return a @ b if plus is None else copy_barrier(a @ b) + plus
    terms = [lax.slice_in_dim(a, k, k + 1, axis=1) * b[k : k + 1] for k in range(len(b))]
    return fusion_barrier(functools.reduce(jnp.add, terms if plus is None else [*terms, copy_barrier(plus)]))


def times(
    a: Float[Array, "*#batch i k"], b: Float[Array, "*#batch k j"], platform: str
) -> Float[Array, "*#batch i j"]:
    """a @ b, batch first. A GPU's library would hold short products apart from their neighbours."""
    if platform != "cpu" and a.shape[-1] > SHORT and b.ndim == 2:
        # Left to merge the batch with the rows itself, JAX 0.10's GPU compiler finds no tiling and fails.
        rows = lax.optimization_barrier(a.reshape(-1, len(b)))
        return lax.optimization_barrier(rows @ b).reshape(*a.shape[:-1], -1)
    if platform == "cpu" or a.shape[-1] > SHORT:
        return a @ b
    return functools.reduce(jnp.add, (a[..., k, None] * b[..., k, None, :] for k in range(a.shape[-1])))


def upper_factor(gram: Float[Array, "p p"]) -> Float[Array, "p p"]:
    """Cholesky's, for use under `vmap`. On a CPU LAPACK gets one matrix a call, as in `solve_batch`."""

    def factor(matrix: Array) -> Array:
        return lax.linalg.cholesky(matrix, symmetrize_input=False).T

    return lax.platform_dependent(gram, cpu=sequential_vmap(factor), default=factor)


def _solve_one(equations: Equations) -> Float[Array, "p q"]:
    factor = lax.linalg.cholesky(equations.gram, symmetrize_input=False)
    half = lax.linalg.triangular_solve(factor, equations.cross, left_side=True, lower=True)
    half = half if equations.extra is None else half + equations.extra
    return lax.linalg.triangular_solve(factor, half, left_side=True, lower=True, transpose_a=True)


def solve_lanes(equations: Equations) -> Float[Array, "batch p q"]:
    """Batch last in, batch first out."""
    p = len(equations.gram)
    both, rows = jnp.concatenate(equations[:2], axis=1), list[Array]()  # rows of [L', L⁻¹·cross]
    for k in range(p):
        rest = functools.reduce(lax.sub, (row[k : k + 1] * row for row in rows), both[k])
        rows.append(fusion_barrier(rest * lax.rsqrt(rest[k : k + 1])))
    solved: dict[int, Array] = {}
    for k in reversed(range(p)):
        rest = rows[k][p:] if equations.extra is None else rows[k][p:] + equations.extra[k]
        rest = functools.reduce(lax.sub, (rows[k][j : j + 1] * row for j, row in solved.items()), rest)
        solved[k] = fusion_barrier(rest / rows[k][k : k + 1])
    return jnp.stack([solved[k] for k in range(p)]).transpose(2, 0, 1)


def solve_batch(equations: Equations, platform: str) -> Float[Array, "batch p q"]:
    """Batch first. On a CPU LAPACK gets one matrix a call, for the reason in `_batched.lapack`."""
    return lax.map(_solve_one, equations) if platform == "cpu" else jax.vmap(_solve_one)(equations)
