"""The covariance of EQ and EE', through which noise E enters the method of snapshots (G16).

For white noise with the covariance Σ on each row, the rows of EQ have the covariance Q'ΣQ, and for a
symmetric W, Var⟨W, EE'⟩ = 2·tr Σ²·‖W‖². A filter and the detrending are applied to the gradient instead.
"""

from dataclasses import dataclass
from typing import NamedTuple

import jax.numpy as jnp
from jax import Array
from jaxtyping import Float

from ..._dmd.fits.snapshot_method import RowNoise, SnapshotChange
from ..._dmd.snapshots import Snapshots


class SnapshotProjection(NamedTuple):
    """The weights of a gradient on white noise.

    Attributes:
        in_span: Those on EQ.
        in_span_weighted: The same, times Q'ΣQ.
        products: Those on EE', made symmetric.
    """

    in_span: Float[Array, "rows t"]
    in_span_weighted: Float[Array, "rows t"]
    products: Float[Array, "rows rows"]


@dataclass(frozen=True)
class SnapshotCovariance:
    """The `GramCovariance` of a `SnapshotChange`.

    Attributes:
        noise: The covariance of the noise.
        kurtosis: The excess kurtosis of its white source.
    """

    noise: RowNoise
    kurtosis: Float[Array, ""]

    @property
    def largest_array(self) -> int:
        return len(self.noise.row_filter.trend) ** 2

    def project(self, gradient: SnapshotChange) -> SnapshotProjection:
        onto_white = self.noise.row_filter.apply_transposed
        in_span = onto_white(gradient.in_span)
        symmetric = (gradient.products + gradient.products.T) / 2
        return SnapshotProjection(in_span, in_span @ self.noise.in_span, onto_white(onto_white(symmetric).T))

    def covariance(self, one: SnapshotProjection, two: SnapshotProjection) -> Float[Array, "3"]:
        linear = jnp.sum(one.in_span * two.in_span_weighted)
        quadratic = 2 * self.noise.trace_of_square * jnp.sum(one.products * two.products)
        tails = self.kurtosis * self.noise.diagonal_squares * jnp.diag(one.products) @ jnp.diag(two.products)
        return jnp.stack([linear, quadratic, tails])


def snapshot_covariance(noise: RowNoise, data: Snapshots) -> SnapshotCovariance:
    """Return the covariance of the change of a wide record's products."""
    return SnapshotCovariance(noise, data.cumulants[0])
