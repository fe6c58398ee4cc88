"""DMD and quadratic EDMD, written about the expected Gram matrix.

With feature noise η (zero mean), every realization solves the well-conditioned problem

    A = signal + η_x · into_x      B = residual + η_y − η_x · through      D = A⁺B

and K = K̄ + left · D · right. This is exact. The samplers and the closed-form theory all start here.
"""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array, lax

from .._noise import covariance as noise
from .basis import WhiteningTransform, kept_white, solve_positive, whiten
from .dictionary import lift
from .model import Model
from .snapshots import Snapshots, detrended, gather, rounding_scales, scatter


class Expansion(NamedTuple):
    frame: WhiteningTransform
    signal: Array  # pairs × p: the expected X, whitened
    residual: Array  # pairs × p: the expected Y − X K̄
    into_x: Array
    through: Array
    gram: Array  # the expected A'A, which is the identity up to rounding
    noise_gram: Array  # the part of it that noise supplies
    padding: Array
    root: Array  # of the Gaussian noise that is drawn
    offsets: Array  # the record less its mean
    weights: Array  # Cov(η) on row t is Σ_l weights[t, l] · parts[l]
    parts: Array


def expand(model: Model, data: Snapshots, sigma: Array) -> Expansion:
    values = detrended(data)
    features = lift(model.dictionary, values)
    pairs, (rows, n), identity = len(data.first), values.shape, jnp.eye(features.shape[1])
    centre = values.mean(axis=0)
    if model.squares_noise:
        # The noise on x² is 2·centre times that on x, plus a small rest. Keeping only the rest in η,
        # and the large part in `right`, stops it from cancelling later.
        shift = jnp.zeros_like(identity).at[:n, n:].set(jnp.diag(2 * centre))
        features = features.at[:, n:].add(jnp.diag(noise.covariance(sigma)))
        weights, parts = noise.squared_noise_terms(values - centre, sigma)
        root = noise.root(sigma)
        total = jnp.tensordot(gather(weights, data).sum(axis=0), parts, 1)
        noise_rows = noise.root(lax.stop_gradient(total)) @ (identity + shift)
    else:
        shift, sigma = jnp.zeros_like(identity), noise.feature_sigma(model.dictionary, sigma)
        weights, parts = jnp.ones((rows, 1)), noise.covariance(sigma)[None]
        root = noise.root(sigma)
        total, noise_rows = pairs * parts[0], pairs**0.5 * noise.as_matrix(root)

    x, y = gather(features, data), gather(features, data, 1)
    basis = whiten(jnp.concatenate([x, noise_rows]), rounding_scales(model, data))
    right = identity + shift

    def whitened(forward: Array) -> tuple[Array, Array, Array, Array]:
        signal, into_x = x @ forward, right @ forward
        noise_gram = into_x.T @ total @ into_x
        return signal, into_x, noise_gram, signal.T @ signal + noise_gram + basis.padding

    basis = basis._replace(forward=kept_white(basis.forward, whitened(basis.forward)[-1]))
    signal, into_x, noise_gram, gram = whitened(basis.forward)
    target = y - y @ shift if model.squares_noise else y
    both = jnp.concatenate([signal.T @ target, signal.T @ (y @ basis.forward)], axis=1)
    fitted, core = jnp.split(solve_positive(gram, both), 2, axis=1)
    frame = WhiteningTransform(
        basis.forward @ fitted @ right, basis.forward, right, core, into_x, basis.backward
    )
    residual, through = target - signal @ fitted, into_x @ fitted
    return Expansion(
        frame,
        signal,
        residual,
        into_x,
        through,
        gram,
        noise_gram,
        basis.padding,
        root,
        values - centre,
        weights,
        parts,
    )


def sample_coefficients(expansion: Expansion, data: Snapshots) -> Array:
    """Rows × 3p: what multiplies each sample's noise in A'B, to first order.

    These are the signal of the pair that the sample starts, the signal of the pair that it ends, and
    the residual of the pair that it starts.
    """
    places = (expansion.signal, 0), (expansion.signal, 1), (expansion.residual, 0)
    return jnp.concatenate([scatter(part, data, step) for part, step in places], axis=1)
