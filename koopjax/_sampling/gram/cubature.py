"""The theory of calibration errors: a rule of degree five for the normal law (G15, docs/derivation.md).

First order fails for them. On a centred record an offset acts through its square alone.
"""

import math
from collections.abc import Callable

import jax.numpy as jnp
import numpy as np
from jax import Array
from jaxtyping import Float
from scipy import special

from ..._noise import random

_PRIMES = (3, 5, 7, 11, 13, 17, 19, 23, 29, 31)
_FEWEST, _DRAWN = 1024, 4096


def _design(prime: int) -> Float[np.ndarray, "points dimensions"]:
    """Unit vectors in 2 · prime dimensions whose moments are the sphere's up to the fifth.

    They are a complete set of mutually unbiased complex bases, each vector at six phases.
    """
    a, b, j = np.ogrid[:prime, :prime, :prime]
    chirps = np.exp(2j * np.pi * (a * j * j + b * j) / prime).reshape(-1, prime) / prime**0.5
    points = np.concatenate([chirps, np.eye(prime)])[:, None] * np.exp(1j * np.pi * np.arange(6) / 3)[:, None]
    return np.concatenate([points.real, points.imag], axis=2).reshape(-1, 2 * prime)


def _nodes(prime: int) -> Float[np.ndarray, "points dimensions"]:
    """Turned copies of the design, at radii whose squares have the mean and variance of χ²."""
    design, size, rng = _design(prime), 2 * prime, np.random.default_rng(0)
    count = max(2, math.ceil(_FEWEST / len(design)))
    squares = special.gammaincinv(prime, (np.arange(count) + 0.5) / count)
    squares = size + (squares - squares.mean()) / squares.std() * math.sqrt(2 * size)
    return np.concatenate(
        [design @ np.linalg.qr(rng.normal(size=(size, size))).Q * r for r in np.sqrt(squares)]
    )


def rule(shape: tuple[int, int]) -> tuple[int, Callable[[Array], Array]]:
    """The number of nodes, which have equal weights, and the node with a given index."""
    size = math.prod(shape)
    prime = next((prime for prime in _PRIMES if 2 * prime >= size), None)
    if prime is None:
        # The design grows as the square of the dimension, so beyond it the nodes are fixed draws.
        return _DRAWN, lambda index: random.normal(random.realization_keys(2**63, index), shape, jnp.float64)
    nodes = jnp.asarray(_nodes(prime)[:, :size].reshape(-1, *shape))
    return len(nodes), lambda index: nodes[index]
