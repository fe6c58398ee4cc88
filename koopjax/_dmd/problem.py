"""A record and its noise, posed as a fit about the expected Gram matrix of the stack.

    G = Σ_t Z_t' Z_t = Ḡ + Δ                                                                      (G1)

Ḡ is held as a triangular root, and is never formed. The theory needs the covariance of Δ, and a sampler
draws Δ; both then pass it to the fit.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax
from jaxtyping import Float

from .._noise.covariance import covariance_root
from .fits.base import Observed, PosedFit, relative_residual
from .fits.full_rank import pose_full_rank
from .fits.least_squares import pose_least_squares
from .fits.truncated import pose_truncated, record_directions
from .gram import stack
from .gram.features import Features, describe_features, noise_grams, record_columns
from .model import Model
from .snapshots import Snapshots, embed_pairs, rounding_scales
from .whitening import WhiteningTransform, square_factor, zero_with_gradient_of


class GramProblem(NamedTuple):
    """A fit about the expected Gram matrix, with the description of the noise that moves it.

    Attributes:
        features: The features, and how noise enters them.
        noise_gram: What noise adds to the Gram matrix on average.
        zero_change: A Δ of zeros that carries the derivative of Ḡ in sigma. The fit itself has none.
        posed: The fit as a function of Δ.
        observed: The fit to the record as it was given.
    """

    features: Features
    noise_gram: Float[Array, "stack stack"]
    zero_change: Float[Array, "stack stack"]
    posed: PosedFit
    observed: Observed


def stack_root(model: Model, series: Array, data: Snapshots) -> Float[Array, "stack stack"]:
    """Return a triangular root of the Gram matrix of this series' stack. It carries no derivative."""
    return square_factor(embed_pairs(lax.stop_gradient(series), data, model.delays + 1))


def root_with_noise(signal_root: Array, noise_gram: Array) -> Float[Array, "stack stack"]:
    """Return a triangular root of signal_root'·signal_root + noise_gram. It carries no derivative."""
    return square_factor(jnp.concatenate([signal_root, covariance_root(lax.stop_gradient(noise_gram))]))


def pose_fit(
    model: Model,
    features: Features,
    data: Snapshots,
    mean_root: Float[Array, "stack stack"],
    record_root: Float[Array, "stack stack"],
    assumed_noise: Float[Array, "stack stack"],
) -> tuple[PosedFit, Observed]:
    """Pose the model's fit about the Gram matrix with the root `mean_root`, and fit the record as it is.

    `assumed_noise` is what the estimator takes noise to add to a Gram matrix. It alone carries a derivative.
    """
    columns = record_columns(model, features)
    scales = rounding_scales(model, data)
    roots = lax.stop_gradient(jnp.stack([mean_root, record_root]))
    if model.rank is not None:
        return pose_truncated(model, columns, roots, scales, assumed_noise)

    def pose_at(root: Array) -> PosedFit:
        if model.least_squares:
            return pose_least_squares(model, columns, root, scales)
        return pose_full_rank(model, columns, root, scales, assumed_noise)

    # A loop over the two Gram matrices is compiled once.
    both = lax.map(pose_at, roots)
    posed, own = (jax.tree.map(lambda part, k=k: part[k], both) for k in range(2))
    regressors = record_root @ jnp.concatenate([columns.inputs, columns.x], axis=1)
    residual = relative_residual(regressors, record_root @ columns.y, own.transform.mean)
    return posed, Observed(own.transform.mean, own.transform.whitened_mean, own.dependent, residual)


def pose_problem(model: Model, data: Snapshots, sigma: Array) -> GramProblem:
    """Pose the model's fit about the Gram matrix that noise of this sigma gives on average."""
    features = describe_features(model, data, sigma)
    expected, assumed = noise_grams(model, features, data)
    record_root = stack_root(model, features.clean, data)
    if model.additive_noise:
        signal_root = record_root
        depending_on_sigma = expected
    else:
        signal_root = stack_root(model, features.signal, data)
        depending_on_sigma = expected + stack.gram(features.signal, data, model.delays)
    mean_root = root_with_noise(signal_root, expected)
    posed, observed = pose_fit(model, features, data, mean_root, record_root, assumed)
    return GramProblem(features, expected, zero_with_gradient_of(depending_on_sigma), posed, observed)


def first_order_mean(model: Model, data: Snapshots, sigma: Array) -> WhiteningTransform:
    """Return the transform about the Gram matrix that noise gives to first order in the dictionary."""
    features = describe_features(model, data, sigma)
    assumed = noise_grams(model, features, data).assumed
    record_root = stack_root(model, features.clean, data)
    posed, _ = pose_fit(model, features, data, root_with_noise(record_root, assumed), record_root, assumed)
    return posed.transform


def singular_values(
    model: Model, data: Snapshots, sigma: Array
) -> tuple[Float[Array, " p"], Float[Array, " p"]]:
    """Return the singular values of X, and the length that noise alone would have along each direction."""
    features = describe_features(model, data, sigma)
    to_x = record_columns(model, features).x
    x_root = stack_root(model, features.clean, data) @ to_x
    lengths, directions = record_directions(x_root, rounding_scales(model, data))
    along = to_x @ directions
    noise_energy = jnp.sum(along * (noise_grams(model, features, data).assumed @ along), axis=0)
    return lengths, jnp.sqrt(jnp.abs(noise_energy))
