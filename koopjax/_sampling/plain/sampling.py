"""Runs either sampler in the form and layout that suit the device."""

from functools import partial

import jax
import jax.numpy as jnp
from jax import Array, lax
from jaxtyping import Float, UInt64

from ..._dmd.expansion import Expansion
from ..._dmd.model import Model
from ..._dmd.snapshots import Snapshots
from ..._noise import random
from ...linalg import _small as small
from . import compressed, direct, squared, summed
from .blocks import block_rows

Sampler = compressed.Compressed | direct.Direct | squared.Squared | summed.Summed


def prepare(model: Model, expansion: Expansion, data: Snapshots, sampler: str, platform: str) -> Sampler:
    if sampler == "compressed" and model.squares_noise:
        return squared.prepare(expansion, data)
    if sampler == "compressed":
        return compressed.prepare(model, expansion, data)
    form = direct.prepare if platform == "cpu" else summed.prepare
    return form(model, expansion, data, block_rows(platform, len(expansion.gram)))


def realize(
    model: Model,
    sampler: Sampler,
    keys: UInt64[Array, " batch"],
    pairs: int,
    dtype: str,
    platform: str,
    variate: random.Variate = random.to_normal,
) -> Float[Array, "batch p p"]:
    """The deviation D for each key. Only the direct sampler can draw another `variate` than the normal."""
    sampler = jax.tree.map(lambda x: x.astype(dtype) if x.dtype == jnp.float64 else x, sampler)
    lanes = small.in_lanes(platform, len(sampler.whitening))
    if isinstance(sampler, squared.Squared):
        equations = jax.vmap(sampler.realize, out_axes=-int(lanes))(keys)
    elif isinstance(sampler, compressed.Compressed):
        draw = partial(compressed.realize, sampler, pairs)
        equations = draw(keys) if lanes else jax.vmap(draw)(keys)
    elif isinstance(sampler, summed.Summed):
        equations = jax.vmap(partial(summed.realize, model, sampler, variate), out_axes=-int(lanes))(keys)
    else:
        draw = partial(direct.realize, model, sampler, variate)
        equations = draw(keys) if lanes else lax.map(draw, keys)  # one realization fills the cache
    return small.solve_lanes(equations) if lanes else small.solve_batch(equations, platform)
