"""A record's features, how each source of noise enters them, and what noise adds to their Gram matrix.

A row holds the state's features and then the control inputs. Under `independent` noise it holds all of that
twice, once for X and once for Y. Rows are kept in *working coordinates*, which whiten one row of features,
so that sums of their products lose no digits.

The noise is a mixture of independent *sources*. Source s is one unit variate z on each row. To second order
it adds to row t

    Σ_l row_weights[s, t, l] · (z · taylor[s, 0, l] + (z² − 1) · taylor[s, 1, l])                 (G3)

Where the noise is simply added to the features, there are no row weights and no second-order term.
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

from ..._noise import filtering
from ..._noise.covariance import apply_root, covariance_root, root_matrix
from ..dictionary import degree_of, lift, paper_feature_sigma
from ..model import Model
from ..snapshots import Snapshots, detrended
from ..whitening import triangular_factor
from . import stack

# Keeps the working coordinates invertible where features are dependent. It is relative to each feature's
# length. Any invertible coordinates give the same results, so its size matters only for rounding.
_WORKING_FLOOR = 1e-12
# The size of the noise on the features is probed on twice as many rows as there are sources, plus these, so
# that the probe's Gram matrix is well conditioned.
_EXTRA_PROBE_ROWS = 64


class Features(NamedTuple):
    """The features of a record and the terms of (G3). All but `values` are zero on the padding.

    Attributes:
        values: What the noise is added to: the features if it is additive, and otherwise the channels.
        noise_root: The root of the covariance of the noise on `values`.
        forward: The map from a row of features to working coordinates.
        backward: Its inverse.
        clean: The features of the record as it is, in working coordinates.
        signal: Their mean under noise.
        row_weights: Orthonormal functions of the row, the most important first, or None for additive noise.
        taylor: The first- and second-order Taylor coefficients that go with each of those functions.
    """

    values: Float[Array, "rows sources"]
    noise_root: Array
    forward: Float[Array, "f f"]
    backward: Float[Array, "f f"]
    clean: Float[Array, "rows f"]
    signal: Float[Array, "rows f"]
    row_weights: Float[Array, "sources rows terms"] | None
    taylor: Float[Array, "sources orders terms f"]

    @property
    def source_directions(self) -> Float[Array, "sources f"]:
        """What one unit of each source adds to a row, for additive noise."""
        return self.taylor[:, 0, 0]


class NoiseGrams(NamedTuple):
    """What noise adds to the Gram matrix of the stack. The two are the same for additive noise.

    Attributes:
        expected: What it adds on average, beyond the Gram matrix of `Features.signal`.
        assumed: What an estimator takes it to add, which is of first order only.
    """

    expected: Float[Array, "stack stack"]
    assumed: Float[Array, "stack stack"]


class RecordColumns(NamedTuple):
    """One item for each of the three parts of a fit Y ≈ U·B + X·K, where U holds the control inputs."""

    inputs: Array
    x: Array
    y: Array


def column_indices(model: Model, row_width: int) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """Return the positions in the stack of the columns of U, of X and of Y."""
    index = np.arange((model.delays + 1) * row_width).reshape(model.delays + 1, model.noise_draws, -1)
    states = index.shape[2] - model.inputs
    return index[:-1, 0, states:].ravel(), index[:-1, 0, :states].ravel(), index[1:, -1, :states].ravel()


def record_columns(model: Model, features: Features) -> RecordColumns:
    """Return the maps from the stack, in working coordinates, to U, X and Y in the record's own."""
    backward = jnp.kron(jnp.eye(model.delays + 1), features.backward)
    return RecordColumns(*(backward[:, index] for index in column_indices(model, len(features.forward))))


def lift_state(model: Model, values: Array) -> Array:
    """Return the features of the state's channels, followed by the inputs as they are."""
    states = values.shape[1] - model.inputs
    return jnp.concatenate([lift(model.dictionary, values[:, :states]), values[:, states:]], axis=1)


def lift_row(model: Model, values: Float[Array, "rows sources"]) -> Float[Array, "rows f"]:
    """Return the features of rows that are laid out like `Features.values`."""
    if model.additive_noise:
        return values
    draws = jnp.split(values, model.noise_draws, axis=1)
    return jnp.concatenate([lift_state(model, draw) for draw in draws], axis=1)


def _noise_target(model: Model, data: Snapshots, sigma: Array) -> tuple[Array, Array]:
    """Return `Features.values` and `Features.noise_root`."""
    values = detrended(data)
    if model.additive_noise:
        values = lift_state(model, values)
        sigma = paper_feature_sigma(model.dictionary, sigma, model.inputs)
    root = covariance_root(sigma)
    root = jnp.tile(root, model.noise_draws) if root.ndim == 1 else block_diag(*[root] * model.noise_draws)
    return jnp.tile(values, model.noise_draws), root


def _working_coordinates(model: Model, data: Snapshots, values: Array, root: Array) -> tuple[Array, Array]:
    """Return `Features.forward` and `Features.backward`, which roughly whiten the noisy features."""
    if model.additive_noise:
        noise_rows = root_matrix(root) * data.row_count**0.5
    else:
        sources = values.shape[1]
        count = 2 * sources + _EXTRA_PROBE_ROWS
        generator = np.random.default_rng(0)
        probe = apply_root(jnp.asarray(generator.standard_normal((count, sources))), root)
        probed_rows = (jnp.asarray(generator.random(count)) * data.row_count).astype(int)
        _, response = jax.jvp(partial(lift_row, model), (values[probed_rows],), (probe,))
        noise_rows = response * (data.row_count / count) ** 0.5
    rows = jnp.concatenate([data.mask_rows(lift_row(model, values)), noise_rows])

    # The state and the inputs are whitened apart, and both draws of the noise share their coordinates.
    width = rows.shape[1] // model.noise_draws
    factors = []
    for part in jnp.split(rows[:, :width], [width - model.inputs] if model.inputs else [], axis=1):
        lengths = jnp.linalg.norm(part, axis=0)
        floor = jnp.diag(jnp.where(lengths > 0, _WORKING_FLOOR * lengths, 1))
        factors.append(triangular_factor(jnp.concatenate([part, floor])))
    backward = block_diag(*factors * model.noise_draws)
    return solve_triangular(backward, jnp.eye(len(backward))), backward


def _taylor_by_row(model: Model, values: Array, direction: Array) -> Float[Array, "rows 2 f"]:
    """Return the coefficients of z and of z² in the features of values + z · direction."""
    tangent = jnp.broadcast_to(direction, values.shape)

    def derivative(at: Array) -> Array:
        return jax.jvp(partial(lift_row, model), (at,), (tangent,))[1]

    first, second = jax.jvp(derivative, (values,), (tangent,))
    return jnp.stack([first, jnp.nan_to_num(second / 2, posinf=0, neginf=0)], axis=1)


def weight_terms(model: Model, channels: int, features: int, correlated: bool) -> int:
    """Return how many functions of the row are enough to express the Taylor coefficients of one source."""
    states = channels - model.inputs
    if model.additive_noise:
        return 1
    if callable(model.dictionary):
        return 2 * features
    if model.dictionary == "quadratic":
        return states + 1 if correlated else 2
    return math.comb(states + degree_of(model.dictionary) - 1, states)


def _factored_taylor(
    model: Model, data: Snapshots, values: Array, directions: Array, forward: Array, terms: int
) -> tuple[Float[Array, "sources rows terms"], Float[Array, "sources 2 terms f"]]:
    """Return `Features.row_weights` and `Features.taylor`.

    The coefficients of each source have low rank as a function of the row, and a fixed random sketch finds
    their span.
    """
    sketch = forward @ np.random.default_rng(0).standard_normal((2, len(forward), min(terms, len(values))))

    def of_source(direction: Array) -> tuple[Array, Array]:
        by_row = data.mask_rows(_taylor_by_row(model, values, direction))
        fixed = lax.stop_gradient(by_row)
        basis = data.mask_rows(jnp.linalg.qr(jnp.einsum("tof,ofl->tl", fixed, sketch)).Q)
        # The basis is rotated to put the largest terms first, so that a theory may keep only those.
        coefficients = (jnp.einsum("tl,tof->lof", basis, fixed) @ forward).reshape(basis.shape[1], -1)
        basis = basis @ jnp.linalg.eigh(coefficients @ coefficients.T)[1][:, ::-1]
        return basis, jnp.einsum("tl,tof->olf", basis, by_row) @ forward

    return lax.map(of_source, directions)


def describe_features(model: Model, data: Snapshots, sigma: Array) -> Features:
    """Return the features of a record, and how noise of this sigma enters them."""
    values, root = _noise_target(model, data, sigma)
    forward, backward = _working_coordinates(model, data, *lax.stop_gradient((values, root)))
    clean = data.mask_rows(lift_row(model, values)) @ forward
    directions = root_matrix(root)
    if model.additive_noise:
        taylor = (directions @ forward)[:, None, None]
        return Features(values, root, forward, backward, clean, clean, None, taylor)
    terms = weight_terms(model, data.values.shape[1], len(forward) // model.noise_draws, sigma.ndim == 2)
    row_weights, taylor = _factored_taylor(model, data, values, directions, forward, terms)
    signal = clean + jnp.einsum("stl,slf->tf", row_weights, taylor[:, 1])
    return Features(values, root, forward, backward, clean, signal, row_weights, taylor)


def source_correlations(data: Snapshots, sources: int, reach: int) -> Float[Array, "sources lags"]:
    """Return the autocorrelation of each source, at the lags from −reach to reach."""
    correlation = filtering.autocorrelations(data, reach)
    if data.sensors.group is None:
        return jnp.broadcast_to(correlation, (sources, 2 * reach + 1))
    return correlation[data.sensors.group]


def source_moments(data: Snapshots, sources: int, cumulants: Array) -> Float[Array, "3 sources"]:
    """Return the fourth, sixth and eighth moments of each source after its filter.

    `cumulants` are those of the white source. A filter scales each by the sum of that power of its taps.
    """
    taps = jnp.ones((sources, 1)) if data.sensors.taps is None else data.sensors.taps[data.sensors.group]
    k4, k6, k8 = (cumulants[k] * jnp.sum(taps**power, axis=1) for k, power in enumerate((4, 6, 8)))
    return jnp.stack([3 + k4, 15 + 15 * k4 + k6, 105 + 210 * k4 + 35 * k4**2 + 28 * k6 + k8])


def _weighted_noise_gram(
    model: Model, data: Snapshots, weight_grams: Float[Array, "sources a terms b terms"], taylor: Array
) -> Float[Array, "stack stack"]:
    """Return the expected Gram matrix of (G3), for the orders that `taylor` holds.

    `weight_grams` sums, over the pairs t, the weights of row t + a times those of row t + b.
    """
    sources, orders, _, width = taylor.shape
    lags = stack.lags_between_copies(model.delays)
    correlation = source_correlations(data, sources, model.delays)[:, lags + model.delays]
    variance_of_square = source_moments(data, sources, data.cumulants)[0] - 1
    by_order = jnp.stack([correlation, variance_of_square[:, None, None] * correlation**2][:orders], axis=1)
    blocks = jnp.einsum("soab,salbm,solf,somg->afbg", by_order, weight_grams, taylor, taylor)
    return blocks.reshape(len(lags) * width, -1)


def noise_grams(model: Model, features: Features, data: Snapshots) -> NoiseGrams:
    """Return what noise adds to the Gram matrix of the stack, in working coordinates."""
    if features.row_weights is None:
        directions = features.source_directions
        correlation = source_correlations(data, len(directions), model.delays)
        by_lag = jnp.einsum("sk,sf,sg->kfg", correlation, directions, directions)
        expected = data.pair_count * stack.toeplitz(by_lag)
        return NoiseGrams(expected, expected)

    sources, _, terms = features.row_weights.shape
    copies = model.delays + 1
    weight_grams = lax.map(lambda weights: stack.gram(weights, data, model.delays), features.row_weights)
    weight_grams = weight_grams.reshape(sources, copies, terms, copies, terms)
    # Under white noise, an estimator assumes the same noise on every row: the mean over the record.
    # The weights are orthonormal, so that mean is a multiple of the identity.
    averaged = jnp.eye(terms)[:, None] * data.pair_count / data.row_count
    assumed_grams = weight_grams if model.coloured else jnp.broadcast_to(averaged, weight_grams.shape)
    return NoiseGrams(
        expected=_weighted_noise_gram(model, data, weight_grams, features.taylor),
        assumed=_weighted_noise_gram(model, data, assumed_grams, features.taylor[:, :1]),
    )
