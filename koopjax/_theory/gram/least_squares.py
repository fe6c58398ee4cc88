"""What least squares on all features adds to first order: the terms of relative order 1/m."""

import jax.numpy as jnp
from jax import Array
from jaxtyping import Float

from ..._dmd.gram.features import source_correlations, source_moments
from ..._dmd.gram.problem import Problem
from ..._dmd.model import Model
from ..._dmd.snapshots import Snapshots, embed
from .. import fluctuation, second_order


def shares(problem: Problem, pairs: int) -> second_order.Shares:
    into = problem.fitted.regressors
    of_noise, drift = into.T @ problem.expected @ into, into.T @ problem.drift @ into
    of_noise -= (drift @ of_noise + of_noise @ drift) / 2
    return second_order.Shares(of_noise, jnp.diag(problem.fitted.dependent).astype(float), pairs)


def excess(model: Model, problem: Problem, data: Snapshots, columns: slice) -> Float[Array, "k fresh"]:
    """Noise that differs from row to row is taken at its mean covariance."""
    features, fit, frame = problem.features, problem.fitted.fit, problem.fitted.frame
    into = jnp.concatenate([fit.into_a, fit.into_b @ (fit.pick @ frame.right[:, columns])], axis=1)
    slopes, correlation = (
        features.slopes,
        source_correlations(data, len(features.slopes), data.sensors.length - 1),
    )
    if features.weights is None:
        correlation = correlation[:, None, None]
    else:
        variance = source_moments(model, data, len(slopes))[0][:, None] - 1
        correlation = jnp.stack([correlation, variance * correlation**2], axis=1)[:, :, None] / len(
            data.values
        )
    correlation = jnp.broadcast_to(correlation, (*slopes.shape[:3], correlation.shape[-1]))
    forms = slopes.reshape(-1, slopes.shape[-1]) @ into.reshape(model.delays + 1, slopes.shape[-1], -1)
    series = embed(features.signal, data.first, model.delays + 1) @ into
    return fluctuation.excess(series, forms, correlation.reshape(forms.shape[1], -1), frame.left)
