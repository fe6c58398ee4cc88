"""The direct sampler of the Gram matrix: noise on every sample, then the lag sums of the noisy record."""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array
from jax.typing import DTypeLike
from jaxtyping import Float, UInt64

from ..._dmd.gram import stack
from ..._dmd.gram.features import lift_row
from ..._dmd.model import Model
from ..._dmd.snapshots import Snapshots, remove_trend
from ..._noise import filtering
from ..._noise.calibration import CalibrationErrors
from ..._noise.covariance import apply_root
from ..base import GramSource, cast


def unit_noise(
    model: Model, data: Snapshots, sources: int, key: UInt64[Array, ""], dtype: DTypeLike
) -> Float[Array, "rows sources"]:
    """Draw noise of unit variance on every row, through its filter and the record's detrending.

    The paper's independent noise is added after detrending, so only sensor noise loses its trend.
    """
    length, _ = filtering.timeline(data)
    noise = filtering.apply_filters(model.distribution.draw(key, (length, sources), dtype), data)
    return remove_trend(noise, data.trend) if model.shared_noise else noise


class DirectSampler(NamedTuple):
    """A `GramSampler` and a `CalibrationEffect` for any dictionary and any noise.

    Attributes:
        data: The record, with the values that the noise is added to.
        noise_root: Takes unit noise to the noise on those values.
        to_working: Takes features to the working coordinates.
        mean_features: The mean of the features under noise, in working coordinates.
        source_directions: Takes unit noise to the working coordinates, if the dictionary simply adds it.
        signal: `mean_features` in the precision of the draws.
        noise_gram: What noise adds to the Gram matrix on average, in that precision too.
    """

    data: Snapshots
    noise_root: Array
    to_working: Float[Array, "f f"]
    mean_features: Float[Array, "rows f"]
    source_directions: Float[Array, "sources f"] | None
    signal: Float[Array, "rows f"]
    noise_gram: Float[Array, "stack stack"]

    def in_dtype(self, dtype: str) -> "DirectSampler":
        """A dictionary is evaluated in float64, since the noise's effect on it is a small difference."""
        return self._replace(
            data=self.data._replace(trend=cast(self.data.trend, dtype)),
            source_directions=cast(self.source_directions, dtype),
            signal=cast(self.signal, dtype),
            noise_gram=cast(self.noise_gram, dtype),
        )

    def _feature_error(
        self, model: Model, noise: Float[Array, "rows sources"], errors: CalibrationErrors
    ) -> Float[Array, "rows f"]:
        """Return what unit noise and calibration errors add to the features, in working coordinates."""
        values = self.data.values
        if self.source_directions is None:
            readings = values + apply_root(noise, self.noise_root) + errors.reading_error(values)
            return lift_row(model, readings) @ self.to_working - self.mean_features
        error = noise @ self.source_directions
        return error + errors.reading_error(values) @ self.to_working if errors.present else error

    def _change(
        self, model: Model, noise: Float[Array, "rows sources"], errors: CalibrationErrors
    ) -> Float[Array, "stack stack"]:
        error = self._feature_error(model, noise, errors).astype(self.signal.dtype)
        return stack.change(self.signal, error, self.data, model.delays)

    def _unit_noise(self, model: Model, key: UInt64[Array, ""]) -> Float[Array, "rows sources"]:
        dtype = self.signal.dtype
        return unit_noise(model, self.data, len(self.noise_root), key, dtype).astype(dtype)

    def draw(
        self, model: Model, key: UInt64[Array, ""], errors: CalibrationErrors
    ) -> Float[Array, "stack stack"]:
        return self._change(model, self._unit_noise(model, key), errors) - self.noise_gram

    def mean_change(self, model: Model, errors: CalibrationErrors) -> Float[Array, "stack stack"]:
        """The errors also change how noise passes through a dictionary.

        One fixed draw of noise measures that. It is taken with both signs, which cancels its linear part.
        """
        probe = self._unit_noise(model, jnp.uint64(0))
        plus, minus = (
            self._change(model, noise, errors) - self._change(model, noise, CalibrationErrors())
            for noise in (probe, -probe)
        )
        return (plus + minus) / 2


def prepare(model: Model, source: GramSource, data: Snapshots) -> DirectSampler:
    """Build the sampler. That takes no work, as it keeps the record itself."""
    features = source.features
    return DirectSampler(
        data=data._replace(values=features.values),
        noise_root=features.noise_root,
        to_working=features.forward,
        mean_features=features.signal,
        source_directions=features.source_directions if model.additive_noise else None,
        signal=features.signal,
        noise_gram=source.noise_gram,
    )
