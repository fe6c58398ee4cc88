"""The compressed sampler of the Gram matrix of [x, x²] under sensor noise.

`squared_noise` draws the sums of the noise. This module takes them to the working coordinates, and adds
calibration errors (S7 in docs/derivation.md).
"""

from dataclasses import dataclass
from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jaxtyping import Float, UInt64

from ..._dmd.gram import stack
from ..._dmd.model import Model
from ..._dmd.snapshots import Snapshots
from ..._dmd.whitening import triangular_factor
from ..._noise.calibration import CalibrationErrors
from .. import squared_noise
from ..base import GramSource, cast
from .record_sums import NoiseSums, RecordSums, record_sums, summed_series

# Directions below this share of a column's length are not whitened further, or rounding would decide them.
_RIDGE = 1e-5


def _feature_order(model: Model, channels: int) -> np.ndarray:
    """Return the places in [x, x²] of the features: the states, their squares, and then the inputs."""
    states = channels - model.inputs
    return np.r_[:states, channels : channels + states, states:channels]


def _feature_map(
    model: Model, linear: Float[Array, " n"], mixed: Float[Array, " n"], square: Float[Array, " n"]
) -> Float[Array, "p f"]:
    """Return the map from [x, x²] to the features among [linear · x, mixed · x + square · x²]."""
    whole = jnp.diag(jnp.concatenate([linear, square])) + jnp.diag(mixed, len(linear))
    return whole[:, _feature_order(model, len(linear))]


class SquaredSampler(NamedTuple):
    """A `GramSampler` for the quadratic dictionary under sensor noise.

    Attributes:
        sums: Draws the sums of the noise, in units of its own.
        record: The record's own sums.
        to_shifts: Takes the columns that `sums` multiplies the noise by to the shifts of the record.
        channel_means: The mean of each channel.
        units: The size of the noise on each of [x, x²], which is the unit of `sums`.
        same_row_mean: The mean of the noise's products within a row, exact for correlated channels too.
        square_part: The part of that mean which the noise's own squares supply.
        noise_gram: What noise adds to the Gram matrix on average.
    """

    sums: squared_noise.SumSampler
    record: RecordSums
    to_shifts: Float[Array, "c c"]
    channel_means: Float[Array, " n"]
    units: Float[Array, " p"]
    same_row_mean: Float[Array, "p p"]
    square_part: Float[Array, "p p"]
    noise_gram: Float[Array, "stack stack"]

    def in_dtype(self, dtype: str) -> "SquaredSampler":
        """The maps out of the sums' units are ill conditioned, so they stay in float64."""
        return self._replace(sums=cast(self.sums, dtype))

    def _error_map(self, model: Model, gain: Float[Array, " n"], offset: Float[Array, " n"]) -> Array:
        """Return the error map of `RecordSums`, from the square of (1 + gain) · x + offset."""
        channels = len(gain)
        order = _feature_order(model, channels)
        square_gain = gain * (2 + gain)
        of_features = _feature_map(model, gain, 2 * (1 + gain) * offset, square_gain)[order]
        # The mean of a square holds the noise's variance, which a gain error does not scale.
        of_constant = jnp.concatenate([offset, offset**2 - square_gain * self.units[:channels] ** 2])[order]
        in_record_units = jnp.concatenate([self.record.from_working @ of_features, of_constant[None]])
        return in_record_units @ self.record.to_working

    def draw(
        self, model: Model, key: UInt64[Array, ""], errors: CalibrationErrors
    ) -> Float[Array, "stack stack"]:
        drawn = self.sums.draw(key)
        ends, delays, columns = self.record.ends.shape
        width = len(self.record.to_working)
        gain, offset = (jnp.zeros_like(self.channel_means) if part is None else part for part in errors)
        scale = 1 + gain

        # The sums leave 2 · mean · e out of a square's noise, and this map puts it back.
        to_features = _feature_map(
            model, jnp.ones_like(scale), 2 * (scale * self.channel_means + offset), scale
        )
        to_working = self.units[:, None] * (to_features @ self.record.to_working)
        # That map also scales the noise's own square, which a sensor does not. The mean is corrected for it.
        unscaling = 1 / jnp.tile(jnp.outer(scale, scale), (2, 2))
        same_row_mean = self.same_row_mean + self.square_part * (unscaling - 1)

        # Block d + k is the sum of the noise times the signal k rows later.
        by_shift = (
            (to_working.T @ drawn.linear @ self.to_shifts).reshape(width, -1, columns).transpose(1, 2, 0)
        )
        noise = NoiseSums(
            with_itself=to_working.T @ drawn.products.astype(float).at[0].add(same_row_mean) @ to_working,
            signal_first=by_shift[delays::-1],
            noise_first=by_shift[delays:],
            at_ends=(drawn.at_ends.T @ to_working).reshape(ends, delays, width),
        )
        error_map = self._error_map(model, gain, offset) if errors.present else None
        return (self.record.gram_change(noise, error_map) - self.noise_gram).astype(drawn.linear.dtype)


def _whitened(columns: Float[Array, "rows c"]) -> tuple[Float[Array, "rows c"], Float[Array, "c c"]]:
    """Return nearly orthonormal columns, and the factor that takes them back to `columns`.

    Shifts of a smooth record nearly repeat each other, and a covariance of their sums would lose the
    differences between them.
    """
    lengths = jnp.linalg.norm(columns, axis=0)
    ridge = jnp.diag(jnp.where(lengths > 0, _RIDGE * lengths, 1))
    factor = triangular_factor(jnp.concatenate([columns, ridge]))
    return lax.linalg.triangular_solve(factor, columns), factor


@dataclass(frozen=True)
class Preparer:
    """Builds the sampler.

    Attributes:
        strata: The number of windows of rows that each realization draws one by one.
    """

    strata: int

    def __call__(self, model: Model, source: GramSource, data: Snapshots) -> SquaredSampler:
        features = source.features
        delays = model.delays
        starts_pair = stack.pair_start_mask(data)[:, None]
        series = summed_series(model, features, data)
        shifts = [
            stack.shifted(series * starts_pair, lag) if lag < 0 else stack.shifted(series, lag) * starts_pair
            for lag in range(-delays, delays + 1)
        ]
        columns, to_shifts = _whitened(lax.stop_gradient(jnp.concatenate(shifts, axis=1)))

        channel_means = data.mask_rows(features.values).sum(axis=0) / data.row_count
        centred = data.mask_rows(features.values - channel_means)
        end_rows = stack.end_rows(data, delays)
        unit = squared_noise.unit_noise(centred, source.sigma, data)
        square_part = (
            2 * data.pair_count * jnp.outer(unit.second_order, unit.second_order) * unit.correlation**2
        )
        linear_part = unit.correlation * ((unit.first_order * starts_pair).T @ unit.first_order)
        return SquaredSampler(
            sums=squared_noise.prepare(centred, source.sigma, columns, data, end_rows, self.strata),
            record=record_sums(model, features, data),
            to_shifts=to_shifts,
            channel_means=channel_means,
            units=unit.units,
            same_row_mean=linear_part + square_part,
            square_part=square_part,
            noise_gram=source.noise_gram,
        )
