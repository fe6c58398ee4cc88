"""The characteristic polynomial χ of Hessenberg matrices at p nodes s, with the batch on the last axis.

χ is never expanded. Its values at the nodes give it whole:

    χ(z) = Π(z − sⱼ) (1 + Σ wⱼ/(z − sⱼ))        wⱼ = χ(sⱼ) / Π(sⱼ − sₖ) over k ≠ j

Hyman's recurrence solves (s − H)x = αe₁ from the last row up, and χ(s) is α times the subdiagonal.
"""

import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jaxtyping import Complex, Float

from .lanes import SHORT, copied, divided, pick, scaled, size, stages

_COLUMNS_PER_BLOCK = 8


def corrections(
    h: Float[Array, "p p batch"], nodes: Complex[Array, "p batch"], platform: str
) -> Complex[Array, "p batch"]:
    """w, or NaN where a product left the range of floats."""
    value, product = (_row_by_row if platform == "cpu" else _in_panels)(h, nodes)
    shrink = 1 / jnp.where((size(product) > 1e-250) & (size(product) < 1e300), size(product), np.nan)
    return divided(scaled(value, shrink), scaled(product, shrink))


def _row_by_row(h: Array, z: Array) -> tuple[Array, Array]:
    """The numerator and denominator of w, both divided by the subdiagonal."""
    p = len(h)
    index = np.arange(p)[:, None]
    blocks = -(-p // _COLUMNS_PER_BLOCK)
    width = -(-p // blocks)
    spare = blocks * width - p

    def step(n: Array, state: tuple) -> tuple:
        xs, x, product = state
        k = p - 1 - n
        xs = lax.dynamic_update_index_in_dim(xs, x, k + spare, 0, allow_negative_indices=False)
        row = pick(h, k)
        inverse = 1 / jnp.where(k > 0, pick(row, k - 1), 1)
        row = jnp.pad(row, ((spare, 0), (0, 0)))

        # In blocks of columns, to skip those left of the diagonal.
        def subtract(block: Array | int, rest: Array) -> Array:
            rest = copied(rest)
            for j in range(width):
                rest -= scaled(pick(xs, block * width + j), pick(row, block * width + j))
            return rest

        first = lax.div(k + spare, width)
        rest = lax.fori_loop(first, blocks, subtract, z * x) if blocks > 1 else subtract(0, z * x)
        product = copied(product) * jnp.where(index == k, 1, z - pick(z, k))
        return xs, scaled(rest, inverse), scaled(product, inverse)

    one = jnp.ones_like(z)
    _, value, product = lax.fori_loop(0, p, step, (jnp.zeros((p + spare, *z.shape), z.dtype), one, one))
    return value, product


def _in_panels(h: Array, z: Array) -> tuple[Array, Array]:
    """The same for a GPU. A panel of rows is written out, so it reads the entries of x before it once."""
    p, index = len(h), np.arange(len(h))[:, None]
    x = product = jnp.ones_like(z)
    known = jnp.zeros((0, *z.shape), z.dtype)
    for first, last in reversed(stages(p, -(-p // SHORT))):
        sofar = scaled(known[:, None], h[first:last, last:].swapaxes(0, 1)[:, :, None]).sum(axis=0)
        panel = list[Array]()
        for k in reversed(range(first, last)):
            panel.insert(0, x)
            rest = z * x - sofar[k - first]
            for j, entry in enumerate(panel, k):
                rest -= scaled(entry, h[k, j])
            inverse = 1 / h[k, k - 1] if k else 1.0
            x, product = scaled(rest, inverse), scaled(product * jnp.where(index == k, 1, z - z[k]), inverse)
        known = jnp.concatenate([jnp.stack(panel), known])
    return x, product
