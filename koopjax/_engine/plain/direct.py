"""The direct sampler: noise on every sample, and a least-squares solve for each realization.

Rows pass in blocks that fit in cache, and time follows the features so that it vectorizes.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from ..._model import noise
from ..._model.expansion import Expansion
from ..._model.model import Model
from ..._model.snapshots import Snapshots, scatter
from .. import random
from ..small import Equations, product, transposed


class Block(NamedTuple):
    paired: Array  # 1 where a row starts a pair
    signal: Array
    residual: Array
    offsets: Array  # these two have one more row, which ends the block's last pair
    trend: Array


class Direct(NamedTuple):
    blocks: Block
    into_x: Array  # these two are transposed, as the blocks are
    through: Array
    root: Array
    variance: Array
    padding: Array


def block_rows(lanes: bool) -> int:
    """In lanes the sum over a block is written out, so it has to be short."""
    return 16 if lanes else 1024


def prepare(model: Model, expansion: Expansion, data: Snapshots, lanes: bool) -> Direct:
    count = -(-len(data.values) // block_rows(lanes))
    size = -(-len(data.values) // (16 * count)) * 16

    def in_blocks(part: Array, rows: int) -> Array:
        part = jnp.pad(part, ((0, count * size + 1 - len(part)), (0, 0)))
        whole = part[:-1].reshape(count, size, part.shape[1])
        return (whole if rows == size else jnp.concatenate([whole, part[size::size, None]], axis=1)).mT

    blocks = Block(
        paired=in_blocks(scatter(jnp.ones((len(data.first), 1)), data), size),
        signal=in_blocks(scatter(expansion.signal, data), size),
        residual=in_blocks(scatter(expansion.residual, data), size),
        offsets=in_blocks(expansion.offsets[:, : None if model.squares_noise else 0], size + 1),
        trend=in_blocks(data.trend[:, : None if model.shared else 0], size + 1),
    )
    root = expansion.root[:, None] if expansion.root.ndim == 1 else expansion.root.T
    variance = jnp.sum(noise.as_matrix(expansion.root) ** 2, axis=0)[:, None]
    return Direct(blocks, expansion.into_x.T, expansion.through.T, root, variance, expansion.padding)


def realize(model: Model, plan: Direct, variate: random.Variate, key: Array) -> Equations:
    """One realization. A vector of keys gives one for each, along a last axis."""
    (count, _, size), n, dtype = plan.blocks.paired.shape, len(plan.root), plan.root.dtype
    lanes = (1,) * key.ndim
    plan = jax.tree.map(lambda part: part.reshape(part.shape + lanes), plan)
    keys = [random.bits(random.bits(key, k), np.arange(n).reshape(n, 1, *lanes)) for k in range(2)]

    def draw(stream: int, start: Array, rows: int) -> Array:
        counters = start + lax.iota(jnp.uint64, rows).reshape(1, rows, *lanes)
        normals = variate(random.bits(keys[stream], counters)).astype(dtype)
        return plan.root * normals if plan.root.shape[1] == 1 else product(plan.root, normals)

    def add_trend(total: Array, step: tuple[Array, Block]) -> tuple[Array, None]:
        return total + product(draw(0, step[0], size), transposed(step[1].trend[:, :-1])), None

    def feature_noise(start: Array, block: Block) -> tuple[Array, Array]:
        if not model.shared:
            return draw(0, start, size), draw(1, start, size)
        drawn = draw(0, start, size + 1)
        if trend.size:
            drawn -= product(trend, block.trend)
        if model.squares_noise:
            # A concatenation would not be vectorized.
            squared = np.arange(2).reshape(2, 1, 1, *lanes) == 1
            both = jnp.where(squared, drawn * (2 * block.offsets + drawn) - plan.variance, drawn)
            drawn = both.reshape(2 * n, *drawn.shape[1:])
        return drawn[:, :-1], drawn[:, 1:]

    def add_block(totals: tuple[Array, Array], step: tuple[Array, Block]) -> tuple[tuple[Array, Array], None]:
        (on_x, on_y), block = feature_noise(*step), step[1]
        on_x *= block.paired
        a = product(plan.into_x, on_x, block.signal)
        b = product(-plan.through, on_x, block.residual + on_y)
        return (product(a, transposed(a), totals[0]), product(a, transposed(b), totals[1])), None

    steps = size * jnp.arange(count, dtype=jnp.uint64), plan.blocks
    trend = jnp.zeros((n, plan.blocks.trend.shape[1], *key.shape), dtype)
    if trend.size:
        trend, _ = lax.scan(add_trend, trend, steps)
    gram = jnp.broadcast_to(plan.padding, plan.padding.shape[:2] + key.shape)
    return Equations(*lax.scan(add_block, (gram, jnp.zeros_like(gram)), steps)[0])
