"""The terms of relative order 1/m in the variance of least squares, for noise that pairs share.

With A'A = I + E and μ = A'B, the deviation is μ − Eμ + E²μ − …. Every sum in E and μ is a product of two
series, so their cumulants are means over frequency of products of spectra (G14, docs/derivation.md).
"""

import itertools

import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jaxtyping import Complex, Float

from .._dmd.gram.stack import shifted
from .._noise import filtering

MOST_REGRESSORS = 32  # the terms take arrays of this size to the fourth power
_MOST_COLOUR = 16  # lags of a filter that the grid of frequencies resolves


def _spectra(
    series: Float[Array, "pairs j"],
    forms: Float[Array, "copies sources j"],
    correlation: Float[Array, "sources lags"],
) -> tuple[Complex[Array, "bins j j"], Complex[Array, "bins j j"], np.ndarray]:
    """Those of the signal and of the noise, and each frequency's weight in a mean."""
    reach = len(forms) - 1 + min(correlation.shape[1] // 2, _MOST_COLOUR)
    points, steps = 4 * reach + 1, np.arange(2 * reach + 1)
    turns = np.exp(2j * np.pi * steps[:, None] * steps / points)
    sums = lax.map(lambda lag: series.T @ shifted(series, lag), steps) / len(series)
    later = jnp.tensordot(turns.conj() * np.where(steps, 1, 0.5), sums, 1)
    through = jnp.tensordot(turns[:, : len(forms)], forms, 1)
    noise = jnp.einsum("sf,fsx,fsy->fxy", filtering.power(correlation, points), through.conj(), through)
    return later + later.conj().mT, noise, np.where(steps, 2, 1) / points


def excess(
    series: Float[Array, "pairs j"],
    forms: Float[Array, "copies sources j"],
    correlation: Float[Array, "sources lags"],
    left: Float[Array, "k k"],
) -> Float[Array, "k p"]:
    """What those terms add to the variance of left · D.

    The columns are those of A and then those of B: `series` is their mean, and source s adds
    forms[a, s] times its value a rows later.
    """
    pairs, k = len(series), len(left)
    series, forms = (jnp.concatenate([part[..., :k] @ left.T, part], axis=-1) for part in (series, forms))
    signal, noise, weight = _spectra(series, forms, correlation)
    places = {"u": slice(k), "w": slice(k, 2 * k), "x": slice(k, 2 * k), "v": slice(2 * k, None)}

    def mean(factors: list[list[Array]], edges: list[str], out: str) -> Array:
        """Σ over the lists of Π over the edges, summed over the indices that are not in `out`."""
        chosen = [
            jnp.concatenate(parts)[:, places[edge[0]], places[edge[1]]]
            for parts, edge in zip(zip(*factors, strict=True), edges, strict=True)
        ]
        formula = "f," + ",".join("f" + edge for edge in edges) + "->" + out
        return pairs * jnp.einsum(formula, np.tile(weight, len(factors)), *chosen).real

    # The record is fixed, so a product with no noise, or a triangle with two edges of signal, is no cumulant.
    both = signal + noise

    def second(one: str, two: str, out: str) -> Array:
        factors = [[both, noise], [noise, signal]]
        straight, swapped = (mean(factors, [one[1] + c[0], c[1] + one[0]], out) for c in (two, two[::-1]))
        return straight + swapped

    triangles = [[both, noise, noise], [noise, signal, noise], [noise, noise, signal]]
    orders = itertools.product(("uv", "vu"), ("uw", "wu"), ("wv", "vw"))
    third = jnp.stack(
        [mean(triangles, [a[1] + b[0], b[1] + c[0], c[1] + a[0]], "uv") for a, b, c in orders]
    ).sum(0)
    crossed = second("uw", "xv", "uwxv")
    total = jnp.einsum("uwx,wxv->uv", second("uw", "ux", "uwx"), second("wv", "xv", "wxv"))
    total += jnp.einsum("uwxv,uxwv->uv", crossed, crossed)
    total += 2 * jnp.einsum("uvw,wv->uv", second("uv", "uw", "uvw"), second("wx", "xv", "wv"))
    total += 2 * jnp.einsum("uwxv,uwxv->uv", second("uv", "wx", "uwxv"), crossed)
    total += 2 * jnp.einsum("uxv,ux->uv", second("uv", "xv", "uxv"), second("uw", "wx", "ux"))
    return total - 2 * third
