"""The record and its noise in blocks of rows, as both forms of the direct sampler take them."""

from collections.abc import Callable
from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jaxtyping import Float, UInt64

from ..._dmd.expansion import Expansion
from ..._dmd.model import Model
from ..._dmd.snapshots import Snapshots, scatter
from ..._noise import random
from ...linalg import _small as small


class Blocks(NamedTuple):
    paired: Float[Array, "blocks 1 rows"]  # 1 where a row starts a pair
    signal: Float[Array, "blocks p rows"]
    residual: Float[Array, "blocks p rows"]
    offsets: Float[Array, "blocks squared rows+1"]  # the further row ends the block's last pair
    trend: Float[Array, "blocks terms rows+1"]


def block_rows(platform: str, order: int) -> int:
    """In lanes the sum over a block is written out, so it has to be short."""
    return 4096 if platform != "cpu" else 16 if small.in_lanes(platform, order) else 1024


def in_blocks(model: Model, expansion: Expansion, data: Snapshots, most: int) -> Blocks:
    count = -(-len(data.values) // most)
    size = -(-len(data.values) // (16 * count)) * 16

    def cut(part: Array, rows: int) -> Array:
        part = jnp.pad(part, ((0, count * size + 1 - len(part)), (0, 0)))
        whole = part[:-1].reshape(count, size, part.shape[1])
        return (whole if rows == size else jnp.concatenate([whole, part[size::size, None]], axis=1)).mT

    return Blocks(
        paired=cut(scatter(jnp.ones((len(data.first), 1)), data), size),
        signal=cut(scatter(expansion.signal, data), size),
        residual=cut(scatter(expansion.residual, data), size),
        offsets=cut(expansion.offsets[:, : None if model.squares_noise else 0], size + 1),
        trend=cut(data.trend[:, : None if model.shared else 0], size + 1),
    )


def draws(
    variate: random.Variate, key: UInt64[Array, "*lanes"], channels: int
) -> Callable[[int, Array, int], Array]:
    """A function from (stream, first row, rows) to standard draws: channels × rows, then the key's axes.

    Stream 0 is that of X, and stream 1 that of Y where they differ.
    """
    lanes = (1,) * key.ndim
    keys = [random.stream(random.bits(key, k), np.arange(channels).reshape(-1, 1, *lanes)) for k in range(2)]

    def draw(stream: int, start: Array, rows: int) -> Array:
        return variate(random.bits(keys[stream], start + lax.iota(jnp.uint64, rows).reshape(1, rows, *lanes)))

    return draw
