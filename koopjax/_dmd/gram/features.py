"""A record's features in working coordinates, and how each source of noise enters them.

The working coordinates whiten one row of features, so that sums of products lose no digits. A row holds
the state's features and then the inputs. Under `independent` noise it holds all that twice: for X, and for Y.

Source s is one unit variate z on each row. To second order it adds to row t (G3, docs/derivation.md)

    Σ_l weights[s, t, l] · (z · slopes[s, 0, l] + (z² − 1) · slopes[s, 1, l])

Where the features are linear in the noise, there are no weights and the second term is absent.
"""

import math
from functools import partial
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax.scipy.linalg import block_diag, solve_triangular
from jaxtyping import Float

from ..._noise import covariance as noise
from ..._noise import filtering
from ..basis import triangular_factor
from ..dictionary import degree_of, lift
from ..model import Model
from ..snapshots import Snapshots, detrended
from . import stack

_FLOOR = 1e-12  # keeps the working coordinates invertible where features depend on each other


class Features(NamedTuple):
    values: Float[Array, "rows sources"]  # what the noise is added to
    root: Array  # of the noise on `values`
    forward: Float[Array, "f f"]  # features @ forward are the working coordinates
    backward: Float[Array, "f f"]
    clean: Float[Array, "rows f"]
    signal: Float[Array, "rows f"]  # the mean under noise
    weights: Float[Array, "sources rows terms"] | None
    slopes: Float[Array, "sources orders terms f"]


def lift_state(model: Model, values: Array) -> Array:
    """The features of the state's channels, with the inputs after them as they are."""
    states = values.shape[1] - model.inputs
    return jnp.concatenate([lift(model.dictionary, values[:, :states]), values[:, states:]], axis=1)


def lift_row(model: Model, values: Float[Array, "rows sources"]) -> Float[Array, "rows f"]:
    if model.linear:
        return values
    return jnp.concatenate(
        [lift_state(model, part) for part in jnp.split(values, model.copies, axis=1)], axis=1
    )


def sources_of(model: Model, data: Snapshots, sigma: Array) -> tuple[Array, Array]:
    """`Features.values` and `Features.root`."""
    values = detrended(data)
    if model.linear:
        values, sigma = lift_state(model, values), noise.feature_sigma(model.dictionary, sigma, model.inputs)
    root = noise.root(sigma)
    root = jnp.tile(root, model.copies) if root.ndim == 1 else block_diag(*[root] * model.copies)
    return jnp.tile(values, model.copies), root


def source_slopes(model: Model, values: Array, direction: Array) -> Float[Array, "rows 2 f"]:
    """The coefficients of z and of z² − 1 in the features of values + z · direction."""
    tangent = jnp.broadcast_to(direction, values.shape)

    def slope(at: Array) -> Array:
        return jax.jvp(partial(lift_row, model), (at,), (tangent,))[1]

    first, second = jax.jvp(slope, (values,), (tangent,))
    return jnp.stack([first, jnp.nan_to_num(second / 2, posinf=0, neginf=0)], axis=1)


def weight_terms(model: Model, channels: int, features: int, correlated: bool) -> int:
    """How many functions of the row the slopes of one source are made of."""
    if model.linear:
        return 1
    if callable(model.dictionary):
        return 2 * features
    if model.dictionary == "quadratic":
        return channels - model.inputs + 1 if correlated else 2
    return math.comb(channels - model.inputs + degree_of(model.dictionary) - 1, channels - model.inputs)


def _working(model: Model, values: Array, root: Array) -> tuple[Array, Array]:
    count, rng = 2 * values.shape[1] + 64, np.random.default_rng(0)
    probe = (
        noise.colour(jnp.asarray(rng.standard_normal((count, values.shape[1]))), root)
        * (len(values) / count) ** 0.5
    )
    spread = jax.jvp(partial(lift_row, model), (values[rng.integers(len(values), size=count)],), (probe,))[1]
    rows = jnp.concatenate([lift_row(model, values), spread])
    width = rows.shape[1] // model.copies
    factors = []
    for part in jnp.split(rows[:, :width], [width - model.inputs] if model.inputs else [], axis=1):
        lengths = jnp.linalg.norm(part, axis=0)
        floor = jnp.diag(jnp.where(lengths > 0, _FLOOR * lengths, 1))
        factors.append(triangular_factor(jnp.concatenate([part, floor])))
    backward = block_diag(*factors * model.copies)
    return solve_triangular(backward, jnp.eye(len(backward))), backward


def describe(model: Model, data: Snapshots, sigma: Array) -> Features:
    values, root = sources_of(model, data, sigma)
    forward, backward = _working(model, *lax.stop_gradient((values, root)))
    clean, directions = lift_row(model, values) @ forward, noise.as_matrix(root)
    if model.linear:
        return Features(
            values, root, forward, backward, clean, clean, None, (directions @ forward)[:, None, None]
        )
    terms = weight_terms(model, data.values.shape[1], len(forward) // model.copies, sigma.ndim == 2)
    sketch = forward @ np.random.default_rng(0).standard_normal((2, len(forward), min(terms, len(values))))

    def split(direction: Array) -> tuple[Array, Array]:
        slopes = source_slopes(model, values, direction)
        fixed = lax.stop_gradient(slopes)
        basis = jnp.linalg.qr(jnp.einsum("tof,ofl->tl", fixed, sketch)).Q
        # The largest terms first, so that a theory may keep only those.
        parts = (jnp.einsum("tl,tof->lof", basis, fixed) @ forward).reshape(basis.shape[1], -1)
        basis = basis @ jnp.linalg.eigh(parts @ parts.T)[1][:, ::-1]
        return basis, jnp.einsum("tl,tof->olf", basis, slopes) @ forward

    weights, slopes = lax.map(split, directions)
    signal = clean if model.format_1 else clean + jnp.einsum("stl,slf->tf", weights, slopes[:, 1])
    return Features(values, root, forward, backward, clean, signal, weights, slopes)


def source_correlations(data: Snapshots, sources: int, reach: int) -> Float[Array, "sources lags"]:
    correlation = filtering.autocorrelations(data, reach)
    group = data.sensors.group
    return jnp.broadcast_to(correlation, (sources, 2 * reach + 1)) if group is None else correlation[group]


def source_moments(model: Model, data: Snapshots, sources: int) -> Float[Array, "3 sources"]:
    """The fourth, sixth and eighth moments of each source, after its filter."""
    taps = data.sensors.taps
    taps = jnp.ones((sources, 1)) if taps is None else taps[data.sensors.group]
    found = model.distribution.cumulants(len(data.values))
    k4, k6, k8 = (value * jnp.sum(taps**power, axis=1) for value, power in zip(found, (4, 6, 8), strict=True))
    return jnp.stack([3 + k4, 15 + 15 * k4 + k6, 105 + 210 * k4 + 35 * k4**2 + 28 * k6 + k8])


def lag_covariances(features: Features, data: Snapshots, reach: int) -> Float[Array, "lags f f"]:
    """E[η_t' η_{t+k}] of features that are linear in the noise, for k from −reach to reach."""
    slopes = features.slopes[:, 0, 0]
    return jnp.einsum("sk,sf,sg->kfg", source_correlations(data, len(slopes), reach), slopes, slopes)


def weight_grams(
    model: Model, features: Features, data: Snapshots
) -> Float[Array, "sources a terms b terms"]:
    """Σ over the pairs t of the weights of row t + a times those of row t + b."""
    assert features.weights is not None
    (sources, _, terms), copies = features.weights.shape, model.delays + 1
    grams = lax.map(lambda weights: stack.gram(weights, data, model.delays), features.weights)
    return grams.reshape(sources, copies, terms, copies, terms)


def summed(model: Model, data: Snapshots, grams: Array, slopes: Array) -> Float[Array, "stack stack"]:
    """The expected Gram matrix of the noise, from `weight_grams` and one or both orders of the slopes."""
    (sources, orders), copies = slopes.shape[:2], np.arange(model.delays + 1)
    correlation = source_correlations(data, sources, model.delays)[:, copies - copies[:, None] + model.delays]
    variance = source_moments(model, data, sources)[0] - 1
    by_order = jnp.stack([correlation, variance[:, None, None] * correlation**2][:orders], axis=1)
    whole = jnp.einsum("soab,salbm,solf,somg->afbg", by_order, grams, slopes, slopes)
    return whole.reshape(len(copies) * slopes.shape[-1], -1)


def noise_grams(model: Model, features: Features, data: Snapshots) -> tuple[Array, Array]:
    """What noise adds to the Gram matrix of the stack on average, and what an estimator takes it to add."""
    if features.weights is None:
        expected = len(data.first) * stack.toeplitz(lag_covariances(features, data, model.delays))
        return expected, expected
    grams = weight_grams(model, features, data)
    # An estimator takes first order alone, and the same on every row: the weights are orthonormal.
    even = jnp.eye(grams.shape[2])[:, None] * len(data.first) / len(data.values)
    if model.coloured:
        even = grams
    assumed = summed(model, data, jnp.broadcast_to(even, grams.shape), features.slopes[:, :1])
    return assumed if model.format_1 else summed(model, data, grams, features.slopes), assumed
