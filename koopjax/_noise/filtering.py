"""Filtered noise. Each segment's is stationary, and independent of the others'.

The sources run on a longer timeline, on which L − 1 spare rows come before each segment.
"""

import functools
from typing import TYPE_CHECKING

import jax.numpy as jnp
from jax import Array
from jaxtyping import Float, Int

if TYPE_CHECKING:
    from .._dmd.snapshots import Snapshots


_MOST_WRITTEN_OUT = 64  # longer filters go through a Fourier transform


def fast_length(least: int) -> int:
    return min(factor << max(0, (-(-least // factor) - 1).bit_length()) for factor in (1, 3, 5, 9, 15))


def timeline(data: "Snapshots") -> tuple[int, Int[Array, " rows"]]:
    """Its length, and the place of each row on it."""
    rows, spare = len(data.values), data.sensors.length - 1
    place = jnp.arange(rows) + spare * jnp.searchsorted(data.starts, jnp.arange(rows), side="right")
    return rows + spare * len(data.starts), place


def filtered(source: Float[Array, "long n"], data: "Snapshots") -> Float[Array, "rows n"]:
    """White noise on the timeline, through each channel's filter."""
    if data.sensors.taps is None:
        return source
    taps, (length, place) = data.sensors.taps[data.sensors.group].T, timeline(data)
    spare = len(taps) - 1
    if len(taps) <= _MOST_WRITTEN_OUT:
        shifted = (tap * source[spare - k : length - k] for k, tap in enumerate(taps))
        noise = functools.reduce(jnp.add, shifted)
    else:
        size = fast_length(length)
        spectrum = jnp.fft.rfft(source, size, axis=0) * jnp.fft.rfft(taps, size, axis=0)
        noise = jnp.fft.irfft(spectrum, size, axis=0)[spare:length]
    return noise if len(data.starts) == 1 else noise[place - spare]


def autocorrelations(data: "Snapshots", reach: int) -> Float[Array, "g lags"]:
    """Of each filter, for lags from −reach to reach. White noise counts as one filter."""
    if (taps := data.sensors.taps) is None:
        return jnp.zeros((1, 2 * reach + 1)).at[:, reach].set(1)
    size = fast_length(taps.shape[1] + 2 * reach + 1)
    lagged = jnp.fft.irfft(jnp.abs(jnp.fft.rfft(taps, size)) ** 2, size)
    return jnp.roll(lagged, reach, axis=1)[:, : 2 * reach + 1]


def power(correlation: Float[Array, "*batch lags"], size: int) -> Float[Array, "*batch bins"]:
    """The spectrum of an autocorrelation, at the frequencies of a real transform of `size` points."""
    reach = correlation.shape[-1] // 2
    wrapped = jnp.zeros((*correlation.shape[:-1], size)).at[..., jnp.arange(-reach, reach + 1) % size]
    return jnp.maximum(jnp.fft.rfft(wrapped.add(correlation)).real, 0)


def _half_filter(series: Array, correlation: Array) -> Array:
    gain = jnp.sqrt(power(jnp.atleast_2d(correlation), len(series))).T
    return jnp.fft.irfft(jnp.fft.rfft(series, axis=0) * gain, len(series), axis=0)


def onto_source(
    columns: Float[Array, "rows c"], correlation: Array, data: "Snapshots"
) -> Float[Array, "long c"]:
    """What multiplies a white source, where `columns` multiply noise with this autocorrelation.

    `correlation` has one row for all columns, or one for each.
    """
    if data.sensors.taps is None:
        return columns
    length, place = timeline(data)
    return _half_filter(
        jnp.zeros((fast_length(length), columns.shape[1])).at[place].set(columns), correlation
    )


def from_source(
    source: Float[Array, "long c"], correlation: Array, data: "Snapshots"
) -> Float[Array, "rows c"]:
    """The transpose of `onto_source`."""
    return source if data.sensors.taps is None else _half_filter(source, correlation)[timeline(data)[1]]
