"""The modes of a truncated fit in the record's channels, and the variance of each entry.

With w a left eigenvector of K, and x the snapshots in the fit's coordinates, a mode is (G17 in
docs/derivation.md)

    φ = w · x⁺ · (the channels)

Its variance comes from a fixed set of realizations. For a wide record those cover only the leading directions
of the channels. In the others the record holds only noise, whose share is known in closed form.
"""

from collections.abc import Callable
from typing import NamedTuple, cast

import jax.numpy as jnp
from jax import Array, lax
from jaxtyping import Complex, Float, PyTree

from .._dmd.fits.base import ReducedFit, Solvers
from .._dmd.fits.snapshot_method import SnapshotProblem
from .._dmd.gram.features import Features, record_columns
from .._dmd.model import Model
from .._dmd.whitening import solve_positive
from .._noise import random
from .._noise.calibration import CalibrationErrors
from .._sampling.fitted import FittedSampler
from .._sampling.solving import solve_all
from .._theory.spectral import EigenvectorTheory
from .program import Program
from .spectrum import match
from .statistics import Centre

DRAWS = 1024
"""The number of realizations, which gives a variance to about 4%."""
_SEED = 2**63 + 1  # No user's seed is this large.
# A wide record's modes are drawn along twice the rank and this many more of its leading directions.
_SPARE_DIRECTIONS = 8


class ChannelMap(NamedTuple):
    """How the modes of a fit reach the record's channels.

    Attributes:
        directions: The directions along which the fit's `loadings` regresses the channels.
        to_channels: From the left eigenvectors, the modes along those directions at the mean, and their drawn
            deviations, it returns the mean and the variance of each mode in every channel.
    """

    directions: Array
    to_channels: Callable[[Array, Array, Array], tuple[Array, Array]]


def through_features(model: Model, features: Features) -> ChannelMap:
    """Return the map for a fit on the Gram matrix, whose first features are the channels themselves."""
    x = record_columns(model, features).x

    def to_channels(left: Array, at_mean: Array, deviations: Array) -> tuple[Array, Array]:
        return at_mean, jnp.nanvar(deviations, axis=0, ddof=1)

    return ChannelMap(x[:, : x.shape[1] // model.delays], to_channels)


def through_snapshots(model: Model, problem: SnapshotProblem, calibration: CalibrationErrors) -> ChannelMap:
    """Return the map for a wide record."""
    fit = problem.fit
    count = min(2 * fit.rank + _SPARE_DIRECTIONS, problem.span.shape[1])
    directions = jnp.linalg.svd(fit.record, full_matrices=False)[2][:count].T
    in_channels = problem.span @ directions

    def undrawn_variance(root: Array) -> Float[Array, " n"]:
        """Return each channel's variance under errors with this root, less its part along the directions."""
        along = root[:, None] * in_channels if root.ndim == 1 else root @ in_channels
        whole = root**2 if root.ndim == 1 else (root**2).sum(axis=0)
        return whole - jnp.sum(in_channels * (in_channels @ (along.T @ along)), axis=1)

    def to_channels(left: Array, at_mean: Array, deviations: Array) -> tuple[Array, Array]:
        x = fit.solve(model, problem.zero_change, Solvers()).x
        # A mode is the sum of the record's rows with these weights.
        row_weights = jnp.zeros((len(fit.record), len(left)), complex)
        row_weights = row_weights.at[fit.x_starts].set((left @ solve_positive(x.T @ x, x.T)).T)
        in_span = row_weights.T @ fit.record
        mean = in_span.real @ problem.span.T + 1j * (in_span.imag @ problem.span.T)

        noise_gain = jnp.sum(jnp.abs(problem.noise.row_filter.apply_transposed(row_weights)) ** 2, axis=0)
        variance = noise_gain[:, None] * undrawn_variance(problem.noise.root)
        gain, offset = (None if root is None else root[..., : len(in_channels)] for root in calibration)
        if gain is not None:
            of_parts = lax.map(
                lambda part: undrawn_variance(gain * part), jnp.concatenate([mean.real, mean.imag])
            )
            variance += of_parts[: len(mean)] + of_parts[len(mean) :]
        if offset is not None:
            variance += jnp.abs(row_weights.sum(axis=0))[:, None] ** 2 * undrawn_variance(offset)

        deviations = jnp.nan_to_num(deviations)
        covariances = jnp.einsum("nki,nkj->kij", deviations, deviations.conj()).real / (len(deviations) - 1)
        drawn = lax.map(lambda one: jnp.sum(in_channels * (in_channels @ one), axis=1), covariances)
        return mean, jnp.maximum(variance + drawn, 0)

    return ChannelMap(directions, to_channels)


class _WithLoadings(NamedTuple):
    """A fit whose result is the operator together with the regression of the channels on its coordinates."""

    fit: ReducedFit
    directions: Array

    @property
    def largest_array(self) -> int:
        return self.fit.largest_array

    def deviation(
        self, model: Model, change: PyTree[Array], solvers: Solvers
    ) -> tuple[tuple[Array, Array], Array]:
        operator, loadings, converged = self.fit.loadings(model, change, solvers, self.directions)
        return (operator[-len(loadings) :], loadings), converged


def estimate(
    program: Program,
    sampler: FittedSampler,
    channel_map: ChannelMap,
    centre: Centre,
    zero_change: PyTree[Array],
) -> EigenvectorTheory:
    """Return the modes and their variances. Each has unit length and a real, positive largest entry."""
    model = program.model
    eigen = centre.eigen
    assert eigen is not None and centre.eigenvalues is not None
    variances = jnp.trace(centre.eigenvalues.covariance, 0, 1, 2)
    fit = _WithLoadings(cast(ReducedFit, sampler.fit), channel_map.directions)
    (_, mean_loadings), _ = fit.deviation(model, zero_change, Solvers())
    at_mean = eigen.left @ mean_loadings

    def modes_of(realization: tuple[Array, Array]) -> Complex[Array, "rank directions"]:
        operator, loadings = realization
        values, left = jnp.linalg.eig(jnp.nan_to_num(operator.T))
        modes = left.T[match(values[:, None], eigen.values, variances)[:, 0]] @ loadings
        # A mode has no size or phase of its own, so each is scaled to have the mean's part along the mean.
        scale = jnp.sum(jnp.abs(at_mean) ** 2, axis=1) / jnp.sum(modes * at_mean.conj(), axis=1)
        return modes * scale[:, None]

    sampler = sampler.in_dtype(program.sampler.dtype)
    keys = random.realization_keys(_SEED, jnp.arange(DRAWS))
    drawn = lax.map(
        modes_of, solve_all(model, fit, lambda key: sampler.draw_change(model, key), keys, program.platform)
    )
    mean, variance = channel_map.to_channels(eigen.left, at_mean, drawn - jnp.nanmean(drawn, axis=0))
    largest = jnp.take_along_axis(mean, jnp.abs(mean).argmax(axis=1, keepdims=True), axis=1)
    length = jnp.linalg.norm(mean, axis=1, keepdims=True)
    return EigenvectorTheory(mean * jnp.abs(largest) / (largest * length), variance / length**2)
