"""Gaussian sums with the exact covariance of those of squared noise (S4 and S5, docs/derivation.md).

A group's linear sums covary with its own products within a row. Every other block of products, which
belongs to two groups and a lag, covaries with itself alone.
"""

import functools
import itertools
from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jaxtyping import Float, Int, UInt64

from ..._dmd.gram.stack import shifted
from ..._dmd.row_sums import weighted_grams
from ..._noise import covariance as noise
from ..._noise import random
from .unit import UnitNoise


class Gaussian(NamedTuple):
    own: Float[Array, "groups sums sums"]
    products: Float[Array, "lags groups groups entries entries"]

    def draw(self, key: UInt64[Array, ""]) -> tuple[Float[Array, "p c"], Float[Array, "lags p p"]]:
        """The linear sums, and the products at each lag less their mean."""
        (lags, groups, _, entries, _), dtype = self.products.shape, self.own.dtype
        size = round(entries**0.5)
        normals = random.normal(random.stream(key, 0), self.own.shape[:2], dtype)
        drawn = lax.dot_general(normals, self.own, (((1,), (1,)), ((0,), (0,))))
        linear, own = jnp.split(drawn, [drawn.shape[1] - entries], axis=1)
        # A few large blocks take a product of matrices, and many of 4 × 4 are quicker written out.
        if groups == 1:
            normals = random.normal(random.stream(key, 1), (lags, entries), dtype)
            products = jnp.einsum("ki,kij->kj", normals, self.products[:, 0, 0])
        else:
            normals = random.normal(random.stream(key, 1), (entries, lags, 1, groups, groups), dtype)
            roots = self.products.transpose(3, 0, 4, 1, 2)
            products = functools.reduce(jnp.add, map(jnp.multiply, roots, normals))
        products = products.reshape(lags, size, size, groups, groups)
        same_row = products[0] + products[0].transpose(1, 0, 3, 2)
        same_row += own.T.reshape(size, size, groups, 1) * jnp.eye(groups, dtype=dtype)
        products = jnp.concatenate([same_row[None], products[1:]]).swapaxes(2, 3)
        p = size * groups
        return linear.reshape(groups, size, -1).swapaxes(0, 1).reshape(p, -1), products.reshape(lags, p, p)


def _weights(unit: UnitNoise) -> tuple[Float[Array, "rows l"], Int[np.ndarray, "groups size size"]]:
    """The distinct products of two slopes, 1 first, and which of them each pair in a group has."""
    column = np.where(unit.members < len(unit.bends) // 2, 0, unit.members)
    pairs = np.sort(np.stack(np.broadcast_arrays(column[:, :, None], column[:, None]), axis=3))
    distinct, which = np.unique(pairs.reshape(-1, 2), axis=0, return_inverse=True)
    return unit.slopes[:, distinct[:, 0]] * unit.slopes[:, distinct[:, 1]], which.reshape(pairs.shape[:3])


def _symmetrized(tensor: Array, order: int) -> Array:
    """The sum over all permutations of the first `order` axes."""
    rest = tuple(range(order, tensor.ndim))
    return jnp.stack([tensor.transpose(axes + rest) for axes in itertools.permutations(range(order))]).sum(
        axis=0
    )


def prepare(
    unit: UnitNoise,
    coefficients: Float[Array, "rows c"],
    paired: Float[Array, " rows"],
    share: Float[Array, " rows"],
    delays: int,
) -> Gaussian:
    """Each row supplies this `share` of its covariance. `paired` multiplies the products that it starts."""
    (weights, which), (groups, size) = _weights(unit), unit.members.shape
    starting, within, bent = weights * (share * paired)[:, None], unit.within, unit.bent
    terms = np.arange(weights.shape[1]).reshape(-1, 1, 1, 1)
    parts = within * ((terms == which) + 2 * bent * (terms == 0))  # Cov(η_t) = Σ_l weights[t, l] · parts[l]
    tables = jnp.stack([(starting * paired[:, None]).T @ shifted(weights, lag) for lag in range(delays + 1)])
    products = jnp.einsum("lgac,klm,mhbd->kghabcd", parts, tables, parts)
    grams, skewed = weighted_grams(weights * share[:, None], coefficients), starting.T @ coefficients
    entries = size**2

    def own_root(group: tuple[Array, ...]) -> Array:
        which, b, r, bent, paired_up = group
        linear = (grams[which] + 2 * bent[:, :, None, None] * grams[0]) * r[:, :, None, None]
        linear = linear.swapaxes(1, 2).reshape(len(b) * grams.shape[1], -1)
        third = jnp.einsum("i,ij,ik,jkc->ijkc", b, r, r, skewed[which] + 4 / 3 * bent[:, :, None] * skewed[0])
        third = _symmetrized(third, 3).reshape(entries, -1)
        counts = tables[0, :, 0]
        fourth = 2 * jnp.einsum("ij,jk,kl,il->ijkl", r, bent, r, counts[which] + bent * counts[0])
        fourth = (_symmetrized(fourth, 4) + paired_up + paired_up.swapaxes(2, 3)).reshape(entries, entries)
        return noise.root(jnp.block([[linear, third.T], [third, fourth]]))

    own = lax.map(
        own_root,
        (which, unit.bends[unit.members], within, bent, products[0, np.arange(groups), np.arange(groups)]),
    )
    roots = lax.map(noise.root, products.reshape(-1, entries, entries)).reshape(
        *products.shape[:3], entries, -1
    )
    # Within a row, each pair of groups is drawn once.
    return Gaussian(own, roots.at[0].multiply(np.tri(groups, k=-1)[:, :, None, None]))
