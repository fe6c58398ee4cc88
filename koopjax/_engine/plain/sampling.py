"""Runs either sampler in the layout that suits the device."""

from functools import partial

import jax
import jax.numpy as jnp
from jax import Array, lax

from ..._model.expansion import Expansion
from ..._model.model import Model
from ..._model.snapshots import Snapshots
from .. import random, small
from . import compressed, direct

Sampler = compressed.Compressed | direct.Direct


def prepare(model: Model, expansion: Expansion, data: Snapshots, sampler: str, platform: str) -> Sampler:
    if sampler == "compressed":
        return compressed.prepare(model, expansion, data)
    return direct.prepare(model, expansion, data, small.in_lanes(platform, len(expansion.gram)))


def realize(
    model: Model,
    sampler: Sampler,
    keys: Array,
    pairs: int,
    dtype: str,
    platform: str,
    variate: random.Variate = random.to_normal,
) -> Array:
    """The deviation D for each key. Only the direct sampler can draw another `variate` than the normal."""
    sampler = jax.tree.map(lambda x: x.astype(dtype) if x.dtype == jnp.float64 else x, sampler)
    if isinstance(sampler, compressed.Compressed):
        draw = partial(compressed.realize, sampler, pairs)
    else:
        draw = partial(direct.realize, model, sampler, variate)
    if small.in_lanes(platform, len(sampler.into_x)):
        return small.solve_lanes(draw(keys))
    in_turn = platform == "cpu" and isinstance(sampler, direct.Direct)  # one realization fills the cache
    return small.solve_batch(lax.map(draw, keys) if in_turn else jax.vmap(draw)(keys), platform)
