"""First-order propagation by automatic differentiation, for fits that have no closed form."""

import jax
import jax.numpy as jnp
from jax import Array

from .._model.model import Model
from .._model.pipeline import Pipeline, fit, noise_shape
from .closed_form import Covariance


def propagate(model: Model, pipeline: Pipeline) -> tuple[Array, Covariance]:
    """The expected operator in the whitened basis, and the covariance of its deviations."""
    quiet = jnp.zeros(noise_shape(model, pipeline))
    core, pull_back = jax.vjp(lambda normals: fit(model, pipeline, normals, expected=True), quiet)

    def gradient(u: Array, v: Array) -> Array:
        weight = jnp.outer(u, v)
        if not jnp.iscomplexobj(weight):
            return pull_back(weight)[0]
        real, imaginary = jax.vmap(pull_back)(jnp.stack([weight.real, weight.imag]))[0]
        return real + 1j * imaginary

    def covariance(u: Array, v: Array, u2: Array, v2: Array) -> Array:
        first = gradient(u, v)
        return jnp.sum(first * (first if u is u2 and v is v2 else gradient(u2, v2)))

    return core, covariance
