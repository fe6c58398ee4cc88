"""The direct sampler: noise on every sample, and a least-squares solve for each realization.

Rows pass in blocks that fit in cache, and time is the last axis so that they vectorize.
"""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array, lax

from .._model import noise
from .._model.expansion import Expansion
from .._model.model import Model
from .._model.snapshots import Snapshots, scatter
from . import random
from .small import Equations

BLOCK_ROWS = 1024


class Block(NamedTuple):
    start: Array
    paired: Array  # 1 where a row starts a pair
    clean: Array  # 2p × rows: the signal and the residual
    offsets: Array  # these two have one more row, which ends the block's last pair
    trend: Array


class Direct(NamedTuple):
    blocks: Block
    mixing: Array  # 2p × p: how the noise of X enters A and B
    root: Array
    variance: Array
    padding: Array


def prepare(model: Model, expansion: Expansion, data: Snapshots) -> Direct:
    count = -(-len(data.values) // BLOCK_ROWS)
    size = -(-len(data.values) // (16 * count)) * 16
    starts = size * jnp.arange(count)

    def of_pairs(part: Array) -> Array:
        return scatter(part, data.first, count * size).reshape(count, size, -1).mT

    def of_samples(part: Array, needed: bool) -> Array:
        part = jnp.pad(part if needed else part[:, :0], ((0, count * size + 1 - len(part)), (0, 0)))
        return part[starts[:, None] + jnp.arange(size + 1)].mT

    blocks = Block(
        starts,
        of_pairs(jnp.ones(len(data.first))),
        of_pairs(jnp.concatenate([expansion.signal, expansion.residual], axis=1)),
        of_samples(expansion.offsets, model.squares_noise),
        of_samples(data.trend, model.shared),
    )
    mixing = jnp.concatenate([expansion.into_x, -expansion.through], axis=1).T
    variance = jnp.sum(noise.as_matrix(expansion.root) ** 2, axis=0)
    return Direct(blocks, mixing, expansion.root, variance, expansion.padding)


def realize(model: Model, plan: Direct, key: Array) -> Equations:
    """One realization."""
    p, dtype, size = len(plan.padding), plan.root.dtype, plan.blocks.paired.shape[-1]
    channels = jnp.arange(len(plan.root))

    def draw(stream: int, block: Block, rows: int) -> Array:
        keys = random.bits(random.bits(key, stream), channels)
        normals = random.to_normal(random.bits(keys[:, None], block.start + jnp.arange(rows))).astype(dtype)
        return plan.root[:, None] * normals if plan.root.ndim == 1 else plan.root.T @ normals

    def add_trend(total: Array, block: Block) -> tuple[Array, None]:
        return total + draw(0, block, size) @ block.trend[:, :-1].T, None

    def feature_noise(block: Block) -> tuple[Array, Array]:
        if not model.shared:
            return draw(0, block, size), draw(1, block, size)
        drawn = draw(0, block, size + 1)
        if trend.size:
            drawn -= trend @ block.trend
        if model.squares_noise:
            drawn = jnp.concatenate([drawn, drawn * (2 * block.offsets + drawn) - plan.variance[:, None]])
        return drawn[:, :-1], drawn[:, 1:]

    def add_block(total: Array, block: Block) -> tuple[Array, None]:
        on_x, on_y = feature_noise(block)
        both = block.clean + plan.mixing @ on_x + jnp.pad(on_y, ((p, 0), (0, 0)))
        return total + (both[:p] * block.paired) @ both.T, None

    trend = jnp.zeros((len(channels), plan.blocks.trend.shape[1]), dtype)
    if trend.size:
        trend, _ = lax.scan(add_trend, trend, plan.blocks)
    products, _ = lax.scan(add_block, jnp.zeros((p, 2 * p), dtype), plan.blocks)
    return Equations(products[:, :p] + plan.padding, products[:, p:])
