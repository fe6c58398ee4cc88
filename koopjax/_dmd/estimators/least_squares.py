"""Ordinary least squares, the estimator of standard DMD."""

from dataclasses import dataclass

from jax import Array

from ..whitening import solve_positive
from .base import Estimator, LeadingSubspace


@dataclass(frozen=True)
class LeastSquares(Estimator):
    """K = (X'X)⁻¹X'Y. Noise on X biases it towards zero."""

    uses_noise_gram = False
    keeps_shifts = True

    def estimate(self, gram: Array, noise_gram: Array, order: int, leading: LeadingSubspace) -> Array:
        return solve_positive(gram[:-order, :-order], gram[:-order, -order:])
