"""Realizations of any fit, by whichever sampler a program names."""

from typing import Any, NamedTuple

from jax import Array, lax
from jaxtyping import Float

from ..._dmd.model import Model
from ..._noise.calibration import CalibrationErrors
from .solving import fits


class Sampler(NamedTuple):
    """Where both samplers are present, `compress` chooses between them as the graph runs."""

    fit: Any
    errors: CalibrationErrors  # the roots of the calibration errors' covariances
    direct: Any
    compressed: Any
    compress: Any

    def draw(self, model: Model, key: Array) -> Any:
        errors = self.errors.drawn(key)
        if self.direct is None or self.compressed is None:
            return (self.direct or self.compressed).draw(model, key, errors)
        return lax.cond(
            self.compress,
            lambda: self.compressed.draw(model, key, errors),
            lambda: self.direct.draw(model, key, errors),
        )

    def realize(self, model: Model, keys: Array, platform: str) -> Float[Array, "keys k p"]:
        return fits(model, self.fit, lambda key: self.draw(model, key), keys, platform)
