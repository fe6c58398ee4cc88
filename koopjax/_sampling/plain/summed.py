"""The direct sampler on a GPU: the same draws as `direct`, with less traffic.

Only the standard draws G pass through memory, once and in float32. Their products with the record and with
each other give the normal equations, by C2 of docs/derivation.md.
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
from ...linalg._eigen import SHORT
from ...linalg._small import Equations
from .blocks import Blocks, draws, in_blocks


class Squares(NamedTuple):
    """With g = root · draws, the noise of a squared channel is in proportion to g (offset + share · g)."""

    root: Float[Array, "n #n"]  # one column if the channels are independent
    share: Float[Array, "n 1"]


class Summed(NamedTuple):
    blocks: Blocks
    signal_gram: Float[Array, "p p"]
    signal_residual: Float[Array, "p p"]
    whitening: Float[Array, "p p"]  # these three are as in `Compressed`
    prediction: Float[Array, "p p"]
    root: Float[Array, "p p"]
    squares: Squares | None


def prepare(model: Model, expansion: Expansion, data: Snapshots, rows: int) -> Summed:
    blocks, root, squares = in_blocks(model, expansion, data, rows), noise.as_matrix(expansion.root), None
    if model.squares_noise:
        # All of G is of unit size, so that its squares stay within the range of float32.
        sigma = jnp.sqrt(jnp.sum(root**2, axis=0))
        size = sigma + 2 * jnp.abs(expansion.offsets).max(axis=0)
        size, unit = jnp.where(size > 0, size, 1), root / jnp.where(sigma > 0, sigma, 1)
        unit = jnp.diag(unit)[:, None] if expansion.root.ndim == 1 else unit.T
        blocks = blocks._replace(offsets=2 * blocks.offsets / size[:, None])
        root, squares = (
            jnp.diag(jnp.concatenate([sigma, sigma * size])),
            Squares(unit, (sigma / size)[:, None]),
        )
    signal = expansion.signal
    gram, cross = signal.T @ signal + expansion.padding, signal.T @ expansion.residual
    return Summed(blocks, gram, cross, root @ expansion.into_x, root @ expansion.through, root, squares)


def _products(pairs: list[tuple[Array, Array]]) -> list[Array]:
    """a @ b' for each pair. Short ones are one reduction, which reads each array once."""
    if len(pairs[0][0]) > SHORT:
        return [a @ b.T for a, b in pairs]
    terms = [a[:, None] * b for a, b in pairs]
    zeros = [np.zeros((), term.dtype) for term in terms]
    return lax.reduce(terms, zeros, lambda a, b: list(map(lax.add, a, b)), (2,))


def realize(model: Model, plan: Summed, variate: random.Variate, key: UInt64[Array, ""]) -> Equations:
    (count, p, size), squares, dtype = plan.blocks.signal.shape, plan.squares, plan.root.dtype
    n = p if squares is None else p // 2
    standard = draws(variate, key, n)

    # Without the barriers each product would make the draws again, or store them in float64.
    def draw(stream: int, start: Array, rows: int) -> Array:
        return lax.optimization_barrier(standard(stream, start, rows))

    def masked(on_x: Array, block: Blocks, store: bool) -> Array:
        on_x *= block.paired.astype(on_x.dtype)
        return lax.optimization_barrier(on_x) if store else on_x

    def add_trend(total: Array, step: tuple[Array, Blocks]) -> tuple[Array, None]:
        return total + draw(0, step[0], size).astype(dtype) @ step[1].trend[:, :-1].T, None

    def unit_noise(start: Array, block: Blocks) -> tuple[Array, Array]:
        if not model.shared:
            return masked(standard(0, start, size), block, True), draw(1, start, size)
        if p > SHORT and squares is None and not trend.size:  # drawing twice is cheaper than two copies
            return masked(standard(0, start, size), block, True), draw(0, start + 1, size)
        g = draw(0, start, size + 1)
        if trend.size:
            g -= trend @ block.trend
        if squares is not None:
            g = squares.root * g if squares.root.shape[1] == 1 else squares.root @ g
            both = jnp.where(
                np.arange(2)[:, None, None] == 1, g * block.offsets + squares.share * (g * g - 1), g
            )
            g = both.reshape(p, -1)
        return masked(g[:, :-1], block, p > SHORT), g[:, 1:]

    def add_block(totals: list[Array], step: tuple[Array, Blocks]) -> tuple[list[Array], None]:
        (on_x, on_y), block = (part.astype(dtype) for part in unit_noise(*step)), step[1]
        pairs = [
            (block.signal, on_x),
            (block.residual, on_x),
            (block.signal, on_y),
            (on_x, on_x),
            (on_x, on_y),
        ]
        return jax.tree.map(jnp.add, totals, _products(pairs)), None

    steps = size * jnp.arange(count, dtype=jnp.uint64), plan.blocks
    trend = jnp.zeros((n, plan.blocks.trend.shape[1]), dtype)
    if trend.size:
        trend, _ = lax.scan(add_trend, trend, steps)
    totals, _ = lax.scan(add_block, [jnp.zeros((p, p), dtype)] * 5, steps)
    with_signal, with_residual, with_next, same_row, next_row = totals

    whitening = plan.whitening.T
    with_itself = whitening @ same_row
    half = (with_signal + with_itself / 2) @ plan.whitening
    cross = plan.signal_residual + whitening @ with_residual.T - (with_signal + with_itself) @ plan.prediction
    return Equations(plan.signal_gram + half + half.T, cross + (with_next + whitening @ next_row) @ plan.root)
