"""Weighted Gram matrices, the heaviest sums over a record's rows. The theory and a sampler both need them."""

import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jaxtyping import Float

# The weighted sums take the rows in blocks whose products have about this many elements (16 MB).
_BLOCK_ELEMENTS = 2**21
# Their columns are cut into this many bands, and only the blocks on and above the diagonal are summed. Three
# bands save a third of the work; more would save little and add to the compile time.
_BANDS = 3


def weighted_grams(weights: Float[Array, "rows l"], columns: Float[Array, "rows c"]) -> Float[Array, "l c c"]:
    """Return Σ_t weights[t, l] · columns_t' columns_t for each l."""
    rows, terms = weights.shape
    size = columns.shape[1]
    band = -(-size // _BANDS)
    band_starts = range(0, size, band)
    block_count = -(-rows // max(1, _BLOCK_ELEMENTS // (band * terms)))
    block_rows = -(-rows // block_count)
    filling = ((0, block_count * block_rows - rows), (0, 0))
    blocks = [jnp.pad(part, filling).reshape(block_count, block_rows, -1) for part in (weights, columns)]

    def add_block(totals: list[Array], block: list[Array]) -> tuple[list[Array], None]:
        weight, row = block
        return [
            total + jnp.tensordot(weight[:, :, None] * row[:, None, k : k + band], row[:, k:], (0, 0))
            for total, k in zip(totals, band_starts, strict=True)
        ], None

    empty = [jnp.zeros((terms, min(band, size - k), size - k)) for k in band_starts]
    totals, _ = lax.scan(add_block, empty, blocks)
    bands = [jnp.pad(total, ((0, 0), (0, 0), (k, 0))) for total, k in zip(totals, band_starts, strict=True)]
    upper = jnp.concatenate(bands, axis=1)
    return jnp.where(np.tri(size, dtype=bool), upper.mT, upper)
