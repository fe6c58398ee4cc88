"""The direct sampler of a plain fit: noise on every sample, and a least-squares solve for each realization.

It has two forms, which draw the same numbers. A CPU forms A and B a block of rows at a time, within its
cache. A GPU is bound by memory traffic, so it stores only the unit draws, once and in float32, and sums their
products with the record and with each other (C2 in docs/derivation.md).

Within a block, time is the last axis so that it vectorizes. Matrices therefore act from the left.
"""

from collections.abc import Callable
from functools import partial
from typing import NamedTuple, TypeVar

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jaxtyping import Float, Int, UInt64

from ..._dmd.expansion import Expansion
from ..._dmd.fits.least_squares import LeastSquaresFit
from ..._dmd.model import Model
from ..._dmd.problem import GramProblem
from ..._dmd.snapshots import Snapshots, embed_pairs, scatter
from ..._noise import random
from ..._noise.covariance import root_matrix
from ...linalg._eigen import MAX_UNROLLED_ORDER
from ...linalg._small import NormalEquations, in_lanes, product, transposed
from ..base import Sampler, cast
from .equations import PlainSource, RowExpansion, UnitNoiseMaps, solve, unit_noise_maps

Total = TypeVar("Total")

# The rows in a block. With the batch in a CPU's vector lanes, the sum over a block is written out term by
# term, so it must be short. Otherwise a CPU's block fits in its cache, and a GPU's fills its threads.
_ROWS_IN_LANES = 16
_ROWS_ON_CPU = 1024
_ROWS_ON_GPU = 4096

_X_STREAM = 0
_Y_STREAM = 1  # used only where Y has noise of its own


class Blocks(NamedTuple):
    """The record in blocks of rows. A block with one more row also has the row that ends its last pair.

    Attributes:
        starts_pair: 1 where a row starts a pair, and 0 elsewhere.
        signal: The whitened mean of X, on the row that starts each pair.
        residual: The mean of Y − X K̄, likewise.
        centred: The record less its mean, if the noise is squared.
        trend: The basis of the trend, if the noise is detrended.
    """

    starts_pair: Float[Array, "blocks 1 rows"]
    signal: Float[Array, "blocks p rows"]
    residual: Float[Array, "blocks p rows"]
    centred: Float[Array, "blocks squared rows+1"]
    trend: Float[Array, "blocks terms rows+1"]


def block_rows(platform: str, features: int) -> int:
    """Return the most rows in a block."""
    if platform != "cpu":
        return _ROWS_ON_GPU
    return _ROWS_IN_LANES if in_lanes(platform, features) else _ROWS_ON_CPU


def _in_blocks(model: Model, expansion: Expansion | RowExpansion, data: Snapshots, platform: str) -> Blocks:
    count = -(-len(data.values) // block_rows(platform, expansion.signal.shape[1]))
    size = -(-len(data.values) // (_ROWS_IN_LANES * count)) * _ROWS_IN_LANES

    def cut(series: Array, overlap: bool = False) -> Array:
        series = jnp.pad(series, ((0, count * size + 1 - len(series)), (0, 0)))
        blocks = series[:-1].reshape(count, size, series.shape[1])
        return (jnp.concatenate([blocks, series[size::size, None]], axis=1) if overlap else blocks).mT

    return Blocks(
        starts_pair=cut(scatter(jnp.ones((len(data.pair_starts), 1)), data)),
        signal=cut(scatter(expansion.signal, data)),
        residual=cut(scatter(expansion.residual, data)),
        centred=cut(expansion.centred[:, : None if model.squares_noise else 0], overlap=True),
        trend=cut(data.trend[:, : None if model.shared_noise else 0], overlap=True),
    )


def _unit_draws(
    model: Model, key: UInt64[Array, "*lanes"], channels: int
) -> Callable[[int, Array, int], Array]:
    """Return a function from (stream, first row, rows) to unit draws: channels × rows × the key's axes."""
    lanes = (1,) * key.ndim
    channel = np.arange(channels).reshape(-1, 1, *lanes)
    keys = [random.stream(random.bits(key, stream), channel) for stream in (_X_STREAM, _Y_STREAM)]

    def draw(stream: int, first_row: Array, rows: int) -> Array:
        row = first_row + lax.iota(jnp.uint64, rows).reshape(1, rows, *lanes)
        return model.distribution.variate(random.bits(keys[stream], row))

    return draw


def _with_squares(noise: Array, on_squares: Array) -> Array:
    """Return the two one above the other. A concatenation would not be vectorized."""
    is_square = np.arange(2).reshape((2,) + (1,) * noise.ndim) == 1
    return jnp.where(is_square, on_squares, noise).reshape(2 * len(noise), *noise.shape[1:])


class CpuSampler(NamedTuple):
    """The direct `Sampler` in the form that suits a CPU.

    Attributes:
        blocks: The record.
        block_count: The number of blocks before those that hold only padding.
        to_regressors: Takes the noise of X to its part of A.
        to_prediction: Takes it to what the mean operator predicts of Y from it.
        noise_root: Takes unit draws to noise. It is one column if the channels are independent.
        variance: That of each channel's noise.
        dependent_diagonal: Ones on the diagonal for the features that depend on others.
    """

    blocks: Blocks
    block_count: Int[Array, ""]
    to_regressors: Float[Array, "p p"]
    to_prediction: Float[Array, "p p"]
    noise_root: Float[Array, "drawn #drawn"]
    variance: Float[Array, "drawn 1"]
    dependent_diagonal: Float[Array, "p p"]

    def _draw_equations(self, model: Model, key: UInt64[Array, "*lanes"]) -> NormalEquations:
        """Return one realization's normal equations. A vector of keys adds a last axis to them."""
        size = self.blocks.signal.shape[2]
        channels = len(self.noise_root)
        dtype = self.noise_root.dtype
        unit_draws = _unit_draws(model, key, channels)
        lanes = jax.tree.map(lambda part: part.reshape(part.shape + (1,) * key.ndim), self)

        def noise(stream: int, first_row: Array, rows: int) -> Array:
            unit = unit_draws(stream, first_row, rows).astype(dtype)
            return (
                lanes.noise_root * unit if lanes.noise_root.shape[1] == 1 else product(lanes.noise_root, unit)
            )

        def over_blocks(add: Callable[[Total, Array, Blocks], Total], total: Total) -> Total:
            def step(index: Array, total: Total) -> Total:
                block = jax.tree.map(
                    lambda part: lax.dynamic_index_in_dim(
                        part, index, 0, False, allow_negative_indices=False
                    ),
                    lanes.blocks,
                )
                return add(total, size * index.astype(jnp.uint64), block)

            return lax.fori_loop(0, self.block_count, step, total)

        def add_trend(total: Array, first_row: Array, block: Blocks) -> Array:
            return total + product(noise(_X_STREAM, first_row, size), transposed(block.trend[:, :-1]))

        trend = jnp.zeros((channels, self.blocks.trend.shape[1], *key.shape), dtype)
        fitted_trend = over_blocks(add_trend, trend) if trend.size else None

        def feature_noise(first_row: Array, block: Blocks) -> tuple[Array, Array]:
            if not model.shared_noise:
                return noise(_X_STREAM, first_row, size), noise(_Y_STREAM, first_row, size)
            drawn = noise(_X_STREAM, first_row, size + 1)
            if fitted_trend is not None:
                drawn -= product(fitted_trend, block.trend)
            if model.squares_noise:
                drawn = _with_squares(drawn, drawn * (2 * block.centred + drawn) - lanes.variance)
            return drawn[:, :-1], drawn[:, 1:]

        def add_block(totals: tuple[Array, Array], first_row: Array, block: Blocks) -> tuple[Array, Array]:
            on_x, on_y = feature_noise(first_row, block)
            on_x *= block.starts_pair
            a = product(lanes.to_regressors, on_x, block.signal)
            b = product(-lanes.to_prediction, on_x, block.residual + on_y)
            return product(a, transposed(a), totals[0]), product(a, transposed(b), totals[1])

        gram = jnp.broadcast_to(lanes.dependent_diagonal, self.dependent_diagonal.shape + key.shape)
        return NormalEquations(*over_blocks(add_block, (gram, jnp.zeros_like(gram))))

    def realize(
        self, model: Model, keys: UInt64[Array, " batch"], platform: str, dtype: str
    ) -> Float[Array, "batch p p"]:
        draw = partial(cast(self, dtype)._draw_equations, model)
        batch_last = in_lanes(platform, len(self.to_regressors))
        # With many features one realization fills the cache, so they are drawn one after another.
        return solve(draw(keys) if batch_last else lax.map(draw, keys), batch_last, platform)


class SquaredUnits(NamedTuple):
    """With g = correlate · draws, a square's unit noise is g · centred + share · (g² − 1).

    Attributes:
        correlate: Takes independent draws to correlated ones. It is one column if there is no correlation.
        share: The weight of the noise's own square.
    """

    correlate: Float[Array, "n #n"]
    share: Float[Array, "n 1"]


class GpuSampler(NamedTuple):
    """The direct `Sampler` in the form that suits a GPU.

    Attributes:
        blocks: The record. Its `centred` is scaled to the unit of each square's noise.
        maps: Turns sums of the unit noise into the normal equations.
        noise_root: Takes the unit noise on Y to the noise on its features.
        squares: Present if the noise is squared.
    """

    blocks: Blocks
    maps: UnitNoiseMaps
    noise_root: Float[Array, "p p"]
    squares: SquaredUnits | None

    def _draw_equations(self, model: Model, key: UInt64[Array, ""]) -> NormalEquations:
        count, p, size = self.blocks.signal.shape
        squares = self.squares
        dtype = self.noise_root.dtype
        channels = p if squares is None else p // 2
        unit_draws = _unit_draws(model, key, channels)
        # A loop whose length is data would cost a round trip to the host for each block.
        steps = (size * jnp.arange(count, dtype=jnp.uint64), self.blocks)

        # Without the barriers, each product would make the draws again, or store them in float64.
        def stored_draws(stream: int, first_row: Array, rows: int) -> Array:
            return lax.optimization_barrier(unit_draws(stream, first_row, rows))

        def on_pairs(on_x: Array, block: Blocks, store: bool) -> Array:
            on_x *= block.starts_pair.astype(on_x.dtype)
            return lax.optimization_barrier(on_x) if store else on_x

        def add_trend(total: Array, step: tuple[Array, Blocks]) -> tuple[Array, None]:
            first_row, block = step
            return total + stored_draws(_X_STREAM, first_row, size).astype(dtype) @ block.trend[
                :, :-1
            ].T, None

        trend = jnp.zeros((channels, self.blocks.trend.shape[1]), dtype)
        if trend.size:
            trend, _ = lax.scan(add_trend, trend, steps)

        def unit_noise(first_row: Array, block: Blocks) -> tuple[Array, Array]:
            if not model.shared_noise:
                on_x = on_pairs(unit_draws(_X_STREAM, first_row, size), block, store=True)
                return on_x, stored_draws(_Y_STREAM, first_row, size)
            if (
                p > MAX_UNROLLED_ORDER and squares is None and not trend.size
            ):  # Drawing twice is cheaper than two copies.
                on_x = on_pairs(unit_draws(_X_STREAM, first_row, size), block, store=True)
                return on_x, stored_draws(_X_STREAM, first_row + 1, size)
            g = stored_draws(_X_STREAM, first_row, size + 1)
            if trend.size:
                g -= trend @ block.trend
            if squares is not None:
                g = squares.correlate * g if squares.correlate.shape[1] == 1 else squares.correlate @ g
                g = _with_squares(g, g * block.centred + squares.share * (g * g - 1))
            return on_pairs(g[:, :-1], block, store=p > MAX_UNROLLED_ORDER), g[:, 1:]

        def add_block(totals: list[Array], step: tuple[Array, Blocks]) -> tuple[list[Array], None]:
            first_row, block = step
            on_x, on_y = (part.astype(dtype) for part in unit_noise(first_row, block))
            with_record = [(block.signal, on_x), (block.residual, on_x), (block.signal, on_y)]
            return jax.tree.map(jnp.add, totals, _row_sums([*with_record, (on_x, on_x), (on_x, on_y)])), None

        totals, _ = lax.scan(add_block, [jnp.zeros((p, p), dtype)] * 5, steps)
        with_signal, with_residual, signal_with_y, same_row, next_row = totals
        gram, cross = self.maps.normal_equations(with_signal, with_residual, same_row)
        return NormalEquations(
            gram, cross + (signal_with_y + self.maps.to_regressors.T @ next_row) @ self.noise_root
        )

    def realize(
        self, model: Model, keys: UInt64[Array, " batch"], platform: str, dtype: str
    ) -> Float[Array, "batch p p"]:
        batch_last = in_lanes(platform, len(self.noise_root))
        draw = jax.vmap(partial(cast(self, dtype)._draw_equations, model), out_axes=-1 if batch_last else 0)
        return solve(draw(keys), batch_last, platform)


def _row_sums(factors: list[tuple[Array, Array]]) -> list[Array]:
    """Return a @ b' for each pair. With few features they are one reduction, which reads each array once."""
    if len(factors[0][0]) > MAX_UNROLLED_ORDER:
        return [a @ b.T for a, b in factors]
    terms = [a[:, None] * b for a, b in factors]
    zeros = [np.zeros((), term.dtype) for term in terms]
    return lax.reduce(terms, zeros, lambda a, b: list(map(lax.add, a, b)), (2,))


def _for_cpu(blocks: Blocks, expansion: Expansion | RowExpansion, data: Snapshots) -> CpuSampler:
    root = expansion.noise_root
    return CpuSampler(
        blocks=blocks,
        block_count=-(-data.row_count // blocks.signal.shape[2]),
        to_regressors=expansion.noise_to_regressors.T,
        to_prediction=expansion.noise_to_prediction.T,
        noise_root=root[:, None] if root.ndim == 1 else root.T,
        variance=jnp.sum(root_matrix(root) ** 2, axis=0)[:, None],
        dependent_diagonal=expansion.dependent_diagonal,
    )


def _for_gpu(model: Model, blocks: Blocks, expansion: Expansion | RowExpansion) -> GpuSampler:
    root = root_matrix(expansion.noise_root)
    if not model.squares_noise:
        return GpuSampler(blocks, unit_noise_maps(expansion, root), root, None)
    # The noise on every feature is made of unit size, so that its squares stay within the range of float32.
    sigma = jnp.sqrt(jnp.sum(root**2, axis=0))
    amplification = sigma + 2 * jnp.abs(expansion.centred).max(axis=0)
    amplification = jnp.where(amplification > 0, amplification, 1)
    unit_root = root / jnp.where(sigma > 0, sigma, 1)
    correlate = jnp.diag(unit_root)[:, None] if expansion.noise_root.ndim == 1 else unit_root.T
    feature_root = jnp.diag(jnp.concatenate([sigma, sigma * amplification]))
    return GpuSampler(
        blocks=blocks._replace(centred=2 * blocks.centred / amplification[:, None]),
        maps=unit_noise_maps(expansion, feature_root),
        noise_root=feature_root,
        squares=SquaredUnits(correlate, (sigma / amplification)[:, None]),
    )


def _sampler(model: Model, expansion: Expansion | RowExpansion, data: Snapshots, platform: str) -> Sampler:
    blocks = _in_blocks(model, expansion, data, platform)
    return _for_cpu(blocks, expansion, data) if platform == "cpu" else _for_gpu(model, blocks, expansion)


def prepare(model: Model, source: PlainSource, data: Snapshots) -> Sampler:
    """Build the sampler in the form that suits the platform."""
    return _sampler(model, source.expansion, data, source.platform)


class WhitenedColumns(NamedTuple):
    """A `Sampler` whose D has whitened columns too, as that of a fit on the Gram matrix has.

    Attributes:
        sampler: Draws D with the columns of the features' noise.
        to_columns: Takes those to the whitened ones.
    """

    sampler: Sampler
    to_columns: Float[Array, "p p"]

    def realize(
        self, model: Model, keys: UInt64[Array, " batch"], platform: str, dtype: str
    ) -> Float[Array, "batch p p"]:
        return self.sampler.realize(model, keys, platform, dtype) @ self.to_columns


def prepare_from_gram(model: Model, problem: GramProblem, data: Snapshots, platform: str) -> Sampler:
    """Build the sampler for a plain fit that is posed on the Gram matrix, in that fit's own basis."""
    features = problem.features
    fit = problem.posed.fit
    assert isinstance(fit, LeastSquaresFit)
    p = len(features.forward)
    means = data.mask_rows(features.values).sum(axis=0) / data.row_count
    # The noise that the sampler draws on a square leaves out 2 · mean · e, which `omitted` puts back.
    omitted = jnp.diag(2 * means, len(means)) if model.squares_noise else jnp.zeros((p, p))
    noise_to_working = (jnp.eye(p) + omitted) @ features.forward
    working_to_noise = features.backward @ (jnp.eye(p) - omitted)
    stacked = embed_pairs(features.signal, data, 2)
    expansion = RowExpansion(
        signal=stacked @ fit.to_regressors,
        residual=stacked @ fit.to_residuals @ working_to_noise,
        noise_to_regressors=noise_to_working @ fit.to_regressors[:p],
        noise_to_prediction=-noise_to_working @ fit.to_residuals[:p] @ working_to_noise,
        dependent_diagonal=jnp.diag(problem.posed.dependent).astype(float),
        noise_root=features.noise_root,
        centred=data.mask_rows(features.values - means),
    )
    to_columns = (jnp.eye(p) + omitted) @ problem.posed.transform.left
    return WhitenedColumns(_sampler(model, expansion, data, platform), to_columns)
