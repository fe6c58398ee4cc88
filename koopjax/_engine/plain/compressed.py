"""The compressed sampler, whose cost does not depend on the record's length.

Gaussian noise is unchanged by a rotation of the rows. So only its components in the span of the record
are drawn one by one, and the rest enters through its Gram matrix, by Bartlett's construction. C1 to C9 are
equations of docs/derivation.md, which uses these names.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jaxtyping import Float, UInt64

from ..._model import noise
from ..._model.basis import triangular_factor
from ..._model.expansion import Expansion
from ..._model.model import Model
from ..._model.snapshots import Snapshots, gather, remove_trend, scatter
from .. import random
from ..small import Equations, product, transposed
from .span import factored


class Lag(NamedTuple):
    """What the product of the noise with itself one row later needs, under sensor noise."""

    shift: Float[Array, "inside inside"]  # Q'SQ: the shift by one row, within the span
    mixing: Float[Array, " 4"]  # the weights of a Gaussian matrix, its transpose, its trace and I (C8)
    absorbed: Float[Array, " 2"]  # what refitting the trend takes from the products at lags 0 and 1
    ends: Float[Array, "ends inside"]  # the coefficients of the noise on rows that start no pair


class Compressed(NamedTuple):
    span: Float[Array, "inside inside"]  # the coefficients of the noise, in an orthonormal basis (C3)
    signal_gram: Float[Array, "p p"]
    signal_residual: Float[Array, "p p"]
    whitening: Float[Array, "p p"]  # takes standard normals on X to their part of A (C1)
    prediction: Float[Array, "p p"]  # takes them to what K̄ predicts of Y from them
    root: Float[Array, "p *correlated"]  # takes standard normals on Y to noise
    lag: Lag | None


def _first_pairs_needed(features: int, trend_terms: int) -> int:
    """The rule under which checkpoints of format 1 chose their sampler."""
    return max(100, 15 * features, 50 * trend_terms)


def _pairs_needed(features: int, trend_terms: int) -> int:
    """Under sensor noise. `bench/short_records.py` measures the error of C8 down to this length."""
    return _first_pairs_needed(features, trend_terms)


def obstacle(model: Model, pairs: int, features: int, trend_terms: int) -> str:
    """Why this sampler is not valid here, or an empty string if it is."""
    if not model.closed_form:
        return "it covers only least squares on the identity or quadratic dictionary, with no delays or rank"
    rule = _first_pairs_needed if model.format_1 else _pairs_needed
    needed = rule(features, trend_terms) if model.shared else 3 * features
    return f"it needs {needed} snapshot pairs here, and there are {pairs}" if pairs < needed else ""


def _mixing(shift: Float[Array, "inside inside"], pairs: int, p: int) -> Float[Array, " 4"]:
    """C9: the weights that give a Gaussian matrix the mean and covariance of U'SU."""
    freedom = pairs - len(shift)
    pull = jnp.trace(shift) / freedom
    own = (pairs - jnp.sum(shift**2)) / freedom - pull**2
    mirrored = -jnp.sum(shift * shift.T) / freedom - pull**2
    even = jnp.sqrt((own + mirrored) * freedom / ((freedom - 1) * (freedom + 2)))
    odd, traced = jnp.sqrt((own - mirrored) / (freedom - 1)), ((1 - p / freedom) ** 0.5 - 1) / p
    return jnp.stack([(even + odd) / 2, (even - odd) / 2, even * traced, -pull])


def prepare(model: Model, expansion: Expansion, data: Snapshots) -> Compressed:
    signal, residual = expansion.signal, expansion.residual
    (pairs, p), parts, follows = signal.shape, [signal, residual], None
    if model.shared:
        # A sample is in X of the pair that it starts, and in Y of the pair that it ends.
        places = (signal, 0), (signal, 1), (residual, 0)
        by_sample = [remove_trend(scatter(part, data, step), data.trend) for part, step in places]
        parts, follows = [gather(part, data) for part in by_sample], jnp.diff(data.first, prepend=-2) == 1
    (span, shift), lag = factored(parts, follows), None
    if shift is not None:
        absorbed = [jnp.sum(gather(data.trend, data) * gather(data.trend, data, step)) for step in (0, 1)]
        ends = triangular_factor(jnp.concatenate([part[data.last] for part in by_sample], axis=1))
        lag = Lag(shift, _mixing(shift, pairs, p), jnp.stack(absorbed), ends)
    root = noise.as_matrix(expansion.root)
    return Compressed(
        span,
        signal.T @ signal + expansion.padding,
        signal.T @ residual,
        root @ expansion.into_x,
        root @ expansion.through,
        expansion.root,
        lag,
    )


def _bartlett(
    key: UInt64[Array, "*lanes"], freedom: int, normals: Float[Array, "p p *lanes"]
) -> Float[Array, "p p *lanes"]:
    """C4: an upper triangular T such that T'T is Wishart."""
    p, lanes = len(normals), (1,) * key.ndim
    diagonal = jnp.sqrt(random.chi_square(key, freedom - np.arange(p))).astype(normals.dtype)
    above, on = (mask.reshape(p, p, *lanes) for mask in (~np.tri(p, dtype=bool), np.eye(p, dtype=bool)))
    return jnp.where(above, normals, jnp.where(on, diagonal, 0))


def realize(plan: Compressed, pairs: int, key: UInt64[Array, "*lanes"]) -> Equations:
    """One realization. A vector of keys gives one for each, along a last axis."""
    p, inside, dtype = len(plan.whitening), len(plan.span), plan.span.dtype
    plan, identity = jax.tree.map(
        lambda part: part.reshape(part.shape + (1,) * key.ndim), (plan, jnp.eye(p, dtype=dtype))
    )
    lag, whitening = plan.lag, transposed(plan.whitening)
    extra = 0 if lag is None else len(lag.ends)
    normals = random.normal(random.stream(key, 0), (inside + 2 * p + extra, p), dtype)
    within, square, fresh, at_ends = jnp.split(normals, [inside, inside + p, inside + 2 * p])
    outside = _bartlett(random.stream(key, 1), pairs - inside, square)

    def coloured(normals: Array) -> Array:
        return normals * plan.root if plan.root.ndim < normals.ndim else product(normals, plan.root)

    def linear(block: int) -> Array:
        """C5: a block of C'G. The span is triangular, so the later rows of `within` take no part."""
        first, last = block * p, (block + 1) * p
        found = product(transposed(plan.span[:last, first:last]), within[:last])
        return found if lag is None else found + product(transposed(lag.ends[:, first:last]), at_ends)

    same_row = product(transposed(within), within) + product(transposed(outside), outside)
    same_row = same_row if lag is None else same_row - lag.absorbed[0] * identity

    # C2, through A'G, where G is the standard normals of X.
    with_signal, with_residual = linear(0), linear(inside // p - 1)
    with_itself = product(whitening, same_row)
    half = product(with_signal + with_itself / 2, plan.whitening)
    gram = plan.signal_gram + half + transposed(half)
    cross = plan.signal_residual + product(whitening, transposed(with_residual))
    cross -= product(with_signal + with_itself, plan.prediction)
    if lag is None:
        return Equations(gram, cross, coloured(fresh))  # C6
    diagonal = lag.mixing[2] * jnp.sum(fresh * identity, axis=(0, 1)) + lag.mixing[3]
    turned = lag.mixing[0] * fresh + lag.mixing[1] * transposed(fresh) + diagonal * identity  # C8
    next_row = product(transposed(within), product(lag.shift, within)) - lag.absorbed[1] * identity
    next_row += product(transposed(outside), product(turned, outside))  # C7
    return Equations(gram, cross + coloured(linear(1) + product(whitening, next_row)))
