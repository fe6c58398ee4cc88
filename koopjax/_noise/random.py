"""Counter-based random numbers: a draw depends only on the seed, the realization and its own position.

The generator is SplitMix64 (Steele, Lea and Flood, 2014). It maps each counter to one output with no state
in between, so it fuses into the arithmetic that uses it, at a fraction of the cost of `jax.random`.
"""

import math
from collections.abc import Callable

import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax.typing import ArrayLike, DTypeLike

from ..linalg._elementary import log
from ..linalg._lanes import fusion_barrier

Variate = Callable[[Array], Array]
"""A function that turns each 64 random bits into one float32 draw of mean 0 and variance 1."""

# SplitMix64's increment: the odd number nearest to 2⁶⁴ over the golden ratio.
_INCREMENT = np.uint64(0x9E3779B97F4A7C15)
# Taylor coefficients of sin(x)/x in x². Six terms reach the precision of float32 on ±π/2.
_SINE_SERIES = [(-1) ** k / math.factorial(2 * k + 1) for k in range(6)]


def _mix(state: Array) -> Array:
    """Apply SplitMix64's output function, with its published shifts and multipliers."""
    state = (state ^ (state >> 30)) * np.uint64(0xBF58476D1CE4E5B9)
    state = (state ^ (state >> 27)) * np.uint64(0x94D049BB133111EB)
    return state ^ (state >> 31)


def bits(key: ArrayLike, counter: ArrayLike) -> Array:
    """Return 64 random bits for each counter. They can also serve as the key of a new stream."""
    return _mix(jnp.asarray(key, jnp.uint64) + (jnp.asarray(counter).astype(jnp.uint64) + 1) * _INCREMENT)


def stream(key: ArrayLike, number: ArrayLike) -> Array:
    """Return the key of a new stream. A barrier stops XLA from computing it again for each of its draws."""
    return fusion_barrier(bits(key, number))


def realization_keys(seed: ArrayLike, indices: Array) -> Array:
    """Return the key of each of these realizations."""
    return stream(bits(seed, 0), indices)


def to_unit_interval(random_bits: Array) -> Array:
    """Return float32 draws that are uniform on (0, 1], from the upper 31 bits."""
    return ((random_bits >> 33).astype(jnp.int32).astype(jnp.float32) + 0.5) * 2.0**-31


def to_signed_integer(random_bits: Array) -> Array:
    """Return the lower 32 bits as a float32 between −2³¹ and 2³¹, independent of `to_unit_interval`."""
    return random_bits.astype(jnp.uint32).astype(jnp.int32).astype(jnp.float32)


def to_normal(random_bits: Array) -> Array:
    """Return standard normals by the Box–Muller transform, √(−2 log u) · sin θ.

    The work is in float32, so that runs in both precisions get the same draws. The radius reaches 6.66.
    """
    radius = jnp.sqrt(-2 * jnp.log(to_unit_interval(random_bits)))
    angle = to_signed_integer(random_bits) * (math.pi * 2.0**-32)
    # Unlike `jnp.sin`, the series is vectorized on CPUs.
    square = angle * angle
    series = jnp.float32(_SINE_SERIES[-1])
    for coefficient in _SINE_SERIES[-2::-1]:
        series = series * square + coefficient
    return fusion_barrier(radius * angle * series)


def normal(key: Array, shape: tuple[int, ...], dtype: DTypeLike) -> Array:
    """Return standard normals of shape `shape + key.shape`. Their counters run in row-major order."""
    counters = lax.iota(jnp.uint64, math.prod(shape)).reshape(shape + (1,) * key.ndim)
    return to_normal(bits(key, counters)).astype(dtype)


def chi_square(key: Array, freedom: np.ndarray | Array) -> Array:
    """Return a float64 χ² draw for each entry of the vector `freedom`, and each entry of `key`.

    This is Marsaglia and Tsang's rejection method for the gamma distribution. The first try fails about
    once in 20·freedom times, so the loop seldom repeats. Fewer than two degrees of freedom need an extra
    step, which is compiled only where a NumPy array asks for it: a JAX array must hold at least 2.
    """
    count = len(freedom)
    freedom = freedom.reshape((count,) + (1,) * key.ndim)
    # The method needs a gamma shape of at least 1. A smaller one is raised by 1, and corrected at the end.
    raised = freedom < 2
    offset = freedom / 2 + raised - 1 / 3

    def uniform(source: Array) -> Array:
        random_bits = bits(source, count + np.arange(count).reshape(freedom.shape))
        return ((random_bits >> 11).astype(jnp.float64) + 0.5) * 2.0**-53

    def unfinished(state: tuple[Array, Array]) -> Array:
        return jnp.any(state[1] == 0)

    def attempt(state: tuple[Array, Array]) -> tuple[Array, Array]:
        tries, gamma = state
        source = stream(key, tries)
        gaussian = normal(source, (count,), jnp.float64)
        cube = (1 + gaussian / (9 * offset) ** 0.5) ** 3
        accepted = log(uniform(source)) < gaussian**2 / 2 + offset * (1 - cube + log(cube))
        return tries + 1, jnp.where((gamma == 0) & accepted, offset * cube, gamma)

    _, gamma = lax.while_loop(unfinished, attempt, (jnp.int32(1), jnp.zeros((count, *key.shape))))
    if isinstance(raised, np.ndarray) and raised.any():
        gamma *= jnp.where(raised, uniform(bits(key, 0)) ** (2 / freedom), 1)
    return 2 * gamma
