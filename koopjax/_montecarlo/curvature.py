"""Which eigenvalues first order cannot describe, by the size of the second (G18, docs/derivation.md)."""

import jax
import jax.numpy as jnp
from jax import Array, lax
from jaxtyping import Complex

from .._dmd.gram.fit import LeastSquaresFit, Solvers
from .._noise import random
from .._theory.spectral import Eigendecomposition, EigenvalueTheory
from .program import Program
from .routes import Route

_PROBES = 96
_SEED = 2**63 + 2  # no user's seed is this large
_MOST_SECOND_ORDER = 0.04  # of the variance


def checked(
    program: Program, route: Route, reference: Eigendecomposition, law: EigenvalueTheory
) -> EigenvalueTheory:
    """The law, no longer reliable where the second order would add to it."""
    model, p = program.model, len(reference.values)
    sampler, turn, (values, right, left) = lax.stop_gradient((route.sampler, route.frame.turn, reference))
    source, calibrated = sampler.direct or sampler.compressed, jax.tree.map(jnp.zeros_like, sampler.errors)
    others = ~jnp.eye(p, dtype=bool)
    pull = others / jnp.where(others, values[:, None] - values, 1)

    def second_order(key: Array) -> Complex[Array, " p"]:
        delta = source.draw(model, key, calibrated.drawn(key))

        def moved(sign: Array) -> Array:
            signed = jax.tree.map(lambda part: sign * part, delta)
            return left @ (sampler.fit.deviation(model, signed, Solvers())[0][-p:] @ turn) @ right.T

        up, down = lax.map(moved, jnp.array([1.0, -1.0]))
        return jnp.diag(up + down) / 2 + jnp.sum(pull * (up - down) * (up - down).T, axis=1) / 4

    added = jnp.var(lax.map(second_order, random.realization_keys(_SEED, jnp.arange(_PROBES))), axis=0)
    allowed: Array | float = _MOST_SECOND_ORDER
    if isinstance(sampler.fit, LeastSquaresFit):  # its law holds these terms of order 1/m already
        allowed += route.noise_share * len(sampler.fit.gram) / program.pairs
    # The floor is the rounding of a fit, which is all that moves where there is no noise.
    steady = added <= allowed * jnp.trace(law.covariance, 0, 1, 2) + 1e-24
    return law._replace(reliable=law.reliable & steady, damping_reliable=law.damping_reliable & steady)
