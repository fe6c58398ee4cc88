"""Draws of η'C and of Σ η_t'η_{t+k}, where η is the noise on [x, x²] (docs/derivation.md).

They are sums over the rows of uncorrelated terms (S2). A few windows of rows are drawn as the direct
sampler would, and scaled to have the whole sum's third cumulants (S3). A Gaussian supplies the rest of the
exact covariance (S4, S5).
"""

from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax.custom_batching import sequential_vmap
from jaxtyping import Float, Int, UInt64

from ..._dmd.gram import stack
from ..._dmd.snapshots import Snapshots
from ..._noise import covariance as noise
from ..._noise import random
from ...linalg._eigen import fusion_barrier
from . import gaussian, refit
from .extent import extent
from .strata import Strata, in_windows, stratify
from .unit import unit_noise


class Drawn(NamedTuple):
    """With η in `Sums.units`."""

    linear: Float[Array, "p c"]
    products: Float[Array, "lags p p"]  # less the mean that they have without detrending
    ends: Float[Array, "p ends"]  # η itself


class Windows(NamedTuple):
    """Each is read at the chosen windows. With those last, arithmetic on them vectorizes."""

    coefficients: Float[Array, "width windows c"]  # these three are scaled; the trend ends the first
    paired: Float[Array, "width windows"]
    expected: Float[Array, "windows entries"]  # the mean of each group's products within a row
    slopes: Float[Array, "n reach windows"]  # of the squares; the last rows only end the window's pairs
    trend: Float[Array, "reach windows terms"]  # where a window is always drawn, and zeros elsewhere


def _add_windows(
    sums: "Sums", key: UInt64[Array, ""], linear: Float[Array, "p c"], products: Float[Array, "lags p p"]
) -> Drawn:
    windows, chosen, dtype = sums.windows, sums.strata.pick(random.stream(key, 1)), linear.dtype
    (n, reach, _), width, count = windows.slopes.shape, len(windows.paired), len(chosen)

    def taken(table: Array, axis: int) -> Array:
        return table.at[(slice(None),) * axis + (chosen,)].get(mode="promise_in_bounds")

    # A row has the same noise in both windows that reach it.
    counters = (chosen * width + np.arange(reach)[:, None]) * n + np.arange(n)[:, None, None]
    z = random.to_normal(random.bits(random.stream(key, 2), counters)).astype(dtype).reshape(n, -1)
    z = z if sums.root is None else sums.root @ z
    coefficients = taken(windows.coefficients, 1).reshape(width * count, -1)
    if sums.refit is not None:
        columns = [sums.refit.linear_mean.shape[1]]
        (linear, fitted), (coefficients, trend) = (jnp.split(x, columns, 1) for x in (linear, coefficients))
        fitted = fitted[:n] + z[:, : len(trend)] @ trend
        z -= fitted @ taken(windows.trend, 1).reshape(reach * count, -1).T
        linear, products = sums.refit.applied(linear, products, fitted)

    squared = z * (fusion_barrier(taken(windows.slopes, 2)).reshape(n, -1) + sums.bends * z) - sums.bends
    # A concatenation would not be vectorized.
    both = fusion_barrier(jnp.where(np.arange(2)[:, None, None] == 1, squared, z)).reshape(2 * n, -1)
    rows = [both[:, lag * count : (lag + width) * count] for lag in range(len(products))]
    starting, groups = rows[0] * fusion_barrier(taken(windows.paired, 1)).ravel(), len(sums.gaussian.own)
    found = [starting @ row.T for row in rows]
    expected = (jnp.ones(count, dtype) @ taken(windows.expected, 0)).reshape(-1, groups, 2 * n // groups, 1)
    found[0] -= (expected * jnp.eye(groups, dtype=dtype)[:, None]).reshape(2 * n, 2 * n)
    return Drawn(linear + rows[0] @ coefficients, products + jnp.stack(found), both[:, sums.ends])


class Sums(NamedTuple):
    strata: Strata
    windows: Windows
    gaussian: gaussian.Gaussian
    refit: refit.Refit | None
    bends: Float[Array, "n 1"]
    root: Float[Array, "n n"] | None  # of the channels' correlation, transposed
    ends: Int[Array, " ends"]  # their places among the rows that are drawn
    units: Float[Array, " p"]

    def draw(self, key: UInt64[Array, ""]) -> Drawn:
        rest = self.gaussian.draw(random.stream(key, 0))
        # On a CPU one realization's windows fill the cache.
        return lax.platform_dependent(
            self, key, *rest, cpu=sequential_vmap(_add_windows), default=_add_windows
        )


def prepare(
    offsets: Float[Array, "rows n"],
    sigma: Float[Array, "n *correlated"],
    coefficients: Float[Array, "rows c"],
    data: Snapshots,
    ends: Int[Array, "ends delays"],
) -> Sums:
    """`offsets` is the detrended record less its mean, and `ends` are rows whose own noise is wanted."""
    offsets, sigma, coefficients = lax.stop_gradient((offsets, sigma, coefficients))
    n, delays, unit, paired = len(sigma), ends.shape[1], unit_noise(offsets, sigma), stack.paired(data)
    width = (size := extent(n, delays, len(ends), len(data.first))).width
    strata, chance, scale = stratify(offsets, data, delays, ends, size)
    always = chance == 1
    shrunk = jnp.where(always, paired, paired * refit.shrinkage(unit, data.trend))
    columns = jnp.concatenate([coefficients, data.trend], axis=1)

    weight, slopes = in_windows(shrunk * scale, width), in_windows(unit.slopes[:, unit.members], width)
    terms = unit.within * (slopes[..., None] * slopes[..., None, :] + 2 * unit.bent)
    expected = jnp.sum(weight[:, :, None, None, None] * terms, axis=0)
    windows = Windows(
        in_windows(columns * scale[:, None], width),
        weight,
        expected.swapaxes(1, 2).reshape(len(expected), -1),
        in_windows(unit.slopes[:, n:], width, delays).transpose(2, 0, 1),
        in_windows(data.trend, width, delays) * always[::width, None],
    )
    refitted = None
    if data.trend.shape[1]:
        refitted = refit.prepare(unit, coefficients * ~always[:, None], paired * ~always, data.trend, delays)
    window, row = jnp.divmod(ends.ravel(), width)
    return Sums(
        strata,
        windows,
        gaussian.prepare(unit, columns, shrunk, 1 - chance * scale**2, delays),
        refitted,
        unit.bends[n:, None],
        None if sigma.ndim == 1 else noise.root(unit.correlation[:n, :n]).T,
        row * len(strata.start) + jnp.argmax(strata.order[strata.start] == window[:, None], axis=1),
        unit.units,
    )
