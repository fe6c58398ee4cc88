"""Which rows a realization draws one by one: a window from each stratum (S3, docs/derivation.md).

Rows that weigh much in any fit get small strata, and the heaviest a stratum of their own. The strata
depend on the record alone, so the levels of a sweep draw the same rows.
"""

from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jaxtyping import Float, Int, UInt64

from ..._dmd.gram import stack
from ..._dmd.snapshots import Snapshots
from ..._noise import random
from .extent import Extent

_RIDGE = 1e-8  # directions below this share of a feature's energy are left out, as rounding would settle them
_MOST_KURTOSIS = 0.1  # that the choice among heavy rows may add to any sum
_FORCED = 100  # an octave that outweighs any record


class Strata(NamedTuple):
    order: Int[Array, " windows"]
    start: Int[Array, " strata"]  # in `order`
    size: Int[Array, " strata"]

    def pick(self, key: UInt64[Array, ""]) -> Int[Array, " strata"]:
        fractions = random.bits(key, np.arange(len(self.start))) >> 32
        steps = (fractions * self.size.astype(jnp.uint64)) >> 32
        return self.order[self.start + steps.astype(self.start.dtype)]


def in_windows(
    series: Float[Array, "rows *rest"], width: int, beyond: int = 0
) -> Float[Array, "reach windows *rest"]:
    """Rows × windows × the rest, each window with so many rows beyond its end."""
    count = -(-len(series) // width)
    padded = jnp.pad(series, [(0, count * width + beyond - len(series))] + [(0, 0)] * (series.ndim - 1))
    return padded[width * jnp.arange(count) + jnp.arange(width + beyond)[:, None]]


def _leverage(offsets: Float[Array, "rows n"], paired: Float[Array, " rows"]) -> Float[Array, " rows"]:
    """Of each row, among the features of the pairs that it starts and ends."""
    size = jnp.abs(offsets).max(axis=0)
    units = offsets / jnp.where(size > 0, size, 1)
    features = jnp.concatenate([jnp.ones((len(units), 1)), units, units**2], axis=1)
    x, y = (stack.shifted(features, lag) * paired[:, None] for lag in (0, 1))
    columns = jnp.concatenate([x, stack.shifted(x, -1), y], axis=1)
    gram = columns.T @ columns
    factor = jnp.linalg.cholesky(gram + jnp.diag(jnp.where(jnp.diag(gram) > 0, _RIDGE * jnp.diag(gram), 1)))
    inverse = lax.linalg.triangular_solve(factor, jnp.eye(len(gram)), left_side=True, lower=True)
    return jnp.sum((columns @ inverse.T) ** 2, axis=1)


def stratify(
    offsets: Float[Array, "rows n"], data: Snapshots, delays: int, ends: Int[Array, "ends d"], extent: Extent
) -> tuple[Strata, Float[Array, " rows"], Float[Array, " rows"]]:
    """And each row's chance of being drawn, which is 1 on `ends`, and its scale when it is."""
    leverage = _leverage(offsets, stack.paired(data))
    # With delays, a heavy row's features multiply the noise of its neighbours.
    leverage = lax.reduce_window(leverage, -jnp.inf, lax.max, (2 * delays - 1,), (1,), "SAME")
    weight = in_windows(leverage + jnp.sum(data.trend**2, axis=1), extent.width).sum(axis=0)
    # The power 3/2 minimizes the kurtosis that the choice adds, and noise weighs on every row.
    # Whole octaves leave like windows in order of time, and keep rounding out of that order.
    octave = jnp.round(1.5 * jnp.log2(weight / weight.mean() + 0.5)).at[ends // extent.width].set(_FORCED)
    order = jnp.argsort(-octave, stable=True)
    score = 2 ** octave[order]
    remaining = jnp.cumsum(score[::-1])[::-1]

    def cut(start: Array, left: Array) -> tuple[Array, Array]:
        """The next stratum takes an equal share of the score that is left."""
        end = jnp.sum(remaining - score / 2 > remaining[start] * (1 - 1 / left))
        return jnp.clip(end, start + 1, len(order) - left + 1), start

    start = lax.scan(cut, jnp.int64(0), jnp.arange(min(extent.strata, len(order)), 0, -1))[1]
    size = jnp.diff(start, append=len(order))
    chance = jnp.zeros(len(order)).at[order].set(jnp.repeat(1 / size, size, total_repeat_length=len(order)))
    # A heavy row that is drawn only at times would give its sums long tails. Its noise is nearly
    # Gaussian, as it has much signal, so it can do without its third cumulants.
    heavy = in_windows(jnp.maximum(leverage - 3 * leverage.mean(), 0), extent.width).sum(axis=0).clip(max=1)
    limit = (_MOST_KURTOSIS / (3 * heavy * chance * (1 - chance))) ** 0.25
    scale = jnp.minimum(chance ** (-1 / 3), limit)
    chance, scale = jnp.repeat(jnp.stack([chance, scale]), extent.width, axis=1)[:, : len(offsets)]
    return Strata(order, start, size), chance, scale
