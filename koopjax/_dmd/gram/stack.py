"""The Gram matrix of the stack Z_t = [z_t, …, z_{t+d}], from its first block row and the segments' ends.

Block (a + 1, b + 1) sums the same products as block (a, b), but for one at each end of each segment:

    G[a + 1, b + 1] = G[a, b] − Σ head_a' head_b + Σ tail_a' tail_b                                 (G2)

So a realization costs d + 1 lag sums, not (d + 1)² of them. Equations are in docs/derivation.md.
"""

import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jaxtyping import Float, Int

from ..snapshots import Snapshots, embed


def end_rows(data: Snapshots, delays: int) -> Int[Array, "ends delays"]:
    """The first `delays` rows of each segment that has a pair, and then the last of each."""
    return jnp.concatenate([data.spans[:, 0], data.spans[:, 1] - delays])[:, None] + jnp.arange(delays)


def paired(data: Snapshots) -> Float[Array, " rows"]:
    return jnp.zeros(len(data.values)).at[data.first].set(1)


def shifted(series: Array, by: int | Array) -> Array:
    """Row t holds row t + `by`, or zeros where there is none."""
    rows = jnp.arange(len(series)) + by
    inside = ((rows >= 0) & (rows < len(series))).reshape(-1, *(1,) * (series.ndim - 1))
    return jnp.where(inside, series[jnp.clip(rows, 0, len(series) - 1)], 0)


def overlaps(data: Snapshots, lags: np.ndarray, delays: int) -> Float[Array, " lags"]:
    """How many pairs have another pair this many rows later in their segment."""
    pairs = data.spans[:, 1] - data.spans[:, 0] - delays
    return jnp.maximum(pairs - np.abs(lags)[:, None], 0).sum(axis=1).astype(float)


def lag_sums(a: Float[Array, "rows f"], b: Float[Array, "rows g"], data: Snapshots, delays: int) -> Array:
    """Σ over the pairs t of a_t' b_{t+k}, side by side for k from 0 to `delays`."""
    if len(data.starts) > 1:
        return a[data.first].T @ embed(b, data.first, delays + 1)
    pairs = len(data.first)
    return a[:pairs].T @ jnp.concatenate([b[k : k + pairs] for k in range(delays + 1)], axis=1)


def assemble(
    first: Float[Array, "f stack"],
    left: Float[Array, "terms ends d f"],
    right: Float[Array, "terms ends d f"],
) -> Float[Array, "stack stack"]:
    """(G2), where the product of rows a and b at an end is the sum over terms of left_a' right_b."""
    _, ends, delays, width = left.shape
    left = (left * np.repeat([-1, 1], ends // 2)[:, None, None]).reshape(-1, delays, width)
    right = right.reshape(len(left), -1)

    def next_row(row: Array, step: tuple[Array, Array]) -> tuple[Array, Array]:
        row = jnp.concatenate([step[0], row[:, :-width] + step[1] @ right], axis=1)
        return row, row

    steps = first[:, width:].T.reshape(delays, width, width), left.transpose(1, 2, 0)
    _, rest = lax.scan(next_row, first, steps, unroll=delays <= 3)
    return jnp.concatenate([first, rest.reshape(-1, first.shape[1])])


def gram(series: Float[Array, "rows f"], data: Snapshots, delays: int) -> Float[Array, "stack stack"]:
    ends = series[end_rows(data, delays)][None]
    return assemble(lag_sums(series, series, data, delays), ends, ends)


def moved(first: Array, signal_ends: Array, noise_ends: Array) -> Float[Array, "stack stack"]:
    """What noise adds to the Gram matrix, from what it adds to the first block row."""
    return assemble(
        first, jnp.stack([signal_ends, noise_ends]), jnp.stack([noise_ends, signal_ends + noise_ends])
    )


def change(
    signal: Float[Array, "rows f"], noise: Float[Array, "rows f"], data: Snapshots, delays: int
) -> Array:
    """What `noise` adds to the Gram matrix of `signal`. No large sums are subtracted."""
    first = lag_sums(signal, noise, data, delays) + lag_sums(noise, signal + noise, data, delays)
    ends = end_rows(data, delays)
    return moved(first, signal[ends], noise[ends])


def toeplitz(blocks: Float[Array, "lags f f"]) -> Float[Array, "stack stack"]:
    """The matrix whose block (a, b) is that of the lag b − a. Lags run from −d to d."""
    copies = np.arange(len(blocks) // 2 + 1)
    size = len(copies) * blocks.shape[1]
    return blocks[copies - copies[:, None] + copies[-1]].swapaxes(1, 2).reshape(size, size)


def by_lag(matrix: Float[Array, "stack stack"], delays: int) -> Float[Array, "copies lags f f"]:
    """Block (a, a + k) for each a, and each k from −d to d. It is zero where there is none."""
    width, copies = len(matrix) // (delays + 1), np.arange(delays + 1)[:, None]
    blocks = matrix.reshape(delays + 1, width, delays + 1, width).swapaxes(1, 2)
    return jnp.pad(blocks, ((0, 0), (delays, delays), (0, 0), (0, 0)))[
        copies, copies + np.arange(2 * delays + 1)
    ]
