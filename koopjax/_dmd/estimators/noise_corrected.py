"""Least squares with the noise's expected share taken out of the Gram matrix."""

from dataclasses import dataclass

import jax.numpy as jnp
from jax import Array

from .base import Estimator, LeadingSubspace


@dataclass(frozen=True)
class NoiseCorrected(Estimator):
    """K = (X'X − N_xx)⁻¹(X'Y − N_xy), where N is what noise is assumed to add to the Gram matrix."""

    keeps_shifts = True

    def estimate(self, gram: Array, noise_gram: Array, order: int, leading: LeadingSubspace) -> Array:
        corrected = gram - noise_gram
        # The corrected matrix need not be positive definite, so Cholesky's method would not do.
        return jnp.linalg.solve(corrected[:-order, :-order], corrected[:-order, -order:])
