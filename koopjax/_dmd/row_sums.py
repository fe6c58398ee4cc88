"""The heaviest sums over a record's rows."""

import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jaxtyping import Float

_BLOCK_ELEMENTS = 2**21
_BANDS = 3  # of columns; only the blocks on and above the diagonal are summed


def weighted_grams(weights: Float[Array, "rows l"], columns: Float[Array, "rows c"]) -> Float[Array, "l c c"]:
    """Σ_t weights[t, l] · columns_t' columns_t."""
    (count, terms), size = weights.shape, columns.shape[1]
    band = -(-size // _BANDS)
    starts = range(0, size, band)
    # Rows pass in blocks that fit in cache.
    rows = max(1, min(count, _BLOCK_ELEMENTS // (band * terms)))
    spare = (0, -count % rows), (0, 0)
    blocks = [jnp.pad(part, spare).reshape(-1, rows, part.shape[1]) for part in (weights, columns)]

    def add(totals: list[Array], block: list[Array]) -> tuple[list[Array], None]:
        weight, row = block
        return [
            total + jnp.tensordot(weight[:, :, None] * row[:, None, k : k + band], row[:, k:], (0, 0))
            for total, k in zip(totals, starts, strict=True)
        ], None

    totals, _ = lax.scan(add, [jnp.zeros((terms, min(band, size - k), size - k)) for k in starts], blocks)
    padded = [jnp.pad(total, ((0, 0), (0, 0), (k, 0))) for total, k in zip(totals, starts, strict=True)]
    upper = jnp.concatenate(padded, axis=1)
    return jnp.where(np.tri(size, dtype=bool), upper.mT, upper)
