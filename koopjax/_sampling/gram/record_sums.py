"""The record's own lag sums, through which calibration errors act without a pass over the rows.

Gain and offset errors add a linear function of each row to that row: z_t → z_t + [z_t, 1] · M, where M is the
*error map*. So their effect on any sum of products of rows follows from M and the record's sums. Both
compressed samplers and the theory of calibration use this one account of it.
"""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array
from jaxtyping import Float

from ..._dmd.gram import stack
from ..._dmd.gram.features import Features
from ..._dmd.model import Model
from ..._dmd.snapshots import Snapshots
from ..._noise.calibration import CalibrationErrors, error_roots


class NoiseSums(NamedTuple):
    """The sums of one realization's noise η that the Gram matrix depends on, for lags k from 0 to d.

    Attributes:
        with_itself: Σ η_t' η_{t+k}.
        signal_first: Σ z_t' η_{t+k}, where z is the series that `RecordSums` sums.
        noise_first: Σ z_{t+k}' η_t.
        at_ends: η on the first and last d rows of each segment.
    """

    with_itself: Float[Array, "copies f f"]
    signal_first: Float[Array, "copies a f"]
    noise_first: Float[Array, "copies a f"]
    at_ends: Float[Array, "ends d f"]


class RecordSums(NamedTuple):
    """The sums of the f features, followed by a column of ones if an error has a constant part.

    It is a `CalibrationEffect` for a dictionary that simply adds the errors.

    Attributes:
        lag_sums: Σ z_t' z_{t+k} over the pairs, for k from 0 to d. Only calibration errors need them.
        ends: The first and last d rows of each segment.
        to_working: Takes features to the working coordinates, in which those two are held.
        from_working: Its inverse.
    """

    lag_sums: Float[Array, "copies a a"] | None
    ends: Float[Array, "ends d a"]
    to_working: Float[Array, "f f"]
    from_working: Float[Array, "f f"]

    def error_map(self, errors: CalibrationErrors) -> Float[Array, "a f"]:
        """Return M for features that are the channels themselves."""
        width = len(self.to_working)
        basis = jnp.eye(self.ends.shape[2], width + 1)
        return errors.reading_error(basis[:, :width] @ self.from_working, basis[:, width:]) @ self.to_working

    def gram_change(
        self, noise: NoiseSums, error_map: Float[Array, "a f"] | None
    ) -> Float[Array, "stack stack"]:
        """Return what this noise and this error map together add to the Gram matrix, in the noise's dtype."""
        width = len(self.to_working)
        dtype = noise.with_itself.dtype
        lag_sums, signal_first, noise_first, at_ends = noise
        if error_map is not None:
            assert self.lag_sums is not None
            to_reading = jnp.eye(len(error_map), width) + error_map
            lag_sums += error_map.T @ self.lag_sums @ to_reading + self.lag_sums[:, :width] @ error_map
            signal_first = to_reading.T @ signal_first
            noise_first = to_reading.T @ noise_first
            at_ends += self.ends @ error_map
        first_row = stack.block_row(lag_sums + signal_first[:, :width] + noise_first[:, :width].mT)
        parts = (first_row, self.ends[:, :, :width], at_ends)
        return stack.change_from_sums(*(part.astype(dtype) for part in parts))

    def mean_change(self, model: Model, errors: CalibrationErrors) -> Float[Array, "stack stack"]:
        ends, delays, columns = self.ends.shape
        width = len(self.to_working)
        with_signal = jnp.zeros((delays + 1, columns, width))
        no_noise = NoiseSums(
            with_signal[:, :width], with_signal, with_signal, jnp.zeros((ends, delays, width))
        )
        return self.gram_change(no_noise, self.error_map(errors))


def summed_series(model: Model, features: Features, data: Snapshots) -> Float[Array, "rows a"]:
    """Return the mean features, with a column of ones after them if an error has a constant part.

    An offset has one. So has a gain error on a squared reading, whose mean includes the noise's variance.
    """
    roots = error_roots(data)
    if roots.offset is not None or (model.squares_noise and roots.gain is not None):
        return jnp.concatenate([features.signal, data.row_mask[:, None]], axis=1)
    return features.signal


def record_sums(model: Model, features: Features, data: Snapshots) -> RecordSums:
    """Return the lag sums and the segments' ends of `summed_series`."""
    series = summed_series(model, features, data)
    lag_sums = None
    if error_roots(data).present:
        side_by_side = stack.lag_sums(series, series, data, model.delays)
        lag_sums = side_by_side.reshape(series.shape[1], model.delays + 1, -1).swapaxes(0, 1)
    ends = series[stack.end_rows(data, model.delays)]
    return RecordSums(lag_sums, ends, features.forward, features.backward)
