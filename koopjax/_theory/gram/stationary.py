"""The law of Δ where noise is added to the features, and so is the same on every row.

⟨W, Δ⟩ has a term linear in the noise (G8), a quadratic one (G9), and one from its kurtosis (G12).
Equations are in docs/derivation.md.
"""

from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jaxtyping import Float

from ..._dmd.gram import products, span, stack
from ..._dmd.gram.features import Features, source_correlations
from ..._dmd.model import Model
from ..._dmd.snapshots import Snapshots, embed, remove_trend
from ..._noise import covariance as noise
from ..._noise import filtering
from .propagation import GramCovariance

_MOST_IN_FACTORS = 5e7


class Response(NamedTuple):
    linear: Array
    quadratic: Array
    own: Float[Array, "copies sources"]  # the weight of each source's own square


def row_gradient(
    series: Float[Array, "rows f"], weights: Float[Array, "stack stack"], data: Snapshots, delays: int
) -> Float[Array, "rows f"]:
    """What multiplies each row's noise in ⟨W, Δ⟩: 2ZW, folded back onto the samples."""
    fold = jax.linear_transpose(lambda rows: embed(rows, data.first, delays + 1), series)
    return fold(2 * embed(series, data.first, delays + 1) @ weights)[0]


def overlap_root(data: Snapshots, delays: int) -> Float[Array, "copies copies"]:
    """A root of the number of rows that two copies have in common."""
    copies = np.arange(delays + 1)
    return noise.root(stack.overlaps(data, copies, delays)[np.abs(copies - copies[:, None])])


def _linear(model: Model, features: Features, data: Snapshots) -> Callable[[Array], Array]:
    """From W to the weights of independent normals."""
    signal, slopes, delays = lax.stop_gradient(features.signal), features.slopes[:, 0, 0], model.delays
    (rows, size), groups = signal.shape, 1 if data.sensors.taps is None else len(data.sensors.taps)
    width = span.width(size, delays, len(data.spans))
    if width >= rows or groups * width**2 > _MOST_IN_FACTORS or width > 4 * (delays + 1) * size:
        # With few rows, or many segments, the span is no smaller than the record.
        correlation = source_correlations(data, len(slopes), data.sensors.length - 1)

        def by_rows(weights: Array) -> Array:
            gradient = row_gradient(signal, weights, data, delays) @ slopes.T
            return filtering.onto_source(
                remove_trend(gradient, data.trend) if model.shared else gradient, correlation, data
            )

        return by_rows

    factors, ends = (
        span.factors(span.columns(signal, data, delays), data, model.shared),
        signal[stack.end_rows(data, delays)],
    )

    def change(sums: Array) -> Array:
        at_ends, behind, ahead = span.parted(sums, delays, size)
        return stack.assemble(
            span.in_a_row(behind + ahead.mT), jnp.stack([ends, at_ends]), jnp.stack([at_ends, ends])
        )

    _, pull_back = jax.vjp(change, jnp.zeros((width, size)))
    return lambda weights: span.by_source(factors, pull_back(weights)[0] @ slopes.T, data.sensors.group)


def stationary_covariance(model: Model, features: Features, data: Snapshots) -> GramCovariance:
    slopes, delays, copies = features.slopes[:, 0, 0], model.delays, np.arange(model.delays + 1)
    (sources, size), linear, overlap = (
        slopes.shape,
        _linear(model, features, data),
        overlap_root(data, delays),
    )
    correlation = source_correlations(data, sources, delays)[:, copies - copies[:, None] + delays]
    kurtosis, points = (
        model.distribution.cumulants(len(data.values))[0],
        filtering.fast_length(2 * delays + 1),
    )
    metric: Array | float = 1.0
    if model.coloured:
        # The covariance of two products depends on their shifts alone, so a Fourier transform parts them.
        table = jnp.pad(products.lag_table(data, delays), [(0, 0)] * 2 + [(0, points - 2 * delays - 1)] * 2)
        bins = np.arange(points // 2 + 1)
        metric = jnp.fft.rfft2(jnp.roll(table, (-delays, -delays), axis=(2, 3))).real / points**2
        metric = (metric * np.where((bins == 0) | (2 * bins == points), 1, 2))[data.sensors.group][
            :, data.sensors.group
        ]

    def response(weights: Array) -> Response:
        weights = (weights + weights.T) / 2
        blocks = jnp.einsum(
            "sf,afbg,rg->asbr", slopes, weights.reshape(len(copies), size, len(copies), size), slopes
        )
        if model.coloured:
            spectrum = jnp.fft.rfft2(blocks.transpose(1, 3, 0, 2), (points, points))
            quadratic = jnp.stack([spectrum.real, spectrum.imag])
        else:
            # A lag and its opposite hold the same products.
            later = stack.by_lag(blocks.reshape(len(copies) * sources, -1), delays)[:, delays:]
            quadratic = jnp.tensordot(overlap, later, 1) * np.where(copies, 2**0.5, 1)[:, None, None]
        return Response(linear(weights), quadratic, overlap @ jnp.einsum("asbs,sab->as", blocks, correlation))

    def form(one: Response, two: Response) -> Array:
        gaussian = jnp.sum(one.linear * two.linear) + 2 * jnp.sum(metric * one.quadratic * two.quadratic)
        return jnp.stack([gaussian, kurtosis * jnp.sum(one.own * two.own)])

    return GramCovariance(response, form)
