"""An orthonormal basis Q for the columns of a long record: C = Q · span.

The rows pass in blocks, so neither C nor Q is ever whole in memory.
"""

from collections.abc import Callable, Sequence

import jax.numpy as jnp
from jax import Array, lax
from jaxtyping import Bool, Float

from ..._dmd.basis import triangular_factor
from ..._noise import random

_DITHER = 1e-8
_BLOCK_ELEMENTS = 2**17


def _blocks(parts: Sequence[Array], sizes: Array) -> tuple[Callable[[Array], tuple[Array, Array]], int]:
    """A function from k to the dithered rows of block k and their numbers, and the count of blocks.

    A block begins with the last row of the one before. The last block moves up to fit, so a row that an
    earlier block had, or that one shares, is given the number −1.
    """
    (rows, _), width = parts[0].shape, len(sizes)
    count = -(-(rows - 1) // max(_BLOCK_ELEMENTS // width, 8 * width))
    stride = -(-(rows - 1) // count)

    def block(k: Array) -> tuple[Array, Array]:
        first = jnp.minimum(k * stride, rows - 1 - stride)
        numbers = first + jnp.arange(stride + 1)
        columns = jnp.concatenate([lax.dynamic_slice_in_dim(part, first, stride + 1) for part in parts], 1)
        # Dependent columns would leave Q, and so the draws, to rounding. A dither settles it.
        pattern = random.to_normal(random.bits(0, numbers[:, None] * width + jnp.arange(width)))
        dithered = columns + jnp.where(sizes == 0, 1, _DITHER * sizes) * pattern
        return dithered, jnp.where((numbers > k * stride) | (k == 0), numbers, -1)

    return block, count


def factored(
    parts: Sequence[Float[Array, "pairs _"]], follows: Bool[Array, " pairs"] | None = None
) -> tuple[Float[Array, "inside inside"], Float[Array, "inside inside"] | None]:
    """The upper triangular `span` of C = [parts], and Q'SQ if `follows` is given.

    S is the shift by one row, and `follows` marks the rows that come straight after the one before.
    """
    sizes = jnp.concatenate([jnp.sqrt(jnp.mean(part**2, axis=0)) for part in parts])
    block, count = _blocks(parts, sizes)

    def factor_of(k: Array) -> Array:
        columns, numbers = block(k)
        return triangular_factor(columns * (numbers >= 0)[:, None])

    factors = lax.map(factor_of, jnp.arange(count))
    factor = factors[0] if count == 1 else triangular_factor(factors.reshape(-1, len(sizes)))
    if follows is None:
        return factor * (sizes != 0), None
    inverse = lax.linalg.triangular_solve(factor, jnp.eye(len(factor)), left_side=True)

    def add_shift(total: Array, k: Array) -> tuple[Array, None]:
        columns, numbers = block(k)
        basis, counted = columns @ inverse, (numbers >= 0) & follows[numbers]
        return total + basis[:-1].T @ (basis * counted[:, None])[1:], None

    return factor * (sizes != 0), lax.scan(add_shift, jnp.zeros_like(factor), jnp.arange(count))[0]
