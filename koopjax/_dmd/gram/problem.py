"""A record and its noise, posed as a fit about the mean Gram matrix."""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array, lax
from jaxtyping import Float

from ..model import Model
from ..observed import Observed
from ..snapshots import Snapshots, rounding_scales
from . import stack
from .features import Features, describe, noise_grams
from .fit import Fitted, build, mean_root, raw_columns, record_directions, stack_factor


class Problem(NamedTuple):
    features: Features
    expected: Float[Array, "stack stack"]  # what noise adds to the Gram matrix on average
    drift: Float[Array, "stack stack"]  # zeros, with the derivative of the mean Gram matrix in sigma
    fitted: Fitted
    observed: Observed


def pose_problem(model: Model, data: Snapshots, sigma: Array) -> Problem:
    features = describe(model, data, sigma)
    expected, assumed = noise_grams(model, features, data)
    clean = signal = stack_factor(model, lax.stop_gradient(features.clean), data)
    moving = expected
    if not model.linear:
        signal = stack_factor(model, lax.stop_gradient(features.signal), data)
        moving += stack.gram(features.signal, data, model.delays)
    fitted = build(model, features, data, clean, mean_root(signal, expected), assumed)
    own = build(model, features, data, clean, clean, assumed)
    observed = Observed(own.frame.mean, own.frame.core, own.dependent)
    return Problem(features, expected, moving - lax.stop_gradient(moving), fitted, observed)


def singular_values(
    model: Model, data: Snapshots, sigma: Array
) -> tuple[Float[Array, " p"], Float[Array, " p"]]:
    """Those of X, and the length that noise alone would have along each one's direction."""
    features = describe(model, data, sigma)
    x = raw_columns(model, features)[1]
    lengths, directions = record_directions(
        stack_factor(model, features.clean, data) @ x, rounding_scales(model, data)
    )
    along = x @ directions
    return lengths, jnp.sqrt(
        jnp.abs(jnp.sum(along * (noise_grams(model, features, data)[1] @ along), axis=0))
    )
