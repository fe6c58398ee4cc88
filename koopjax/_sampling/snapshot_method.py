"""Both samplers for the method of snapshots, which serves a record with more features than rows.

With Q an orthonormal basis of the channels that the record spans, noise E reaches the fit only through EQ and
EE' (G16 in docs/derivation.md). The direct sampler draws E. The compressed one draws EQ, and the products of
the rest of E as one Wishart matrix. That is exact with equal sigmas, and otherwise has the exact mean and
covariance.
"""

from dataclasses import dataclass
from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array
from jaxtyping import Float, Int, UInt64

from .._dmd.fits.snapshot_method import RowFilter, SnapshotChange, SnapshotProblem
from .._dmd.model import Model
from .._dmd.snapshots import Snapshots
from .._noise import random
from .._noise.calibration import CalibrationErrors
from .._noise.covariance import apply_root, symmetric_root
from .base import cast
from .gram.direct import unit_noise


class CompressedSampler(NamedTuple):
    """A `GramSampler` whose cost does not depend on the number of channels.

    Attributes:
        span_root: Takes normals to the noise in the span. It is a vector if all sigmas are equal.
        outside_scale: The standard deviation of the noise outside the span.
        freedom: The degrees of freedom of each diagonal entry of Bartlett's factor.
        mean_products: The mean of EE'.
        row_filter: What filtering and detrending do to the noise along the rows.
    """

    span_root: Float[Array, "t *correlated"]
    outside_scale: Float[Array, ""]
    freedom: Int[Array, " columns"]
    mean_products: Float[Array, "rows rows"]
    row_filter: RowFilter

    def in_dtype(self, dtype: str) -> "CompressedSampler":
        return cast(self, dtype)

    def draw(self, model: Model, key: UInt64[Array, ""], errors: CalibrationErrors) -> SnapshotChange:
        rows = len(self.mean_products)
        columns = len(self.freedom)
        span_size = len(self.span_root)
        dtype = self.mean_products.dtype
        in_span = apply_root(random.normal(random.bits(key, 0), (rows, span_size), dtype), self.span_root)
        diagonal = jnp.sqrt(random.chi_square(random.bits(key, 1), self.freedom)).astype(dtype)
        below = jnp.tril(random.normal(random.bits(key, 2), (rows, columns), dtype), -1)
        bartlett = below + jnp.eye(rows, columns, dtype=dtype) * diagonal
        noise = self.row_filter.apply(jnp.concatenate([in_span, self.outside_scale * bartlett], axis=1))
        return SnapshotChange(noise[:, :span_size], noise @ noise.T - self.mean_products)


@dataclass(frozen=True)
class CompressedPreparer:
    """Builds the compressed sampler.

    Attributes:
        equal_sigmas: Whether all channels have the same sigma, which spares a product of matrices.
    """

    equal_sigmas: bool

    def __call__(self, model: Model, problem: SnapshotProblem, data: Snapshots) -> CompressedSampler:
        noise = problem.noise
        channels, span_size = problem.span.shape
        outside = channels - span_size
        # This variance gives the products of the noise outside the span their exact covariance.
        variance = jnp.sqrt(jnp.maximum(noise.trace_of_square - jnp.sum(noise.in_span**2), 0) / outside)
        row_covariance = noise.row_filter.covariance
        return CompressedSampler(
            span_root=noise.root[:span_size] if self.equal_sigmas else symmetric_root(noise.in_span),
            outside_scale=jnp.sqrt(variance),
            freedom=jnp.asarray(outside - np.arange(min(len(row_covariance), outside))),
            mean_products=(jnp.trace(noise.in_span) + outside * variance) * row_covariance,
            row_filter=noise.row_filter,
        )


class DirectSampler(NamedTuple):
    """A `GramSampler` and a `CalibrationEffect` for any noise.

    Attributes:
        data: The record, with the detrended values of the state's channels.
        noise_root: Takes unit noise to the noise on those channels.
        span: Q.
        mean_products: The mean of EE'.
    """

    data: Snapshots
    noise_root: Array
    span: Float[Array, "n t"]
    mean_products: Float[Array, "rows rows"]

    def in_dtype(self, dtype: str) -> "DirectSampler":
        return cast(self, dtype)._replace(data=self.data)

    def draw(self, model: Model, key: UInt64[Array, ""], errors: CalibrationErrors) -> SnapshotChange:
        channels = len(self.noise_root)
        dtype = self.span.dtype
        if model.shared_noise:
            unit = unit_noise(model, self.data, channels, key, dtype).astype(dtype)
        else:
            unit = random.normal(key, (len(self.mean_products), channels), dtype)
        error = apply_root(unit, self.noise_root)
        if errors.present:
            error += errors.reading_error(self.data.values).astype(dtype)
        return SnapshotChange(error @ self.span, error @ error.T - self.mean_products)

    def mean_change(self, model: Model, errors: CalibrationErrors) -> SnapshotChange:
        error = errors.reading_error(self.data.values)
        return SnapshotChange(error @ self.span, error @ error.T)


def prepare_direct(model: Model, problem: SnapshotProblem, data: Snapshots) -> DirectSampler:
    """Build the direct sampler. All channels have the same filter, so one index stands for them."""
    group = data.sensors.group
    sensors = data.sensors._replace(group=None if group is None else group[:1])
    return DirectSampler(
        data=data._replace(values=problem.values, sensors=sensors),
        noise_root=problem.noise.root,
        span=problem.span,
        mean_products=problem.noise.trace * problem.noise.row_filter.covariance,
    )
