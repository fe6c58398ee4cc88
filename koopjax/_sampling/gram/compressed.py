"""The compressed sampler of the Gram matrix, for Gaussian noise that the dictionary simply adds.

The Gram matrix sees the noise η through two kinds of sum. Those that are linear in η are C'η, where the
columns of C mark the segments' ends and hold the record at each shift. They are drawn exactly (G8):

    C'η = R' · normals · source_directions        with R the triangular factor of C

The others are the lag products of the unit sources z. They get their exact mean and covariance (G13):

    Σ_t z_t' z_{t+k} = Σ_blocks block' · sums_k · block + root · normals + mean

Each *explicit* block of normals enters as it would in a record, and a Gaussian matrix supplies the rest of
the covariance. No cost depends on the number of rows. The equations are in docs/derivation.md.
"""

import itertools
from dataclasses import dataclass
from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jaxtyping import Float, Int, UInt64

from ..._dmd.gram import products, span, stack
from ..._dmd.model import Model
from ..._dmd.snapshots import Snapshots, remove_trend
from ..._noise import filtering, random
from ..._noise.calibration import CalibrationErrors
from ..._noise.covariance import symmetric_root
from ...linalg._eigen import copy_barrier
from ..base import GramSource, cast
from .record_sums import NoiseSums, RecordSums, record_sums, summed_series

MAX_EXPLICIT_FILTERS = 3
"""The work of an explicit block grows as the square of the number of distinct filters. Past this, none is."""

# R is triangular, and is held as bands of columns without their zeros. More bands save more arithmetic,
# up to a half, but each is one more product to compile and a smaller one to run.
_COLUMNS_A_BAND = 100
_MAX_BANDS = 6

# The streams of random numbers within a realization.
_SPAN_STREAM = 0
_PRODUCTS_STREAM = 1
_RING_STREAM = 2


class LagProducts(NamedTuple):
    """Draws the lag products of the unit sources (G13). An axis g runs over the distinct filters.

    Attributes:
        explicit: For each explicit block, the lag sums of the basis that its normals multiply, side by side.
            The basis has a part for each filter.
        mean: What is added to a source's product with itself, so that the draws have the right mean.
        root: For each two filters, a root of the covariance over lags that the explicit blocks leave.
    """

    explicit: tuple[Float[Array, "_ _"], ...]
    mean: Float[Array, "copies g"]
    root: Float[Array, "g g lags lags"]

    def draw(
        self, blocks: list[Array], normals: Float[Array, "copies n n"], filter_of: Int[Array, " n"] | None
    ) -> Float[Array, "copies n n"]:
        """Return the products at lags 0 to d, less the mean that they have without detrending."""
        copies, sources, _ = normals.shape
        delays = copies - 1
        # The product at lag −k is the transpose of that at k, so the normals are given that symmetry too.
        # Those at lag 0 enter both ways, each with half of the variance.
        halved = np.where(np.arange(copies) == 0, 0.5**0.5, 1).astype(normals.dtype)
        of_later = self.root[:, :, delays:, delays:] * halved
        of_earlier = self.root[:, :, delays:, delays::-1] * halved
        if filter_of is None or len(self.root) == 1:
            total = jnp.tensordot(of_later[0, 0], normals, 1) + jnp.tensordot(of_earlier[0, 0], normals, 1).mT
            mean = self.mean
            has_filter = jnp.ones((sources, 1, 1), bool)
        else:
            total = jnp.einsum("srkl,lsr->ksr", of_later[filter_of][:, filter_of], normals)
            total += jnp.einsum("srkl,lrs->ksr", of_earlier[filter_of][:, filter_of], normals)
            mean = self.mean[:, filter_of]
            has_filter = (filter_of[:, None] == jnp.arange(len(self.root)))[:, :, None]
        for sums, block in zip(self.explicit, blocks, strict=True):
            by_filter = (has_filter * block[:, None]).reshape(sources, -1)
            half = (by_filter @ sums).reshape(sources * copies, -1)
            total += (half @ by_filter.T).reshape(sources, copies, sources).swapaxes(0, 1)
        return total + mean[:, :, None] * jnp.eye(sources, dtype=total.dtype)


class CompressedSampler(NamedTuple):
    """A `GramSampler` whose cost does not depend on the record's length.

    Attributes:
        record: The record's own sums.
        factor_bands: R for each filter, as bands of columns without their zeros.
        source_directions: Takes the unit sources to the working coordinates.
        lag_products: Draws the products of the sources with each other.
        filter_of: The index of each source's filter, or None for white noise.
    """

    record: RecordSums
    factor_bands: list[Float[Array, "g _ _"]]
    source_directions: Float[Array, "sources f"]
    lag_products: LagProducts
    filter_of: Int[Array, " sources"] | None

    def in_dtype(self, dtype: str) -> "CompressedSampler":
        """Calibration errors stay in float64, because their map passes through the record's own units."""
        return cast(self, dtype)._replace(record=self.record)

    def draw(
        self, model: Model, key: UInt64[Array, ""], errors: CalibrationErrors
    ) -> Float[Array, "stack stack"]:
        directions = self.source_directions
        sources = len(directions)
        width = self.factor_bands[-1].shape[1]

        def normals(stream: int, *shape: int) -> Array:
            return random.normal(random.bits(key, stream), shape, directions.dtype)

        # The long axis is last, where a CPU vectorizes both the draws and the products.
        in_span = normals(_SPAN_STREAM, sources, width)
        if len(self.factor_bands[0]) == 1:
            bands = [in_span[:, : band.shape[1]] @ band[0] for band in self.factor_bands]
        else:
            bands = [
                span.apply_by_filter(band.mT, in_span[:, : band.shape[1]].T, self.filter_of).T
                for band in self.factor_bands
            ]
        # The barriers stop XLA from folding a transpose into a product, which takes a much slower path.
        linear_sums = copy_barrier(copy_barrier(directions.T) @ jnp.concatenate(bands, axis=1)).T
        at_ends, signal_first, noise_first = span.split_sums(
            linear_sums, model.delays, self.record.ends.shape[2]
        )

        # The first explicit block is part of the noise in the span, and a second one is the ring.
        sizes = [len(sums) // len(self.lag_products.root) for sums in self.lag_products.explicit]
        blocks = [in_span[:, :size] for size in sizes[:1]]
        blocks += [normals(_RING_STREAM, sources, size) for size in sizes[1:]]
        remainder = normals(_PRODUCTS_STREAM, (model.delays + 1) * sources**2).reshape(-1, sources, sources)
        with_itself = directions.T @ self.lag_products.draw(blocks, remainder, self.filter_of) @ directions

        noise = NoiseSums(with_itself, signal_first, noise_first, at_ends)
        return self.record.gram_change(noise, self.record.error_map(errors) if errors.present else None)


def _span_lag_sums(
    model: Model, data: Snapshots, columns: Float[Array, "rows c"], correlations: Float[Array, "g lags"]
) -> Float[Array, "copies g c g c"]:
    """Return the lag sums of an orthonormal basis of the columns, after each filter and the detrending."""

    def filtered_basis(correlation: Array) -> Array:
        basis, factor = jnp.linalg.qr(span.onto_source(columns, correlation, data, model.shared_noise))
        # These signs match those of R, so that the same normals mean the same noise in both.
        series = filtering.from_source(basis * jnp.where(jnp.diag(factor) < 0, -1, 1), correlation, data)
        return remove_trend(series, data.trend) if model.shared_noise else series

    series = jnp.concatenate(lax.map(filtered_basis, correlations), axis=1)
    size = (len(correlations), columns.shape[1])
    sums = stack.lag_sums(series, series, data, model.delays)
    return sums.reshape(*size, -1, *size).transpose(2, 0, 1, 3, 4)


def _ring_lag_sums(
    correlations: Float[Array, "g lags"], rows: int, represented_rows: Array, delays: int
) -> Float[Array, "copies g r g r"]:
    """Return the lag sums of a short circular record, scaled to have the third cumulants of a long one."""
    steps = np.arange(rows)
    impulse_responses = jnp.fft.irfft(jnp.sqrt(filtering.power_spectrum(correlations, rows)), rows)
    circulants = impulse_responses[:, steps[:, None] - steps]
    later = circulants[:, (steps + np.arange(delays + 1)[:, None]) % rows]
    scale = (jnp.maximum(represented_rows, rows) / rows) ** (1 / 3)
    return jnp.einsum("gti,hktj->kgihj", circulants, later) * scale


def _removed_with_trend(
    model: Model, data: Snapshots, correlations: Float[Array, "g lags"]
) -> Float[Array, "copies g"]:
    """Return what detrending takes from the mean of a source's product with itself."""

    def of_filter(correlation: Array) -> Array:
        on_source = filtering.onto_source(data.trend, correlation, data)
        covariance_times_trend = filtering.from_source(on_source, correlation, data)
        removed = stack.lag_sums(data.trend, covariance_times_trend, data, model.delays)
        removed += stack.lag_sums(
            remove_trend(covariance_times_trend, data.trend), data.trend, data, model.delays
        )
        return jnp.einsum("jkj->k", removed.reshape(len(removed), -1, len(removed)))

    return lax.map(of_filter, correlations).T


def _lag_products(
    model: Model, data: Snapshots, columns: Float[Array, "rows c"], ring_rows: int
) -> LagProducts:
    """The noise along `columns` enters explicitly, and so does that of a ring of so many rows."""
    delays = model.delays
    correlations = filtering.autocorrelations(data, data.sensors.filter_length - 1)
    explicit = [_span_lag_sums(model, data, columns, correlations)] if columns.shape[1] else []
    if ring_rows:
        explicit.append(_ring_lag_sums(correlations, ring_rows, data.pair_count - columns.shape[1], delays))

    earlier, later = products.copies_of_lags(delays)
    covariance = products.lag_product_covariance(data, delays)[
        :, :, earlier - earlier[:, None] + delays, later - later[:, None] + delays
    ]
    mean = jnp.zeros((delays + 1, len(correlations)))
    for sums in explicit:
        all_lags = jnp.concatenate([sums[:0:-1].transpose(0, 3, 4, 1, 2), sums])
        covariance -= jnp.einsum("kgihj,lgihj->ghkl", all_lags, all_lags)
        mean -= jnp.einsum("kgigi->kg", sums)
    if model.shared_noise and data.trend.shape[1]:
        mean -= _removed_with_trend(model, data, correlations)
    roots = lax.map(symmetric_root, covariance.reshape(-1, *covariance.shape[2:]))
    side_by_side = (
        sums.transpose(1, 2, 0, 3, 4).reshape(sums.shape[1] * sums.shape[2], -1) for sums in explicit
    )
    return LagProducts(tuple(side_by_side), mean, roots.reshape(covariance.shape))


@dataclass(frozen=True)
class Preparer:
    """Builds the sampler.

    Attributes:
        ring_rows: With 0, only the noise on the first rows of each segment is explicit. Otherwise all the
            noise in the span is, and so is a circular record of this many rows, which gives the rest of the
            products their third cumulants. That costs more, and is accurate under a greater load.
    """

    ring_rows: int = 0

    def __call__(self, model: Model, source: GramSource, data: Snapshots) -> CompressedSampler:
        features = source.features
        columns = span.columns(summed_series(model, features, data), data, model.delays)
        factors = span.factors(columns, data, model.shared_noise)
        width = columns.shape[1]
        band_count = min(-(-width // _COLUMNS_A_BAND), _MAX_BANDS)
        edges = [width * band // band_count for band in range(band_count + 1)]

        if self.ring_rows:
            explicit_columns = width
        elif len(factors) <= MAX_EXPLICIT_FILTERS:
            explicit_columns = model.delays * len(data.segment_bounds)
        else:
            explicit_columns = 0
        return CompressedSampler(
            record=record_sums(model, features, data),
            factor_bands=[factors[:, :stop, start:stop] for start, stop in itertools.pairwise(edges)],
            source_directions=features.source_directions,
            lag_products=_lag_products(model, data, columns[:, :explicit_columns], self.ring_rows),
            filter_of=data.sensors.group,
        )
