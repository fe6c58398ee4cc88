"""The compressed sampler, whose cost does not depend on the record's length.

Gaussian noise is unchanged by a rotation of the rows. So only its components in the span of the record
are drawn one by one, and the rest enters through its Gram matrix, by Bartlett's construction. C1 to C10 are
equations of docs/derivation.md, which uses these names.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jaxtyping import Float, UInt64

from ..._dmd.basis import triangular_factor
from ..._dmd.expansion import Expansion
from ..._dmd.model import Model
from ..._dmd.snapshots import Snapshots, gather, remove_trend, scatter
from ..._noise import covariance as noise
from ..._noise import random
from ...linalg._small import Equations, in_lanes, product, transposed, upper_factor
from .span import factored

_SHORT_RECORD = 100  # pairs a feature, below which C10 replaces C7


class Lag(NamedTuple):
    """What the product of the noise with itself one row later needs, under sensor noise."""

    shift: Float[Array, "inside inside"]  # Q'SQ: the shift by one row, within the span
    mixing: Float[Array, " 4"]  # the weights of a Gaussian matrix, its transpose, its trace and I (C8)
    absorbed: Float[Array, " 2"]  # what refitting the trend takes from the products at lags 0 and 1
    ends: Float[Array, "ends inside"]  # the coefficients of the noise on rows that start no pair
    leak: Float[Array, ""] | None  # the share of the span that S takes out of it, on a short record


class Compressed(NamedTuple):
    span: Float[Array, "inside inside"]  # the coefficients of the noise, in an orthonormal basis (C3)
    signal_gram: Float[Array, "p p"]
    signal_residual: Float[Array, "p p"]
    whitening: Float[Array, "p p"]  # takes standard normals on X to their part of A (C1)
    prediction: Float[Array, "p p"]  # takes them to what K̄ predicts of Y from them
    root: Float[Array, "p *correlated"]  # takes standard normals on Y to noise
    lag: Lag | None


def _short(model: Model, pairs: int, features: int) -> bool:
    """Whether C10 is used. A checkpoint of format 1 goes on without it."""
    return not (model.format_1 or in_lanes("cpu", features)) and pairs < _SHORT_RECORD * features


def _pairs_needed(model: Model, data: Snapshots, features: int) -> int:
    """`bench/short_records.py` measures the error at these lengths."""
    if not model.shared:
        return 3 * features
    pairs = len(data.first)
    # C10 takes S for a rotation, which it is not at the ends of segments.
    refined = _short(model, pairs, features) and 20 * len(data.spans) <= pairs
    return max(100, (8 if refined else 15) * features, 50 * data.trend.shape[1])


def obstacle(model: Model, data: Snapshots, features: int) -> str:
    """Why this sampler is not valid here, or an empty string if it is."""
    if not model.closed_form:
        return "it covers only least squares on the identity or quadratic dictionary, with no delays or rank"
    pairs, needed = len(data.first), _pairs_needed(model, data, features)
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
        leak = 1 - jnp.sum(lax.stop_gradient(shift) ** 2) / len(shift) if _short(model, pairs, p) else None
        lag = Lag(shift, _mixing(shift, pairs, p), jnp.stack(absorbed), ends, leak)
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


def _cut_out(part: Float[Array, "rows p *lanes"]) -> Float[Array, "rows p *lanes"]:
    """A slice as an array of its own. JAX 0.10's GPU compiler fails on one that it fuses into a product."""
    if part.ndim > 2:
        return part
    return lax.platform_dependent(part, cpu=lambda part: part, default=lax.optimization_barrier)


def _turned(lag: Lag, fresh: Float[Array, "p p *lanes"], identity: Array) -> Float[Array, "p p *lanes"]:
    """C8, but for its mean."""
    trace = jnp.sum(fresh * identity, axis=(0, 1))
    return lag.mixing[0] * fresh + lag.mixing[1] * transposed(fresh) + lag.mixing[2] * trace * identity


def _own_products(
    lag: Lag,
    within: Float[Array, "inside p *lanes"],
    outside: Float[Array, "p p *lanes"],
    fresh: Float[Array, "p p *lanes"],
    identity: Array,
) -> tuple[Float[Array, "p p *lanes"], Float[Array, "p p *lanes"]]:
    """`same_row` and `next_row`, by C4 and C7."""
    turned = _turned(lag, fresh, identity) + lag.mixing[3] * identity
    return (
        product(transposed(within), within) + product(transposed(outside), outside),
        product(transposed(within), product(lag.shift, within))
        + product(transposed(outside), product(turned, outside)),
    )


def _own_products_if_short(
    lag: Lag,
    within: Float[Array, "inside p"],
    outside: Float[Array, "p p"],
    fresh: Float[Array, "p p"],
    freedom: int,
) -> tuple[Float[Array, "p p"], Float[Array, "p p"]]:
    """The same by C10. The record has no part in them, so they stay in the float32 of the normals."""
    p, dtype = len(fresh), fresh.dtype
    lag, within, outside, fresh = jax.tree.map(lambda a: a.astype(jnp.float32), (lag, within, outside, fresh))
    inner, outer, reach = within.T @ within, outside.T @ outside, freedom + lag.leak * len(within)
    wider = upper_factor(outer + lag.leak * inner)
    fresh -= (fresh @ (fresh.T @ fresh) - (2 * p + 1) * fresh) / (4 * reach)
    turned = _turned(lag, fresh, jnp.eye(p, dtype=fresh.dtype)) * (freedom / reach)
    next_row = within.T @ (lag.shift @ within) + wider.T @ (turned @ wider) + lag.mixing[3] * outer
    return (inner + outer).astype(dtype), next_row.astype(dtype)


def realize(plan: Compressed, pairs: int, key: UInt64[Array, "*lanes"]) -> Equations:
    """One realization. A vector of keys gives one for each, along a last axis."""
    p, inside, dtype = len(plan.whitening), len(plan.span), plan.span.dtype
    plan, identity = jax.tree.map(
        lambda part: part.reshape(part.shape + (1,) * key.ndim), (plan, jnp.eye(p, dtype=dtype))
    )
    lag, whitening = plan.lag, transposed(plan.whitening)
    extra = 0 if lag is None else len(lag.ends)
    normals = random.normal(random.stream(key, 0), (inside + 2 * p + extra, p), dtype)
    within, square, fresh, at_ends = map(_cut_out, jnp.split(normals, [inside, inside + p, inside + 2 * p]))
    outside = _bartlett(random.stream(key, 1), pairs - inside, square)

    def coloured(normals: Array) -> Array:
        return normals * plan.root if plan.root.ndim < normals.ndim else product(normals, plan.root)

    def linear(block: int) -> Array:
        """C5: a block of C'G. The span is triangular, so the later rows of `within` take no part."""
        first, last = block * p, (block + 1) * p
        found = product(transposed(plan.span[:last, first:last]), _cut_out(within[:last]))
        return found if lag is None else found + product(transposed(lag.ends[:, first:last]), at_ends)

    if lag is None:
        same_row = product(transposed(within), within) + product(transposed(outside), outside)
    else:
        same_row, next_row = (
            _own_products(lag, within, outside, fresh, identity)
            if lag.leak is None
            else _own_products_if_short(lag, within, outside, fresh, pairs - inside)
        )
        same_row, next_row = same_row - lag.absorbed[0] * identity, next_row - lag.absorbed[1] * identity

    # C2, through A'G, where G is the standard normals of X.
    with_signal, with_residual = linear(0), linear(inside // p - 1)
    with_itself = product(whitening, same_row)
    half = product(with_signal + with_itself / 2, plan.whitening)
    gram = plan.signal_gram + half + transposed(half)
    cross = plan.signal_residual + product(whitening, transposed(with_residual))
    cross -= product(with_signal + with_itself, plan.prediction)
    if lag is None:
        return Equations(gram, cross, coloured(fresh))  # C6
    return Equations(gram, cross + coloured(linear(1) + product(whitening, next_row)))
