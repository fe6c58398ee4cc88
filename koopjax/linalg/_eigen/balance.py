"""Exact similarities that prepare a matrix: a permutation and powers of two. The batch is last."""

import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jaxtyping import Float, Int

from .._lanes import in_turns, sums


def unit(a: Float[Array, "p p batch"]) -> Float[Array, " batch"]:
    """For each matrix, a power of two near its largest entry, whose inverse is in range too."""
    tiny = jnp.finfo(a.dtype).tiny
    return _power_of_two(jnp.clip(jnp.abs(a).max(axis=(0, 1)), tiny, 1 / tiny))


def scaling(a: Float[Array, "p p batch"], platform: str) -> Float[Array, "p batch"]:
    """The diagonal of D, in powers of two, such that each row of D⁻¹AD is about as large as its column.

    The norms include the diagonal, so that a nearly triangular matrix is not scaled without end.
    """
    bound = float(np.sqrt(jnp.finfo(a.dtype).tiny))

    def sweep(state: tuple) -> tuple:
        d, _, count = state
        b = jnp.abs(a) * (d / d[:, None])
        columns, rows = sums(b, b.swapaxes(0, 1), platform=platform)
        # Half of Osborne's step, because all rows move at once.
        step = jnp.sqrt(jnp.sqrt(rows)) / jnp.sqrt(jnp.sqrt(columns))
        moved = jnp.clip(d * jnp.where((step > 0) & (step < np.inf), step, 1), bound, 1 / bound)
        moving = (jnp.abs(moved - d) > 0.03 * d).any(axis=0)
        return jnp.where(moving, moved, d), moving.any(), count + 1

    # Along a band, the scale spreads by diffusion.
    limit = 50 + len(a) ** 2 // 2
    start, sweeps = (jnp.ones_like(a[0]), True, 0), 1 if platform == "cpu" else 4 + len(a) // 2
    d, _, _ = in_turns(lambda state: state[1] & (state[2] < limit), sweep, start, sweeps)
    return _power_of_two(1.41 * d)


def block_order(a: Float[Array, "p p batch"]) -> tuple[Int[Array, "p batch"], Int[Array, "p batch"]]:
    """The order of rows and columns that makes A block upper triangular, and its inverse.

    The blocks are the strongly connected components of A's graph. Kept apart, they cannot spoil
    each other's eigenvalues, and those of a triangular matrix come out exact.
    """
    p = len(a)
    index = np.arange(p, dtype=np.int32)[:, None]

    def extend(state: tuple) -> tuple:
        reach, _ = state
        further = (reach[:, :, None] & reach).any(axis=1)
        return further, (further != reach).any()

    edges = (a != 0) | np.eye(p, dtype=bool)[..., None]
    reach, _ = lax.while_loop(lambda state: state[1], extend, (edges, ~edges.all()))
    # A row comes before those it reaches, and a block is named by its first row.
    block = jnp.where(reach & reach.swapaxes(0, 1), index, p).min(axis=1)
    key = (block - p * reach.sum(axis=1, dtype=np.int32)) * p + index
    place = (key < key[:, None]).sum(axis=1, dtype=np.int32)
    return jnp.where(place == index[:, None], index, 0).max(axis=1), place


def _power_of_two(x: Array) -> Array:
    """The largest power of two that is at most x. Infinity's bits are the mask of the exponent."""
    mask = np.array(np.inf, x.dtype).view(f"int{8 * x.dtype.itemsize}")
    return lax.bitcast_convert_type(lax.bitcast_convert_type(x, mask.dtype) & mask, x.dtype)
