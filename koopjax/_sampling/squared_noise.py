"""Draws the sums that a fit needs of the noise η on [x, x²], at a cost that does not depend on the rows.

With z a channel's unit noise, feature i of row t gets (S1)

    η_ti = first_order[t, i] · z + second_order[i] · (z² − 1)

and a fit needs only η at the segments' ends and two kinds of sum, for given columns C (S2):

    linear = Σ_t η_t' C_t        products[k] = Σ_t η_t' η_{t+k} − its mean

Terms of different rows are uncorrelated, but they are not Gaussian. So the rows are cut into windows, and the
windows are grouped into strata. Each realization draws the noise of one window from each stratum as the
direct sampler would, scaled to have the third cumulants of the whole sum (S3). A Gaussian supplies the rest
of the exact covariance (S4, S5), and detrending is applied to the sums (S6). The equations are in
docs/derivation.md, and `bench/squares.py` compares the result with the direct sampler.
"""

import functools
import itertools
from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax.custom_batching import sequential_vmap
from jaxtyping import Float, Int, UInt64

from .._dmd.gram import stack
from .._dmd.row_sums import weighted_grams
from .._dmd.snapshots import Snapshots
from .._noise import random
from .._noise.covariance import covariance_root
from ..linalg._eigen import fusion_barrier

# Fewer strata would be cheaper, but each window would stand for more rows and give the sums longer tails.
_MIN_STRATA = 32
# The number of strata shapes the graph, so it is rounded up to a multiple of this.
_STRATA_STEP = 4
# The fourth cumulants err by features · (scale − 1) / pairs. At 0.017, an eigenvalue's 1% tail held 2.6%.
_MAX_FOURTH_CUMULANT_ERROR = 0.005
# The kurtosis that the random choice among rows of high leverage may add to any sum.
_MAX_ADDED_KURTOSIS = 0.1
# A row is heavy when its leverage is over this multiple of the mean, the usual rule in regression.
_HEAVY_LEVERAGE = 3
# Directions below this share of a feature's energy get no leverage, or rounding would decide the strata.
_LEVERAGE_RIDGE = 1e-8
# A window with this score, as a power of two, outweighs any record and so is always drawn.
_FORCED_OCTAVE = 100

# The streams of random numbers within a realization.
_GAUSSIAN_STREAM = 0
_CHOICE_STREAM = 1
_WINDOW_STREAM = 2


def window_rows(delays: int) -> int:
    """Return the length of a window. Most products of rows up to `delays` apart then lie within one."""
    return 4 * delays + 4


def count_strata(channels: int, delays: int, ends: int, pairs: int) -> int:
    """Return the number of windows that a realization draws.

    `ends` counts the runs of `delays` rows that must be drawn in every realization.
    """
    largest_scale = 1 + _MAX_FOURTH_CUMULANT_ERROR * pairs / (2 * channels * delays)
    for_cumulants = round(pairs / largest_scale**3 / window_rows(delays))
    free = max(_MIN_STRATA, 2 * channels, -(-for_cumulants // _STRATA_STEP) * _STRATA_STEP)
    return free + ends * min(delays, 2)


class UnitNoise(NamedTuple):
    """The coefficients of S1, in units that keep every power of sigma within the range of float32.

    Attributes:
        first_order: The coefficient of z. It is 1 for the channels themselves.
        second_order: The coefficient of z² − 1. It is 0 for the channels themselves.
        correlation: That of the z behind each two features.
        units: The root mean square of each feature's noise.
        members: The features of each group that covaries: a channel and its square, or else all of them.
    """

    first_order: Float[Array, "rows p"]
    second_order: Float[Array, " p"]
    correlation: Float[Array, "p p"]
    units: Float[Array, " p"]
    members: Int[np.ndarray, "groups size"]

    @property
    def group_correlation(self) -> Float[Array, "groups size size"]:
        """The correlations within each group."""
        return self.correlation[self.members[:, :, None], self.members[:, None]]

    @property
    def square_terms(self) -> Float[Array, "groups size size"]:
        """Within a group, Cov(η_t) = group_correlation · (first_order' first_order + 2 · square_terms)."""
        second_order = self.second_order[self.members]
        return second_order[:, :, None] * second_order[:, None] * self.group_correlation


def unit_noise(
    centred: Float[Array, "rows n"], sigma: Float[Array, "n *correlated"], data: Snapshots
) -> UnitNoise:
    """Describe the noise on a record, given less its mean. A square's noise leaves out 2 · mean · e."""
    channels = len(sigma)
    uncorrelated = sigma.ndim == 1
    deviation = sigma if uncorrelated else jnp.sqrt(jnp.diag(sigma))
    # The noise on a square has the size deviation · amplification.
    amplification = jnp.sqrt(4 * jnp.sum(centred**2, axis=0) / data.row_count + 2 * deviation**2)
    divisor = jnp.where(amplification > 0, amplification, 1)
    scale = jnp.where(deviation > 0, deviation, 1)
    return UnitNoise(
        first_order=jnp.concatenate([jnp.ones_like(centred), 2 * centred / divisor], axis=1),
        second_order=jnp.concatenate([jnp.zeros_like(deviation), deviation / divisor]),
        correlation=jnp.tile(jnp.eye(channels) if uncorrelated else sigma / scale / scale[:, None], (2, 2)),
        units=jnp.concatenate([deviation, deviation * amplification]),
        members=np.arange(2 * channels).reshape(-1, channels if uncorrelated else 1).T,
    )


# Which rows are drawn one by one (S3).


class Strata(NamedTuple):
    """Groups of windows. They depend on the record alone, so the levels of a sweep draw the same rows.

    Attributes:
        order: The windows, by descending weight in the fit.
        start: The place in `order` at which each stratum begins.
        size: The number of windows in each. A heavy window has a stratum of its own.
    """

    order: Int[Array, " windows"]
    start: Int[Array, " strata"]
    size: Int[Array, " strata"]

    def choose(self, key: UInt64[Array, ""]) -> Int[Array, " strata"]:
        """Return one window from each stratum, all its windows being equally likely."""
        fractions = random.bits(key, np.arange(len(self.start))) >> 32
        steps = (fractions * self.size.astype(jnp.uint64)) >> 32
        return self.order[self.start + steps.astype(self.start.dtype)]


def _in_windows(
    series: Float[Array, "rows *rest"], width: int, beyond: int = 0
) -> Float[Array, "reach windows *rest"]:
    """Cut a series into windows, each with `beyond` more rows from the next."""
    count = -(-len(series) // width)
    padded = jnp.pad(series, [(0, count * width + beyond - len(series))] + [(0, 0)] * (series.ndim - 1))
    return padded[width * jnp.arange(count) + jnp.arange(width + beyond)[:, None]]


def _leverage(centred: Float[Array, "rows n"], data: Snapshots, delays: int) -> Float[Array, " rows"]:
    """Return each row's leverage among the features of the pairs that it starts and ends."""
    largest = jnp.abs(centred).max(axis=0)
    scaled = centred / jnp.where(largest > 0, largest, 1)
    features = jnp.concatenate([jnp.ones((len(scaled), 1)), scaled, scaled**2], axis=1)
    x, y = (stack.shifted(features, lag) * stack.pair_start_mask(data)[:, None] for lag in (0, 1))
    columns = jnp.concatenate([x, stack.shifted(x, -1), y], axis=1)
    gram = columns.T @ columns
    ridge = jnp.where(jnp.diag(gram) > 0, _LEVERAGE_RIDGE * jnp.diag(gram), 1)
    factor = jnp.linalg.cholesky(gram + jnp.diag(ridge))
    inverse = lax.linalg.triangular_solve(factor, jnp.eye(len(gram)), left_side=True, lower=True)
    leverage = jnp.sum((columns @ inverse.T) ** 2, axis=1)
    # With delays, a heavy row's features multiply the noise of its neighbours.
    return data.mask_rows(lax.reduce_window(leverage, -jnp.inf, lax.max, (2 * delays - 1,), (1,), "SAME"))


def _stratify(
    centred: Float[Array, "rows n"], data: Snapshots, end_rows: Int[Array, "ends d"], count: int
) -> tuple[Strata, Float[Array, " rows"], Float[Array, " rows"]]:
    """Return the strata, each row's chance of being drawn, and the scale of its terms when it is."""
    delays = end_rows.shape[1]
    width = window_rows(delays)
    leverage = _leverage(centred, data, delays)
    weight = _in_windows(leverage + jnp.sum(data.trend**2, axis=1), width).sum(axis=0)
    windows = -(-data.row_count // width)
    is_padding = jnp.arange(len(weight)) >= windows

    # The power 3/2 minimizes the kurtosis that the choice adds, and the half stands for the noise, which
    # weighs on every row. Whole octaves leave like windows in order of time, whatever the rounding.
    octave = jnp.round(1.5 * jnp.log2(weight * windows / weight.sum() + 0.5))
    octave = jnp.where(is_padding, -jnp.inf, octave.at[end_rows // width].set(_FORCED_OCTAVE))
    order = jnp.argsort(-octave, stable=True)
    score = 2 ** octave[order]
    remaining = jnp.cumsum(score[::-1])[::-1]

    def next_stratum(start: Array, strata_left: Array) -> tuple[Array, Array]:
        """Give it an equal share of the score that is left."""
        end = jnp.sum(remaining - score / 2 > remaining[start] * (1 - 1 / strata_left))
        return jnp.clip(end, start + 1, windows - strata_left + 1), start

    _, start = lax.scan(next_stratum, jnp.int64(0), jnp.arange(count, 0, -1))
    size = jnp.diff(start, append=windows)
    chance = jnp.zeros(len(order)).at[order].set(jnp.repeat(1 / size, size, total_repeat_length=len(order)))

    # A heavy row that is drawn only at times would give its sums long tails. Its noise is nearly Gaussian,
    # as it has much signal, so it can do without its third cumulants and take a smaller scale.
    excess_leverage = jnp.maximum(leverage - _HEAVY_LEVERAGE * leverage.sum() / data.row_count, 0)
    heaviness = _in_windows(excess_leverage, width).sum(axis=0).clip(max=1)
    largest_scale = (_MAX_ADDED_KURTOSIS / (3 * heaviness * chance * (1 - chance))) ** 0.25
    scale = jnp.minimum(chance ** (-1 / 3), largest_scale)
    row_chance, row_scale = jnp.repeat(jnp.stack([chance, scale]), width, axis=1)[:, : len(centred)]
    return Strata(order, start, size), row_chance, row_scale


# The Gaussian that supplies the rest of the covariance (S4, S5).


class GaussianSums(NamedTuple):
    """Roots of the covariances of the sums, which fall into independent blocks.

    Attributes:
        group_roots: A group's linear sums covary with its own products within a row.
        product_roots: Every other block of products, of two groups at one lag, covaries with itself alone.
    """

    group_roots: Float[Array, "groups sums sums"]
    product_roots: Float[Array, "lags groups groups entries entries"]

    def draw(self, key: UInt64[Array, ""]) -> tuple[Float[Array, "p c"], Float[Array, "lags p p"]]:
        """Return the linear sums, and the products at each lag less their mean."""
        lags, groups, _, entries, _ = self.product_roots.shape
        dtype = self.group_roots.dtype
        size = round(entries**0.5)
        features = size * groups
        normals = random.normal(random.stream(key, 0), self.group_roots.shape[:2], dtype)
        of_groups = lax.dot_general(normals, self.group_roots, (((1,), (1,)), ((0,), (0,))))
        linear, own_products = jnp.split(of_groups, [of_groups.shape[1] - entries], axis=1)
        # A few large blocks take a product of matrices, and many of 4 × 4 are quicker written out.
        if groups == 1:
            normals = random.normal(random.stream(key, 1), (lags, entries), dtype)
            products = jnp.einsum("ki,kij->kj", normals, self.product_roots[:, 0, 0])
        else:
            normals = random.normal(random.stream(key, 1), (entries, lags, 1, groups, groups), dtype)
            roots = self.product_roots.transpose(3, 0, 4, 1, 2)
            products = functools.reduce(jnp.add, map(jnp.multiply, roots, normals))
        products = products.reshape(lags, size, size, groups, groups)
        same_row = products[0] + products[0].transpose(1, 0, 3, 2)
        same_row += own_products.T.reshape(size, size, groups, 1) * jnp.eye(groups, dtype=dtype)
        products = jnp.concatenate([same_row[None], products[1:]]).swapaxes(2, 3)
        linear = linear.reshape(groups, size, -1).swapaxes(0, 1).reshape(features, -1)
        return linear, products.reshape(lags, features, features)


def _row_weights(unit: UnitNoise) -> tuple[Float[Array, "rows l"], Int[np.ndarray, "groups size size"]]:
    """Return the distinct products of two first-order coefficients, and which one each pair in a group has.

    The first of them is the constant 1.
    """
    column = np.where(unit.members < len(unit.units) // 2, 0, unit.members)
    pairs = np.sort(np.stack(np.broadcast_arrays(column[:, :, None], column[:, None]), axis=3))
    distinct, weight_of = np.unique(pairs.reshape(-1, 2), axis=0, return_inverse=True)
    weights = unit.first_order[:, distinct[:, 0]] * unit.first_order[:, distinct[:, 1]]
    return weights, weight_of.reshape(pairs.shape[:3])


def _symmetrized(tensor: Array, order: int) -> Array:
    """Return the sum over all permutations of the first `order` axes."""
    rest = tuple(range(order, tensor.ndim))
    permuted = [tensor.transpose(axes + rest) for axes in itertools.permutations(range(order))]
    return jnp.stack(permuted).sum(axis=0)


def _gaussian_sums(
    unit: UnitNoise,
    columns: Float[Array, "rows c"],
    pair_weight: Float[Array, " rows"],
    share: Float[Array, " rows"],
    delays: int,
) -> GaussianSums:
    """Each row supplies this `share` of its covariance. `pair_weight` scales the products that it starts."""
    weights, weight_of = _row_weights(unit)
    groups, size = unit.members.shape
    entries = size**2
    starting = weights * (share * pair_weight)[:, None]

    # Cov(η_t) = Σ_l weights[t, l] · covariance_terms[l], which is S4.
    term = np.arange(weights.shape[1]).reshape(-1, 1, 1, 1)
    covariance_terms = unit.group_correlation * ((term == weight_of) + 2 * unit.square_terms * (term == 0))
    weight_sums = jnp.stack(
        [(starting * pair_weight[:, None]).T @ stack.shifted(weights, lag) for lag in range(delays + 1)]
    )
    product_covariance = jnp.einsum("lgac,klm,mhbd->kghabcd", covariance_terms, weight_sums, covariance_terms)
    column_grams = weighted_grams(weights * share[:, None], columns)
    column_sums = starting.T @ columns
    weight_totals = weight_sums[0, :, 0]

    def group_root(group: tuple[Array, ...]) -> Array:
        """Join the linear sums to the group's own products, by the cumulants S5."""
        weight_of, second_order, correlation, square_terms, pairings = group
        linear = column_grams[weight_of] + 2 * square_terms[:, :, None, None] * column_grams[0]
        linear = (linear * correlation[:, :, None, None]).swapaxes(1, 2).reshape(size * columns.shape[1], -1)
        summed = column_sums[weight_of] + 4 / 3 * square_terms[:, :, None] * column_sums[0]
        third = jnp.einsum("i,ij,ik,jkc->ijkc", second_order, correlation, correlation, summed)
        third = _symmetrized(third, 3).reshape(entries, -1)
        summed = weight_totals[weight_of] + square_terms * weight_totals[0]
        fourth = 2 * jnp.einsum("ij,jk,kl,il->ijkl", correlation, square_terms, correlation, summed)
        fourth = (_symmetrized(fourth, 4) + pairings + pairings.swapaxes(2, 3)).reshape(entries, entries)
        return covariance_root(jnp.block([[linear, third.T], [third, fourth]]))

    own_pairings = product_covariance[0, np.arange(groups), np.arange(groups)]
    by_group = (weight_of, unit.second_order[unit.members], unit.group_correlation, unit.square_terms)
    product_roots = lax.map(covariance_root, product_covariance.reshape(-1, entries, entries))
    product_roots = product_roots.reshape(delays + 1, groups, groups, entries, entries)
    # Within a row, each two distinct groups are drawn once.
    product_roots = product_roots.at[0].multiply(np.tri(groups, k=-1)[:, :, None, None])
    return GaussianSums(lax.map(group_root, (*by_group, own_pairings)), product_roots)


# What detrending each realization does to the sums (S6).


class Detrending(NamedTuple):
    """Its effect on the rows that are not always drawn, to first order in the fitted trend.

    Attributes:
        linear_mean: What it adds to the linear sums on average.
        product_mean: What it adds to the products on average.
        linear_slope: What each term of the fitted trend takes from the linear sums.
        product_slope: What each takes from the products within a row.
    """

    linear_mean: Float[Array, "p c"]
    product_mean: Float[Array, "lags p p"]
    linear_slope: Float[Array, "terms p c"]
    product_slope: Float[Array, "terms p p"]

    def apply(
        self, linear: Float[Array, "p c"], products: Float[Array, "lags p p"], trend: Float[Array, "n terms"]
    ) -> tuple[Float[Array, "p c"], Float[Array, "lags p p"]]:
        """Return the sums after this trend of each channel's unit noise is removed."""
        of_features = jnp.tile(trend.T, 2)[:, :, None]
        removed = jnp.sum(self.product_slope * of_features, axis=0)
        linear += self.linear_mean - jnp.sum(self.linear_slope * of_features, axis=0)
        return linear, (products + self.product_mean).at[0].add(-removed - removed.T)


def _shrinkage(unit: UnitNoise, trend: Float[Array, "rows terms"]) -> Float[Array, " rows"]:
    """Return the factor on a row's products. Each power of z in one loses the row's leverage in variance."""
    return (1 - jnp.sum(trend**2, axis=1)).clip(0) ** (1 + 4 * jnp.mean(unit.second_order**2))


def _detrending(
    unit: UnitNoise,
    columns: Float[Array, "rows c"],
    starts_pair: Float[Array, " rows"],
    trend: Float[Array, "rows terms"],
    delays: int,
) -> Detrending:
    """`columns` and `starts_pair` are zero on the rows that are always drawn."""
    first_order, second_order, correlation = unit[:3]
    leverage = jnp.sum(trend**2, axis=1)
    both_squared = jnp.outer(second_order, second_order)

    def product_mean(lag: int) -> Array:
        lost = jnp.sum(trend * stack.shifted(trend, lag), axis=1)  # from the covariance of z at this lag
        mean = -correlation * (
            (first_order * (starts_pair * lost)[:, None]).T @ stack.shifted(first_order, lag)
        )
        mean += 2 * both_squared * correlation**2 * (starts_pair @ (lost * (lost - 2 * (lag == 0))))
        return mean + both_squared * (starts_pair @ (leverage * stack.shifted(leverage, lag)))

    along_trend = (trend * (starts_pair * _shrinkage(unit, trend))[:, None]).T @ first_order
    return Detrending(
        linear_mean=-jnp.outer(second_order, leverage @ columns),
        product_mean=jnp.stack([product_mean(lag) for lag in range(delays + 1)]),
        linear_slope=lax.map(lambda term: (first_order * term[:, None]).T @ columns, trend.T),
        product_slope=2 * along_trend[:, None] * correlation * second_order[:, None],
    )


# The sampler.


class Sums(NamedTuple):
    """One realization's sums, with η in `UnitNoise.units`.

    Attributes:
        linear: Σ η_t' C_t.
        products: Σ η_t' η_{t+k}, less the mean that it has without detrending.
        at_ends: η itself on the rows that were asked for.
    """

    linear: Float[Array, "p c"]
    products: Float[Array, "lags p p"]
    at_ends: Float[Array, "p ends"]


class Windows(NamedTuple):
    """Tables that are read at the chosen windows. That axis comes late, so that arithmetic vectorizes on it.

    Attributes:
        columns: C and then the trend's basis, times each row's scale.
        pair_weight: The scale of the products that each row starts.
        same_row_mean: The mean of each group's scaled products within a row.
        square_slopes: The squares' first-order coefficients, with the rows that end the window's last pairs.
        trend: The trend's basis where a window is always drawn, and zeros elsewhere.
    """

    columns: Float[Array, "width windows c"]
    pair_weight: Float[Array, "width windows"]
    same_row_mean: Float[Array, "windows entries"]
    square_slopes: Float[Array, "n reach windows"]
    trend: Float[Array, "reach windows terms"]


class SumSampler(NamedTuple):
    """Draws `Sums`.

    Attributes:
        strata: Chooses the windows.
        windows: The record, cut into windows.
        gaussian: Draws the rest of the covariance.
        detrending: The effect of detrending, if there is any.
        second_order: The coefficient of z² − 1 in each square.
        correlation_root: Takes independent normals to the channels' unit noise, if that is correlated.
        end_places: The places of the end rows among the rows that are drawn.
        units: The unit of each feature's noise.
    """

    strata: Strata
    windows: Windows
    gaussian: GaussianSums
    detrending: Detrending | None
    second_order: Float[Array, "n 1"]
    correlation_root: Float[Array, "n n"] | None
    end_places: Int[Array, " ends"]
    units: Float[Array, " p"]

    def draw(self, key: UInt64[Array, ""]) -> Sums:
        """Return the sums of the realization with this key."""
        linear, products = self.gaussian.draw(random.stream(key, _GAUSSIAN_STREAM))
        # On a CPU one realization's windows fill the cache.
        return lax.platform_dependent(
            self, key, linear, products, cpu=sequential_vmap(_add_windows), default=_add_windows
        )


def _add_windows(
    sampler: SumSampler,
    key: UInt64[Array, ""],
    linear: Float[Array, "p c"],
    products: Float[Array, "lags p p"],
) -> Sums:
    """Add the terms of one window from each stratum to the Gaussian part of the sums."""
    windows = sampler.windows
    chosen = sampler.strata.choose(random.stream(key, _CHOICE_STREAM))
    channels, reach, _ = windows.square_slopes.shape
    width = len(windows.pair_weight)
    count = len(chosen)
    dtype = linear.dtype

    def at_chosen(table: Array, axis: int) -> Array:
        return table.at[(slice(None),) * axis + (chosen,)].get(mode="promise_in_bounds")

    # The counter is the sample's place in the record, so a row has the same noise in both windows that
    # reach it.
    rows = chosen * width + np.arange(reach)[:, None]
    counters = rows * channels + np.arange(channels)[:, None, None]
    z = random.to_normal(random.bits(random.stream(key, _WINDOW_STREAM), counters))
    z = z.astype(dtype).reshape(channels, -1)
    if sampler.correlation_root is not None:
        z = sampler.correlation_root @ z

    columns = at_chosen(windows.columns, 1).reshape(width * count, -1)
    if sampler.detrending is not None:
        trend_starts = [sampler.detrending.linear_mean.shape[1]]
        linear, gaussian_trend = jnp.split(linear, trend_starts, axis=1)
        columns, trend_basis = jnp.split(columns, trend_starts, axis=1)
        trend = gaussian_trend[:channels] + z[:, : len(trend_basis)] @ trend_basis
        z -= trend @ at_chosen(windows.trend, 1).reshape(reach * count, -1).T
        linear, products = sampler.detrending.apply(linear, products, trend)

    slopes = fusion_barrier(at_chosen(windows.square_slopes, 2)).reshape(channels, -1)
    on_squares = z * (slopes + sampler.second_order * z) - sampler.second_order
    # This is a concatenation, written so that a CPU vectorizes it.
    noise = fusion_barrier(jnp.where(np.arange(2)[:, None, None] == 1, on_squares, z)).reshape(
        2 * channels, -1
    )

    lagged = [noise[:, lag * count : (lag + width) * count] for lag in range(len(products))]
    starting = lagged[0] * fusion_barrier(at_chosen(windows.pair_weight, 1)).ravel()
    window_products = [starting @ later.T for later in lagged]
    groups = len(sampler.gaussian.group_roots)
    mean = (jnp.ones(count, dtype) @ at_chosen(windows.same_row_mean, 0)).reshape(
        -1, groups, len(noise) // groups, 1
    )
    window_products[0] -= (mean * jnp.eye(groups, dtype=dtype)[:, None]).reshape(len(noise), len(noise))
    return Sums(
        linear + lagged[0] @ columns, products + jnp.stack(window_products), noise[:, sampler.end_places]
    )


def prepare(
    centred: Float[Array, "rows n"],
    sigma: Float[Array, "n *correlated"],
    columns: Float[Array, "rows c"],
    data: Snapshots,
    end_rows: Int[Array, "ends delays"],
    strata_count: int,
) -> SumSampler:
    """Build the sampler for the detrended record less its mean. The noise on `end_rows` is always drawn."""
    centred, sigma, columns = lax.stop_gradient((centred, sigma, columns))
    channels = len(sigma)
    delays = end_rows.shape[1]
    width = window_rows(delays)
    unit = unit_noise(centred, sigma, data)
    starts_pair = stack.pair_start_mask(data)
    strata, chance, scale = _stratify(centred, data, end_rows, strata_count)
    always_drawn = chance == 1
    pair_weight = jnp.where(always_drawn, starts_pair, starts_pair * _shrinkage(unit, data.trend))
    with_trend = jnp.concatenate([columns, data.trend], axis=1)

    scaled_weight = _in_windows(pair_weight * scale, width)
    slopes = _in_windows(unit.first_order[:, unit.members], width)
    row_covariance = unit.group_correlation * (
        slopes[..., None] * slopes[..., None, :] + 2 * unit.square_terms
    )
    same_row_mean = jnp.sum(scaled_weight[:, :, None, None, None] * row_covariance, axis=0)
    windows = Windows(
        columns=_in_windows(with_trend * scale[:, None], width),
        pair_weight=scaled_weight,
        same_row_mean=same_row_mean.swapaxes(1, 2).reshape(len(same_row_mean), -1),
        square_slopes=_in_windows(unit.first_order[:, channels:], width, delays).transpose(2, 0, 1),
        trend=_in_windows(data.trend, width, delays) * always_drawn[::width, None],
    )

    detrending = None
    if data.trend.shape[1]:
        sampled = ~always_drawn
        detrending = _detrending(unit, columns * sampled[:, None], starts_pair * sampled, data.trend, delays)
    end_window, row_in_window = jnp.divmod(end_rows.ravel(), width)
    end_stratum = jnp.argmax(strata.order[strata.start] == end_window[:, None], axis=1)
    return SumSampler(
        strata=strata,
        windows=windows,
        gaussian=_gaussian_sums(unit, with_trend, pair_weight, 1 - chance * scale**2, delays),
        detrending=detrending,
        second_order=unit.second_order[channels:, None],
        correlation_root=None
        if sigma.ndim == 1
        else covariance_root(unit.correlation[:channels, :channels]).T,
        end_places=row_in_window * strata_count + end_stratum,
        units=unit.units,
    )
