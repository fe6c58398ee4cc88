"""The few directions in time along which noise meets the record.

The part of the Gram matrix's change that is linear in the noise η depends only on C'η. The columns of C
mark the rows at the segments' ends, and hold the record at each shift from −d to d. For Gaussian noise,

    C'η = R' · (standard normals) · (source directions)                                           (G8)

where R is the triangular factor of C as it meets the white source. So neither the theory nor a sampler
needs to pass over the rows again.
"""

import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jaxtyping import Float

from ..._noise import filtering
from ..snapshots import Snapshots, embed, remove_trend
from ..whitening import triangular_factor
from . import stack

# If the columns were dependent, rounding would choose the basis of their span, and so the draws would differ
# between machines. A fixed perturbation of this relative size settles it, and is too small to matter.
_DITHER = 1e-13
# An irrational multiplier (the inverse of the plastic number), whose multiples spread evenly modulo 1.
_DITHER_STEP = 0.7548776662466927


def width(features: int, delays: int, segments: int) -> int:
    """Return the number of columns of C."""
    return 2 * delays * segments + (2 * delays + 1) * features


def _dither(columns: Float[Array, "rows c"], data: Snapshots) -> Float[Array, "rows c"]:
    """Return a tiny pseudo-random perturbation, which depends only on the row, the column and its size."""
    rows, count = columns.shape
    phases = (jnp.arange(rows)[:, None] + 1.0) ** 2 * (np.arange(count) + 2.0) ** 0.5 * _DITHER_STEP
    root_mean_square = jnp.sqrt(jnp.sum(columns**2, axis=0) / data.row_count)
    return data.mask_rows(_DITHER * root_mean_square * (phases % 1 - 0.5))


def columns(series: Float[Array, "rows f"], data: Snapshots, delays: int) -> Float[Array, "rows c"]:
    """Return C. Its columns give the noise at the ends, then Σ x_t' η_{t+k}, and then Σ x_{t+k}' η_t."""
    rows, features = series.shape
    index = jnp.arange(rows)
    starts_pair = stack.pair_start_mask(data)[:, None]
    marks = index[:, None] == stack.end_rows(data, delays).ravel()
    # Row t of `earlier` holds x_t, …, x_{t−d}, and row t of `later` holds x_{t+1}, …, x_{t+d}.
    with_lead = jnp.pad(starts_pair * series, ((delays, 0), (0, 0)))
    earlier = with_lead[index[:, None] + np.arange(delays, -1, -1)].reshape(rows, (delays + 1) * features)
    later = starts_pair * embed(jnp.pad(series, ((0, delays), (0, 0))), index + 1, delays)
    exact = jnp.concatenate([marks, earlier, later], axis=1)
    return exact + _dither(exact, data)


def split_sums(
    sums: Float[Array, "c g"], delays: int, features: int
) -> tuple[Float[Array, "ends d g"], Float[Array, "copies f g"], Float[Array, "copies f g"]]:
    """Split C'η into the noise at the ends, Σ x_t' η_{t+k} and Σ x_{t+k}' η_t, for k from 0 to d."""
    end_count = len(sums) - (2 * delays + 1) * features
    at_ends = sums[:end_count].reshape(-1, delays, sums.shape[1])
    lagged = sums[end_count:].reshape(2 * delays + 1, features, -1)
    noise_later = lagged[: delays + 1]
    signal_later = jnp.concatenate([lagged[:1], lagged[delays + 1 :]])
    return at_ends, noise_later, signal_later


def onto_source(
    weights: Float[Array, "rows c"], correlation: Array, data: Snapshots, shared_noise: bool
) -> Float[Array, "timeline c"]:
    """Turn weights on the noise into weights on its white source. Only sensor noise is detrended."""
    if shared_noise:
        weights = remove_trend(weights, data.trend)
    return filtering.onto_source(weights, correlation, data)


def factors(weights: Float[Array, "rows c"], data: Snapshots, shared_noise: bool) -> Float[Array, "g c c"]:
    """Return the R of (G8) for each filter, where `weights` is C."""
    if data.sensors.taps is None:
        return triangular_factor(remove_trend(weights, data.trend) if shared_noise else weights)[None]

    def factor(correlation: Array) -> Array:
        return triangular_factor(onto_source(weights, correlation, data, shared_noise))

    return lax.map(factor, filtering.autocorrelations(data, data.sensors.filter_length - 1))


def apply_by_filter(
    matrices: Float[Array, "g a b"], vectors: Float[Array, "b sources"], group: Array | None
) -> Float[Array, "a sources"]:
    """Multiply each source's vector by the matrix of its filter, in the precision of the vectors."""
    matrices = matrices.astype(vectors.dtype)
    if group is None or len(matrices) == 1:
        return matrices[0] @ vectors
    if 2 * len(matrices) > vectors.shape[1]:
        # Most sources have a filter of their own, so each takes its own matrix.
        return jnp.einsum("sab,bs->as", matrices[group], vectors)
    return jnp.take_along_axis(matrices @ vectors, group[None, None], axis=0)[0]
