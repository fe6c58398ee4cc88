"""The covariance of the Gram matrix where noise is added to the features, and so is the same on every row.

The linear term of ⟨W, Δ⟩ is a weighted sum of the noise (G8). The quadratic term is a weighted sum of the
products of two sources, whose covariance is (G9). A source z with the excess kurtosis κ adds

    κ · Σ_t (the weight of z_t² in ⟨W, Δ⟩)²                                                       (G12)
"""

from collections.abc import Callable
from dataclasses import dataclass
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jaxtyping import Float

from ..._dmd.gram import products, span, stack
from ..._dmd.gram.features import Features, source_correlations
from ..._dmd.model import Model
from ..._dmd.snapshots import Snapshots, embed_pairs
from ..._noise import filtering
from ..._noise.covariance import covariance_root

# The factors of (G8) are used while they have at most this many elements (400 MB) ...
_MOST_FACTOR_ELEMENTS = 5e7
# ... and while they are at most this many times as wide as the stack. Many segments make them wider, and then
# a pass over the rows for each gradient costs less.
_MOST_FACTOR_WIDTH = 4


class AdditiveProjection(NamedTuple):
    """The weights of ⟨W, Δ⟩ on uncorrelated variates.

    Attributes:
        linear: Those on independent unit normals.
        quadratic: Those on the products of two sources, by lag for white noise and by frequency otherwise.
        squares: Those on each source's own square, or None for Gaussian noise.
    """

    linear: Array
    quadratic: Array
    squares: Float[Array, "copies sources"] | None


def row_gradient(
    series: Float[Array, "rows f"], gradient: Float[Array, "stack stack"], data: Snapshots, delays: int
) -> Float[Array, "rows f"]:
    """Return what multiplies each row's noise in ⟨W, Δ⟩ for a symmetric W: 2ZW, folded back onto the rows."""
    fold = jax.linear_transpose(lambda rows: embed_pairs(rows, data, delays + 1), series)
    return fold(2 * embed_pairs(series, data, delays + 1) @ gradient)[0]


def overlap_root(data: Snapshots, delays: int) -> Float[Array, "copies copies"]:
    """Return a root of the matrix that counts the rows that two copies in the stack have in common."""
    by_lag = stack.overlaps(data, np.arange(delays + 1), delays)
    return covariance_root(by_lag[np.abs(stack.lags_between_copies(delays))])


def _linear_by_rows(model: Model, features: Features, data: Snapshots) -> Callable[[Array], Array]:
    """Return the map from W to its weights on the white noise of every row."""
    signal = lax.stop_gradient(features.signal)
    directions = features.source_directions
    correlation = source_correlations(data, len(directions), data.sensors.filter_length - 1)

    def project(gradient: Array) -> Array:
        by_source = row_gradient(signal, gradient, data, model.delays) @ directions.T
        return span.onto_source(by_source, correlation, data, model.shared_noise)

    return project


def _linear_by_span(model: Model, features: Features, data: Snapshots) -> Callable[[Array], Array]:
    """Return the map from W to its weights on the normals of (G8)."""
    signal = lax.stop_gradient(features.signal)
    width = signal.shape[1]
    factors = span.factors(span.columns(signal, data, model.delays), data, model.shared_noise)
    signal_ends = signal[stack.end_rows(data, model.delays)]

    def linear_change(sums: Array) -> Array:
        noise_ends, noise_later, signal_later = span.split_sums(sums, model.delays, width)
        first_row = stack.block_row(noise_later + signal_later.mT)
        return stack.assemble(
            first_row, jnp.stack([signal_ends, noise_ends]), jnp.stack([noise_ends, signal_ends])
        )

    _, weights_of_sums = jax.vjp(linear_change, jnp.zeros((factors.shape[2], width)))

    def project(gradient: Array) -> Array:
        by_source = weights_of_sums(gradient)[0] @ features.source_directions.T
        return span.apply_by_filter(factors, by_source, data.sensors.group)

    return project


def _product_spectrum(
    data: Snapshots, delays: int, points: int
) -> Float[Array, "sources sources points bins"]:
    """Return the variance of the products of two filtered sources at each pair of frequencies.

    The covariance (G9) depends only on the shift of each factor, so a Fourier transform diagonalizes it.
    """
    filling = (0, points - 2 * delays - 1)
    table = jnp.pad(products.lag_product_covariance(data, delays), [(0, 0), (0, 0), filling, filling])
    spectrum = jnp.fft.rfft2(jnp.roll(table, (-delays, -delays), axis=(2, 3))).real / points**2
    # A real transform holds each bin but the first and the Nyquist one for two.
    bins = np.arange(points // 2 + 1)
    spectrum *= np.where((bins == 0) | (2 * bins == points), 1, 2)
    return spectrum[data.sensors.group][:, data.sensors.group]


@dataclass(frozen=True)
class AdditiveCovariance:
    """The `GramCovariance` of additive noise.

    Attributes:
        directions: What one unit of each source adds to a row.
        project_linear: The map from a symmetric W to `AdditiveProjection.linear`.
        overlap_root: See `overlap_root`.
        correlation: Each source's correlation between any two copies.
        product_spectrum: See `_product_spectrum`. It is None for white noise.
        kurtosis: The excess kurtosis of the white source, or None for Gaussian noise.
        largest_array: See `GramCovariance`.
    """

    directions: Float[Array, "sources f"]
    project_linear: Callable[[Array], Array]
    overlap_root: Float[Array, "copies copies"]
    correlation: Float[Array, "sources copies copies"]
    product_spectrum: Array | None
    kurtosis: Array | None
    largest_array: int

    def project(self, gradient: Float[Array, "stack stack"]) -> AdditiveProjection:
        gradient = (gradient + gradient.T) / 2
        sources, width = self.directions.shape
        copies = len(self.overlap_root)
        blocks = gradient.reshape(copies, width, copies, width)
        by_source = jnp.einsum("sf,afbg,rg->asbr", self.directions, blocks, self.directions)
        if self.product_spectrum is None:
            # A lag and its opposite hold the same products, so the positive lags count twice.
            by_lag = stack.blocks_by_lag(by_source.reshape(copies * sources, -1), copies - 1)[:, copies - 1 :]
            multiplicity = np.where(np.arange(copies), 2**0.5, 1)[:, None, None]
            quadratic = jnp.tensordot(self.overlap_root, by_lag, 1) * multiplicity
        else:
            points = self.product_spectrum.shape[2]
            spectrum = jnp.fft.rfft2(by_source.transpose(1, 3, 0, 2), (points, points))
            quadratic = jnp.stack([spectrum.real, spectrum.imag])
        squares = None
        if self.kurtosis is not None:
            squares = self.overlap_root @ jnp.einsum("asbs,sab->as", by_source, self.correlation)
        return AdditiveProjection(self.project_linear(gradient), quadratic, squares)

    def covariance(self, one: AdditiveProjection, two: AdditiveProjection) -> Float[Array, "3"]:
        metric = 1.0 if self.product_spectrum is None else self.product_spectrum
        linear = jnp.sum(one.linear * two.linear)
        quadratic = 2 * jnp.sum(metric * one.quadratic * two.quadratic)
        tails = jnp.zeros(())
        if self.kurtosis is not None:
            assert one.squares is not None and two.squares is not None
            tails = jnp.sum(one.squares * two.squares) * self.kurtosis
        return jnp.stack([linear, quadratic, tails])


def additive_covariance(model: Model, features: Features, data: Snapshots) -> AdditiveCovariance:
    """Return the covariance of the Gram matrix for noise that is added to the features."""
    delays = model.delays
    rows, width = features.signal.shape
    stack_width = (delays + 1) * width
    span_width = span.width(width, delays, data.segment_count)
    span_is_smaller = (
        span_width < rows
        and data.sensors.filter_count * span_width**2 <= _MOST_FACTOR_ELEMENTS
        and span_width <= _MOST_FACTOR_WIDTH * stack_width
    )
    directions = features.source_directions
    correlation = source_correlations(data, len(directions), delays)
    points = filtering.fast_length(2 * delays + 1)
    return AdditiveCovariance(
        directions=directions,
        project_linear=(_linear_by_span if span_is_smaller else _linear_by_rows)(model, features, data),
        overlap_root=overlap_root(data, delays),
        correlation=correlation[:, stack.lags_between_copies(delays) + delays],
        product_spectrum=_product_spectrum(data, delays, points) if model.coloured else None,
        kurtosis=None if model.distribution.gaussian else data.cumulants[0],
        largest_array=stack_width * (stack_width if span_is_smaller else stack_width + rows),
    )
