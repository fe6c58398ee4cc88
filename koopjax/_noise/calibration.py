"""Calibration errors: a sensor reads (1 + gain) · x + offset, with one draw of each a realization."""

from typing import TYPE_CHECKING, Any, NamedTuple

import jax.numpy as jnp
from jax import Array

from . import covariance as noise
from . import random

if TYPE_CHECKING:
    from .._dmd.snapshots import Snapshots

_STREAM = 2**62  # no record has as many samples, so the noise never reaches this counter


class CalibrationErrors(NamedTuple):
    """One value a channel, or the root of their covariance. A part that is None is absent."""

    gain: Any = None
    offset: Any = None

    def scaled(self, normals: Array) -> "CalibrationErrors":
        """The errors that these roots give to standard normals, one row for each part that is present."""
        rows = iter(normals)
        return CalibrationErrors(*(None if root is None else noise.colour(next(rows), root) for root in self))

    @property
    def shape(self) -> tuple[int, int]:
        """Of those normals."""
        present = [root for root in self if root is not None]
        return len(present), len(present[0]) if present else 0

    def drawn(self, key: Array) -> "CalibrationErrors":
        return self.scaled(random.normal(random.bits(key, _STREAM), self.shape, jnp.float64))


def error_roots(data: "Snapshots") -> CalibrationErrors:
    """Detrending takes an offset away."""
    sizes = data.sensors.gain, None if data.trend.shape[1] else data.sensors.offset
    return CalibrationErrors(*(None if size is None else noise.root(size) for size in sizes))


def misread(data: "Snapshots", errors: CalibrationErrors) -> Array:
    """What they add to the record."""
    added = jnp.zeros_like(data.values) if errors.gain is None else data.values * errors.gain
    return added if errors.offset is None else added + errors.offset
