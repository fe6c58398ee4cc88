"""Eigenvalues of many float64 matrices that resemble each other, in no fixed order and NaN on failure.

The eigenvalues of the first matrix start Aberth's iteration for all. A general solver takes each matrix
that fails the check, so a batch of unlike matrices costs time, not accuracy.
"""

from collections.abc import Callable
from functools import partial

import jax
import jax.numpy as jnp
from jax import Array, lax
from jaxtyping import Bool, Complex, Float

from .._lanes import SHORT, in_groups
from . import aberth, lapack
from .hessenberg import hessenberg
from .qr import decompose

_LAPACK_HESSENBERG_FROM = 33
_HESSENBERG_PARTS = 3
# A GPU takes the failures in groups, each this share of the batch: once more by iteration, then by QR.
_RETRIED_SHARE, _REPAIRED_SHARE = 16, 4
_RETRY_STEPS = 16


def on_cpu(matrices: Float[Array, "batch p p"]) -> Complex[Array, "batch p"]:
    p, pilot = matrices.shape[1], lapack.eigenvalues(matrices[0])[:, None]

    def solve(group: Array) -> Array:
        if p >= _LAPACK_HESSENBERG_FROM:
            h = jnp.triu(lax.map(lax.linalg.hessenberg, group)[0], -1).transpose(1, 2, 0)
        else:
            h = hessenberg(group.transpose(1, 2, 0), "cpu", _HESSENBERG_PARTS if p > 2 * SHORT else 1)

        def repair(state: tuple) -> tuple:
            values, good = state
            k = jnp.argmin(good)
            return values.at[k].set(lapack.eigenvalues(group[k])), good.at[k].set(True)

        values, good = aberth.roots(h, pilot, "cpu")
        return lax.while_loop(lambda state: ~state[1].all(), repair, (values.T, good))[0]

    return in_groups(solve, matrices, 32 * max(1, min(8, 576 // p**2)))


def on_gpu(
    matrices: Float[Array, "batch p p"], centres: Complex[Array, " p"], spreads: Float[Array, " p"]
) -> Complex[Array, "batch p"]:
    """In plain JAX. Each eigenvalue is expected within about its spread of its centre."""
    p, lanes = len(centres), matrices.transpose(1, 2, 0)
    h = hessenberg(lanes, "gpu", p if p <= SHORT else _HESSENBERG_PARTS)
    found = aberth.roots(h, aberth.rough_roots(h[..., :1], centres, spreads), "gpu")

    def retry(chosen: Callable[[Array], Array], values: Array) -> aberth.Roots:
        return aberth.roots(chosen(h), chosen(values), "gpu", _RETRY_STEPS)

    def repair(chosen: Callable[[Array], Array], _: Array) -> aberth.Roots:
        values, _ = decompose(chosen(lanes).transpose(2, 0, 1), vectors=False, platform="gpu")
        return aberth.Roots(values.T, jnp.ones(len(values), bool))

    found = _again(retry, found, _RETRIED_SHARE)
    return _again(repair, found, _REPAIRED_SHARE).values.T


def _again(solve: Callable[..., aberth.Roots], found: aberth.Roots, share: int) -> aberth.Roots:
    """`solve` once on each matrix that failed. It gets a function that picks its group from the last axis."""
    count = len(found.good)
    group = min(count, max(count // share, 16))

    def turn(state: tuple[aberth.Roots, Bool[Array, " batch"]]) -> tuple:
        found, tried = state
        places = jnp.where(tried, group, jnp.cumsum(~tried, dtype=jnp.int32) - 1)
        failed = jnp.full(group, count, jnp.int32).at[places].set(lax.iota(jnp.int32, count), mode="drop")
        better = solve(lambda array: array.at[..., failed].get(mode="clip"), found.values)
        # A GPU would scatter complex numbers one at a time.
        placed = jax.tree.map(lambda new: new.at[..., places].get(mode="clip"), better)
        return jax.tree.map(partial(jnp.where, places < group), placed, found), tried | (places < group)

    return lax.while_loop(lambda state: ~state[1].all(), turn, (found, found.good))[0]
