"""Coloured noise, made by passing white sources through finite impulse response filters.

The noise of each segment is stationary, and independent of that of the other segments. To get both
properties from one convolution, the white sources run on a *timeline* that is longer than the record:
for filters of L taps, L − 1 spare rows come before each segment.
"""

import functools

import jax.numpy as jnp
import numpy as np
from jax import Array
from jaxtyping import Float, Int

from .layout import SensedRecord

# Up to this many taps, a convolution is written out as a sum of shifted copies, which fuses into one pass
# over the rows. Its run time and compile time grow with the taps, so longer filters use Fourier transforms.
_MOST_TAPS_WRITTEN_OUT = 64


def fast_length(least: int) -> int:
    """Return a length of at least `least` with only small prime factors, on which transforms are fast."""
    return min(odd << max(0, (-(-least // odd) - 1).bit_length()) for odd in (1, 3, 5, 9, 15))


def timeline(data: SensedRecord) -> tuple[int, Int[Array, " rows"]]:
    """Return the length of the timeline, and the position of each of the record's rows on it."""
    rows = jnp.arange(len(data.values))
    spare = data.sensors.filter_length - 1
    segments = len(data.starts)
    segments_begun = 1 if segments == 1 else jnp.searchsorted(data.starts, rows, side="right")
    return len(rows) + spare * segments, rows + spare * segments_begun


def apply_filters(source: Float[Array, "timeline n"], data: SensedRecord) -> Float[Array, "rows n"]:
    """Pass white noise on the timeline through each channel's filter, in the precision of `source`."""
    if data.sensors.taps is None:
        return source
    taps = data.sensors.taps[data.sensors.group].T.astype(source.dtype)
    length, positions = timeline(data)
    spare = len(taps) - 1
    if len(taps) <= _MOST_TAPS_WRITTEN_OUT:
        terms = (tap * source[spare - lag : length - lag] for lag, tap in enumerate(taps))
        noise = functools.reduce(jnp.add, terms)
    else:
        size = fast_length(length)
        spectrum = jnp.fft.rfft(source, size, axis=0) * jnp.fft.rfft(taps, size, axis=0)
        noise = jnp.fft.irfft(spectrum, size, axis=0)[spare:length]
    return noise if len(data.starts) == 1 else noise[positions - spare]


def autocorrelations(data: SensedRecord, reach: int) -> Float[Array, "filters lags"]:
    """Return the autocorrelation of each filter's output, at the lags from −reach to reach."""
    taps = data.sensors.taps
    if taps is None:
        return jnp.asarray(np.eye(1, 2 * reach + 1, reach))
    size = fast_length(taps.shape[1] + 2 * reach + 1)
    circular = jnp.fft.irfft(jnp.abs(jnp.fft.rfft(taps, size)) ** 2, size)
    return jnp.roll(circular, reach, axis=1)[:, : 2 * reach + 1]


def power_spectrum(correlation: Float[Array, "*batch lags"], size: int) -> Float[Array, "*batch bins"]:
    """Return the spectrum of an autocorrelation, at the frequencies of a real transform of `size` points."""
    reach = correlation.shape[-1] // 2
    wrapped = jnp.zeros((*correlation.shape[:-1], size))
    wrapped = wrapped.at[..., np.arange(-reach, reach + 1) % size].add(correlation)
    return jnp.maximum(jnp.fft.rfft(wrapped).real, 0)


def _apply_spectral_root(series: Array, correlation: Array) -> Array:
    """Multiply by the symmetric root of the circulant covariance matrix that has this autocorrelation."""
    gain = jnp.sqrt(power_spectrum(jnp.atleast_2d(correlation), len(series))).T
    return jnp.fft.irfft(jnp.fft.rfft(series, axis=0) * gain, len(series), axis=0)


def onto_source(
    columns: Float[Array, "rows c"], correlation: Array, data: SensedRecord
) -> Float[Array, "timeline c"]:
    """Turn weights on coloured noise into the equivalent weights on a white source.

    If η has this autocorrelation and z is white, then columns'·η has the covariance of result'·z.
    `correlation` has one row for all columns, or one for each. `columns` must be zero on the padding.
    """
    if data.sensors.taps is None:
        return columns
    length, positions = timeline(data)
    on_timeline = jnp.zeros((fast_length(length), columns.shape[1])).at[positions].set(columns)
    return _apply_spectral_root(on_timeline, correlation)


def from_source(
    source: Float[Array, "timeline c"], correlation: Array, data: SensedRecord
) -> Float[Array, "rows c"]:
    """Apply the transpose of `onto_source`, which turns a white source into coloured noise."""
    if data.sensors.taps is None:
        return source
    _, positions = timeline(data)
    return data.mask_rows(_apply_spectral_root(source, correlation)[positions])
