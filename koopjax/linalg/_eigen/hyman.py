"""The characteristic polynomial χ of Hessenberg matrices at p nodes s, with the batch on the last axis.

χ is never expanded. Its values at the nodes give it whole:

    χ(z) = Π(z − sⱼ) (1 + Σ wⱼ/(z − sⱼ))        wⱼ = χ(sⱼ) / Π(sⱼ − sₖ) over k ≠ j

Hyman's recurrence solves (s − H)x = αe₁ from the last row up, and χ(s) is α times the subdiagonal.
An entry of x is held as its real and imaginary parts, which vectorize better than complex numbers.
"""

from collections.abc import Callable
from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jaxtyping import Complex, Float

from .._lanes import SHORT, divided, fusion_barrier, pinned, scaled, size

_MOST_WRITTEN_OUT = 12


class Polynomials(NamedTuple):
    rows: Float[Array, "_ _ _"]  # H: batch last if it is small, else batch first and padded to whole panels
    inverses: Float[Array, "p batch"]  # 1, and then those of the subdiagonal


def polynomials(h: Float[Array, "p p batch"]) -> Polynomials:
    p = len(h)
    below = lax.slice_in_dim(h.reshape(p * p, -1), p, p * p, p + 1)
    inverses = 1 / jnp.pad(below, ((1, 0), (0, 0)), constant_values=1)
    if p <= _MOST_WRITTEN_OUT:
        return Polynomials(h, inverses)
    spare = -p % _panel_height(p)
    return Polynomials(jnp.pad(h.transpose(2, 0, 1), ((0, 0), (spare, 0), (spare, 0))), inverses)


def corrections(
    chi: Polynomials, nodes: Complex[Array, "p batch"], platform: str
) -> Complex[Array, "p batch"]:
    """w, or NaN where a product left the range of floats."""
    p = len(nodes)
    value = (_written_out if p <= _MOST_WRITTEN_OUT else _in_panels)(chi, nodes)
    # Like the value it is divided by the subdiagonal, a factor at a time, which keeps it in range.
    if platform != "cpu" and p > SHORT:
        own = np.eye(p, dtype=bool)[..., None]
        product = scaled(jnp.where(own, 1, nodes - nodes[:, None]), chi.inverses[:, None]).prod(axis=0)
    else:  # written out, which a CPU vectorizes
        product = jnp.ones_like(nodes)
        for k in range(p):
            product *= scaled(jnp.where(np.arange(p)[:, None] == k, 1, nodes - nodes[k]), chi.inverses[k])
    shrink = 1 / jnp.where((size(product) > 1e-250) & (size(product) < 1e300), size(product), np.nan)
    return divided(scaled(value, shrink), scaled(product, shrink))


def _panel_height(p: int) -> int:
    return -(-p // -(-p // SHORT))


def _climb(
    x: Array, start: Callable[[Array, int], Array], block: Array, inverses: Array
) -> tuple[Array, list[Array]]:
    """Up through a block on H's diagonal: the entry of x above it, and those in it.

    `start(x, k)` is s·x less what the columns after the block add to its row k.
    """
    entries = list[Array]()
    for k in reversed(range(len(block))):
        entries.insert(0, x)
        rest = start(x, k)
        for j, entry in enumerate(entries, k):
            rest -= entry * block[k, j]
        x = pinned(rest * inverses[k])
    return x, entries


def _written_out(chi: Polynomials, nodes: Complex[Array, "p batch"]) -> Complex[Array, "p batch"]:
    one = jnp.broadcast_to(np.array([1.0, 0.0])[:, None, None], (2, *nodes.shape))
    crossed = jnp.stack([-nodes.imag, nodes.imag])
    x, _ = _climb(one, lambda x, _: nodes.real * x + crossed * x[::-1], *chi)
    return lax.complex(x[0], x[1])


def _in_panels(chi: Polynomials, nodes: Complex[Array, "p batch"]) -> Complex[Array, "p batch"]:
    """Batch first, so that the columns after a panel enter through one matrix product."""
    (p, count), height, padded = nodes.shape, _panel_height(len(nodes)), chi.rows.shape[1]
    real, imaginary = nodes.real.T, nodes.imag.T
    straight, crossed = (
        fusion_barrier(real[:, None]),
        fusion_barrier(jnp.stack([-imaginary, imaginary], axis=1)),
    )
    inverses = jnp.pad(chi.inverses, ((padded - p, 0), (0, 0)))[..., None, None]

    def panel(done: Array, state: tuple[Array, Array]) -> tuple[Array, Array]:
        x, known = state
        first = padded - height * (done + 1)

        def cut(array: Array, axis: int) -> Array:
            return lax.dynamic_slice_in_dim(array, first, height, axis, allow_negative_indices=False)

        rows = cut(chi.rows, 1)
        after = jnp.matmul(rows, known, precision="highest").reshape(count, height, 2, p)
        block = cut(rows, 2).transpose(1, 2, 0)[..., None, None]
        x, entries = _climb(
            x, lambda x, k: straight * x + crossed * x[:, ::-1] - after[:, k], block, cut(inverses, 0)
        )
        found = jnp.stack(entries, axis=1).reshape(count, height, 2 * p)
        return x, lax.dynamic_update_slice_in_dim(known, found, first, 1, allow_negative_indices=False)

    one = jnp.broadcast_to(np.array([1.0, 0.0])[:, None], (count, 2, p))
    x, known = lax.fori_loop(0, padded // height, panel, (one, jnp.zeros((count, padded, 2 * p))))
    x = x if padded == p else known[:, padded - p - 1].reshape(x.shape)
    return lax.complex(x[:, 0], x[:, 1]).T
