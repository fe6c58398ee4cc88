"""Eigenvalues of many float64 matrices that resemble each other, in no fixed order and NaN on failure.

The eigenvalues of the first matrix start Aberth's iteration for all. A general solver takes each matrix
that fails the check, so a batch of unlike matrices costs time, not accuracy.
"""

import jax.numpy as jnp
from jax import Array, lax
from jaxtyping import Complex, Float

from . import aberth, lapack
from .hessenberg import hessenberg
from .lanes import SHORT, in_groups
from .qr import decompose

_LAPACK_HESSENBERG_FROM = 29
_HESSENBERG_PARTS = 4
_REPAIRED_SHARE = 64  # a GPU repairs one in this many matrices at a time


def on_cpu(matrices: Float[Array, "batch p p"]) -> Complex[Array, "batch p"]:
    p, pilot = matrices.shape[1], lapack.eigenvalues(matrices[0])

    def solve(group: Array) -> Array:
        if p >= _LAPACK_HESSENBERG_FROM:
            h = jnp.triu(lax.map(lax.linalg.hessenberg, group)[0], -1).transpose(1, 2, 0)
        else:
            h = hessenberg(group.transpose(1, 2, 0), "cpu")

        def repair(state: tuple) -> tuple:
            values, good = state
            k = jnp.argmin(good)
            return values.at[k].set(lapack.eigenvalues(group[k])), good.at[k].set(True)

        return lax.while_loop(lambda state: ~state[1].all(), repair, aberth.roots(h, pilot, "cpu"))[0]

    return in_groups(solve, matrices, 16 * max(1, min(16, 1152 // p**2)))


def on_gpu(
    matrices: Float[Array, "batch p p"], centres: Complex[Array, " p"], spreads: Float[Array, " p"]
) -> Complex[Array, "batch p"]:
    """In plain JAX. Each eigenvalue is expected within about its spread of its centre."""
    count, p, _ = matrices.shape
    lanes = matrices.transpose(1, 2, 0)
    h = hessenberg(lanes, "gpu", p if p <= SHORT else _HESSENBERG_PARTS)
    group = min(count, max(count // _REPAIRED_SHARE, 16))

    def repair(state: tuple) -> tuple:
        values, good = state
        (failed,) = jnp.nonzero(~good, size=group, fill_value=count)
        chosen = lanes.at[..., failed].get(mode="fill", fill_value=0).transpose(2, 0, 1)
        found, _ = decompose(chosen, vectors=False, platform="gpu")
        return values.at[failed].set(found, mode="drop"), good.at[failed].set(True, mode="drop")

    found = aberth.roots(h, aberth.rough_roots(h[..., 0], centres, spreads), "gpu")
    return lax.while_loop(lambda state: ~state[1].all(), repair, found)[0]
