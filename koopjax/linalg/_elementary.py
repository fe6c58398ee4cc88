"""Functions in float64 that a CPU can vectorize. XLA's own call the C library for each element."""

import math

import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jaxtyping import Float

_ROOT_HALF = np.array(0.5**0.5).view(np.int64)


def _odd_series(x: Array, square: Array, terms: int) -> Array:
    """x (1 + square/3 + square²/5 + …)"""
    total = jnp.full_like(x, 1 / (2 * terms - 1))
    for k in reversed(range(terms - 1)):
        total = total * square + 1 / (2 * k + 1)
    return x * total


def log(x: Float[Array, "*shape"]) -> Float[Array, "*shape"]:
    """For x that is positive and finite, and NaN for any other."""
    bits = lax.bitcast_convert_type(x, jnp.int64)
    exponent = (bits - _ROOT_HALF) >> 52
    fraction = lax.bitcast_convert_type(bits - (exponent << 52), jnp.float64)  # from √½ to √2
    ratio = (fraction - 1) / (fraction + 1)
    found = exponent.astype(jnp.int32) * math.log(2) + 2 * _odd_series(ratio, ratio * ratio, 11)
    return jnp.where((x > 0) & (x < np.inf), found, np.nan)


def arctan2(y: Float[Array, "*shape"], x: Float[Array, "*shape"]) -> Float[Array, "*shape"]:
    """For finite y ≥ 0 and x, not both 0."""
    small, large = jnp.minimum(y, jnp.abs(x)), jnp.maximum(y, jnp.abs(x))
    far = small > math.tan(math.pi / 8) * large  # then the angle is measured from 45°
    ratio = jnp.where(far, small - large, small) / jnp.where(far, small + large, large)
    angle = jnp.where(far, math.pi / 4, 0) + _odd_series(ratio, -ratio * ratio, 20)
    angle = jnp.where(y > jnp.abs(x), math.pi / 2 - angle, angle)
    return jnp.where(x < 0, math.pi - angle, angle)
