"""The few directions in time along which noise meets the record.

All that is linear in the noise η is a function of C'η, where the columns of C mark the rows at the
segments' ends and hold the record at each shift from −d to d (G8, docs/derivation.md).
"""

from typing import Any

import jax.numpy as jnp
from jax import Array, lax
from jaxtyping import Float

from ..._noise import filtering
from ..basis import triangular_factor
from ..snapshots import Snapshots, remove_trend
from . import stack

# Dependent columns would leave the basis of their span, and so the draws, to rounding. This settles it.
_DITHER = 1e-13


def width(features: int, delays: int, segments: int) -> int:
    return 2 * delays * segments + (2 * delays + 1) * features


def columns(series: Float[Array, "rows f"], data: Snapshots, delays: int) -> Float[Array, "rows c"]:
    mask, rows = stack.paired(data)[:, None], jnp.arange(len(series))[:, None]
    copies = jnp.arange(delays + 1)
    behind = jnp.moveaxis(lax.map(lambda k: stack.shifted(mask * series, -k), copies), 0, 1)
    ahead = jnp.moveaxis(lax.map(lambda k: mask * stack.shifted(series, k), copies[1:]), 0, 1)
    marks = rows == stack.end_rows(data, delays).ravel()
    found = jnp.concatenate([marks, behind.reshape(len(rows), -1), ahead.reshape(len(rows), -1)], axis=1)
    turns = (rows + 1.0) ** 2 * (jnp.arange(found.shape[1]) + 2.0) ** 0.5 * 0.7548776662466927
    return found + _DITHER * jnp.sqrt(jnp.mean(found**2, axis=0)) * (turns % 1 - 0.5)


def parted(
    sums: Float[Array, "c g"], delays: int, features: int
) -> tuple[Float[Array, "ends d g"], Float[Array, "copies f g"], Float[Array, "copies f g"]]:
    """From C'η: the noise at the ends, Σ x_t' η_{t+k} and Σ x_{t+k}' η_t, for k from 0 to d."""
    count = len(sums) - (2 * delays + 1) * features
    lagged = sums[count:].reshape(2 * delays + 1, features, -1)
    ahead = jnp.concatenate([lagged[:1], lagged[delays + 1 :]])
    return sums[:count].reshape(-1, delays, sums.shape[1]), lagged[: delays + 1], ahead


def in_a_row(blocks: Float[Array, "copies f g"]) -> Float[Array, "f stack"]:
    return blocks.swapaxes(0, 1).reshape(blocks.shape[1], -1)


def on_sources(found: Float[Array, "rows c"], correlation: Array, data: Snapshots, shared: bool) -> Array:
    """The columns as they multiply the white source of one filter. Only sensor noise is detrended."""
    return filtering.onto_source(remove_trend(found, data.trend) if shared else found, correlation, data)


def factors(found: Float[Array, "rows c"], data: Snapshots, shared: bool) -> Float[Array, "g c c"]:
    """For each filter, R such that C'z has the law of R' times standard normals."""
    correlations = filtering.autocorrelations(data, data.sensors.length - 1)
    return lax.map(lambda one: triangular_factor(on_sources(found, one, data, shared)), correlations)


def by_source(matrices: Float[Array, "g a b"], vectors: Float[Array, "b sources"], group: Any) -> Array:
    """Each source's vector times the matrix of its filter."""
    if len(matrices) == 1:
        return matrices[0] @ vectors
    if 2 * len(matrices) > vectors.shape[1]:
        return jnp.einsum("sab,bs->as", matrices[group], vectors)
    return jnp.take_along_axis(matrices @ vectors, group[None, None], axis=0)[0]
