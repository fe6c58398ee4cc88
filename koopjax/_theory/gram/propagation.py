"""From the law of the Gram matrix to that of a fit: θ − θ̄ ≈ ⟨W, Δ⟩ (G11, docs/derivation.md)."""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

Moments = Callable[[Array, Array], Array]
"""Complex (u, v) → Var Re, Var Im and Cov(Re, Im) of u'Dv, each in the two parts of `GramCovariance`."""


class GramCovariance(NamedTuple):
    """The covariance of ⟨W, Δ⟩ and ⟨W₂, Δ⟩ is `form(response(W), response(W₂))`.

    It comes in two parts: as if the noise were Gaussian, and what its tails add.
    """

    response: Callable[[Any], Any]
    form: Callable[[Any, Any], Array]


def moments_of(deviation: Callable[[Any], Array], at: Any, law: GramCovariance) -> tuple[Array, Moments]:
    """D itself, and its moments."""
    value, pull_back = jax.vjp(deviation, at)

    def moments(u: Array, v: Array) -> Array:
        weights = jnp.outer(u, v)
        both = jax.vmap(lambda part: law.response(pull_back(part)[0]))(
            jnp.stack([weights.real, weights.imag])
        )
        one, two = (jax.tree.map(lambda part, k=k: part[jnp.array(k)], both) for k in ([0, 1, 0], [0, 1, 1]))
        return jax.vmap(law.form)(one, two)

    return value, moments


def spread_of(function: Callable[[Any], Array], at: Any, law: GramCovariance) -> Array:
    """The standard deviation of one real number."""
    response = law.response(jax.grad(function)(at))
    return jnp.sqrt(jnp.abs(jax.lax.stop_gradient(law.form(response, response).sum())))
