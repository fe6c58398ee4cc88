"""Streaming moments up to the fourth, which merge without loss (Pébay, 2008).

Only `summarize` and `accumulate` need JAX. The rest is arithmetic on traced and NumPy arrays alike.
"""

from collections.abc import Callable
from typing import NamedTuple, TypeAlias

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

AnyArray: TypeAlias = Array | np.ndarray

# Below this variance, the powers that skewness and kurtosis divide by would underflow.
_SMALLEST_VARIANCE = 1e-150


class Moments(NamedTuple):
    """The moments of an array-valued quantity, element by element. Checkpoints store these field names.

    Attributes:
        count: The number of realizations in which the whole array was finite.
        mean: Their mean.
        second, third, fourth: The sums of those powers of their deviations from the mean.
    """

    count: AnyArray  # type: ignore[assignment]
    mean: AnyArray
    second: AnyArray
    third: AnyArray
    fourth: AnyArray

    @property
    def variance(self) -> AnyArray:
        """The unbiased sample variance."""
        return self.second / (self.count - 1)


Accumulator: TypeAlias = dict[str, Moments]
"""The moments of each statistic, by its name. Each counts its own finite realizations."""


def summarize(draws: Array, wanted: Array) -> Moments:
    """Return the float64 moments of the wanted draws along the first axis, leaving out non-finite ones."""
    flat = draws.reshape(len(draws), -1).astype(jnp.float64)
    counted = (wanted & jnp.isfinite(flat).all(axis=1))[:, None]
    count = counted.sum(dtype=jnp.float64)
    # As a product, this sum is several times faster on a CPU.
    mean = (jnp.ones(len(flat)) / jnp.maximum(count, 1)) @ jnp.where(counted, flat, 0)
    deviation = jnp.where(counted, flat - mean, 0)
    sums = [(deviation**power).sum(axis=0) for power in (2, 3, 4)]
    return Moments(count, *(part.reshape(draws.shape[1:]) for part in (mean, *sums)))


def merge(a: Moments, b: Moments) -> Moments:
    """Return the moments of two sets of realizations together. Either may be empty."""
    count = a.count + b.count
    share_a = a.count / (count + (count == 0))
    share_b = b.count / (count + (count == 0))
    step = b.mean - a.mean
    square = step * step
    between = square * (a.count * share_b)
    third = between * step * (share_a - share_b) + 3 * step * (share_a * b.second - share_b * a.second)
    fourth = (
        between * square * (share_a**2 - share_a * share_b + share_b**2)
        + 6 * square * (share_a**2 * b.second + share_b**2 * a.second)
        + 4 * step * (share_a * b.third - share_b * a.third)
    )
    return Moments(
        count=count,
        mean=a.mean + step * share_b,
        second=a.second + b.second + between,
        third=a.third + b.third + third,
        fourth=a.fourth + b.fourth + fourth,
    )


def merge_accumulators(earlier: Accumulator, later: Accumulator) -> Accumulator:
    """Return the moments of both, for each statistic in `later`.

    A statistic that was registered after a checkpoint was written starts from the realizations since.
    """
    return {name: merge(earlier[name], part) if name in earlier else part for name, part in later.items()}


def accumulate(chunk_from: Callable[[Array], Accumulator], total: int, chunk_size: int) -> Accumulator:
    """Merge the chunks that start at 0, `chunk_size` and so on below `total`, in a loop within the graph."""
    traced_once = jax.jit(chunk_from)
    empty = jax.tree.map(jnp.zeros_like, jax.eval_shape(traced_once, jnp.int64(0)))

    def step(index: Array, so_far: Accumulator) -> Accumulator:
        return merge_accumulators(so_far, traced_once(jnp.int64(index * chunk_size)))

    return lax.fori_loop(0, -(-total // chunk_size), step, empty)


def skewness_and_kurtosis(moments: Moments) -> tuple[np.ndarray, np.ndarray]:
    """Return the standardized third and fourth moments. A constant gets those of a normal variable."""
    variance = moments.second / moments.count
    varies = variance > _SMALLEST_VARIANCE
    variance = np.where(varies, variance, 1)
    skewness = np.asarray(moments.third / moments.count / variance**1.5)
    return skewness, np.where(varies, moments.fourth / moments.count / variance**2, 3)
