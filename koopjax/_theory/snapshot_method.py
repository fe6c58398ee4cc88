"""The law of EQ and EE', through which noise enters the fit of a wide record (G16, docs/derivation.md)."""

import jax.numpy as jnp
from jax import Array

from .._dmd.model import Model
from .._dmd.snapshot_method.fit import SnapshotChange
from .._dmd.snapshot_method.problem import RowNoise
from .gram.propagation import GramCovariance


def snapshot_covariance(model: Model, noise: RowNoise, rows: int) -> GramCovariance:
    back, kurtosis = noise.shaping.transposed, model.distribution.cumulants(rows)[0]

    def response(weights: SnapshotChange) -> tuple[Array, Array, Array]:
        inside = back(weights.inside)
        return inside, inside @ noise.inside, back(back(weights.products + weights.products.T).T) / 2

    def form(one: tuple[Array, Array, Array], two: tuple[Array, Array, Array]) -> Array:
        gaussian = jnp.sum(one[0] * two[1]) + 2 * noise.squares * jnp.sum(one[2] * two[2])
        return jnp.stack([gaussian, kurtosis * noise.own * jnp.diag(one[2]) @ jnp.diag(two[2])])

    return GramCovariance(response, form)
