"""The *load* on the compressed sampler of the Gram matrix, which decides whether it is accurate.

That sampler has the exact covariance, so its error lies in the third cumulants. Their effect on a variance
is about

    load = (directions of the fit that noise fills) · (correlation time of the noise) / pairs

The load is found on the host with NumPy, so that only the sampler that will run is compiled. Where the record
or sigma is traced, the same code runs in the graph, and `ByLoad` chooses there.
"""

from dataclasses import dataclass
from types import ModuleType
from typing import NamedTuple, Protocol, TypeAlias

import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jaxtyping import Bool, Float, UInt64

from .._dmd.model import Model
from .._dmd.snapshots import Snapshots, remove_trend
from .._noise.calibration import CalibrationErrors
from .base import GramSampler, GramSource

_Array: TypeAlias = Array | np.ndarray

# A Gram matrix cannot resolve a direction below this share of its largest eigenvalue. Such a direction is
# taken to be filled by noise, which can only send a fit to a safer sampler.
_RESOLVED = 1e-13


def correlation_time(data: Snapshots, xp: ModuleType = np) -> float:
    """Return the number of rows that count as one under the slowest filter.

    It is the mean cube of the noise's spectrum over its mean square, as third cumulants are to second ones.
    """
    taps = data.sensors.taps
    if taps is None:
        return 1.0
    # A transform of this length takes the mean of the cube without aliasing.
    power = xp.abs(xp.fft.fft(taps, 4 * taps.shape[1])) ** 2
    return xp.max(xp.mean(power**3, axis=1) / xp.mean(power**2, axis=1))


def noise_correlations(data: Snapshots, lags: int, xp: ModuleType = np) -> Float[Array, "filters lags lags"]:
    """Return the correlation matrix of so many successive samples of each filter's noise."""
    taps = np.ones((1, 1)) if data.sensors.taps is None else data.sensors.taps
    size = 2 * (taps.shape[1] + lags)
    by_lag = xp.fft.irfft(xp.abs(xp.fft.rfft(taps, size)) ** 2, size)
    return by_lag[:, np.abs(np.arange(lags) - np.arange(lags)[:, None])]


def _filled(
    mean_gram: Float[Array, "k k"], noise_gram: Float[Array, "k k"], rank: int | None, xp: ModuleType
) -> Float[Array, ""]:
    """Return the sum of the noise's shares of the directions that the fit depends on."""
    if rank is None:
        scale = xp.sqrt(xp.diag(mean_gram))
        scale = xp.where(scale > 0, scale, 1)
        mean_gram = mean_gram / scale / scale[:, None]
        noise_gram = noise_gram / scale / scale[:, None]
    energies, directions = xp.linalg.eigh(mean_gram)
    noise = xp.sum(directions * (noise_gram @ directions), axis=0)
    # A direction that a rank leaves out acts through its gap to the last one that is kept.
    dropped = 0 if rank is None else len(energies) - rank
    against = xp.where(np.arange(len(energies)) < dropped, energies[dropped] - energies, energies)
    resolved = against > _RESOLVED * energies[-1]
    return xp.sum(xp.where(resolved, xp.clip(noise / xp.where(resolved, against, 1), 0, 1), 1))


def noise_load(model: Model, data: Snapshots, sigma: _Array, xp: ModuleType = np) -> Array:
    """Return the load of a fit whose noise is simply added to the features. `xp` is numpy or jax.numpy."""
    values = remove_trend(data.values, data.trend)
    channels = values.shape[1]
    states = channels - model.inputs
    covariance = xp.diag(sigma**2) if sigma.ndim == 1 else sigma
    filter_of = np.zeros(channels, int) if data.sensors.group is None else data.sensors.group
    correlations = noise_correlations(data, model.delays, xp)
    is_pair = xp.arange(len(data.pair_starts)) < data.pair_count

    def filled(series: _Array, covariance: _Array, filter_of: _Array, rank: int | None) -> Array:
        snapshots = series[data.pair_starts[:, None] + np.arange(model.delays)].reshape(len(is_pair), -1)
        noise = xp.einsum("iab,ij->aibj", correlations[filter_of], covariance) * data.pair_count
        noise = noise.reshape(snapshots.shape[1], -1)
        snapshots = snapshots * is_pair[:, None]
        return _filled(snapshots.T @ snapshots + noise, noise, rank, xp)

    state = values[:, :states]
    state_covariance = covariance[:states, :states]
    state_filter = filter_of[:states]
    if model.dictionary == "quadratic":  # The paper gives the squares independent noise of variance 3σ⁴.
        zeros = xp.zeros_like(state_covariance)
        state = xp.concatenate([state, state**2], axis=1)
        state_covariance = xp.block([[state_covariance, zeros], [zeros, 3 * state_covariance**2]])
        state_filter = xp.tile(state_filter, 2)
    directions = filled(state, state_covariance, state_filter, model.rank)
    if model.inputs:
        input_covariance = covariance[states:, states:]
        of_inputs = filled(values[:, states:], input_covariance, filter_of[states:], None)
        directions += xp.where(input_covariance.any(), of_inputs, 0)
    return directions * correlation_time(data, xp) / data.pair_count


class EitherSampler(NamedTuple):
    """A `GramSampler` that chooses between two others as the graph runs.

    Attributes:
        use_first: The choice.
        first, second: The samplers.
    """

    use_first: Bool[Array, ""]
    first: GramSampler[Array]
    second: GramSampler[Array]

    def in_dtype(self, dtype: str) -> "EitherSampler":
        return EitherSampler(self.use_first, self.first.in_dtype(dtype), self.second.in_dtype(dtype))

    def draw(
        self, model: Model, key: UInt64[Array, ""], errors: CalibrationErrors
    ) -> Float[Array, "stack stack"]:
        return lax.cond(
            self.use_first,
            lambda: self.first.draw(model, key, errors),
            lambda: self.second.draw(model, key, errors),
        )


class _GramPreparer(Protocol):
    def __call__(self, model: Model, source: GramSource, data: Snapshots, /) -> GramSampler[Array]: ...


@dataclass(frozen=True)
class ByLoad:
    """Builds several samplers, for a load that is not known until the graph runs.

    Attributes:
        limited: Pairs of the greatest load that a sampler takes and its preparer, by rising load.
        otherwise: The preparer of the sampler for any greater load.
    """

    limited: tuple[tuple[float, _GramPreparer], ...]
    otherwise: _GramPreparer

    def __call__(self, model: Model, source: GramSource, data: Snapshots) -> GramSampler[Array]:
        load = noise_load(model, *lax.stop_gradient((data, source.sigma)), jnp)
        sampler = self.otherwise(model, source, data)
        for max_load, prepare in reversed(self.limited):
            sampler = EitherSampler(jnp.asarray(load <= max_load), prepare(model, source, data), sampler)
        return sampler
