"""Which rows of a record form snapshot pairs, and which trend is taken out of it."""

from collections.abc import Sequence
from functools import partial
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax.typing import ArrayLike

from .._errors import InputError
from .dictionary import count_features, lift
from .model import TREND_TERMS, Model

_MAX_TREND_COLUMNS = 256


class Sensors(NamedTuple):
    """What is known of the sensors besides sigma. A part that is None is absent."""

    taps: Any = None  # the distinct filters × L, each of unit norm
    group: Any = None  # each channel's filter
    gain: Any = None  # these two are standard deviations or a covariance, as sigma is
    offset: Any = None

    @property
    def length(self) -> int:
        return 1 if self.taps is None else self.taps.shape[1]


class Snapshots(NamedTuple):
    values: Array  # rows × channels
    first: Array  # the first row of each snapshot in X; its partner in Y starts one row later
    last: Array  # the rows that start no pair
    trend: Array  # rows × terms, orthonormal
    starts: Array  # the first row of each segment
    spans: Array  # the first row, and the one past the last, of each segment that has a pair
    sensors: Sensors


def _trend_basis(bounds: np.ndarray, terms: int) -> np.ndarray:
    segments = len(bounds) - 1
    if terms and (terms * segments > _MAX_TREND_COLUMNS or 4 * terms * segments > bounds[-1]):
        raise InputError(
            f"detrend fits each segment apart, and {segments} segments in {bounds[-1]} rows are too many. "
            "Leave detrend out, or choose a window with fewer gaps."
        )
    basis = np.zeros((bounds[-1], terms * segments))
    for k in range(segments if terms else 0):
        ramp = np.linspace(-1, 1, bounds[k + 1] - bounds[k])
        block = np.linalg.qr(np.vander(ramp, terms, increasing=True)).Q
        basis[bounds[k] : bounds[k + 1], k * terms : k * terms + block.shape[1]] = block
    return basis


def pair_rows(rows: int, starts: Sequence[int], delays: int) -> np.ndarray:
    """Whether each row is followed, within its segment, by the rows that a pair needs."""
    lengths = np.diff([*starts, rows])
    return np.arange(rows) + delays < np.repeat(np.cumsum(lengths), lengths)


def snapshots(
    model: Model, values: ArrayLike, starts: Sequence[int], sensors: Sensors | None = None
) -> Snapshots:
    rows = np.shape(values)[0]
    paired = pair_rows(rows, starts, model.delays)
    bounds = np.array([*starts, rows])
    trend = _trend_basis(bounds, TREND_TERMS[model.detrend])
    spans = np.stack([bounds[:-1], bounds[1:]], axis=1)[np.diff(bounds) > model.delays]
    parts = (
        values,
        np.flatnonzero(paired),
        np.flatnonzero(~paired),
        trend,
        bounds[:-1],
        spans,
        sensors or Sensors(),
    )
    return Snapshots(*parts)  # type: ignore[arg-type]


def remove_trend(series: Array, trend: Array) -> Array:
    return series - trend @ (trend.T @ series) if trend.shape[1] else series


def detrended(data: Snapshots) -> Array:
    """The record less its trend. The second pass takes the rounding of the first."""
    if not data.trend.shape[1]:
        return data.values
    return remove_trend(remove_trend(data.values, data.trend), data.trend)


def rounding_scales(model: Model, data: Snapshots) -> Array:
    """The length of each regressor's response to a relative change in the record as given, inputs first.

    What detrending leaves is rounding where it is tiny beside these. With no trend they are zero.
    """
    states = data.values.shape[1] - model.inputs
    if not data.trend.shape[1]:
        return jnp.zeros((model.inputs + count_features(model.dictionary, states)) * model.delays)
    at, values = detrended(data)[:, :states], data.values[:, :states]
    response = jnp.nan_to_num(
        jax.jvp(partial(lift, model.dictionary), (at,), (values,))[1], posinf=0, neginf=0
    )
    parts = data.values[:, states:], response
    lengths = [jnp.tile(jnp.linalg.norm(part, axis=0), model.delays) for part in parts]
    return lax.stop_gradient(jnp.concatenate(lengths))


def embed(features: Array, first: Array, delays: int) -> Array:
    """One row a snapshot: `delays` successive rows of features side by side, oldest first."""
    return features[first[:, None] + jnp.arange(delays)].reshape(len(first), -1)


def gather(samples: Array, data: Snapshots, step: int = 0) -> Array:
    """For each pair, the row that lies `step` after its first."""
    if len(data.last) == 1:  # no gaps
        return samples[step : step + len(data.first)]
    return samples.at[data.first + step].get(mode="promise_in_bounds")


def scatter(pairs: Array, data: Snapshots, step: int = 0) -> Array:
    """The reverse of `gather`: values of pairs laid out along the record, with zeros on the other rows."""
    if len(data.last) == 1:
        return jnp.pad(pairs, ((step, 1 - step), (0, 0)))
    rows = jnp.arange(len(data.values)) - step
    place = jnp.minimum(jnp.searchsorted(data.first, rows), len(pairs) - 1)
    return jnp.where((data.first[place] == rows)[:, None], pairs[place], 0)
