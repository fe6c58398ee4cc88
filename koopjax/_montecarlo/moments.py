"""Streaming moments up to the fourth, which merge without loss (Pébay, 2008).

Only `summarize` needs JAX. The rest is arithmetic that serves traced and NumPy arrays alike.
"""

from typing import Any, NamedTuple

import jax.numpy as jnp
from jax import Array


class Moments(NamedTuple):
    """A count, a mean, and the sums of the second to fourth powers of the deviations from it."""

    count: Any
    mean: Any
    second: Any
    third: Any
    fourth: Any

    @property
    def variance(self) -> Any:
        return self.second / (self.count - 1)


def summarize(draws: Array, wanted: Array) -> Moments:
    """The float64 moments of the wanted draws along the first axis, leaving out non-finite ones."""
    flat = draws.reshape(len(draws), -1).astype(jnp.float64)
    good = (wanted & jnp.isfinite(flat).all(axis=1))[:, None]
    count = good.sum(dtype=jnp.float64)
    mean = jnp.where(good, flat, 0).sum(axis=0) / jnp.maximum(count, 1)
    deviation = jnp.where(good, flat - mean, 0)
    totals = [(deviation**power).sum(axis=0) for power in (2, 3, 4)]
    return Moments(count, *(part.reshape(draws.shape[1:]) for part in (mean, *totals)))


def merge(a: Moments, b: Moments) -> Moments:
    count = a.count + b.count
    of_a, of_b = (part.count / (count + (count == 0)) for part in (a, b))
    step = b.mean - a.mean
    square = step * step
    between = square * (a.count * of_b)
    third = between * step * (of_a - of_b) + 3 * step * (of_a * b.second - of_b * a.second)
    fourth = (
        between * square * (of_a**2 - of_a * of_b + of_b**2)
        + 6 * square * (of_a**2 * b.second + of_b**2 * a.second)
        + 4 * step * (of_a * b.third - of_b * a.third)
    )
    return Moments(
        count,
        a.mean + step * of_b,
        a.second + b.second + between,
        a.third + b.third + third,
        a.fourth + b.fourth + fourth,
    )
