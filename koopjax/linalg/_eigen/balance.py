"""Balancing: similarity transforms that prepare a matrix for the QR algorithm without any rounding error.

A permutation separates the blocks of a reducible matrix, and a diagonal scaling by powers of two (Osborne's
iteration) evens out the norms of rows and columns. The batch is the last axis.
"""

import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jaxtyping import Float, Int

from .._lanes import sum_rows, while_in_strides

# The factors are rounded to powers of two in the end, so a sweep that moves none by this share is the last.
_SETTLED_CHANGE = 0.03
_ROOT_TWO = 1.41  # multiplying by it before rounding down gives the nearest power of two


def matrix_scale(matrices: Float[Array, "p p batch"]) -> Float[Array, " batch"]:
    """Return for each matrix a power of two near its largest entry, whose inverse is in range too."""
    tiny = jnp.finfo(matrices.dtype).tiny
    return _power_of_two(jnp.clip(jnp.abs(matrices).max(axis=(0, 1)), tiny, 1 / tiny))


def balancing_diagonal(matrices: Float[Array, "p p batch"], platform: str) -> Float[Array, "p batch"]:
    """Return the diagonal D, in powers of two, that makes each row of D⁻¹AD about as large as its column.

    The norms include the diagonal, so that a nearly triangular matrix is not scaled without end.
    """
    smallest_factor = float(np.sqrt(jnp.finfo(matrices.dtype).tiny))

    def sweep(state: tuple[Array, Array | bool, int]) -> tuple[Array, Array | bool, int]:
        diagonal, _, count = state
        balanced = jnp.abs(matrices) * (diagonal / diagonal[:, None])
        column_norms, row_norms = sum_rows(balanced, balanced.swapaxes(0, 1), platform=platform)
        # Half of Osborne's step, because all rows move at once.
        step = jnp.sqrt(jnp.sqrt(row_norms)) / jnp.sqrt(jnp.sqrt(column_norms))
        moved = jnp.clip(
            diagonal * jnp.where((step > 0) & (step < np.inf), step, 1), smallest_factor, 1 / smallest_factor
        )
        moving = (jnp.abs(moved - diagonal) > _SETTLED_CHANGE * diagonal).any(axis=0)
        return jnp.where(moving, moved, diagonal), moving.any(), count + 1

    # Along a band, the scale spreads by diffusion, which takes of the order of p² sweeps.
    max_sweeps = 50 + len(matrices) ** 2 // 2
    start: tuple[Array, Array | bool, int] = (jnp.ones_like(matrices[0]), True, 0)
    stride = 1 if platform == "cpu" else 4 + len(matrices) // 2
    diagonal, _, _ = while_in_strides(lambda state: state[1] & (state[2] < max_sweeps), sweep, start, stride)
    return _power_of_two(_ROOT_TWO * diagonal)


def block_triangular_order(
    matrices: Float[Array, "p p batch"],
) -> tuple[Int[Array, "p batch"], Int[Array, "p batch"]]:
    """Return the order of rows and columns that makes A block upper triangular, and its inverse.

    The blocks are the strongly connected components of A's graph. Kept apart, they cannot spoil
    each other's eigenvalues, and those of a triangular matrix come out exact.
    """
    p = len(matrices)
    index = np.arange(p, dtype=np.int32)[:, None]

    def extend(state: tuple[Array, Array]) -> tuple[Array, Array]:
        """Square the matrix of which rows reach which, and say whether that changed it."""
        reach, _ = state
        further = (reach[:, :, None] & reach).any(axis=1)
        return further, (further != reach).any()

    edges = (matrices != 0) | np.eye(p, dtype=bool)[..., None]
    reach, _ = lax.while_loop(lambda state: state[1], extend, (edges, ~edges.all()))
    # A row comes before those it reaches, and a block is named by its first row.
    block = jnp.where(reach & reach.swapaxes(0, 1), index, p).min(axis=1)
    key = (block - p * reach.sum(axis=1, dtype=np.int32)) * p + index
    # Sort by counting the smaller keys, which vectorizes.
    inverse_order = (key < key[:, None]).sum(axis=1, dtype=np.int32)
    return jnp.where(inverse_order == index[:, None], index, 0).max(axis=1), inverse_order


def _power_of_two(x: Array) -> Array:
    """Return the largest power of two that is at most x. The bits of infinity mask the exponent."""
    mask = np.array(np.inf, x.dtype).view(f"int{8 * x.dtype.itemsize}")
    return lax.bitcast_convert_type(lax.bitcast_convert_type(x, mask.dtype) & mask, x.dtype)
