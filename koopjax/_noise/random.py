"""Counter-based random numbers: a draw depends on the seed, the realization and its position alone.

The generator is SplitMix64 (Steele, Lea and Flood, 2014). It gives one output for each counter, so it
fuses into the arithmetic that uses it, at a fraction of the cost of `jax.random`.
"""

import math
from collections.abc import Callable

import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax.typing import ArrayLike, DTypeLike

from ..linalg._eigen import fusion_barrier
from ..linalg._elementary import log

Variate = Callable[[Array], Array]
"""Turns each 64 random bits into a draw of mean 0 and variance 1."""

_STEP = np.uint64(0x9E3779B97F4A7C15)
_SINE = [(-1) ** k / math.factorial(2 * k + 1) for k in range(6)]


def _mix(state: Array) -> Array:
    state = (state ^ (state >> 30)) * np.uint64(0xBF58476D1CE4E5B9)
    state = (state ^ (state >> 27)) * np.uint64(0x94D049BB133111EB)
    return state ^ (state >> 31)


def bits(key: ArrayLike, counter: ArrayLike) -> Array:
    """64 random bits. They also serve as the key of a new stream."""
    return _mix(jnp.asarray(key, jnp.uint64) + (jnp.asarray(counter).astype(jnp.uint64) + 1) * _STEP)


def stream(key: ArrayLike, number: ArrayLike) -> Array:
    """`bits` as a key, computed once and not again for each of the draws that use it."""
    return fusion_barrier(bits(key, number))


def realization_keys(seed: ArrayLike, indices: Array) -> Array:
    return stream(bits(seed, 0), indices)


def to_normal(random: Array) -> Array:
    """Box–Muller in float32, with a radius that reaches 6.66. Both precisions get the same draws."""
    uniform = ((random >> 33).astype(jnp.int32).astype(jnp.float32) + 0.5) * 2.0**-31
    angle = random.astype(jnp.uint32).astype(jnp.int32).astype(jnp.float32) * (math.pi * 2.0**-32)
    # The series is exact in float32 on ±π/2, and unlike `sin` it is vectorized on CPUs.
    square, series = angle * angle, jnp.float32(_SINE[-1])
    for coefficient in _SINE[-2::-1]:
        series = series * square + coefficient
    return fusion_barrier(jnp.sqrt(-2 * jnp.log(uniform)) * angle * series)


def normal(key: Array, shape: tuple[int, ...], dtype: DTypeLike) -> Array:
    """Standard normals of shape `shape + key.shape`."""
    counters = lax.iota(jnp.uint64, math.prod(shape)).reshape(shape + (1,) * key.ndim)
    return to_normal(bits(key, counters)).astype(dtype)


def chi_square(key: Array, freedom: np.ndarray) -> Array:
    """One float64 draw for each entry of `freedom` and of `key`, by Marsaglia and Tsang's method.

    The first try is accepted all but about once in 20·freedom times, so the loop seldom repeats.
    """
    freedom = freedom.reshape(freedom.shape + (1,) * key.ndim)
    count, boosted = len(freedom), freedom < 2
    shape = freedom / 2 + boosted - 1 / 3

    def uniform(source: Array) -> Array:
        random = bits(source, count + np.arange(count).reshape(freedom.shape))
        return ((random >> 11).astype(jnp.float64) + 0.5) * 2.0**-53

    def attempt(state: tuple[Array, Array]) -> tuple[Array, Array]:
        tries, drawn = state
        source = stream(key, tries)
        gauss = normal(source, (count,), jnp.float64)
        cube = (1 + gauss / np.sqrt(9 * shape)) ** 3
        accept = log(uniform(source)) < gauss**2 / 2 + shape * (1 - cube + log(cube))
        return tries + 1, jnp.where((drawn == 0) & accept, shape * cube, drawn)

    _, drawn = lax.while_loop(
        lambda state: jnp.any(state[1] == 0), attempt, (jnp.int32(1), jnp.zeros((count, *key.shape)))
    )
    if boosted.any():
        drawn *= jnp.where(boosted, uniform(bits(key, 0)) ** (2 / freedom), 1)
    return 2 * drawn
