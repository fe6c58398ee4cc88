"""The interfaces of the samplers.

A sampler is a pytree of arrays, usually a NamedTuple. The set-up builds it once from the record, and every
chunk of realizations receives it as an argument. Whatever shapes the graph is in the `Model`.
"""

from typing import NamedTuple, Protocol, Self, TypeVar

import jax
import jax.numpy as jnp
from jax import Array
from jaxtyping import Float, UInt64

from .._dmd.gram.features import Features
from .._dmd.model import Model
from .._noise.calibration import CalibrationErrors

Change_co = TypeVar("Change_co", covariant=True)
Tree = TypeVar("Tree")


class Sampler(Protocol):
    """Draws realizations of the fitted operator."""

    def realize(
        self, model: Model, keys: UInt64[Array, " batch"], platform: str, dtype: str
    ) -> Float[Array, "batch k p"]:
        """Return the whitened deviation D of `WhiteningTransform` for each key.

        A realization must depend on its own key alone, so that chunks and devices cannot change a result.
        `platform` is "cpu" or "gpu", and chooses the layout of the work but not the random numbers. `dtype`
        is the precision in which the noise's effect is formed.
        """
        ...


class GramSampler(Protocol[Change_co]):
    """Draws the change Δ that sensor errors make to the Gram matrix, measured from its mean.

    It knows nothing of the fit. `fitted.FittedSampler` joins it to one. Under the method of snapshots, Δ is
    the change in the products of snapshots.
    """

    def draw(self, model: Model, key: UInt64[Array, ""], errors: CalibrationErrors) -> Change_co:
        """Return one Δ, for the random noise of this key together with these gain and offset errors."""
        ...

    def in_dtype(self, dtype: str) -> Self:
        """Return a sampler that draws the same Δ in this precision."""
        ...


class CalibrationEffect(Protocol[Change_co]):
    """Tells the theory what gain and offset errors do in the absence of random noise."""

    def mean_change(self, model: Model, errors: CalibrationErrors) -> Change_co:
        """Return the amount by which these errors move the mean Gram matrix."""
        ...


class GramSource(NamedTuple):
    """All that a sampler of the Gram matrix is built from, besides the record.

    Attributes:
        features: The record's features in working coordinates, and how noise enters them.
        noise_gram: What noise adds to the Gram matrix on average.
        sigma: The channels' standard deviations, or their covariance.
    """

    features: Features
    noise_gram: Float[Array, "stack stack"]
    sigma: Float[Array, "n *correlated"]


def cast(tree: Tree, dtype: str) -> Tree:
    """Return the pytree with its float64 arrays converted to `dtype`."""
    return jax.tree.map(lambda leaf: leaf.astype(dtype) if leaf.dtype == jnp.float64 else leaf, tree)
