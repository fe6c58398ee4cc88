"""The covariances of the noise's products with itself (G9 and G10, docs/derivation.md)."""

import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jaxtyping import Float

from ..._noise import filtering
from ..snapshots import Snapshots
from . import stack

_MOST_SHIFTS = 512  # of one product against another, under a long filter
_ROW_WORK = 3e10  # beyond this many operations, a mean over the rows takes every so many of them


def lag_table(data: Snapshots, delays: int) -> Float[Array, "g g lags lags"]:
    """Cov(Σ y_t z_t, Σ y_{t+i} z_{t+j}) over the pairs, for two sources with the filters g and h."""
    reach = data.sensors.length - 1 + delays
    shifts, correlation = np.arange(-reach, reach + 1), filtering.autocorrelations(data, reach + delays)
    windows = correlation[:, np.arange(2 * delays + 1)[:, None] + np.arange(2 * reach + 1)]
    return jnp.einsum("git,hjt->ghij", windows * stack.overlaps(data, shifts, delays), windows)


def first_row_places(delays: int) -> tuple[np.ndarray, np.ndarray]:
    """For each lag from −d to d, the two copies whose product stands in the first block row or column."""
    lags = np.arange(-delays, delays + 1)
    return np.maximum(-lags, 0), np.maximum(lags, 0)


def weight_table(
    weights: Float[Array, "sources rows terms"], data: Snapshots, delays: int
) -> Float[Array, "lags sources sources products products"]:
    """Under white noise: the Gram matrix over the pairs of w[s, t, l] · w[r, t + k, m], for |k| ≤ d."""
    sources, rows, terms = weights.shape
    squares = jnp.einsum("stl,stm->tslm", weights, weights).reshape(rows, -1)
    sums = stack.lag_sums(squares, squares, data, delays).reshape(
        sources, terms, terms, -1, sources, terms, terms
    )
    later = sums.transpose(3, 0, 4, 1, 5, 2, 6)
    earlier = later[:0:-1].transpose(0, 2, 1, 4, 3, 6, 5)
    return jnp.concatenate([earlier, later]).reshape(-1, sources, sources, terms**2, terms**2)


def coloured_weight_table(
    weights: Float[Array, "sources rows terms"], data: Snapshots, places: tuple[np.ndarray, ...]
) -> Float[Array, "sources sources 2 2 slots slots"]:
    """The same under filters, where all products covary, for each order of the two sources' noise.

    A slot is two copies from `places`, and a term of each source.
    """
    (sources, rows, terms), (own, other), delays = weights.shape, places, int(places[0].max())
    reach, (length, place) = min(data.sensors.length - 1 + delays, _MOST_SHIFTS), filtering.timeline(data)
    correlation = filtering.autocorrelations(data, reach + delays)[data.sensors.group]
    slots = len(own) * terms**2
    stride = 1 + 2 * int(sources**2 * (2 * reach + 1) * slots**2 * rows / _ROW_WORK)
    chosen = place[data.first[stride // 2 :: stride]]

    def of_pair(pair: Array) -> Array:
        one, two = pair // sources, pair % sources
        products = (
            weights[one, data.first[:, None] + own, :, None] * weights[two, data.first[:, None] + other, None]
        )
        laid = (
            jnp.zeros((length + 2 * reach, slots))
            .at[place[data.first] + reach]
            .set(products.reshape(-1, slots))
        )

        def add(total: Array, shift: Array) -> tuple[Array, None]:
            a = correlation[one, reach + delays + shift + own - own[:, None]]
            b = correlation[two, reach + delays + shift + other - other[:, None]]
            kernel = jnp.stack([a, a**2])[:, None] * jnp.stack([b, b**2])
            kernel = kernel.repeat(terms**2, axis=2).repeat(terms**2, axis=3)
            return total + kernel * (laid[chosen + reach].T @ laid[chosen + reach + shift]), None

        total, _ = lax.scan(add, jnp.zeros((2, 2, slots, slots)), jnp.arange(-reach, reach + 1))
        return (total + total.mT) * len(data.first) / (2 * len(chosen))

    return lax.map(of_pair, jnp.arange(sources**2)).reshape(sources, sources, 2, 2, slots, slots)
