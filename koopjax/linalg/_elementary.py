"""The logarithm and the angle in float64, in a form that a CPU can vectorize.

XLA's own versions call the C library once for each element. These reduce the argument and sum a series.
"""

import math

import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jaxtyping import Float

_BITS_OF_ROOT_HALF = np.array(0.5**0.5).view(np.int64)
_MANTISSA_BITS = 52
# Enough terms for float64: the series' arguments are at most 0.172 for the logarithm and 0.415 for the angle.
_LOG_TERMS = 11
_ARCTAN_TERMS = 20


def _odd_series(x: Array, square: Array, terms: int) -> Array:
    """Return x (1 + square/3 + square²/5 + …): artanh x for square = x², and arctan x for −x²."""
    total = jnp.full_like(x, 1 / (2 * terms - 1))
    for k in reversed(range(terms - 1)):
        total = total * square + 1 / (2 * k + 1)
    return x * total


def log(x: Float[Array, "*shape"]) -> Float[Array, "*shape"]:
    """Return log x for positive, finite x, and NaN for any other.

    With x = 2ᵉ m and m between √½ and √2, log x = e log 2 + 2 artanh((m − 1)/(m + 1)).
    """
    bits = lax.bitcast_convert_type(x, jnp.int64)
    exponent = (bits - _BITS_OF_ROOT_HALF) >> _MANTISSA_BITS
    fraction = lax.bitcast_convert_type(bits - (exponent << _MANTISSA_BITS), jnp.float64)
    ratio = (fraction - 1) / (fraction + 1)
    logarithm = exponent.astype(jnp.int32) * math.log(2) + 2 * _odd_series(ratio, ratio * ratio, _LOG_TERMS)
    return jnp.where((x > 0) & (x < np.inf), logarithm, np.nan)


def arctan2(y: Float[Array, "*shape"], x: Float[Array, "*shape"]) -> Float[Array, "*shape"]:
    """Return the angle of the point (x, y), for finite y ≥ 0 and x that are not both 0.

    Symmetry brings the angle within 22.5° of 0° or of 45°, where the series of arctan converges quickly.
    """
    small = jnp.minimum(y, jnp.abs(x))
    large = jnp.maximum(y, jnp.abs(x))
    from_diagonal = small > math.tan(math.pi / 8) * large  # then the angle is measured from 45°
    ratio = jnp.where(from_diagonal, small - large, small) / jnp.where(from_diagonal, small + large, large)
    angle = jnp.where(from_diagonal, math.pi / 4, 0) + _odd_series(ratio, -ratio * ratio, _ARCTAN_TERMS)
    angle = jnp.where(y > jnp.abs(x), math.pi / 2 - angle, angle)
    return jnp.where(x < 0, math.pi - angle, angle)
