"""What gain and offset errors add to the theory (G15 in docs/derivation.md).

The errors are fixed within a realization, and first order fails for them: on a centred record an offset acts
through its square alone. So the fit is integrated over them, by a cubature rule of degree five:

    E f(gain, offset) ≈ the mean of f over nodes whose moments are the normal distribution's up to the fifth

They are independent of the random noise, so their variance is added to that of the noise.
"""

import math
from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jaxtyping import Float

from .._noise import random
from .._sampling.base import CalibrationEffect
from .._sampling.fitted import FittedSampler
from .._sampling.solving import solve_all
from .._theory.spectral import EigenvalueTheory
from .moments import Accumulator, Moments, accumulate, summarize
from .program import Program, Theory
from .statistics import BUILT_IN, Batch, Centre, eigenvalues

# A design exists in twice each of these dimensions. Its size grows as their square, so beyond the last the
# nodes are `_RANDOM_NODES` fixed draws, which give a variance to about 2%.
_PRIMES = (3, 5, 7, 11, 13, 17, 19, 23, 29, 31)
_RANDOM_NODES = 4096
_SEED = 2**63  # No user's seed is this large.
# A small design is repeated in several orientations up to this many nodes, which evens out higher moments.
_MIN_NODES = 1024
# Nodes pass in blocks of at most this many, or of this many elements of K, which fit a CPU's cache.
_MAX_BLOCK = 128
_BLOCK_ELEMENTS = 2**18


class CubatureRule(NamedTuple):
    """A rule with equal weights.

    Attributes:
        size: The number of nodes.
        node: Returns the node with a given index.
    """

    size: int
    node: Callable[[Array], Array]


def _spherical_design(prime: int) -> Float[np.ndarray, "points dimensions"]:
    """Return unit vectors in 2 · prime dimensions whose moments are the sphere's up to the fifth.

    They are a complete set of mutually unbiased complex bases, with each vector at six phases.
    """
    basis, vector, entry = np.ogrid[:prime, :prime, :prime]
    chirps = np.exp(2j * np.pi * (basis * entry**2 + vector * entry) / prime).reshape(-1, prime) / prime**0.5
    phases = np.exp(1j * np.pi * np.arange(6) / 3)
    points = np.concatenate([chirps, np.eye(prime)])[:, None] * phases[:, None]
    return np.concatenate([points.real, points.imag], axis=2).reshape(-1, 2 * prime)


def _normal_nodes(prime: int) -> Float[np.ndarray, "points dimensions"]:
    """Return rotated copies of the design, at radii whose squares have the mean and variance of χ²."""
    from scipy import special

    design = _spherical_design(prime)
    dimensions = 2 * prime
    copies = max(2, math.ceil(_MIN_NODES / len(design)))
    quantiles = special.gammaincinv(prime, (np.arange(copies) + 0.5) / copies)
    squared_radii = dimensions + (quantiles - quantiles.mean()) / quantiles.std() * math.sqrt(2 * dimensions)
    generator = np.random.default_rng(0)
    rotations = [np.linalg.qr(generator.normal(size=(dimensions, dimensions))).Q for _ in range(copies)]
    return np.concatenate(
        [
            design @ rotation * radius
            for rotation, radius in zip(rotations, np.sqrt(squared_radii), strict=True)
        ]
    )


def cubature_rule(shape: tuple[int, int]) -> CubatureRule:
    """Return a rule for standard normals of this shape."""
    dimensions = math.prod(shape)
    prime = next((prime for prime in _PRIMES if 2 * prime >= dimensions), None)
    if prime is None:
        return CubatureRule(
            _RANDOM_NODES,
            lambda index: random.normal(random.realization_keys(_SEED, index), shape, jnp.float64),
        )
    nodes = jnp.asarray(_normal_nodes(prime)[:, :dimensions].reshape(-1, *shape))
    return CubatureRule(len(nodes), lambda index: nodes[index])


def _integrate(
    program: Program, sampler: FittedSampler, effect: CalibrationEffect, centre: Centre
) -> Accumulator:
    """Return the moments over the nodes, along a first axis that switches the errors on one part at a time.

    With both parts, its first entry is for the gains alone. Its last is always for all errors.
    """
    model = program.model
    roots = sampler.calibration
    rule = cubature_rule(roots.shape)
    block_size = min(max(_BLOCK_ELEMENTS // centre.transform.mean.size, 1), _MAX_BLOCK)
    prepared = {name: kind.prepare(centre) for name, kind in program.statistics if name in BUILT_IN}
    statistics = {name: statistic for name, statistic in prepared.items() if statistic is not None}

    def with_parts(switched_on: Float[Array, " parts"]) -> Accumulator:
        def change_at(index: Array) -> Array:
            return effect.mean_change(model, roots.from_normals(rule.node(index) * switched_on[:, None]))

        def block_from(start: Array) -> Accumulator:
            indices = start + jnp.arange(block_size)
            nodes = jnp.minimum(indices, rule.size - 1)
            whitened = solve_all(model, sampler.fit, change_at, nodes, program.platform)

            def moments_of(names: list[str]) -> Accumulator:
                batch = Batch(whitened, centre, program.eigensolver, program.platform)
                return {
                    name: summarize(statistics[name].evaluate(batch).values, indices < rule.size)
                    for name in names
                }

            # Only the variance of K is split by source, and the eigenvalues are most of the cost.
            spectral = jax.jit(lambda: moments_of([name for name in statistics if name != "operator"]))
            blank = jax.tree.map(jnp.zeros_like, jax.eval_shape(spectral))
            return moments_of(["operator"]) | lax.cond(switched_on.all(), spectral, lambda: blank)

        return accumulate(block_from, rule.size, block_size)

    return lax.map(with_parts, jnp.tri(roots.shape[0]))


def _add_to_eigenvalues(theory: EigenvalueTheory, moments: Moments) -> EigenvalueTheory:
    added = eigenvalues.measured(theory, moments, lost_freedom=0)
    unambiguous = moments.mean[eigenvalues.Row.AMBIGUOUS] == 0
    return added._replace(
        # A real eigenvalue that meets another takes the upper of their pair, which is no shift of its mean.
        mean=jnp.where(theory.mean.imag == 0, added.mean.real, added.mean),
        covariance=theory.covariance + added.covariance,
        frequency_variance=theory.frequency_variance + added.frequency_variance,
        damping_variance=theory.damping_variance + added.damping_variance,
        reliable=theory.reliable & unambiguous,
        damping_reliable=theory.damping_reliable & unambiguous,
    )


def add_to_theory(
    program: Program, theory: Theory, sampler: FittedSampler, effect: CalibrationEffect, centre: Centre
) -> Theory:
    """Return the theory with the shifts and variances that the calibration errors add."""
    by_parts = lax.stop_gradient(_integrate(program, sampler, effect, lax.stop_gradient(centre)))
    variances = by_parts["operator"].second / by_parts["operator"].count[:, None, None]
    of_gain = jnp.zeros_like(variances[0]) if sampler.calibration.gain is None else variances[0]
    of_all: Accumulator = jax.tree.map(lambda part: part[-1], by_parts)
    assert theory.sources is not None
    theory = theory._replace(
        mean=theory.mean + of_all["operator"].mean,
        variance=theory.variance + variances[-1],
        sources=theory.sources._replace(gain=of_gain, offset=variances[-1] - of_gain),
    )
    if theory.eigenvalues is not None:
        theory = theory._replace(eigenvalues=_add_to_eigenvalues(theory.eigenvalues, of_all["eigenvalues"]))
    if theory.eigenvectors is not None:
        added = of_all["eigenvectors"].second.sum(axis=0) / of_all["eigenvectors"].count
        vectors = theory.eigenvectors._replace(variance=theory.eigenvectors.variance + added)
        theory = theory._replace(eigenvectors=vectors)
    return theory
