"""The direct sampler on a CPU: noise on every sample, and a least-squares solve for each realization.

Rows pass in blocks that fit in cache, and time follows the features so that it vectorizes.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jaxtyping import Float, UInt64

from ..._dmd.expansion import Expansion
from ..._dmd.model import Model
from ..._dmd.snapshots import Snapshots
from ..._noise import covariance as noise
from ..._noise import random
from ...linalg._small import Equations, product, transposed
from .blocks import Blocks, draws, in_blocks


class Direct(NamedTuple):
    """The matrices act from the left, since a block has a row for each feature."""

    blocks: Blocks
    whitening: Float[Array, "p p"]  # takes the noise of X to its part of A
    prediction: Float[Array, "p p"]  # takes it to what K̄ predicts of Y from it
    root: Float[Array, "drawn #drawn"]  # takes standard draws to noise; one column if they are independent
    variance: Float[Array, "drawn 1"]
    dependent: Float[Array, "p p"]  # 1 on the diagonal for each feature that is left out


def prepare(model: Model, expansion: Expansion, data: Snapshots, rows: int) -> Direct:
    root = expansion.root[:, None] if expansion.root.ndim == 1 else expansion.root.T
    variance = jnp.sum(noise.as_matrix(expansion.root) ** 2, axis=0)[:, None]
    blocks = in_blocks(model, expansion, data, rows)
    return Direct(blocks, expansion.into_x.T, expansion.through.T, root, variance, expansion.padding)


def realize(model: Model, plan: Direct, variate: random.Variate, key: UInt64[Array, "*lanes"]) -> Equations:
    """One realization. A vector of keys gives one for each, along a last axis."""
    (count, _, size), n, dtype = plan.blocks.paired.shape, len(plan.root), plan.root.dtype
    lanes, standard = (1,) * key.ndim, draws(variate, key, n)
    plan = jax.tree.map(lambda part: part.reshape(part.shape + lanes), plan)

    def draw(stream: int, start: Array, rows: int) -> Array:
        drawn = standard(stream, start, rows).astype(dtype)
        return plan.root * drawn if plan.root.shape[1] == 1 else product(plan.root, drawn)

    def add_trend(total: Array, step: tuple[Array, Blocks]) -> tuple[Array, None]:
        return total + product(draw(0, step[0], size), transposed(step[1].trend[:, :-1])), None

    def feature_noise(start: Array, block: Blocks) -> tuple[Array, Array]:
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

    def add_block(totals: tuple[Array, Array], step: tuple[Array, Blocks]) -> tuple[tuple, None]:
        (on_x, on_y), block = feature_noise(*step), step[1]
        on_x *= block.paired
        a = product(plan.whitening, on_x, block.signal)
        b = product(-plan.prediction, on_x, block.residual + on_y)
        return (product(a, transposed(a), totals[0]), product(a, transposed(b), totals[1])), None

    steps = size * jnp.arange(count, dtype=jnp.uint64), plan.blocks
    trend = jnp.zeros((n, plan.blocks.trend.shape[1], *key.shape), dtype)
    if trend.size:
        trend, _ = lax.scan(add_trend, trend, steps)
    gram = jnp.broadcast_to(plan.dependent, plan.dependent.shape[:2] + key.shape)
    return Equations(*lax.scan(add_block, (gram, jnp.zeros_like(gram)), steps)[0])
