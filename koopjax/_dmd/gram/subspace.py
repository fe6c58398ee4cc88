"""The leading eigenvectors of diag(values) + Δ, for a small symmetric Δ that is known by its products.

Their span is [I; X], and X solves a Riccati equation. Dividing its residual by the gaps between `values`
gains one order in Δ at each step (G6, docs/derivation.md). Values descend.
"""

from collections.abc import Callable
from typing import NamedTuple

import jax.numpy as jnp
from jax import Array, lax
from jaxtyping import Bool, Float

_SPARE = 4  # directions past the rank that are diagonalized with the leading ones, as their gaps are least
_MOST_STEPS = 30
_SLOW = 0.8  # a step that shrinks less than this will not get there

Product = Callable[[Array], Array]
Finder = Callable[[Array, Product, int], tuple[Array, Array]]
"""(values, the product with Δ, rank) → a basis of the span, and whether it was found."""


def _inverse_gaps(values: Array, rank: int) -> Array:
    gaps = values[:rank] - values[rank:, None]
    return jnp.where(gaps > 0, 1 / jnp.where(gaps > 0, gaps, 1), 0)


def _step(turned: Array, image: Array, inverse_gaps: Array) -> Array:
    """`image` is the matrix times [I; turned]."""
    rank = turned.shape[1]
    return (image[rank:] - turned @ image[:rank]) * inverse_gaps


def smooth(
    values: Float[Array, " p"], product: Product, rank: int
) -> tuple[Float[Array, "p r"], Bool[Array, ""]]:
    """For derivatives at Δ = 0, of which the first two are exact."""
    span, inverse_gaps = jnp.eye(len(values), rank), _inverse_gaps(values, rank)
    for _ in range(2):
        span = span.at[rank:].add(_step(span[rank:], values[:, None] * span + product(span), inverse_gaps))
    return span, jnp.array(True)


def exact(
    values: Float[Array, " p"], product: Product, rank: int
) -> tuple[Float[Array, "p r"], Bool[Array, ""]]:
    vectors = jnp.linalg.eigh(jnp.diag(values) + product(jnp.eye(len(values))))[1]
    return vectors[:, : -rank - 1 : -1], jnp.array(True)


class _Progress(NamedTuple):
    steps: Array
    turned: Array
    size: Array  # of the last step in each column
    ratio: Array  # of that to the one before


def tracked(tolerance: float, eigh: Callable[[Array], tuple[Array, Array]]) -> Finder:
    """Steps until what remains is this share of the turn. Only a small corner is ever diagonalized."""

    def find(values: Array, product: Product, rank: int) -> tuple[Array, Array]:
        size = len(values)
        head = min(size, rank + _SPARE)
        columns = product(jnp.eye(size, head))
        corner, rotation = eigh(jnp.diag(values[:head]) + columns[:head])
        corner, rotation = corner[::-1], rotation[:, ::-1]
        if head == size:
            return rotation[:, :rank], jnp.array(True)
        inverse_gaps = _inverse_gaps(jnp.concatenate([corner, values[head:]]), rank)

        def span_of(turned: Array) -> Array:
            top = rotation[:, :rank] + rotation[:, rank:] @ turned[: head - rank]
            return jnp.concatenate([top, turned[head - rank :]])

        start = jnp.pad(columns[head:] @ rotation[:, :rank], ((head - rank, 0), (0, 0))) * inverse_gaps
        turn = jnp.linalg.norm(start, axis=0)

        def settled(state: _Progress) -> Array:
            remaining = state.size * jnp.minimum(state.ratio, _SLOW) / (1 - jnp.minimum(state.ratio, _SLOW))
            return jnp.all(remaining <= tolerance * turn + 1e-16)

        def going(state: _Progress) -> Array:
            hopeful = (state.steps < 4) | (state.ratio[-1] < _SLOW)
            return ~settled(state) & hopeful & (state.steps < _MOST_STEPS) & jnp.isfinite(state.size.sum())

        def advance(state: _Progress) -> _Progress:
            span = span_of(state.turned)
            image = values[:, None] * span + product(span)
            image = jnp.concatenate([rotation.T @ image[:head], image[head:]])
            step = _step(state.turned, image, inverse_gaps)
            length = jnp.linalg.norm(step, axis=0)
            return _Progress(state.steps + 1, state.turned + step, length, length / (state.size + 1e-300))

        state = lax.while_loop(going, advance, _Progress(jnp.array(0), start, turn, jnp.ones(rank)))
        # Where a gap has closed, no step was taken, and so none says that the span is wrong.
        return span_of(state.turned), settled(state) & (corner[rank - 1] > values[head])

    return find
