"""The Gram matrix of the *stack* Z_t = [z_t, …, z_{t+d}], which holds d + 1 delayed copies of a series z.

Block (a + 1, b + 1) of that matrix sums the same products as block (a, b), except for one at each end of
each segment. With `head` and `tail` for a segment's first and last d rows,

    G[a + 1, b + 1] = G[a, b] − Σ head_a' head_b + Σ tail_a' tail_b                               (G2)

So the whole matrix follows from its first block row, and costs d + 1 sums over the rows, not (d + 1)².
These functions keep the precision of their arguments, and ignore any finite values on the padding.
"""

import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jaxtyping import Float, Int

from ...linalg._lanes import fusion_barrier
from ..snapshots import Snapshots, embed, gather

# With up to this many delays the recursion (G2) is written out, which runs faster but compiles more slowly.
_MOST_DELAYS_UNROLLED = 3


def end_rows(data: Snapshots, delays: int) -> Int[Array, "ends delays"]:
    """Return the first `delays` rows of each segment that holds a pair, and then the last of each."""
    first_of_end = jnp.concatenate([data.segment_bounds[:, 0], data.segment_bounds[:, 1] - delays])
    return first_of_end[:, None] + np.arange(delays)


def pair_start_mask(data: Snapshots) -> Float[Array, " rows"]:
    """Return 1 for each row that starts a pair, and 0 for the others."""
    if data.gapless:
        return (jnp.arange(len(data.values)) < data.pair_count).astype(float)
    return jnp.zeros(len(data.values)).at[data.pair_starts].set(1)


def shifted(series: Array, by: int | Array) -> Array:
    """Return the series whose row t is row t + `by` of this one, or zeros where there is none."""
    rows = jnp.arange(len(series)) + by
    inside = (rows >= 0) & (rows < len(series))
    inside = inside.reshape(-1, *(1,) * (series.ndim - 1))
    return jnp.where(inside, series[jnp.clip(rows, 0, len(series) - 1)], 0)


def overlaps(data: Snapshots, lags: np.ndarray, delays: int) -> Float[Array, " lags"]:
    """Return, for each lag, how many pairs have another pair that many rows later in their segment."""
    segment_pairs = data.segment_bounds[:, 1] - data.segment_bounds[:, 0] - delays
    return jnp.maximum(segment_pairs - np.abs(lags)[:, None], 0).sum(axis=1).astype(float)


def lag_sums(a: Float[Array, "rows f"], b: Float[Array, "rows g"], data: Snapshots, delays: int) -> Array:
    """Return Σ a_t' b_{t+k} over the pairs t, side by side for k from 0 to `delays`."""
    if data.gapless:
        pairs = len(data.pair_starts)
        # The barrier saves computing `b` again for each copy. It is also needed for correctness: on a CPU,
        # JAX 0.10 compiles the fused form wrongly for some widths.
        b = fusion_barrier(b)
        copies = jnp.concatenate([b[lag : lag + pairs] for lag in range(delays + 1)], axis=1)
    else:
        copies = embed(b, data.pair_starts, delays + 1)
    return gather(a, data).T @ copies


def block_row(blocks: Float[Array, "copies f g"]) -> Float[Array, "f stack"]:
    """Put one block for each lag side by side."""
    return blocks.swapaxes(0, 1).reshape(blocks.shape[1], -1)


def assemble(
    first_row: Float[Array, "f stack"],
    left: Float[Array, "terms ends d f"],
    right: Float[Array, "terms ends d f"],
) -> Float[Array, "stack stack"]:
    """Build a Gram matrix from its first block row by (G2).

    The product of rows a and b at an end is taken to be the sum over the terms of left_a' right_b. The
    ends are in the order of `end_rows`.
    """
    _, ends, delays, width = left.shape
    signs = np.repeat([-1, 1], ends // 2).astype(left.dtype)
    left = (left * signs[:, None, None]).reshape(-1, delays, width)
    right = right.reshape(len(left), -1)

    def next_row(row: Array, step: tuple[Array, Array]) -> tuple[Array, Array]:
        first_block, left_rows = step
        row = jnp.concatenate([first_block, row[:, :-width] + left_rows @ right], axis=1)
        return row, row

    # By symmetry, the first block column is the transpose of the first block row.
    first_column = first_row[:, width:].T.reshape(delays, width, width)
    steps = (first_column, left.transpose(1, 2, 0))
    _, later_rows = lax.scan(next_row, first_row, steps, unroll=delays <= _MOST_DELAYS_UNROLLED)
    return jnp.concatenate([first_row, later_rows.reshape(-1, first_row.shape[1])])


def gram(series: Float[Array, "rows f"], data: Snapshots, delays: int) -> Float[Array, "stack stack"]:
    """Return the Gram matrix of the stack of this series."""
    ends = series[end_rows(data, delays)][None]
    return assemble(lag_sums(series, series, data, delays), ends, ends)


def change_from_sums(first_row: Array, signal_ends: Array, noise_ends: Array) -> Float[Array, "stack stack"]:
    """Return what noise adds to the Gram matrix, given what it adds to the first block row."""
    signal_ends = signal_ends.astype(first_row.dtype)
    noise_ends = noise_ends.astype(first_row.dtype)
    # (s + η)'(s + η) − s's = s'η + η'(s + η)
    left = jnp.stack([signal_ends, noise_ends])
    right = jnp.stack([noise_ends, signal_ends + noise_ends])
    return assemble(first_row, left, right)


def change(
    signal: Float[Array, "rows f"], noise: Float[Array, "rows f"], data: Snapshots, delays: int
) -> Float[Array, "stack stack"]:
    """Return what `noise` adds to the Gram matrix of `signal`, without subtracting any large sums."""
    signal = signal.astype(noise.dtype)
    first_row = lag_sums(signal, noise, data, delays) + lag_sums(noise, signal + noise, data, delays)
    ends = end_rows(data, delays)
    return change_from_sums(first_row, signal[ends], noise[ends])


def toeplitz(blocks: Float[Array, "lags f f"]) -> Float[Array, "stack stack"]:
    """Return the matrix whose block (a, b) is the block of the lag b − a. The lags run from −d to d."""
    delays = len(blocks) // 2
    size = (delays + 1) * blocks.shape[1]
    return blocks[lags_between_copies(delays) + delays].swapaxes(1, 2).reshape(size, size)


def lags_between_copies(delays: int) -> np.ndarray:
    """Return the matrix whose entry (a, b) is b − a, for the copies from 0 to `delays`."""
    copies = np.arange(delays + 1)
    return copies - copies[:, None]


def blocks_by_lag(matrix: Float[Array, "stack stack"], delays: int) -> Float[Array, "copies lags f f"]:
    """Return block (a, a + k) for each copy a and each lag k from −d to d, or zeros where there is none."""
    width = len(matrix) // (delays + 1)
    blocks = matrix.reshape(delays + 1, width, delays + 1, width).swapaxes(1, 2)
    with_margins = jnp.pad(blocks, ((0, 0), (delays, delays), (0, 0), (0, 0)))
    copies = np.arange(delays + 1)[:, None]
    return with_margins[copies, copies + np.arange(2 * delays + 1)]
