"""The law of EQ and EE', through which noise enters the fit of a wide record (G16, docs/derivation.md)."""

import jax.numpy as jnp
from jax import Array

from .._model.model import Model
from .._model.wide.fit import Change
from .._model.wide.problem import RowNoise
from .gram.propagation import Law


def snapshot_law(model: Model, noise: RowNoise, rows: int) -> Law:
    back, kurtosis = noise.shaping.transposed, model.distribution.cumulants(rows)[0]

    def response(weights: Change) -> tuple[Array, Array, Array]:
        inside = back(weights.inside)
        return inside, inside @ noise.inside, back(back(weights.products + weights.products.T).T) / 2

    def form(one: tuple[Array, Array, Array], two: tuple[Array, Array, Array]) -> Array:
        gaussian = jnp.sum(one[0] * two[1]) + 2 * noise.squares * jnp.sum(one[2] * two[2])
        return jnp.stack([gaussian, kurtosis * noise.own * jnp.diag(one[2]) @ jnp.diag(two[2])])

    return Law(response, form)
