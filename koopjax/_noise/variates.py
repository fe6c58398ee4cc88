"""Draws of mean 0 and variance 1 from each law, by one use of 64 random bits."""

import math

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from ..linalg._eigen import fusion_barrier
from . import random
from .distribution import Distribution


def _share(bits: Array) -> Array:
    """Uniform on (0, 1), from the bits that also give `random.to_normal` its radius."""
    return ((bits >> 33).astype(jnp.int32).astype(jnp.float32) + 0.5) * 2.0**-31


def _signed(bits: Array) -> Array:
    """Uniform on (−1, 1), from the other bits."""
    return (bits.astype(jnp.uint32).astype(jnp.int32).astype(jnp.float32) + 0.5) * 2.0**-31


def variate_of(distribution: Distribution) -> random.Variate:
    def uniform(bits: Array) -> Array:
        return fusion_barrier(3**0.5 * _signed(bits))

    def laplace(bits: Array) -> Array:
        return fusion_barrier(jnp.log(_share(bits)) * jnp.where(_signed(bits) < 0, 0.5**0.5, -(0.5**0.5)))

    def student(bits: Array) -> Array:
        # Bailey's method is Box and Muller's with another radius.
        (freedom,) = distribution.numbers
        power = -2 / freedom * jnp.log(_share(bits))
        growth = jnp.where(power > 1e-2, (jnp.exp(power) - 1) / jnp.maximum(power, 1e-2), 1 + power / 2)
        return fusion_barrier(random.to_normal(bits) * jnp.sqrt(growth * (1 - 2 / freedom)))

    def outliers(bits: Array) -> Array:
        share, size = distribution.numbers
        rare = random.bits(bits, 0) < np.uint64(share * 2.0**64)
        scale = 1 / math.sqrt(1 - share + share * size**2)
        return fusion_barrier(
            random.to_normal(bits) * jnp.where(rare, jnp.float32(size * scale), jnp.float32(scale))
        )

    laws = {"uniform": uniform, "laplace": laplace, "student": student, "outliers": outliers}
    return laws.get(distribution.kind, random.to_normal)


def draws(variate: random.Variate, key: Array, shape: tuple[int, ...]) -> Array:
    """In float64, and laid out as `random.normal` lays out its own."""
    return variate(random.bits(key, jax.lax.iota(jnp.uint64, math.prod(shape)).reshape(shape))).astype(float)


def fixed_draws(distribution: Distribution, count: int) -> np.ndarray:
    """The same at every call, for calibrating an estimator of sigma."""
    with (
        jax.enable_x64(),
        jax.ensure_compile_time_eval(),
        jax.default_device(jax.local_devices(backend="cpu")[0]),
    ):
        return np.asarray(draws(variate_of(distribution), jnp.uint64(0), (count,)))
