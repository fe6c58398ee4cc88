"""The modes of a truncated fit in the record's channels, and their pointwise variance (G17).

A mode is w·B, where w is a left eigenvector of K, and B regresses the channels on the fit's coordinates.
Its variance comes from a fixed set of realizations, but for the directions in which a wide record holds
only noise, whose share is known in closed form. Equations are in docs/derivation.md.
"""

from typing import Any, NamedTuple

import jax.numpy as jnp
from jax import Array, lax

from .._dmd.gram.fit import Solvers
from .._dmd.model import Model
from .._noise import random
from .._sampling.gram.solving import fits
from .._theory.spectral import EigenvectorTheory
from . import spectrum
from .program import Program
from .routes import Route

DRAWS = 1024
_SEED = 2**63 + 1  # no user's seed is this large


class _WithLoadings(NamedTuple):
    fit: Any
    along: Array

    @property
    def size(self) -> int:
        return self.fit.size

    def deviation(self, model: Model, delta: Any, solvers: Solvers) -> tuple[Array, Array]:
        fitted, loadings, found = self.fit.loadings(model, delta, solvers, self.along)
        return jnp.concatenate([fitted[-len(loadings) :], loadings], axis=1), found


def law(program: Program, route: Route, targets: spectrum.Targets) -> EigenvectorTheory:
    """Each mode has unit length, and its largest entry is real and positive."""
    assert route.channels is not None
    model, reference, rank = program.model, targets.reference, len(route.frame.core)
    fit, spreads = (
        _WithLoadings(route.sampler.fit, route.channels.along),
        jnp.trace(targets.law.covariance, 0, 1, 2),
    )
    centre = reference.left @ fit.deviation(model, route.drift, Solvers())[0][:, rank:]

    def modes(both: Array) -> Array:
        values, vectors = jnp.linalg.eig(jnp.nan_to_num(both[:, :rank].T))
        found = vectors.T[spectrum.match(values[:, None], reference.values, spreads)[:, 0]] @ both[:, rank:]
        # A mode has no size or phase of its own, so each is scaled to lie across the centre.
        return (
            found * (jnp.sum(jnp.abs(centre) ** 2, axis=1) / jnp.sum(found * centre.conj(), axis=1))[:, None]
        )

    keys = random.realization_keys(_SEED, jnp.arange(DRAWS))
    drawn = lax.map(
        modes, fits(model, fit, lambda key: route.sampler.draw(model, key), keys, program.platform)
    )
    if route.channels.spread is None:
        mean, variance = centre, jnp.nanvar(drawn, axis=0, ddof=1)
    else:
        mean, variance = route.channels.spread(reference.left, centre, drawn - jnp.nanmean(drawn, axis=0))
    largest = jnp.take_along_axis(mean, jnp.abs(mean).argmax(axis=1, keepdims=True), axis=1)
    length = jnp.linalg.norm(mean, axis=1, keepdims=True)
    return EigenvectorTheory(mean * jnp.abs(largest) / (largest * length), variance / length**2)
