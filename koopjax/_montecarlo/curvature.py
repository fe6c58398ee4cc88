"""Finds the eigenvalues that a first-order theory cannot describe, by the size of the second order.

With M± the deviation at ±Δ in the eigenbasis of K̄, and O = (M₊ − M₋)/2 its odd part, eigenvalue k moves at
second order by (G18 in docs/derivation.md)

    (M₊ + M₋)_kk / 2 + Σ_j O_kj O_jk / (λ_k − λ_j)

The variance of that over some fixed draws of Δ decides which eigenvalues are reliable. It enters no variance.
"""

import jax
import jax.numpy as jnp
from jax import Array, lax
from jaxtyping import Complex

from .._dmd.fits.base import Solvers
from .._noise import random
from .._noise.calibration import CalibrationErrors
from .._sampling.fitted import FittedSampler
from .._theory.spectral import EigenvalueTheory
from .program import Program
from .statistics import Centre

# This many draws give the variance of a quadratic form to about a third, which is enough for a flag.
_PROBES = 96
_SEED = 2**63 + 2  # No user's seed is this large.
# The share of an eigenvalue's variance that second order may add. A verdict allows 10% in all by default.
_MAX_SECOND_ORDER_SHARE = 0.04
# A variance this small is the rounding of a fit, which is all that moves where there is no noise.
_ROUNDING_VARIANCE = 1e-24


def check_first_order(
    program: Program, sampler: FittedSampler, centre: Centre, counted_share: Array | float
) -> EigenvalueTheory:
    """Return the centre's theory of the eigenvalues, marked unreliable where second order would add to it.

    `counted_share` is the share of second order that the theory includes already.
    """
    model = program.model
    theory = centre.eigenvalues
    assert theory is not None and centre.eigen is not None
    sampler, output_whitening, eigen = lax.stop_gradient(
        (sampler.in_dtype(program.sampler.dtype), centre.transform.output_whitening, centre.eigen)
    )
    p = len(eigen.values)
    others = ~jnp.eye(p, dtype=bool)
    inverse_gaps = others / jnp.where(others, eigen.values[:, None] - eigen.values, 1)

    def second_order(key: Array) -> Complex[Array, " p"]:
        change = sampler.changes.draw(model, key, CalibrationErrors())

        def in_eigenbasis(sign: Array) -> Array:
            signed = jax.tree.map(lambda part: sign.astype(part.dtype) * part, change)
            deviation, _ = sampler.fit.deviation(model, signed, Solvers())
            return eigen.left @ (deviation[-p:] @ output_whitening) @ eigen.right.T

        plus, minus = lax.map(in_eigenbasis, jnp.array([1.0, -1.0]))
        odd = (plus - minus) / 2
        return jnp.diag(plus + minus) / 2 + jnp.sum(inverse_gaps * odd * odd.T, axis=1)

    added = jnp.var(lax.map(second_order, random.realization_keys(_SEED, jnp.arange(_PROBES))), axis=0)
    allowed = (_MAX_SECOND_ORDER_SHARE + counted_share) * jnp.trace(theory.covariance, 0, 1, 2)
    holds = added <= allowed + _ROUNDING_VARIANCE
    return theory._replace(reliable=theory.reliable & holds, damping_reliable=theory.damping_reliable & holds)
