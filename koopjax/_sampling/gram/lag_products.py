"""Draws of Σ z_t' z_{t+k}, the lag products of the sources, without the rows (G13, docs/derivation.md).

Some blocks of normals enter them explicitly. A Gaussian matrix supplies the rest of the exact covariance.
"""

from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jaxtyping import Float

from ..._dmd.gram import products, span, stack
from ..._dmd.model import Model
from ..._dmd.snapshots import Snapshots, remove_trend
from ..._noise import covariance as noise
from ..._noise import filtering


def both_ways(normals: Float[Array, "copies n n *rest"]) -> Float[Array, "lags n n *rest"]:
    """The product at lag −k is the transpose of that at k, so the normals are given that symmetry too."""
    turned = normals.swapaxes(1, 2)
    return jnp.concatenate([turned[:0:-1], (normals[:1] + turned[:1]) * 0.5**0.5, normals[1:]])


class LagProducts(NamedTuple):
    explicit: tuple[Float[Array, "copies g _ g _"], ...]  # the lag sums of each block's basis, by filter
    mean: Float[Array, "copies g"]  # what is added to a source's products with itself
    root: Float[Array, "g g lags lags"]

    def draw(self, blocks: list[Array], normals: Float[Array, "copies n n"], group: Array | None) -> Array:
        """The products at lags 0 to d, less their mean."""
        delays, n = len(normals) - 1, normals.shape[1]
        normals = both_ways(normals)
        if group is None or len(self.root) == 1:
            total, mean, masks = (
                jnp.tensordot(self.root[0, 0, delays:], normals, 1),
                self.mean,
                jnp.ones((1, 1, n)),
            )
        else:
            total = jnp.einsum("srkl,lsr->ksr", self.root[:, :, delays:][group][:, group], normals)
            mean, masks = self.mean[:, group], group == jnp.arange(len(self.root))[:, None, None]
        for sums, block in zip(self.explicit, blocks, strict=True):
            block = (masks * block).reshape(-1, n)
            total += block.T @ (sums.reshape(delays + 1, len(block), -1) @ block)
        return total + mean[:, :, None] * jnp.eye(n)


def _in_span(model: Model, data: Snapshots, columns: Array, correlations: Array) -> Array:
    """The lag sums of an orthonormal basis of these columns, as each filter and the detrending shape it."""

    def basis(correlation: Array) -> Array:
        frame, factor = jnp.linalg.qr(span.on_sources(columns, correlation, data, model.shared))
        series = filtering.from_source(frame * jnp.where(jnp.diag(factor) < 0, -1, 1), correlation, data)
        return remove_trend(series, data.trend) if model.shared else series

    series, size = (
        jnp.concatenate(lax.map(basis, correlations), axis=1),
        (len(correlations), columns.shape[1]),
    )
    return (
        stack.lag_sums(series, series, data, model.delays).reshape(*size, -1, *size).transpose(2, 0, 1, 3, 4)
    )


def _ring(correlations: Array, rows: int, standing_for: int, delays: int) -> Array:
    """The lag sums of a short circular record, scaled to have the skewness of a long one."""
    steps = np.arange(rows)
    shapes = jnp.fft.irfft(jnp.sqrt(filtering.power(correlations, rows)), rows)[:, steps[:, None] - steps]
    later = shapes[:, (steps + np.arange(delays + 1)[:, None]) % rows]
    return jnp.einsum("gti,hktj->kgihj", shapes, later) * (max(standing_for, rows) / rows) ** (1 / 3)


def _absorbed(model: Model, data: Snapshots, correlations: Array) -> Float[Array, "copies g"]:
    """What refitting the trend takes from the mean of the products."""

    def of_filter(correlation: Array) -> Array:
        spread = filtering.from_source(
            filtering.onto_source(data.trend, correlation, data), correlation, data
        )
        taken = stack.lag_sums(data.trend, spread, data, model.delays)
        taken += stack.lag_sums(remove_trend(spread, data.trend), data.trend, data, model.delays)
        return jnp.einsum("jkj->k", taken.reshape(len(taken), -1, len(taken)))

    return lax.map(of_filter, correlations).T


def prepare(model: Model, data: Snapshots, columns: Float[Array, "rows c"], ring: int) -> LagProducts:
    """The noise along `columns` enters explicitly, and so does that of a ring of so many rows."""
    delays, correlations = model.delays, filtering.autocorrelations(data, data.sensors.length - 1)
    explicit = [_in_span(model, data, columns, correlations)] if columns.shape[1] else []
    if ring:
        explicit.append(_ring(correlations, ring, len(data.first) - columns.shape[1], delays))
    own, other = products.first_row_places(delays)
    covariance = products.lag_table(data, delays)[
        :, :, own - own[:, None] + delays, other - other[:, None] + delays
    ]
    mean = jnp.zeros((delays + 1, len(correlations)))
    for sums in explicit:
        both = jnp.concatenate([sums[:0:-1].transpose(0, 3, 4, 1, 2), sums])
        covariance -= jnp.einsum("kgihj,lgihj->ghkl", both, both)
        mean -= jnp.einsum("kgigi->kg", sums)
    if model.shared and data.trend.shape[1]:
        mean -= _absorbed(model, data, correlations)
    roots = lax.map(noise.symmetric_root, covariance.reshape(-1, *covariance.shape[2:]))
    return LagProducts(tuple(explicit), mean, roots.reshape(covariance.shape))
