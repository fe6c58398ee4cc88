"""A sampler for any fit that is a function of the Gram matrix."""

from typing import NamedTuple

from jax import Array
from jaxtyping import Float, PyTree, UInt64

from .._dmd.fits.base import GramFit
from .._dmd.model import Model
from .._noise.calibration import CalibrationErrors
from .base import GramSampler
from .solving import solve_all


class FittedSampler(NamedTuple):
    """Draws a change Δ of the Gram matrix for each realization, and solves the fit at it.

    Attributes:
        fit: Maps Δ to the deviation D.
        changes: Draws Δ.
        calibration: The roots of the covariances of the gain and offset errors.
    """

    fit: GramFit
    changes: GramSampler
    calibration: CalibrationErrors

    def in_dtype(self, dtype: str) -> "FittedSampler":
        """Return a sampler that draws Δ in this precision."""
        return self._replace(changes=self.changes.in_dtype(dtype))

    def draw_change(self, model: Model, key: UInt64[Array, ""]) -> PyTree[Array]:
        """Return one realization's Δ, with calibration errors of its own."""
        return self.changes.draw(model, key, self.calibration.draw(key))

    def realize(
        self, model: Model, keys: UInt64[Array, " batch"], platform: str, dtype: str
    ) -> Float[Array, "batch k p"]:
        """Return the whitened deviation D for each key."""
        sampler = self.in_dtype(dtype)
        return solve_all(model, self.fit, lambda key: sampler.draw_change(model, key), keys, platform)
