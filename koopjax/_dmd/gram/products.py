"""The covariances of the noise's products with itself, which form the quadratic part of the Gram matrix.

For independent sources y and z with the autocorrelations ρ and ρ₂,

    Cov(Σ_t y_t z_t, Σ_t y_{t+i} z_{t+j}) = Σ_τ overlaps(τ) · ρ(τ + i) · ρ₂(τ + j)                (G9)

Where noise passes through a dictionary, each product carries the row weights w of (G3), and the count of
overlapping pairs becomes a sum of products of those weights:

    Σ_t (w[s, t, l] · w[r, t + k, n]) · (w[s, t, l₂] · w[r, t + k, n₂])                           (G10)
"""

import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jaxtyping import Float

from ..._noise import filtering
from ..snapshots import Snapshots
from . import stack

# The next two bound the time of `coloured_weight_table`. Products further apart than this many rows are taken
# to be uncorrelated.
_MOST_SHIFT = 512
# Beyond this many multiplications, a sum over the pairs is estimated from an evenly spaced sample of them.
_MOST_TABLE_WORK = 3e10


def lag_product_covariance(data: Snapshots, delays: int) -> Float[Array, "g g lags lags"]:
    """Return (G9) for each two filters, and for i and j from −d to d."""
    reach = data.sensors.filter_length - 1 + delays
    shifts = np.arange(-reach, reach + 1)
    correlation = filtering.autocorrelations(data, reach + delays)
    windows = correlation[:, np.arange(2 * delays + 1)[:, None] + np.arange(2 * reach + 1)]
    return jnp.einsum("git,hjt->ghij", windows * stack.overlaps(data, shifts, delays), windows)


def copies_of_lags(delays: int) -> tuple[np.ndarray, np.ndarray]:
    """Return, for each lag from −d to d, the two copies that have it in the first block row or column."""
    lags = np.arange(-delays, delays + 1)
    return np.maximum(-lags, 0), np.maximum(lags, 0)


def weight_table(
    weights: Float[Array, "sources rows terms"], data: Snapshots, delays: int
) -> Float[Array, "lags sources sources products products"]:
    """Return (G10) for white noise, indexed by the lag k from −d to d, s, r, (l, n) and (l₂, n₂)."""
    sources, rows, terms = weights.shape
    squares = jnp.einsum("stl,stm->tslm", weights, weights).reshape(rows, -1)
    sums = stack.lag_sums(squares, squares, data, delays)
    sums = sums.reshape(sources, terms, terms, delays + 1, sources, terms, terms)
    positive_lags = sums.transpose(3, 0, 4, 1, 5, 2, 6)
    # A negative lag is the positive one with the two sources swapped.
    negative_lags = positive_lags[:0:-1].transpose(0, 2, 1, 4, 3, 6, 5)
    return jnp.concatenate([negative_lags, positive_lags]).reshape(-1, sources, sources, terms**2, terms**2)


def coloured_weight_table(
    weights: Float[Array, "sources rows terms"], data: Snapshots, copies: tuple[np.ndarray, np.ndarray]
) -> Float[Array, "sources sources 2 2 slots slots"]:
    """Return the counterpart of (G10) for filtered noise, under which products at all lags covary.

    `copies` lists the pairs of copies whose products are told apart. A *slot* is one such pair, with one
    term of each source. The two axes of length 2 choose the variate of each source: z or z² − 1.
    """
    sources, _, terms = weights.shape
    first_copy, second_copy = copies
    delays = int(first_copy.max())
    slots = len(first_copy) * terms**2
    reach = min(data.sensors.filter_length - 1 + delays, _MOST_SHIFT)
    correlation = filtering.autocorrelations(data, reach + delays)[data.sensors.group]
    length, positions = filtering.timeline(data)
    pair_positions = positions[data.pair_starts] + reach

    affordable = max(1, int(_MOST_TABLE_WORK / (sources**2 * (2 * reach + 1) * slots**2)))
    sample_size = jnp.minimum(data.pair_count, affordable)
    index = jnp.arange(min(len(data.pair_starts), affordable))
    in_sample = (index < sample_size)[:, None]
    sampled = pair_positions[
        jnp.minimum((2 * index + 1) * data.pair_count // (2 * sample_size), data.pair_count - 1)
    ]

    def of_two_sources(number: Array) -> Array:
        first, second = jnp.divmod(number, sources)
        starts = data.pair_starts[:, None]
        products = weights[first, starts + first_copy, :, None] * weights[second, starts + second_copy, None]
        products = data.mask_pairs(products.reshape(-1, slots))
        on_timeline = jnp.zeros((length + 2 * reach, slots)).at[pair_positions].add(products)
        unshifted = on_timeline[sampled] * in_sample

        def add_shift(total: Array, shift: Array) -> tuple[Array, None]:
            centre = reach + delays + shift
            of_first = correlation[first, centre + first_copy - first_copy[:, None]]
            of_second = correlation[second, centre + second_copy - second_copy[:, None]]
            kernel = jnp.stack([of_first, of_first**2])[:, None] * jnp.stack([of_second, of_second**2])
            kernel = kernel.repeat(terms**2, axis=2).repeat(terms**2, axis=3)
            return total + kernel * (unshifted.T @ on_timeline[sampled + shift]), None

        total, _ = lax.scan(add_shift, jnp.zeros((2, 2, slots, slots)), jnp.arange(-reach, reach + 1))
        return (total + total.mT) / 2 * data.pair_count / sample_size

    tables = lax.map(of_two_sources, jnp.arange(sources**2))
    return tables.reshape(sources, sources, 2, 2, slots, slots)
