"""The right and left unit eigenvectors, as a statistic."""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array, lax
from jaxtyping import Complex

from .base import Batch, Centre, Evaluated


class EigenvectorStatistic(NamedTuple):
    """Accumulates each eigenvector's deviation from that of K̄, after scaling it and aligning its phase.

    The values have the axes (real, imaginary) × (right, left) × eigenvalue × feature.

    Attributes:
        units: The right and left unit eigenvectors of K̄.
    """

    units: Complex[Array, "2 p p"]

    @classmethod
    def prepare(cls, centre: Centre) -> "EigenvectorStatistic | None":
        return None if centre.eigenvectors is None else cls(centre.eigenvectors.mean)

    def evaluate(self, batch: Batch) -> Evaluated:
        right = batch.spectrum.vectors
        assert right is not None
        transform = batch.centre.transform.state
        # On a CPU, LAPACK must get one matrix a call.
        inverse = lax.map(jnp.linalg.inv, right) if batch.platform == "cpu" else jnp.linalg.inv(right)
        vectors = jnp.stack([right @ transform.left.T, inverse.mT @ transform.left_inverse], axis=1)
        overlap = (vectors * self.units.conj()).sum(axis=3, keepdims=True)
        phase = jnp.where(overlap == 0, 1, overlap.conj() / jnp.abs(overlap))
        deviation = vectors * phase / jnp.linalg.norm(vectors, axis=3, keepdims=True) - self.units
        return Evaluated(jnp.stack([deviation.real, deviation.imag], axis=1))
