"""Mapping a function over many arguments, so many at a time."""

from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array, lax


def in_batches(function: Callable[..., Any], most: int) -> Callable[..., Any]:
    """Like `jax.vmap`, in the memory of `most` calls. The last batch is filled up, so it compiles once."""

    def mapped(*arguments: Array) -> Any:
        total = len(arguments[0])
        count = -(-total // max(most, 1))
        size = -(-total // count)
        if size == 1:
            return lax.map(lambda row: function(*row), arguments)
        if count == 1:
            return jax.vmap(function)(*arguments)
        places = jnp.minimum(jnp.arange(count * size), total - 1).reshape(count, size)
        found = lax.map(lambda rows: jax.vmap(function)(*(part[rows] for part in arguments)), places)
        return jax.tree.map(lambda part: part.reshape(-1, *part.shape[2:])[:total], found)

    return mapped
