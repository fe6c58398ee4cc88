"""The compressed sampler, whose cost does not depend on the record's length.

Gaussian noise is unchanged by a rotation of the rows. So only its components in the span of the
record are drawn one by one, and the rest enters through its Gram matrix, by Bartlett's construction.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from ..._model import noise
from ..._model.basis import triangular_factor
from ..._model.expansion import Expansion, sample_coefficients
from ..._model.model import Model
from ..._model.snapshots import Snapshots, gather, remove_trend, scatter
from .. import random
from ..small import Equations, product, transposed

_DITHER = 1e-8


class Lag(NamedTuple):
    """What the product of the noise with itself one row later needs, under sensor noise."""

    shift: Array  # the shift by one row, within the span
    mixing: Array  # the weights of a Gaussian matrix, its transpose, its trace and the identity
    absorbed: Array  # what refitting the trend takes from the products at lags 0 and 1
    ends: Array  # the coefficients of the noise on rows that start no pair


class Compressed(NamedTuple):
    span: Array  # the coefficients of the noise, in an orthonormal basis of their span
    signal_gram: Array
    signal_residual: Array
    into_x: Array
    through: Array
    root: Array
    lag: Lag | None


def obstacle(model: Model, pairs: int, features: int, trend_terms: int) -> str:
    """Why this sampler is not valid here, or an empty string if it is."""
    if not model.closed_form:
        return "it covers only least squares on the identity or quadratic dictionary, with no delays or rank"
    if model.squares_noise:
        return "squared sensor noise is not Gaussian"
    needed = max(100, 15 * features, 50 * trend_terms) if model.shared else 3 * features
    return f"it needs {needed} snapshot pairs here, and there are {pairs}" if pairs < needed else ""


def _lag(data: Snapshots, basis: Array, coefficients: Array) -> Lag:
    shift = basis.T @ gather(scatter(basis, data), data, 1)
    # Outside the span the noise is UT, with U a uniformly random frame, and its lag-1 product is T'(U'SU)T.
    # These weights make a Gaussian matrix with the exact mean and covariance of U'SU.
    freedom, p = len(data.first) - len(shift), coefficients.shape[1] // 3
    pull = jnp.trace(shift) / freedom
    own = (len(data.first) - jnp.sum(shift**2)) / freedom - pull**2
    mirrored = -jnp.sum(shift * shift.T) / freedom - pull**2
    even = jnp.sqrt((own + mirrored) * freedom / ((freedom - 1) * (freedom + 2)))
    odd, traced = jnp.sqrt((own - mirrored) / (freedom - 1)), ((1 - p / freedom) ** 0.5 - 1) / p
    absorbed = [jnp.sum(gather(data.trend, data) * gather(data.trend, data, lag)) for lag in (0, 1)]
    mixing = jnp.stack([(even + odd) / 2, (even - odd) / 2, even * traced, -pull])
    return Lag(shift, mixing, jnp.stack(absorbed), triangular_factor(coefficients[data.last]))


def _factored(columns: Array) -> tuple[Array, Array]:
    """Q and R. Dependent columns would leave Q, and so the draws, to rounding; a dither settles it."""
    pattern = random.normal(jnp.uint64(0), columns.shape, columns.dtype)
    sizes = jnp.sqrt(jnp.mean(columns**2, axis=0))
    columns += jnp.where(sizes == 0, 1, _DITHER * sizes) * pattern
    factor = triangular_factor(columns)
    inverse = lax.linalg.triangular_solve(factor, jnp.eye(len(factor)), left_side=True)
    return columns @ inverse, factor * (sizes != 0)


def prepare(model: Model, expansion: Expansion, data: Snapshots) -> Compressed:
    signal, residual, lag = expansion.signal, expansion.residual, None
    if model.shared:
        coefficients = remove_trend(sample_coefficients(expansion, data), data.trend)
        basis, span = _factored(gather(coefficients, data))
        lag = _lag(data, basis, coefficients)
    else:
        span = _factored(jnp.concatenate([signal, residual], axis=1))[1]
    root = noise.as_matrix(expansion.root)
    gram = signal.T @ signal + expansion.padding
    return Compressed(
        span,
        gram,
        signal.T @ residual,
        root @ expansion.into_x,
        root @ expansion.through,
        expansion.root,
        lag,
    )


def _bartlett(key: Array, freedom: int, normals: Array, identity: Array) -> Array:
    """An upper triangular T such that T'T is Wishart."""
    p = len(normals)
    diagonal = jnp.sqrt(random.chi_square(key, freedom - np.arange(p))).astype(normals.dtype)
    above = np.triu(np.ones((p, p), bool), 1).reshape(identity.shape)
    return jnp.where(above, normals, identity * diagonal)


def realize(plan: Compressed, pairs: int, key: Array) -> Equations:
    """One realization. A vector of keys gives one for each, along a last axis."""
    p, inside = len(plan.into_x), len(plan.span)
    plan, identity = jax.tree.map(
        lambda part: part.reshape(part.shape + (1,) * key.ndim), (plan, jnp.eye(p, dtype=plan.span.dtype))
    )
    lag, into_x = plan.lag, transposed(plan.into_x)
    extra = 0 if lag is None else len(lag.ends)
    normals = random.normal(random.bits(key, 0), (inside + 2 * p + extra, p), plan.span.dtype)
    within, square, fresh, at_ends = jnp.split(normals, [inside, inside + p, inside + 2 * p])
    outside = _bartlett(random.bits(key, 1), pairs - inside, square, identity)

    def coloured(normals: Array) -> Array:
        return normals * plan.root if plan.root.ndim < normals.ndim else product(normals, plan.root)

    same_row = product(transposed(within), within) + product(transposed(outside), outside)
    linear = product(transposed(plan.span), within)
    if lag is not None:
        linear += product(transposed(lag.ends), at_ends)
        same_row -= lag.absorbed[0] * identity

    # With G the standard normals of X: A'G, then A'A and A'B.
    with_noise = linear[:p] + product(into_x, same_row)
    gram = plan.signal_gram + product(with_noise, plan.into_x) + product(into_x, transposed(linear[:p]))
    cross = (
        plan.signal_residual + product(into_x, transposed(linear[-p:])) - product(with_noise, plan.through)
    )
    if lag is None:
        # Given A, the noise of Y contributes a Gaussian matrix with row covariance A'A.
        return Equations(gram, cross, coloured(fresh))
    diagonal = lag.mixing[2] * jnp.sum(fresh * identity, axis=(0, 1)) + lag.mixing[3]
    turned = lag.mixing[0] * fresh + lag.mixing[1] * transposed(fresh) + diagonal * identity
    next_row = product(transposed(within), product(lag.shift, within)) - lag.absorbed[1] * identity
    next_row += product(transposed(outside), product(turned, outside))
    return Equations(gram, cross + coloured(linear[p : 2 * p] + product(into_x, next_row)))
