"""Calibration errors: a sensor reads (1 + gain) · x + offset, with one draw of each for a realization."""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array
from jaxtyping import Float, UInt64

from . import random
from .covariance import apply_root, covariance_root
from .layout import SensedRecord

# No record has this many samples, so the random noise never reaches this counter of a realization's key.
_STREAM = 2**62


class CalibrationErrors(NamedTuple):
    """The errors of one realization, or the roots of their covariances. A part that is None is absent.

    Attributes:
        gain: The relative error of each channel.
        offset: The fixed error of each channel, in its own unit.
    """

    gain: Array | None = None
    offset: Array | None = None

    @property
    def shape(self) -> tuple[int, int]:
        """The number of parts that are present, and the number of channels."""
        present = [part for part in self if part is not None]
        return len(present), len(present[0]) if present else 0

    @property
    def present(self) -> bool:
        """Whether there is any error at all."""
        return self.gain is not None or self.offset is not None

    def from_normals(self, normals: Float[Array, "parts n"]) -> "CalibrationErrors":
        """Return the errors that these roots give to standard normals, one row for each part present."""
        rows = iter(normals)
        return CalibrationErrors(*(None if root is None else apply_root(next(rows), root) for root in self))

    def draw(self, key: UInt64[Array, ""]) -> "CalibrationErrors":
        """Return the errors that these roots give to the realization with this key."""
        return self.from_normals(random.normal(random.bits(key, _STREAM), self.shape, jnp.float64))

    def reading_error(
        self, values: Float[Array, "rows n"], constant: Float[Array, "rows 1"] | float = 1.0
    ) -> Float[Array, "rows n"]:
        """Return values · gain + constant · offset, which is what the errors add to `values`.

        The error is linear in (values, constant). So applied to a basis of those it gives the matrix by which
        the compressed samplers act on sums over the rows. Channels beyond those of `values` are ignored.
        """
        channels = values.shape[1]
        error = jnp.zeros_like(values) if self.gain is None else values * self.gain[:channels]
        return error if self.offset is None else error + constant * self.offset[:channels]


def error_roots(data: SensedRecord) -> CalibrationErrors:
    """Return the roots of the covariances of the sensors' errors. Detrending removes any offset."""
    gain = data.sensors.gain
    offset = None if data.trend.shape[1] else data.sensors.offset
    return CalibrationErrors(*(None if size is None else covariance_root(size) for size in (gain, offset)))
