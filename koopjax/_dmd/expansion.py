"""A plain fit (DMD or quadratic EDMD by least squares), expanded about the expected Gram matrix.

Let η be the noise on the features, less its mean. Every realization solves the well-conditioned problem

    A = signal + η_x · noise_to_regressors
    B = residual + η_y − η_x · noise_to_prediction
    D = A⁺B                                                                                       (P1)

and K = K̄ + left · D · right. This is exact. The closed-form theory and the plain samplers start from it.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax
from jaxtyping import Float, Int

from .._noise.covariance import covariance_matrix, covariance_root, root_matrix, squared_noise_covariance
from .dictionary import lift, paper_feature_sigma
from .fits.base import Observed, relative_residual
from .model import Model
from .snapshots import Snapshots, detrended, gather, rounding_scales, scatter
from .whitening import (
    Whitening,
    WhiteningTransform,
    solve_positive,
    square_factor,
    staying_white,
    whiten,
)


class Expansion(NamedTuple):
    """The terms of (P1). Arrays over rows or pairs are zero on the padding.

    Attributes:
        transform: The map from D to K.
        signal: The expected X, whitened.
        residual: The expected Y − X·K̄.
        noise_to_regressors: The map from a row of η to what it adds to the whitened X.
        noise_to_prediction: The map from a row of η to what it adds to X·K̄.
        gram: The expected A'A, which is the identity up to rounding.
        noise_gram: The part of `gram` that noise supplies.
        dependent_diagonal: The part of `gram` that stands in for dependent features.
        noise_root: The root of the covariance of the Gaussian noise that is drawn.
        centred: The record less its mean.
        covariance_weights: With `covariance_terms`, the covariance of η on row t, which is
            Σ_l covariance_weights[t, l] · covariance_terms[l].
        covariance_terms: See above. There is one term unless the noise is squared.
        pair_count: The number of real pairs, m.
        observed: The fit to the record as it was given.
    """

    transform: WhiteningTransform
    signal: Float[Array, "pairs p"]
    residual: Float[Array, "pairs p"]
    noise_to_regressors: Float[Array, "p p"]
    noise_to_prediction: Float[Array, "p p"]
    gram: Float[Array, "p p"]
    noise_gram: Float[Array, "p p"]
    dependent_diagonal: Float[Array, "p p"]
    noise_root: Array
    centred: Float[Array, "rows n"]
    covariance_weights: Float[Array, "rows terms"]
    covariance_terms: Float[Array, "terms p p"]
    pair_count: Int[Array, ""]
    observed: Observed


class _FeatureNoise(NamedTuple):
    """How noise reaches the features. The noise on a row of them is mean + η·(I + carried).

    Attributes:
        mean: What noise adds to each feature on average.
        carried: The large part of the noise on x², which is 2·centre times the noise on x. Keeping it out of
            η stops it from cancelling later. It is zero unless the noise is squared.
        root: As `Expansion.noise_root`.
        weights: As `Expansion.covariance_weights`.
        terms: As `Expansion.covariance_terms`.
        gram: The expected η'η over the pairs.
        gram_root: A root of what the noise adds to X'X.
    """

    mean: Float[Array, " p"]
    carried: Float[Array, "p p"]
    root: Array
    weights: Float[Array, "rows terms"]
    terms: Float[Array, "terms p p"]
    gram: Float[Array, "p p"]
    gram_root: Float[Array, "p p"]


def _added_noise(model: Model, data: Snapshots, sigma: Array) -> _FeatureNoise:
    """Describe noise that is added to the features, and so is the same on every row."""
    feature_sigma = paper_feature_sigma(model.dictionary, sigma)
    covariance = covariance_matrix(feature_sigma)
    root = covariance_root(feature_sigma)
    return _FeatureNoise(
        mean=jnp.zeros(len(root)),
        carried=jnp.zeros_like(covariance),
        root=root,
        weights=data.mask_rows(jnp.ones((len(data.values), 1))),
        terms=covariance[None],
        gram=data.pair_count * covariance,
        gram_root=data.pair_count**0.5 * root_matrix(root),
    )


def _squared_noise(data: Snapshots, sigma: Array, centre: Array, centred: Array) -> _FeatureNoise:
    """Describe sensor noise that passes through the quadratic dictionary."""
    n = len(centre)
    carried = jnp.zeros((2 * n, 2 * n)).at[:n, n:].set(jnp.diag(2 * centre))
    weights, terms = squared_noise_covariance(centred, sigma)
    gram = jnp.tensordot(gather(weights, data).sum(axis=0), terms, 1)
    return _FeatureNoise(
        mean=jnp.pad(jnp.diag(covariance_matrix(sigma)), (n, 0)),
        carried=carried,
        root=covariance_root(sigma),
        weights=data.mask_rows(weights),
        terms=terms,
        gram=gram,
        gram_root=covariance_root(lax.stop_gradient(gram)) @ (jnp.eye(2 * n) + carried),
    )


def _observed(x: Array, y: Array, whitening: Whitening) -> Observed:
    """Fit Y ≈ X·K by least squares, given the whitening of X."""
    whitened = x @ whitening.forward
    # The whitened columns are orthonormal only to within cond·eps. One refinement squares that error.
    fitted = whitened.T @ y
    fitted += whitened.T @ (y - whitened @ fitted)
    operator = whitening.forward @ fitted
    return Observed(
        operator, fitted @ whitening.forward, ~whitening.independent, relative_residual(x, y, operator)
    )


def _whitenings(model: Model, data: Snapshots, x: Array, mean_x: Array, noise_root: Array) -> list[Whitening]:
    """Return the whitening of the record's own X, and that of the expected Gram matrix."""
    own_factor = square_factor(lax.stop_gradient(x))
    mean_factor = square_factor(lax.stop_gradient(mean_x)) if model.squares_noise else own_factor
    roots = [
        jnp.concatenate([own_factor, jnp.zeros_like(noise_root)]),
        jnp.concatenate([mean_factor, lax.stop_gradient(noise_root)]),
    ]
    scales = rounding_scales(model, data)
    # A loop over the two is compiled once.
    both = lax.map(lambda root: whiten(root, scales), jnp.stack(roots))
    return [jax.tree.map(lambda part, k=k: part[k], both) for k in range(2)]


def expand(model: Model, data: Snapshots, sigma: Array) -> Expansion:
    """Pose a plain fit about its expected Gram matrix. The result is differentiable in sigma."""
    values = detrended(data)
    centre = data.mask_rows(values).sum(axis=0) / data.row_count
    centred = data.mask_rows(values - centre)
    features = lift(model.dictionary, values)
    own_x = x = gather(features, data)
    own_y = y = target = gather(features, data, 1)
    if model.squares_noise:
        noise = _squared_noise(data, sigma, centre, centred)
        x = gather(features + noise.mean, data)
        y = gather(features + noise.mean, data, 1)
        target = y - y @ noise.carried
    else:
        noise = _added_noise(model, data, sigma)
    right = jnp.eye(len(noise.carried)) + noise.carried
    own_whitening, whitening = _whitenings(model, data, own_x, x, noise.gram_root)

    def in_basis(forward: Array) -> tuple[Array, Array, Array]:
        signal = x @ forward
        noise_gram = (right @ forward).T @ noise.gram @ (right @ forward)
        return signal, noise_gram, signal.T @ signal + noise_gram + whitening.dependent_diagonal

    forward = staying_white(whitening.forward, in_basis(whitening.forward)[-1])
    signal, noise_gram, gram = in_basis(forward)
    noise_to_regressors = right @ forward
    # Y is whitened before the sum over the rows, since whitening the fit afterwards would lose digits.
    right_sides = jnp.concatenate([signal.T @ target, signal.T @ (y @ forward)], axis=1)
    fitted, whitened_mean = jnp.split(solve_positive(gram, right_sides), 2, axis=1)
    transform = WhiteningTransform(
        mean=forward @ fitted @ right,
        left=forward,
        right=right,
        whitened_mean=whitened_mean,
        output_whitening=noise_to_regressors,
        left_inverse=whitening.backward,
    )
    return Expansion(
        transform=transform,
        signal=signal,
        residual=target - signal @ fitted,
        noise_to_regressors=noise_to_regressors,
        noise_to_prediction=noise_to_regressors @ fitted,
        gram=gram,
        noise_gram=noise_gram,
        dependent_diagonal=whitening.dependent_diagonal,
        noise_root=noise.root,
        centred=centred,
        covariance_weights=noise.weights,
        covariance_terms=noise.terms,
        pair_count=data.pair_count,
        observed=_observed(own_x, own_y, own_whitening),
    )


def sample_coefficients(expansion: Expansion, data: Snapshots) -> Float[Array, "rows three_p"]:
    """Return what multiplies each row's noise in A'B, to first order, in three blocks of p columns.

    They are the signal of the pair that the row starts, the signal of the pair that it ends, and the
    residual of the pair that it starts.
    """
    blocks = [
        scatter(expansion.signal, data, 0),
        scatter(expansion.signal, data, 1),
        scatter(expansion.residual, data, 0),
    ]
    return jnp.concatenate(blocks, axis=1)
