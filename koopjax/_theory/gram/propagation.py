"""From the covariance of the Gram matrix to that of any result of a fit, by the delta method.

For a result θ, one backward pass gives its gradient W in the change Δ of the Gram matrix, and

    θ − θ̄ ≈ ⟨W, Δ⟩        Var θ = V₁ + V₂ + V_tails                                               (G11)

Δ has a part that is linear in the noise, which gives V₁, and a part that is quadratic, which gives V₂. The
second is all there is in directions that hold only noise. V_tails is zero for Gaussian noise.
"""

from collections.abc import Callable
from typing import Protocol, TypeVar

import jax
import jax.numpy as jnp
from jax import Array
from jaxtyping import Float

# The positions of V₁, V₂ and V_tails along the last axis of a covariance.
LINEAR = 0
QUADRATIC = 1
TAILS = 2

Change = TypeVar("Change")
Gradient = TypeVar("Gradient", contravariant=True)
Projection = TypeVar("Projection")

Moments = Callable[[Array, Array], Array]
"""A function from complex directions (u, v) to a 3 × 3 array about z = u'Dv.

Its rows are Var(Re z), Var(Im z) and Cov(Re z, Im z), and its columns are the three terms of (G11).
"""


class GramCovariance(Protocol[Gradient, Projection]):
    """The covariance of Δ, which is far too large to form, as a bilinear function of two gradients.

        Cov(⟨W, Δ⟩, ⟨W₂, Δ⟩) = covariance(project(W), project(W₂)).sum()

    It comes in two steps so that the dear one, `project`, runs once for each gradient.
    """

    @property
    def largest_array(self) -> int:
        """The number of elements in the largest array of one projection, which sets the size of a batch."""

    def project(self, gradient: Gradient) -> Projection:
        """Return the weights that ⟨gradient, Δ⟩ puts on the noise and its products, as a pytree of arrays.

        The gradient has the form of Δ, and need not be symmetric.
        """

    def covariance(self, one: Projection, two: Projection) -> Float[Array, "3"]:
        """Return the three terms of the covariance, at the positions `LINEAR`, `QUADRATIC` and `TAILS`."""


def linearize(
    deviation: Callable[[Change], Array], at: Change, covariance: GramCovariance[Change, Projection]
) -> tuple[Array, Moments]:
    """Return the deviation D at the change `at`, and a function that gives the moments of any form in D."""
    value, backward_pass = jax.vjp(deviation, at)

    def project(weights: Array) -> Projection:
        (gradient,) = backward_pass(weights)
        return covariance.project(gradient)

    def moments(u: Array, v: Array) -> Float[Array, "3 terms"]:
        weights = jnp.outer(u, v)
        projections = jax.vmap(project)(jnp.stack([weights.real, weights.imag]))
        real, imaginary = (jax.tree.map(lambda part, k=k: part[k], projections) for k in range(2))
        variances = jax.vmap(covariance.covariance)(projections, projections)
        return jnp.concatenate([variances, covariance.covariance(real, imaginary)[None]])

    return value, moments


def variance_terms(
    function: Callable[[Change], Array], at: Change, covariance: GramCovariance[Change, Projection]
) -> Float[Array, "3"]:
    """Return the three terms of the variance of one real function of Δ, linearized at the change `at`."""
    projection = covariance.project(jax.grad(function)(at))
    return covariance.covariance(projection, projection)


def standard_deviation(
    function: Callable[[Change], Array], at: Change, covariance: GramCovariance[Change, Projection]
) -> Float[Array, ""]:
    """Return the standard deviation of one real function of Δ. It carries no derivative."""
    return jnp.sqrt(jnp.abs(jax.lax.stop_gradient(variance_terms(function, at, covariance).sum())))
