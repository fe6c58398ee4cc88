"""Mapping a function over many arguments in bounded memory."""

from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array, lax


def in_batches(function: Callable[..., Any], most: int) -> Callable[..., Any]:
    """Return a function like `jax.vmap(function)` that needs the memory of only `most` calls.

    The last batch is filled up with repeats of the last argument, so that `function` is compiled once.
    """

    def mapped(*arguments: Array) -> Any:
        total = len(arguments[0])
        batches = -(-total // max(most, 1))
        size = -(-total // batches)
        if size == 1:
            return lax.map(lambda row: function(*row), arguments)
        if batches == 1:
            return jax.vmap(function)(*arguments)
        indices = jnp.minimum(jnp.arange(batches * size), total - 1).reshape(batches, size)
        results = lax.map(lambda rows: jax.vmap(function)(*(part[rows] for part in arguments)), indices)
        return jax.tree.map(lambda part: part.reshape(-1, *part.shape[2:])[:total], results)

    return mapped
