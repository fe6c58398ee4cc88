"""The compressed sampler, whose cost does not depend on the record's length.

Gaussian noise is unchanged by a rotation of the rows. So only its components in the span of the
record are drawn one by one, and the rest enters through its Gram matrix, by Bartlett's construction.
"""

from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from .._model import noise
from .._model.basis import signed_qr
from .._model.expansion import Expansion, sample_coefficients
from .._model.model import Model
from .._model.snapshots import Snapshots, remove_trend, scatter
from . import random


class Lag(NamedTuple):
    """What the product of the noise with itself one row later needs, under sensor noise."""

    shift: Array  # the shift by one row, within the span
    mixing: Array  # the weights of the remainder's three terms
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
    shift = basis.T @ scatter(basis, data.first, len(data.values))[data.first + 1]
    # These weights give the lag-1 product its exact mean, variance and covariances.
    freedom = len(data.first) - len(shift)
    pull = jnp.trace(shift) / freedom
    own = (len(data.first) - jnp.sum(shift**2)) / freedom - pull**2
    mirrored = -jnp.sum(shift * shift.T) / freedom - pull**2
    even, odd = jnp.sqrt(own + mirrored), jnp.sqrt(own - mirrored)
    absorbed = [jnp.sum(data.trend[data.first] * data.trend[data.first + lag]) for lag in (0, 1)]
    mixing = jnp.stack([(even + odd) / 2, (even - odd) / 2, -pull])
    return Lag(shift, mixing, jnp.stack(absorbed), signed_qr(coefficients[data.last])[1])


def prepare(model: Model, expansion: Expansion, data: Snapshots) -> Compressed:
    signal, residual, lag = expansion.signal, expansion.residual, None
    if model.shared:
        coefficients = remove_trend(sample_coefficients(expansion, data), data.trend)
        basis, span = signed_qr(coefficients[data.first])
        lag = _lag(data, basis, coefficients)
    else:
        span = jnp.linalg.qr(jnp.concatenate([signal, residual], axis=1), mode="r")
        span *= jnp.where(jnp.diag(span) < 0, -1, 1)[:, None]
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


def _bartlett(key: Array, freedom: int, normals: Array) -> Array:
    """An upper triangular T such that T'T is Wishart."""
    p = len(normals)
    diagonal = jnp.sqrt(random.chi_square(key, freedom - np.arange(p))).astype(normals.dtype)
    return jnp.where(jnp.eye(p, dtype=bool), diagonal, jnp.triu(normals))


def realize(plan: Compressed, pairs: int, key: Array) -> Array:
    """One realization's deviation D."""
    p, inside, lag = len(plan.into_x), len(plan.span), plan.lag
    extra = 0 if lag is None else len(lag.ends)
    normals = random.normal(random.bits(key, 0), (inside + 2 * p + extra, p), plan.span.dtype)
    within, square, fresh, at_ends = jnp.split(normals, [inside, inside + p, inside + 2 * p])
    outside = _bartlett(random.bits(key, 1), pairs - inside, square)

    rest = outside.T @ outside
    same_row, linear = within.T @ within + rest, plan.span.T @ within
    if lag is not None:
        identity, mixed = jnp.eye(p, dtype=rest.dtype), outside.T @ fresh
        linear += lag.ends.T @ at_ends
        same_row -= lag.absorbed[0] * identity
        next_row = within.T @ (lag.shift @ within) - lag.absorbed[1] * identity
        next_row += lag.mixing[0] * mixed + lag.mixing[1] * mixed.T + lag.mixing[2] * rest

    # With G the standard normals of X: A'G, then A'A and A'B.
    with_noise = linear[:p] + plan.into_x.T @ same_row
    gram = plan.signal_gram + with_noise @ plan.into_x + plan.into_x.T @ linear[:p].T
    cross = plan.signal_residual + plan.into_x.T @ linear[-p:].T - with_noise @ plan.through
    factor = lax.linalg.cholesky(gram, symmetrize_input=False)
    if lag is None:
        # Given A, the noise of Y contributes a Gaussian matrix with row covariance A'A.
        cross += noise.colour(factor @ fresh, plan.root)
    else:
        cross += noise.colour(linear[p : 2 * p] + plan.into_x.T @ next_row, plan.root)
    half = lax.linalg.triangular_solve(factor, cross, left_side=True, lower=True)
    return lax.linalg.triangular_solve(factor, half, left_side=True, lower=True, transpose_a=True)
